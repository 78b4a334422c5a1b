//! Promises 1, 3, 4 and 5: every answer is right, whatever the trouble.

use super::history::History;
use super::{Findings, Promise, excuses};
use crate::simulation::database::View;
use crate::simulation::log::{Answer, Log};

pub(super) fn answers_are_right(findings: &mut Findings<'_>, log: &Log, history: &History<'_>) {
    for read in &history.log.reads {
        let seen = (history.entry, read);
        match read.answer {
            Answer::Row(row) => {
                let is_current = row.version >= read.floor.all
                    || excuses::apply(findings.world, log, history.entry, read, row);
                findings.require(
                    is_current,
                    Promise::EvictedMeansGone,
                    stale_read(history.entry.view),
                    seen,
                );
                let is_its_own = row.id == history.entry.id;
                findings.require(is_its_own, Promise::KeysStayApart, "another key's value", seen);
                let check = "a value that the database never held";
                let was_held = row.version <= read.ceiling
                    && row.is_exactly(findings.world.row(row.id, row.version));
                findings.require(was_held, Promise::SameResultsOnEveryStore, check, seen);
            }
            Answer::Failed(failed, own) => {
                let check = "another call's error";
                findings.require(failed == own, Promise::NeverBreaksTheFunction, check, seen);
            }
            Answer::Cancelled => {}
        }
    }
}

fn stale_read(view: View) -> &'static str {
    match view {
        View::Asked | View::Memo => "a stale read of a request's entry",
        View::Digest | View::Report => "a stale read of what was built on a request's entry",
        View::Layer(_) => "a stale read of the tower",
        _ => "a stale read",
    }
}
