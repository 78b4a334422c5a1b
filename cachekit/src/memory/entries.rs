//! The entries of one shard, within its share of the limits.

use std::hash::BuildHasherDefault;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use quick_cache::{Lifecycle, OptionsBuilder, Weighter, unsync};
use smallvec::SmallVec;
use smol_str::SmolStr;

use super::entry::Entry;
use super::hashed::{HashedKey, OwnedKey, Prehashed};
use super::limits::{HOT_SHARE, ShardLimits};
use super::returns::{Returns, Tick};
use crate::clock::{Millis, NEVER};

type Table = unsync::Cache<OwnedKey, Resident, Weigher, BuildHasherDefault<Prehashed>, DropLater>;

pub(super) struct Entries {
    table: Table,
    now: Tick,
    returns: Returns,
    /// No entry needs dropping before this.
    pub(super) next_sweep: Millis,
}

struct Resident {
    entry: Entry,
    used: AtomicU32,
}

/// What an insert pushed out. Users' destructors run when it is dropped, so release the lock first.
#[derive(Default)]
pub(super) struct Displaced(SmallVec<[Departure; 1]>);

struct Departure {
    hash: u64,
    resident: Resident,
    was_lasting: bool,
}

impl Entries {
    pub(super) fn new(limits: ShardLimits) -> Self {
        let weigher = Weigher { least: limits.least_weight };
        let mut options = OptionsBuilder::new();
        options
            .shards(1)
            .hot_allocation(HOT_SHARE)
            // `Returns` remembers displaced keys instead.
            .ghost_allocation(0.0)
            .estimated_items_capacity(1)
            .weight_capacity(limits.weight);
        let hasher = BuildHasherDefault::default();
        let table = match options.build() {
            Ok(options) => Table::with_options(options, weigher, hasher, DropLater),
            Err(_) => Table::with(1, limits.weight, weigher, hasher, DropLater),
        };
        Self { table, now: 0, returns: Returns::default(), next_sweep: NEVER }
    }

    #[inline]
    pub(super) fn get(&self, key: HashedKey<'_>) -> Option<&Entry> {
        let Resident { entry, used } = self.table.get(&key)?;
        // Reading first keeps the cache line shared between cores.
        if used.load(Relaxed) != self.now {
            used.store(self.now, Relaxed);
        }
        Some(entry)
    }

    /// [`get`](Self::get), without counting as a use of the entry.
    pub(super) fn peek(&self, key: HashedKey<'_>) -> Option<&Entry> {
        self.table.peek(&key).map(|resident| &resident.entry)
    }

    pub(super) fn change(&mut self, key: HashedKey<'_>, change: impl FnOnce(&mut Entry)) {
        if let Some(mut resident) = self.table.peek_mut(&key) {
            change(&mut resident.entry);
        }
    }

    pub(super) fn insert(&mut self, key: HashedKey<'_>, name: SmolStr, entry: Entry) -> Displaced {
        self.next_sweep = self.next_sweep.min(entry.life().kept_until);
        self.now = self.now.wrapping_add(1);
        let (resident, mut displaced) =
            (Resident { entry, used: self.now.into() }, Displaced::default());
        self.table.insert_with_lifecycle(OwnedKey(name), resident, &mut displaced);
        if self.returns.lets_in(key.hash, self.now) {
            // A use is what ends its probation well.
            self.table.get(&key);
        }

        for departure in displaced.0.iter().filter(|departure| departure.hash != key.hash) {
            let used = departure.resident.used.load(Relaxed);
            self.returns.fit(self.table.len());
            self.returns.note_displaced(departure.hash, used);
            if departure.was_lasting {
                self.returns.note_idle(self.now.wrapping_sub(used));
            }
        }
        displaced
    }

    pub(super) fn remove_if(
        &mut self,
        key: HashedKey<'_>,
        is_doomed: impl FnOnce(&Entry) -> bool,
    ) -> Option<Entry> {
        let (_, resident) = self.table.remove_if(&key, |resident| is_doomed(&resident.entry))?;
        Some(resident.entry)
    }

    pub(super) fn remove(&mut self, key: HashedKey<'_>) -> Option<Entry> {
        self.remove_if(key, |_| true)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&SmolStr, &Entry)> {
        self.table.iter().map(|(key, resident)| (&key.0, &resident.entry))
    }

    pub(super) fn count(&self) -> u64 {
        self.table.len() as u64
    }

    pub(super) fn weight(&self) -> u64 {
        self.table.weight()
    }
}

/// No entry weighs less than `max_bytes / max_entries`, so one budget enforces both limits.
struct Weigher {
    least: u64,
}

impl Weighter<OwnedKey, Resident> for Weigher {
    fn weight(&self, key: &OwnedKey, resident: &Resident) -> u64 {
        weight(&key.0, &resident.entry, self.least)
    }
}

pub(super) fn weight(key: &str, entry: &Entry, least: u64) -> u64 {
    match entry.value.has_known_size() {
        true => (u64::from(entry.bytes) + key.len() as u64).max(least),
        false => least,
    }
}

/// Collects what quick_cache would otherwise drop under the shard's lock.
struct DropLater;

impl Lifecycle<OwnedKey, Resident> for DropLater {
    type RequestState = Displaced;

    fn on_evict_cold(&self, displaced: &mut Displaced, key: OwnedKey, resident: Resident) {
        let hash = HashedKey::new(&key.0).hash;
        displaced.0.push(Departure { hash, resident, was_lasting: false });
    }

    fn on_evict_hot(&self, displaced: &mut Displaced, key: OwnedKey, resident: Resident) {
        let hash = HashedKey::new(&key.0).hash;
        displaced.0.push(Departure { hash, resident, was_lasting: true });
    }
}
