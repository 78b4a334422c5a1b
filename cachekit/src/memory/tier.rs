//! Entries within limits, in shards.

use std::sync::Arc;

use smol_str::SmolStr;

use super::Entry;
use super::entries::{Displaced, Entries};
use super::hashed::HashedKey;
use super::limits::{Limits, ShardLimits};
use super::names::NameTable;
use crate::clock::{Millis, NEVER};
use crate::flight::Flights;
use crate::key::KeptKey;
use crate::names::{Pattern, Sequence};
use crate::sync::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};
use crate::{Error, codec};

/// How many entries go under one hold of the write lock, which stalls that shard's hits.
const REMOVALS_PER_LOCK: usize = 64;

pub(crate) struct Tier {
    shards: Box<[Arc<Shard>]>,
    pub(super) limits: ShardLimits,
    /// Held while the excess is [shared](Self::share_excess). It comes before any shard's lock.
    pub(super) sharing: Mutex<()>,
}

/// Users' destructors must not run under its lock, so what leaves it is dropped afterwards.
#[repr(align(128))]
pub(super) struct Shard(RwLock<Contents>);

pub(super) struct Contents {
    pub(super) entries: Entries,
    pub(super) flights: Flights,
    pub(super) names: NameTable,
}

impl Tier {
    pub(crate) fn new(limits: Limits) -> Self {
        let (shards, limits) = limits.split();
        Self::with_shards(shards, limits)
    }

    /// One with the same bounds that is cheap to create.
    pub(super) fn unsharded(limits: Limits) -> Self {
        Self::with_shards(1, limits.split().1.unsharded())
    }

    fn with_shards(shards: usize, limits: ShardLimits) -> Self {
        let shard = |_| {
            let (entries, flights) = (Entries::new(limits), Flights::default());
            Arc::new(Shard(RwLock::new(Contents { entries, flights, names: NameTable::default() })))
        };
        Self { shards: (0..shards).map(shard).collect(), limits, sharing: Mutex::default() }
    }

    #[inline]
    pub(super) fn shard(&self, hash: u64) -> &Arc<Shard> {
        // The middle bits: the tables inside the shard use the lowest and the highest.
        &self.shards[(hash >> 32) as usize & (self.shards.len() - 1)]
    }

    pub(super) fn shards(&self) -> impl Iterator<Item = &Arc<Shard>> {
        self.shards.iter()
    }

