//! The latest evictions by prefix or pattern, which belong to no one shard.
//!
//! Such an eviction goes through the shards one by one. Until it has ended, it counts as a change at
//! every position, so it does not matter which shards a load meets before it and which after.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::HISTORY;
use crate::names::{Covers, Pattern, Role, Sequence};
use crate::sync::{AtomicU64, Mutex};

const UNDER_WAY: Sequence = Sequence::MAX;

#[derive(Default)]
pub(super) struct Patterns {
    /// Each with the position at which it ended, and in that order.
    sweeps: Mutex<VecDeque<(Sequence, Arc<Sweep>)>>,
    /// That of the last, which mostly spares the lock.
    last_ended: AtomicU64,
}

pub(super) struct Sweep {
    pub(super) began: Sequence,
    matches: Box<dyn Fn(&str) -> bool + Send + Sync>,
    covers: Covers,
}

impl Sweep {
    pub(super) fn covers(&self, name: &str, role: Role) -> bool {
        (role != Role::Tag || self.covers == Covers::KeysAndTags) && (self.matches)(name)
    }
}

impl Patterns {
    pub(super) fn begin(&self, pattern: &Pattern, position: &AtomicU64) -> Arc<Sweep> {
        let (began, matches) = (position.fetch_add(1, SeqCst) + 1, Box::new(pattern.matcher()));
        let sweep = Arc::new(Sweep { began, matches, covers: pattern.covers });
        let mut sweeps = self.sweeps.lock();
        while sweeps.front().is_some_and(|&(ended, _)| ended.saturating_add(HISTORY) <= began) {
            sweeps.pop_front();
        }
        sweeps.push_back((UNDER_WAY, sweep.clone()));
        self.last_ended.store(UNDER_WAY, SeqCst);
        sweep
    }

    pub(super) fn end(&self, sweep: &Arc<Sweep>, position: &AtomicU64) {
        let mut sweeps = self.sweeps.lock();
        if let Some(index) = sweeps.iter().rposition(|(_, other)| Arc::ptr_eq(other, sweep)) {
            sweeps.remove(index);
        }
        let index = sweeps.partition_point(|&(ended, _)| ended != UNDER_WAY);
        sweeps.insert(index, (position.fetch_add(1, SeqCst) + 1, sweep.clone()));
        self.last_ended.store(sweeps.back().map_or(0, |&(ended, _)| ended), SeqCst);
    }

    /// When the first of those began that cover `name` and had not ended by `since`.
    pub(super) fn first(&self, name: &str, role: Role, since: Sequence) -> Option<Sequence> {
        if self.last_ended.load(SeqCst) <= since {
            return None;
        }
        let sweeps = self.sweeps.lock();
        let later = sweeps.iter().rev().take_while(|&&(ended, _)| ended > since);
        later.filter(|(_, sweep)| sweep.covers(name, role)).map(|(_, sweep)| sweep.began).min()
    }
}
