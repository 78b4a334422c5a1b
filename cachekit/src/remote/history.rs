//! The marks that this node has seen in the journal, which reach further back than the journal does.
//!
//! The journal is short, because every miss reads it. A load that outlasts it can still tell what
//! changed, as long as the node read it often enough meanwhile to miss no mark.

use std::collections::VecDeque;
use std::sync::Mutex;

use tokio::time::Instant;

use crate::clock::Millis;
use crate::names::Mark;
use crate::store::journal::{Journal, Position};
use crate::sync::lock_registry;

const CAPACITY: usize = 65_536;

#[derive(Default)]
pub(super) struct History(Mutex<Option<Seen>>);

struct Seen {
    /// The marks just before `end`, without a gap.
    marks: VecDeque<Mark>,
    end: Position,
    expires: Millis,
    at: Instant,
}

impl History {
    /// When the journal was last read, and when it was then due to expire.
    pub(super) fn last_read(&self) -> Option<(Instant, Millis)> {
        lock_registry(&self.0).as_ref().map(|seen| (seen.at, seen.expires))
    }

    pub(super) fn absorb(&self, journal: &Journal) {
        absorb(&mut lock_registry(&self.0), journal);
    }

    /// The marks from `position` to at least the end of `journal`, if none is missing.
    pub(super) fn since(&self, position: Position, journal: &Journal) -> Option<Vec<Mark>> {
        let mut history = lock_registry(&self.0);
        let seen = absorb(&mut history, journal);
        if let Some(marks) = journal.since(position) {
            return Some(marks.collect());
        }
        // A journal that has gone backwards, as after a failover, tells nothing.
        journal.end().after(position)?;
        let first = seen.marks.len().checked_sub(seen.end.after(position)?)?;
        Some(seen.marks.range(first..).copied().collect())
    }
}

fn absorb<'a>(history: &'a mut Option<Seen>, journal: &Journal) -> &'a Seen {
    let (end, expires, at) = (journal.end(), journal.expires, Instant::now());
    let seen = match history.take() {
        // Replies may overtake each other.
        Some(seen) if seen.end.after(end).is_some_and(|ahead| ahead > 0) => seen,
        Some(Seen { mut marks, end: earlier, .. }) if journal.since(earlier).is_some() => {
            marks.extend(journal.since(earlier).into_iter().flatten());
            marks.drain(..marks.len().saturating_sub(CAPACITY));
            Seen { marks, end, expires, at }
        }
        _ => Seen { marks: journal.marks().collect(), end, expires, at },
    };
    history.insert(seen)
}
