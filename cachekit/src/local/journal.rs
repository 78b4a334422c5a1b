//! "What changed since my load began?", in process.
//!
//! Whoever will want to know takes a [`Position`] first: a put, a load that learns its tags late,
//! or a read whose result is to be copied from the store. While any position is held, each write
//! and eviction leaves its mark here. Otherwise they leave nothing, and cost one atomic read.
//!
//! An eviction leaves its mark before it removes its entries, and a writer reads the marks under
//! the lock of its key. So the writer either sees the mark or loses its entry to the removal.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::Tier;
use crate::eviction::{Mark, Names};
use crate::sync::{AtomicU64, Mutex};

/// A position further back than this counts as changed.
const CAPACITY: usize = 65_536;

#[derive(Default)]
pub(super) struct Journal {
    positions: AtomicU64,
    marks: Mutex<Marks>,
}

#[derive(Default)]
struct Marks {
    /// How many came before those that are kept.
    dropped: u64,
    kept: VecDeque<Mark>,
}

/// A point in a tier's journal.
pub(crate) struct Position {
    tier: Arc<Tier>,
    at: u64,
}

impl Journal {
    pub(super) fn note(&self, new: impl IntoIterator<Item = Mark>) {
        if self.positions.load(SeqCst) == 0 {
            return;
        }
        let mut marks = self.marks.lock();
        for mark in new {
            if marks.kept.len() == CAPACITY {
                marks.kept.pop_front();
                marks.dropped += 1;
            }
            marks.kept.push_back(mark);
        }
    }
}

impl Tier {
    pub(crate) fn position(self: &Arc<Self>) -> Position {
        let marks = self.journal.marks.lock();
        self.journal.positions.fetch_add(1, SeqCst);
        Position { tier: self.clone(), at: marks.dropped + marks.kept.len() as u64 }
    }
}

impl Position {
    /// Whether none of `names` was evicted or written since. Hold the tags' cells first.
    pub(crate) fn has_no_change_to(&self, names: &Names<'_>) -> bool {
        let marks = self.tier.journal.marks.lock();
        let Some(first) = self.at.checked_sub(marks.dropped) else { return false };
        !marks.kept.range(first as usize..).any(|&mark| names.are_touched_by(mark))
    }
}

impl Drop for Position {
    fn drop(&mut self) {
        let mut marks = self.tier.journal.marks.lock();
        if self.tier.journal.positions.fetch_sub(1, SeqCst) == 1 {
            marks.dropped += marks.kept.len() as u64;
            marks.kept = VecDeque::new();
        }
    }
}
