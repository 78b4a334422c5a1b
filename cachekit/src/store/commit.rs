//! A change as one step, for a server that can run it so.
//!
//! These types cannot be named outside the crate, so only built-in stores can implement
//! [`Store::commit`](super::Store::commit). On the others the same steps are taken one by one.
//! The feature `testing` lends them to the simulation's store, through `__private`.

#![allow(missing_debug_implementations, unreachable_pub)]
#![cfg_attr(not(feature = "redis"), allow(dead_code))]

use super::Write;
#[cfg(feature = "testing")]
use super::journal::{Journal, MARKS_AT};
use crate::names::Mark;

/// In this order, and with no other client's call in between:
///
/// 1. Add any `marks` to the journal, if there is one. Delete anything else that is under its key.
/// 2. Apply `writes`.
/// 3. If any of them held, publish `messages` on the store's own backplane.
pub struct Commit<'a> {
    pub(crate) journal: &'a str,
    pub(crate) marks: &'a [Mark],
    pub(crate) writes: &'a [Write],
    pub(crate) channel: &'a str,
    pub(crate) messages: &'a [String],
}

pub struct Committed {
    pub(crate) applied: Vec<bool>,
    /// False if the server refused a message.
    pub(crate) published: bool,
    /// If there were no marks, the start of what is under the journal's key, as far as a header goes.
    pub(crate) header: Vec<u8>,
}

#[cfg(feature = "testing")]
impl Commit<'_> {
    pub fn journal(&self) -> &str {
        self.journal
    }

    pub fn writes(&self) -> &[Write] {
        self.writes
    }

    pub fn messages(&self) -> &[String] {
        self.messages
    }

    /// The first step, if there are marks. It turns the record under the journal's key into the one
    /// that replaces it, or into `None` if it must be deleted.
    pub fn note(&self) -> Option<impl Fn(&[u8]) -> Option<Vec<u8>> + use<>> {
        let marks = self.marks.to_vec();
        (!marks.is_empty()).then_some(move |record: &[u8]| {
            let mut journal = Journal::decode(record)?;
            marks.iter().for_each(|&mark| journal.push(mark));
            journal.write("", None, 0).record().map(<[u8]>::to_vec)
        })
    }
}

#[cfg(feature = "testing")]
impl Committed {
    /// `journal` is what is under the journal's key, or empty if there were marks.
    pub fn new(applied: Vec<bool>, mut journal: Vec<u8>) -> Self {
        journal.truncate(MARKS_AT);
        Self { applied, published: true, header: journal }
    }
}

/// An argument that only this crate can make or name.
pub struct Sealed(pub(crate) ());
