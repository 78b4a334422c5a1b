//! Entries leaving the tier: by eviction, or by the janitor's sweep.

use smol_str::SmolStr;

use super::Tier;
use super::entries::Entries;
use super::entry::Entry;
use super::hashed::HashedKey;
use crate::clock::{Millis, NEVER};
use crate::names::{Eviction, Pattern};
use crate::sync::RwLock;

/// How many entries go under one hold of the write lock, which stalls that shard's hits.
const REMOVALS_PER_LOCK: usize = 64;

impl Tier {
    /// Drops what is under `key` and nothing that was built from it.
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
        let key = HashedKey::new(key);
        let shard = self.shard(key);
        let mut flights = shard.flights.lock();
        flights.void(key);
        // On a store most keys have no entry here, and the write lock would stall hits.
        let has_entry = shard.entries.read().peek(key).is_some();
        let _garbage = has_entry.then(|| shard.entries.write().remove(key));
        drop(flights);
    }

    fn remove_matching(&self, pattern: &Pattern) {
        let matches = pattern.matcher();
        for shard in &self.shards {
            let mut flights = shard.flights.lock();
            flights.void_matching(&matches);
            if *pattern == Pattern::default() {
                let none = Entries::new(self.limits);
                let _garbage = std::mem::replace(&mut *shard.entries.write(), none);
                drop(flights);
            } else {
                drop(flights);
                remove_where(&shard.entries, |key, _| matches(key));
            }
        }
    }

    /// Drops the entries that can never be served again.
    pub(super) fn sweep(&self, now: Millis) {
        let has_dead_tags = self.journal.take_dead_cells();
        let locks = self.shards.iter().map(|shard| &shard.entries);
        for lock in locks.filter(|lock| has_dead_tags || lock.read().next_sweep <= now) {
            lock.write().next_sweep = NEVER;
            let earliest = std::cell::Cell::new(NEVER);
            remove_where(lock, |_, entry| {
                let kept_until = entry.life().kept_until;
                let spent = kept_until <= now || !entry.is_live();
                earliest.set(earliest.get().min(if spent { NEVER } else { kept_until }));
                spent
            });
            let mut entries = lock.write();
            entries.next_sweep = entries.next_sweep.min(earliest.get());
        }
        self.journal.shrink();
    }
}

/// Finds under the read lock, and removes a few at a time.
fn remove_where(lock: &RwLock<Entries>, doomed: impl Fn(&str, &Entry) -> bool) {
    let entries = lock.read();
    let found = entries.iter().filter(|(key, entry)| doomed(key, entry));
    let keys: Vec<SmolStr> = found.map(|(key, _)| key.clone()).collect();
    drop(entries);
    for keys in keys.chunks(REMOVALS_PER_LOCK) {
        let mut entries = lock.write();
        let remove =
            |key: &SmolStr| entries.remove_if(HashedKey::new(key), |entry| doomed(key, entry));
        let _garbage: Vec<_> = keys.iter().map(remove).collect();
        drop(entries);
    }
}
