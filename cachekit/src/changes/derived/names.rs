//! How derived dependencies are spelled, as in `~sql:blog:public.users(bio,name):id=4f1c…`.
//!
//! Two things that share a name only evict each other, so a name may leave something out.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::{Key, Shape};
use crate::key::{Hex, sha256};
use crate::names::{Eviction, Pattern};

/// No argument renders `~`, and no template is likely to start with it.
const OF_ANY_DATABASE: &str = "~sql:";

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'_').remove(b'-').remove(b'.');

/// A longer list of columns ends in a digest.
const MOST_BYTES_OF_COLUMNS: usize = 40;

/// What all the names of one database start with.
#[derive(Clone, Debug)]
pub(in crate::changes) struct Prefix(pub(in crate::changes) String);

impl Prefix {
    pub(super) fn of(database: &str) -> Self {
        Self(format!("{OF_ANY_DATABASE}{}:", escaped(database)))
    }

    /// For a follower that does not know what the database was called before.
    pub(super) fn of_any_database() -> Self {
        Self(OF_ANY_DATABASE.to_owned())
    }

    pub(in crate::changes) fn eviction(&self) -> Eviction {
        Eviction::Matching(Pattern::prefix(&self.0))
    }

    /// Every reader of the table depends on it, so all of them can be evicted with no search of the store.
    pub(super) fn table(&self, table: &str) -> String {
        format!("{}{}", self.0, escaped(table))
    }

    /// The whole name of a shape without a key, and otherwise all but the hash.
    pub(super) fn stem(&self, shape: &Shape) -> String {
        let mut columns = match &shape.columns {
            Some(columns) => Vec::from_iter(columns.iter().map(|it| escaped(it))).join(","),
            None => "*".to_owned(),
        };
        if columns.len() > MOST_BYTES_OF_COLUMNS {
            let digest = sha256(&columns);
            columns.truncate(columns[..MOST_BYTES_OF_COLUMNS].rfind(',').map_or(0, |at| at + 1));
            columns += &format!("+{}", Hex(&digest[..4]));
        }
        let key = shape.key.as_ref().map(|key| Key { column: escaped(&key.column), ..*key });
        let key = key.map(|key| format!(":{key}=")).unwrap_or_default();
        format!("{}({columns}){key}", self.table(&shape.table))
    }
}

pub(super) fn with_hash(stem: &str, hash: i64) -> String {
    format!("{stem}{hash:016x}")
}

fn escaped(identifier: &str) -> String {
    utf8_percent_encode(identifier, ESCAPED).to_string()
}
