//! One call of `table` or `columns`, which has one trigger.

use serde_json::{Value, json};

use super::template::{self, Template, Years};
use crate::Error;
use crate::key::sha256;
use crate::store::postgres::{check_column, quote_table};

/// The most arguments that a function takes in PostgreSQL.
const MOST_COLUMNS: usize = 100;

/// As the user wrote it, apart from order and repeats.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Declaration {
    pub(super) table: String,
    /// `None` is any change.
    columns: Option<Vec<String>>,
    pub(super) templates: Vec<String>,
}

impl Declaration {
    pub(super) fn new(table: &str, columns: Option<Vec<String>>, templates: Vec<String>) -> Self {
        Self { table: table.to_owned(), columns: columns.map(sorted), templates: sorted(templates) }
    }

    /// The form in which the database keeps it.
    pub(super) fn to_json(&self) -> Value {
        json!([self.table, self.columns, self.templates])
    }

    pub(super) fn from_json(json: Value) -> Option<Self> {
        let (table, columns, templates) = serde_json::from_value(json).ok()?;
        Some(Self { table, columns, templates })
    }
}

#[derive(Clone)]
pub(super) struct Rule {
    /// A digest of the declaration. It marks the rule's rows in the log.
    pub(super) id: i64,
    pub(super) declaration: Declaration,
    /// Quoted.
    pub(super) table: String,
    pub(super) templates: Vec<Template>,
    /// The columns that the templates name, in the order in which they are logged.
    pub(super) logged: Vec<String>,
    /// An update counts only if it changes one of these. `None` is any update.
    pub(super) watched: Option<Vec<String>>,
}

impl Rule {
    pub(super) fn of(declaration: &Declaration) -> Result<Self, Error> {
        let Declaration { table, columns, templates } = declaration;
        let parse = |text: &String| {
            Template::parse(text).map_err(|cause| {
                Error::config(format!("the template {text:?} of {table:?} is wrong: {cause}"))
            })
        };
        let templates = templates.iter().map(parse).collect::<Result<Vec<_>, _>>()?;
        if templates.is_empty() {
            return Err(Error::config(format!(
                "the table {table:?} has no template; give it one such as \"user:{{id}}\""
            )));
        }

        let logged =
            sorted(templates.iter().flat_map(Template::columns).map(str::to_owned).collect());
        if logged.len() > MOST_COLUMNS {
            return Err(Error::config(format!(
                "the templates of {table:?} name more than {MOST_COLUMNS} columns; split them up"
            )));
        }
        let watched = columns.as_ref().map(|columns| sorted([&columns[..], &logged].concat()));
        for column in watched.as_ref().unwrap_or(&logged) {
            check_column(column)?;
        }

        let digest = sha256(&declaration.to_json().to_string());
        let id = digest[..8].iter().fold(0, |id, &byte| id << 8 | i64::from(byte)) & i64::MAX;
        let (table, declaration) = (quote_table(table)?, declaration.clone());
        Ok(Self { id, declaration, table, templates, logged, watched })
    }

    /// By their ids, each once.
    pub(super) fn in_order(mut rules: Vec<Self>) -> Vec<Self> {
        rules.sort_unstable_by_key(|rule| rule.id);
        rules.dedup_by_key(|rule| rule.id);
        rules
    }

    /// That of its trigger, and of the trigger's function.
    pub(super) fn name(&self) -> String {
        format!("cachekit_{:016x}", self.id)
    }

    /// Passes on the names of a row of the log. `None` if they cannot all be told.
    pub(super) fn for_each_name(&self, rows: &str, mut found: impl FnMut(String)) -> Option<()> {
        let mut rows: Vec<Vec<Value>> = serde_json::from_str(rows).ok()?;
        rows.dedup();
        for row in &rows {
            let value_of = |column: &str| row.get(self.logged.iter().position(|it| it == column)?);
            let spellings: &[_] = match row.iter().any(template::has_distant_date) {
                true => &[Years::AsLogged, Years::FourDigits, Years::SixDigits],
                false => &[Years::AsLogged],
            };
            for template in &self.templates {
                for &years in spellings {
                    template.names(value_of, years)?.into_iter().for_each(&mut found);
                }
            }
        }
        Some(())
    }
}

fn sorted(mut texts: Vec<String>) -> Vec<String> {
    texts.sort_unstable();
    texts.dedup();
    texts
}
