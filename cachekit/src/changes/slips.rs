//! Templates that install, and probably do not give the names that the readers use.

use cachekit_syntax::is_number;
use cachekit_syntax::slip::{self, Role, Slip, Values};

use super::database::{Database, Failure};
use super::rule::Rule;
use super::script;

/// A sentence with the remedy for each slip, apart from those in the templates that are `as_written`.
pub(super) async fn find(
    database: &mut Database,
    rules: &[Rule],
    as_written: &[String],
) -> Result<Vec<String>, Failure> {
    let query = format!(include_str!("sql/columns.sql"), tables = script::tables(rules));
    let (rows, mut sentences) = (database.rows(&query).await?, Vec::new());
    for rule in rules {
        let (name, table) = (rule.name(), &rule.declaration.table);
        let own = || rows.iter().filter(|row| row.text(0) == Some(&name));
        let columns: Vec<String> = own().filter_map(|row| row.parse(1)).collect();
        let templates = rule.declaration.templates.iter().zip(&rule.templates);
        for (text, template) in templates.filter(|(text, _)| !as_written.contains(text)) {
            let slips = slip::in_template(&template.0, Role::Eviction, Values::Named(&columns));
            let slips = slips.into_iter().map(|slip| by_name(slip, &columns).to_string());
            let loose = own().filter_map(|row| row.text(1).zip(row.text(2)));
            let loose = loose.filter(|(column, _)| template.columns().any(|it| it == *column));
            let loose = loose.map(|(column, why)| format!(
                "the column {column:?} {why}, so the database finds a row by texts that give other names, \
                 even with `:lower`; have readers depend on the id of the row that they found, as in \
                 `depends_on = [\"user:{{result.id}}\"]`, and give `None` a short `none_ttl`"
            ));
            sentences.extend(slips.chain(loose).map(|slip| format!(
                "in the template {text:?} of {table:?}, {slip}, or list it in `as_written` if you mean it"
            )));
        }
    }
    sentences.sort_unstable();
    sentences.dedup();
    Ok(sentences)
}

/// Columns do not go by position.
fn by_name(slip: Slip, columns: &[String]) -> Slip {
    match (slip, columns.first()) {
        (Slip::ForeignPlaceholder { written, meant }, Some(first)) if is_number(&meant) => {
            Slip::ForeignPlaceholder { written, meant: first.clone() }
        }
        (slip, _) => slip,
    }
}
