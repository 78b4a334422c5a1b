//! Entries leaving the tier: by eviction, or by the janitor's sweep.

use std::sync::atomic::Ordering::SeqCst;

use smol_str::SmolStr;

use super::Tier;
use super::entry::Entry;
use super::flight::Landing;
use super::shard::{HashedKey, Shard};
use crate::clock::{Millis, NEVER};
use crate::eviction::{Eviction, Pattern, may_be_late};
use crate::sync::RwLock;

/// How many entries go under one hold of the write lock, which stalls that shard's hits.
const REMOVALS_PER_LOCK: usize = 64;

impl Tier {
    /// Mirrors [`Shared::apply`](crate::shared::Shared), which explains the repeated steps.
    pub(crate) fn evict(&self, evictions: &[Eviction]) {
        let mut tags = evictions.iter().filter_map(Eviction::tag).peekable();
        if tags.peek().is_some() {
            tags.for_each(|tag| self.invalidate(tag));
            self.tag_epoch.fetch_add(1, SeqCst);
            if evictions.iter().filter_map(Eviction::tag).any(|tag| may_be_late(tag)) {
                self.late_tag_epoch.fetch_add(1, SeqCst);
            }
        }
        self.write_epoch.fetch_add(1, SeqCst);
        for eviction in evictions {
            match eviction {
                Eviction::Key(key) => self.remove(key),
                Eviction::Tag(tag) => self.invalidate(tag),
                Eviction::Matching(pattern) => (0..2).for_each(|_| self.remove_matching(pattern)),
            }
        }
    }

    fn invalidate(&self, tag: &str) {
        if self.tags.invalidate(tag) {
            self.has_dead_tags.store(true, SeqCst);
        }
    }

    fn remove(&self, key: &str) {
        let hashed = HashedKey::new(key);
        let mut shard = self.shard(hashed).write();
        let voided = shard.note_change(key);
        let _garbage = shard.entries.remove(&hashed);
        drop(shard);
        voided.iter().for_each(|flight| flight.land(Landing::Retry));
    }

    fn remove_matching(&self, pattern: &Pattern) {
        let matches = pattern.matcher();
        let everything = *pattern == Pattern::default();

        for lock in self.shards() {
            let mut shard = lock.write();
            shard.changes += 1;
            let busy = shard.flights.keys().chain(shard.watches.keys());
            let busy: Vec<_> = busy.filter(|key| matches(key)).cloned().collect();
            let voided: Vec<_> = busy.iter().filter_map(|key| shard.note_change(key)).collect();
            let _emptied = (everything && !shard.entries.is_empty())
                .then(|| std::mem::replace(&mut shard.entries, Shard::no_entries(self.limits)));
            drop(shard);
            if !everything {
                remove_where(lock, |key, _| matches(key));
            }
            voided.iter().for_each(|flight| flight.land(Landing::Retry));
        }
    }

    /// Drops the entries that can never be served again.
    pub(crate) fn sweep(&self, now: Millis) {
        let has_dead_tags = self.has_dead_tags.swap(false, SeqCst);
        for lock in self.shards().filter(|lock| has_dead_tags || lock.read().next_sweep <= now) {
            lock.write().next_sweep = NEVER;
            let earliest = std::cell::Cell::new(NEVER);
            remove_where(lock, |_, entry| {
                let kept_until = entry.life().kept_until;
                let spent = kept_until <= now || !entry.is_live();
                earliest.set(earliest.get().min(if spent { NEVER } else { kept_until }));
                spent
            });
            let mut shard = lock.write();
            shard.next_sweep = shard.next_sweep.min(earliest.get());
        }
    }

    /// Ends the wait of those who wait for a slow load, and unregisters a load that seems hung.
    pub(crate) fn release_waiters(&self, uptime: Millis, max_wait: Millis, hung_after: Millis) {
        for lock in self.shards() {
            let age = |flight: &super::Flight| uptime.saturating_sub(flight.started);
            let overdue: Vec<_> = lock
                .read()
                .flights
                .values()
                .filter(|flight| age(flight) > max_wait)
                .cloned()
                .collect();
            if !overdue.is_empty() {
                overdue.iter().for_each(|flight| flight.land(Landing::NotStored));

                lock.write()
                    .flights
                    .retain(|_, flight| age(flight) <= hung_after || !flight.has_landed());
            }
        }
    }
}

/// Finds under the read lock, and removes a few at a time.
fn remove_where(lock: &RwLock<Shard>, doomed: impl Fn(&str, &Entry) -> bool) {
    let shard = lock.read();
    let found = shard.entries.iter().filter(|(key, entry)| doomed(&key.0, entry));
    let keys: Vec<SmolStr> = found.map(|(key, _)| key.0.clone()).collect();
    drop(shard);
    for keys in keys.chunks(REMOVALS_PER_LOCK) {
        let mut shard = lock.write();
        let remove = |key: &SmolStr| {
            shard.entries.remove_if(&HashedKey::new(key), |entry| doomed(key, entry))
        };
        let _garbage: Vec<_> = keys.iter().map(remove).collect();
        drop(shard);
    }
}
