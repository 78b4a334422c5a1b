//! Promises 1, 3, 4 and 5: every answer is right, whatever the trouble.

use super::history::History;
use super::{Findings, Promise};
use crate::simulation::log::Answer;

pub(super) fn answers_are_right(findings: &mut Findings<'_>, history: &History<'_>) {
    let newest = findings.world.read(history.entry.id).version;
    for read in &history.log.reads {
        let seen = (history.entry, read);
        match read.answer {
            Answer::Row(row) => {
                let is_current = row.version >= read.floor;
                findings.require(is_current, Promise::EvictedMeansGone, "a stale read", seen);
                let is_its_own = row.id == history.entry.id;
                findings.require(is_its_own, Promise::KeysStayApart, "another key's value", seen);
                let check = "a value that the database never held";
                findings.require(
                    row.version <= newest,
                    Promise::SameResultsOnEveryStore,
                    check,
                    seen,
                );
            }
            Answer::Failed(failed, own) => {
                let check = "another call's error";
                findings.require(failed == own, Promise::NeverBreaksTheFunction, check, seen);
            }
            Answer::Cancelled => {}
        }
    }
}
