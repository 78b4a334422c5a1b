//! Entries leaving the tier: by eviction, or by the janitor's sweep.

use smol_str::SmolStr;

use super::Tier;
use super::entry::Entry;
use super::shard::{HashedKey, Shard};
use crate::clock::{Millis, NEVER};
use crate::eviction::{Eviction, Pattern};
use crate::sync::RwLock;

/// How many entries go under one hold of the write lock, which stalls that shard's hits.
const REMOVALS_PER_LOCK: usize = 64;

impl Tier {
    /// Drops what is under `key` and nothing that was built from it. It takes no write lock if
    /// there is nothing.
    pub(crate) fn drop_copy(&self, key: &str) {
        self.journal.note_replaced(key);
        if self.peek(key, |_| Some(())).is_some() {
            self.remove(key);
        }
    }

    /// Removes entries by their keys. Tags and dependencies are the journal's part.
    pub(super) fn remove_all(&self, evictions: &[Eviction]) {
        for eviction in evictions {
            match eviction {
                Eviction::Key(key) => self.remove(key),
                Eviction::Tag(_) => {}
                Eviction::Matching(pattern) => self.remove_matching(pattern),
            }
        }
    }

    fn remove(&self, key: &str) {
        let hashed = HashedKey::new(key);
        let mut shard = self.shard(hashed).write();
        shard.void_flights(key);
        let _garbage = shard.entries.remove(&hashed);
        drop(shard);
    }

    fn remove_matching(&self, pattern: &Pattern) {
        let matches = pattern.matcher();
        let everything = *pattern == Pattern::default();

        for lock in self.shards() {
            let mut shard = lock.write();
            let loading: Vec<_> =
                shard.flights.keys().filter(|key| matches(key)).cloned().collect();
            for key in loading {
                shard.void_flights(&key);
            }
            let _emptied = (everything && !shard.entries.is_empty())
                .then(|| std::mem::replace(&mut shard.entries, Shard::no_entries(self.limits)));
            drop(shard);
            if !everything {
                remove_where(lock, |key, _| matches(key));
            }
        }
    }

    /// Drops the entries that can never be served again.
    pub(super) fn sweep(&self, now: Millis) {
        let has_dead_tags = self.journal.take_dead_cells();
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
        self.journal.shrink();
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
