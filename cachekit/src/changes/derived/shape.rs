//! What a reader has read of one table.

use std::collections::BTreeSet;
use std::fmt;

use serde_json::{Value, json};

use crate::key::sha256;

/// Something in a row whose hash the table's trigger logs.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Key {
    /// What is hashed of the column.
    pub kind: KeyKind,
    /// The column's name.
    pub column: String,
}

/// What a [`Key`] hashes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[non_exhaustive]
pub enum KeyKind {
    /// The value of a column that leads an index or a foreign key.
    Value,
    /// The text in lower case, where that leads an index.
    Lower,
    /// Each item of an array.
    Items,
}

/// Some columns of a table, in the rows that have certain values of a key, or in all rows. Any such row that
/// is inserted or deleted touches it, and so does an update of one of the columns.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Shape {
    /// The number under which the table's trigger logs.
    pub(super) rule: i64,
    /// As `schema.name`.
    pub(super) table: String,
    pub(super) key: Option<Key>,
    /// `None` is touched by every update.
    pub(super) columns: Option<BTreeSet<String>>,
}

impl Key {
    /// SQL for the `bigint` that a trigger logs for this `value`, which is SQL too. The value must be in the
    /// column's collation, and of a type in the same family of hash operators.
    pub fn hash(value: &str) -> String {
        format!("pg_catalog.hash_array_extended(ARRAY[{value}], 0)")
    }

    pub(super) fn parse(kind: &str, column: &str) -> Option<Self> {
        let kinds = [KeyKind::Value, KeyKind::Lower, KeyKind::Items];
        Some(Self {
            kind: kinds.into_iter().find(|it| it.word() == kind)?,
            column: column.to_owned(),
        })
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.kind {
            KeyKind::Value => f.write_str(&self.column),
            KeyKind::Lower => write!(f, "lower({})", self.column),
            KeyKind::Items => write!(f, "{}[]", self.column),
        }
    }
}

impl KeyKind {
    fn word(self) -> &'static str {
        match self {
            Self::Value => "value",
            Self::Lower => "lower",
            Self::Items => "items",
        }
    }
}

impl Shape {
    pub(super) fn with_all_columns(&self) -> Self {
        Self { columns: None, ..self.clone() }
    }

    /// Whether an update of these columns touches it.
    pub(super) fn reads_any(&self, changed: &[String]) -> bool {
        self.columns.as_ref().is_none_or(|read| changed.iter().any(|it| read.contains(it)))
    }

    /// The form in which the database keeps it.
    pub(super) fn to_json(&self) -> Value {
        let key = self.key.as_ref().map(|key| [key.kind.word(), &key.column]);
        json!([self.table, key, self.columns])
    }

    pub(super) fn from_json(rule: i64, json: &str) -> Option<Self> {
        let (table, key, columns): (_, Option<(String, String)>, _) =
            serde_json::from_str(json).ok()?;
        let key = match key {
            Some((kind, column)) => Some(Key::parse(&kind, &column)?),
            None => None,
        };
        Some(Self { rule, table, key, columns })
    }

    pub(super) fn id(&self) -> i64 {
        let digest = sha256(&format!("{}:{}", self.rule, self.to_json()));
        digest[..8].iter().fold(0, |id, &byte| id << 8 | i64::from(byte)) & i64::MAX
    }
}
