//! All of a session that decides what a statement means.

use serde::Deserialize;

use crate::quoting::{identifier, joined, literal};

/// They change how a literal or a comparison is read, or how a value is printed.
const SETTINGS: [&str; 14] = [
    "array_nulls",
    "bytea_output",
    "DateStyle",
    "default_text_search_config",
    "extra_float_digits",
    "IntervalStyle",
    "lc_monetary",
    "lc_numeric",
    "lc_time",
    "quote_all_identifiers",
    "standard_conforming_strings",
    "TimeZone",
    "timezone_abbreviations",
    "transform_null_equals",
];

/// A connection's database, role, search path and settings.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Hash)]
pub struct Session {
    database: String,
    pub(crate) role: String,
    /// Those of the search path that exist, and that the role may use.
    pub(crate) schemas: Vec<String>,
    settings: [String; SETTINGS.len()],
}

impl Session {
    /// A query for one text, which [`parse`](Self::parse) reads.
    pub fn query() -> String {
        format!("SELECT {}::text", Self::expression())
    }

    pub(crate) fn expression() -> String {
        let settings = SETTINGS.iter().map(|name| format!("pg_catalog.current_setting('{name}')"));
        format!(
            "pg_catalog.json_build_array(pg_catalog.current_database(), current_user, \
             pg_catalog.array_remove(pg_catalog.current_schemas(false), \
             pg_catalog.pg_my_temp_schema()::pg_catalog.regnamespace::pg_catalog.name), ARRAY[{}])",
            joined(settings, ", ")
        )
    }

    /// `None` if the text is not from [`query`](Self::query).
    pub fn parse(text: &str) -> Option<Self> {
        serde_json::from_str(text).ok()
    }

    /// A statement after which another connection reads SQL as this session does, until its transaction ends.
    pub(crate) fn imitation(&self) -> String {
        let path = joined(self.schemas.iter().map(|schema| identifier(schema)), ", ");
        let settings = SETTINGS.into_iter().zip(&self.settings).chain([("search_path", &path)]);
        let calls = settings.map(|(name, value)| {
            format!("pg_catalog.set_config('{name}', {}, true)", literal(value))
        });
        format!("SELECT NULL, {}", joined(calls, ", "))
    }

    /// The role matters to a name only through the schemas that it may use.
    pub(crate) fn reads_sql_as(&self, other: &Self) -> bool {
        (&self.database, &self.schemas, &self.settings)
            == (&other.database, &other.schemas, &other.settings)
    }
}
