//! What every cached function returns, with content that a store could alter.

use std::collections::HashMap;
use std::hash::{Hash, Hasher};

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Row {
    pub(super) id: u64,
    pub(super) version: u64,
    /// It needs every digit to come back as it was.
    score: f64,
    #[serde(skip)]
    is_flagged: bool,
    note: Option<Option<u64>>,
}

/// What JSON would lose of a row.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Oddity {
    SkippedField,
    NotANumber,
    SomeNone,
}

impl Row {
    pub(super) fn new(id: u64, version: u64, oddity: Option<Oddity>) -> Self {
        let (score, note) =
            ((id + 1) as f64 / (version + 7) as f64, (version % 2 == 1).then_some(Some(id)));
        let row = Self { id, version, score, is_flagged: false, note };
        match oddity {
            None => row,
            Some(Oddity::SkippedField) => Self { is_flagged: true, ..row },
            Some(Oddity::NotANumber) => Self { score: f64::NAN, ..row },
            Some(Oddity::SomeNone) => Self { note: Some(None), ..row },
        }
    }

    /// Unlike `==`, this holds for a row with a NaN and itself.
    pub(super) fn is_exactly(self, other: Self) -> bool {
        self.bits() == other.bits()
    }

    fn bits(self) -> (u64, u64, u64, bool, Option<Option<u64>>) {
        (self.id, self.version, self.score.to_bits(), self.is_flagged, self.note)
    }

    /// What a value built from two reads shows, so that either can be seen to be stale.
    pub(super) fn older(self, other: Self) -> Self {
        if other.version < self.version { other } else { self }
    }
}

impl Hash for Row {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.bits().hash(hasher);
    }
}

/// What a body returns, for one id or for a batch.
pub(super) trait Rows {
    fn row(&self, id: u64) -> Row;
}

impl Rows for Row {
    fn row(&self, _: u64) -> Row {
        *self
    }
}

impl Rows for HashMap<u64, Row> {
    fn row(&self, id: u64) -> Row {
        self[&id]
    }
}