    /// Shows `read` the entry under `key`, whatever its state.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn read<R>(
        &self,
        key: HashedKey<'_>,
        read: impl FnOnce(&Entry) -> Option<R>,
    ) -> Option<R> {
        read(self.shard(key.hash).read().entries.get(key)?)
    }

    /// [`read`](Self::read), without counting as a use of the entry.
    pub(crate) fn peek<R>(&self, key: &str, read: impl FnOnce(&Entry) -> Option<R>) -> Option<R> {
        let key = HashedKey::new(key);
        read(self.shard(key.hash).read().entries.peek(key)?)
    }

    /// Whether `key` has an entry or a flight.
    pub(crate) fn knows(&self, key: &str) -> bool {
        let key = HashedKey::new(key);
        let contents = self.shard(key.hash).read();
        contents.entries.peek(key).is_some()
            || contents.flights.of(key.hash, key.text).next().is_some()
    }

    /// The keys that pass `test`, a shard at a time.
    pub(crate) fn keys(&self, shard: usize, test: impl Fn(&str) -> bool) -> Option<Vec<SmolStr>> {
        Some(self.shards.get(shard)?.keys(|key, _| test(key)))
    }

    /// The keys of the entries that pass `test`.
    pub(crate) fn keys_of(&self, test: impl Fn(&Entry) -> bool) -> Vec<SmolStr> {
        self.shards().flat_map(|shard| shard.keys(|_, entry| test(entry))).collect()
    }

    /// Gives the entry under `key` a new TTL, if it is valid.
    pub(crate) fn touch(&self, key: &str, now: Millis, ttl: Millis) -> bool {
        let key = HashedKey::new(key);
        let entries = &mut self.shard(key.hash).write().entries;
        let Some(entry) = entries.peek_mut(key).filter(|entry| entry.is_valid(now)) else {
            return false;
        };
        entry.touch(now, ttl);
        entries.next_sweep = entry.kept_until().min(entries.next_sweep);
        entries.get(key).is_some()
    }

    /// Stores `entry`, or with `None` removes the one that is there. Nobody is told, so this is for a tier
    /// whose entries are guarded by their keys' cells.
    pub(crate) fn replace(&self, name: &str, entry: Option<Entry>) {
        let (key, mut displaced) = (HashedKey::new(name), Displaced::new());
        let mut contents = self.shard(key.hash).write();
        let Some(entry) = entry else { return displaced.extend(contents.entries.remove(key)) };
        let crowding = contents.entries.insert(key.hash, KeptKey::new(name), entry, &mut displaced);
        drop(contents);
        self.relieve(crowding);
    }

    pub(crate) fn check_fits(&self, key: &str, entry: &Entry) -> Result<(), Error> {
        match (self.limits.weigh(key, entry), self.limits.heaviest) {
            (weight, heaviest) if weight <= heaviest => Ok(()),
            (weight, heaviest) => Err(codec::too_large(weight as usize, heaviest as usize)),
        }
    }

    /// The number of entries and their estimated bytes.
    pub(super) fn size(&self) -> (u64, u64) {
        let shards = self.shards().map(|shard| shard.read());
        shards.fold((0, 0), |sum, it| (sum.0 + it.entries.count(), sum.1 + it.entries.weight()))
    }

    /// Drops the entries that have expired, and those that are dead if there may be any.
    pub(super) fn sweep(&self, now: Millis, has_dead_entries: bool, position: Sequence) {
        let before = self.size().0;
        for shard in
            self.shards().filter(|it| has_dead_entries || it.read().entries.next_sweep <= now)
        {
            shard.write().entries.next_sweep = NEVER;
            let earliest = std::cell::Cell::new(NEVER);
            shard.remove_where(|_, entry| {
                let kept_until = entry.kept_until();
                let spent = kept_until <= now || !entry.is_alive();
                earliest.set(earliest.get().min(if spent { NEVER } else { kept_until }));
                spent
            });
            let entries = &mut shard.write().entries;
            entries.next_sweep = entries.next_sweep.min(earliest.get());
        }
        if self.shards().any(|shard| shard.read().entries.bears_excess()) {
            self.share_excess(None);
        }
        let has_garbage = self.size().0 < before - before / 4;
        self.shards().for_each(|shard| shard.write().names.tidy(position, has_garbage));
    }
}

impl Shard {
    #[inline]
    pub(super) fn read(&self) -> RwLockReadGuard<'_, Contents> {
        self.0.read()
    }

    #[inline]
    pub(super) fn write(&self) -> RwLockWriteGuard<'_, Contents> {
        self.0.write()
    }

    fn keys(&self, test: impl Fn(&str, &Entry) -> bool) -> Vec<SmolStr> {
        let contents = self.read();
        let chosen = contents.entries.iter().filter(|(key, entry)| test(key, entry));
        chosen.map(|(key, _)| SmolStr::new(&**key)).collect()
    }

    /// Voids the flights and removes the entries whose keys match.
    pub(super) fn remove_matching(&self, pattern: &Pattern) {
        let (matches, mut contents) = (pattern.matcher(), self.write());
        contents.flights.void_matching(&matches);
        if *pattern == Pattern::default() {
            let _garbage = contents.entries.take_all();
            drop(contents);
        } else {
            drop(contents);
            self.remove_where(|key, _| matches(key));
        }
    }

    /// Finds under the read lock, and removes a few at a time.
    fn remove_where(&self, is_doomed: impl Fn(&str, &Entry) -> bool) {
        for keys in self.keys(&is_doomed).chunks(REMOVALS_PER_LOCK) {
            let mut contents = self.write();
            let remove = |key: &SmolStr| {
                contents.entries.remove_if(HashedKey::new(key), |entry| is_doomed(key, entry))
            };
            let _garbage: Vec<_> = keys.iter().map(remove).collect();
            drop(contents);
        }
    }
}
