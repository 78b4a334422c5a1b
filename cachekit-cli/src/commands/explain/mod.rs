//! `cachekit explain`

mod sources;

use std::path::PathBuf;

use anyhow::Context;
use cachekit_sql::__private::{Dependency, Explainer, Refusal, Verdict, verdict};
use cachekit_sql::Explanation;
use serde_json::{Value, json};

use self::sources::Statement;
use crate::output::{Format, escaped, print, progress};

/// Of a statement's text, to tell which it is.
const CHARACTERS_SHOWN: usize = 140;

struct Read {
    statement: Statement,
    explanation: Explanation,
}

struct Summary {
    reads: usize,
    stored: usize,
    by_row: usize,
    /// The statements that are not reads.
    others: usize,
    is_installed: bool,
}

pub(super) async fn run(database: &str, paths: &[PathBuf], format: Format) -> anyhow::Result<()> {
    let mut statements = Vec::new();
    for path in paths {
        statements.extend(sources::read(path)?);
    }
    let mut explainer = Explainer::connect(database).await?;
    let (all, mut reads, bar) = (statements.len(), Vec::new(), progress("{pos} statements"));
    for statement in statements {
        let explanation = explainer.explain(&statement.sql).await;
        let explanation =
            explanation.with_context(|| format!("cannot explain {}", place(&statement)))?;
        if !matches!(verdict(&explanation), Verdict::Refused(Refusal::NotARead)) {
            reads.push(Read { statement, explanation });
        }
        bar.inc(1);
    }
    bar.finish_and_clear();

    let stored = || reads.iter().filter(|read| read.explanation.is_stored());
    let summary = Summary {
        reads: reads.len(),
        stored: stored().count(),
        by_row: stored().filter(|read| read.explanation.whole_tables().is_empty()).count(),
        others: all - reads.len(),
        is_installed: explainer.is_installed(),
    };
    let json = || json!({ "reads": Value::from_iter(reads.iter().map(Read::json)), "summary": summary.json() });
    let text =
        || reads.iter().map(Read::text).chain([summary.text()]).collect::<Vec<_>>().join("\n\n");
    Ok(print(&format.render(json, text))?)
}

fn place(Statement { path, line, .. }: &Statement) -> String {
    line.map_or_else(|| path.display().to_string(), |line| format!("{}:{line}", path.display()))
}

impl Read {
    fn text(&self) -> String {
        let mut sql = Vec::from_iter(self.statement.sql.split_whitespace()).join(" ");
        if let Some((end, _)) = sql.char_indices().nth(CHARACTERS_SHOWN) {
            sql.replace_range(end.., "…");
        }
        let told = self.explanation.lines().into_iter().map(|line| format!("    {line}"));
        let lines = [place(&self.statement), format!("  {sql}")].into_iter().chain(told);
        Vec::from_iter(lines.map(|line| escaped(&line))).join("\n")
    }

    fn json(&self) -> Value {
        let Statement { path, line, sql } = &self.statement;
        let mut json = json!({ "path": path.to_string_lossy(), "line": line, "sql": sql, "stored": self.explanation.is_stored() });
        match verdict(&self.explanation) {
            Verdict::Stored { dependencies, optional } => {
                let object = |Dependency { table, columns, condition, hint }: &_| json!({ "table": table, "columns": columns, "where": condition, "hint": hint });
                json["dependencies"] = dependencies.iter().map(object).collect();
                json["whole_tables"] = json!(self.explanation.whole_tables());
                json["optional_parameters"] = json!(optional);
            }
            Verdict::Refused(refusal) => {
                (json["reason"], json["remedy"]) =
                    (json!(refusal.reason()), json!(refusal.remedy()));
            }
        }
        json
    }
}

impl Summary {
    fn text(&self) -> String {
        let Self { reads, stored, by_row, others, is_installed } = *self;
        let (noun, refused) = (if reads == 1 { "read" } else { "reads" }, reads - stored);
        let mut text = format!(
            "{reads} {noun}: {stored} stored, {by_row} of them wholly by row; {refused} not stored."
        );
        match others {
            0 => {}
            1 => text += " Passed over 1 other statement, such as a write.",
            _ => text += &format!(" Passed over {others} other statements, such as writes."),
        }
        if !is_installed {
            text += "\nNo table logs its keys yet, so this is how it would be if all did.";
        }
        text
    }

    fn json(&self) -> Value {
        let Self { reads, stored, by_row, others, is_installed } = *self;
        json!({ "reads": reads, "stored": stored, "by_row": by_row, "not_stored": reads - stored, "others": others, "installed": is_installed })
    }
}
