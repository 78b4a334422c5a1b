//! One part of the tier: its entries, and the loads under way for its keys.
//!
//! The two have a lock each, so that starting a load stalls no hit. Whoever changes what a key
//! holds takes the flights' lock first, and keeps it until the entry has changed too.

use std::sync::Arc;

use hashbrown::HashTable;

use super::entries::Entries;
use super::flight::{Destination, Flight};
use super::hashed::HashedKey;
use super::limits::ShardLimits;
use crate::sync::{Mutex, RwLock};

#[repr(align(128))]
pub(super) struct Shard {
    pub(super) entries: RwLock<Entries>,
    pub(super) flights: Mutex<Flights>,
}

impl Shard {
    pub(super) fn new(limits: ShardLimits) -> Self {
        Self { entries: RwLock::new(Entries::new(limits)), flights: Mutex::default() }
    }
}

/// The registered flights. Seldom does a key have more than one.
#[derive(Default)]
pub(super) struct Flights {
    table: HashTable<Arc<Flight>>,
    registered: u64,
}

impl Flights {
    /// Greater than that of every flight so far.
    pub(super) fn next_number(&mut self) -> u64 {
        self.registered += 1;
        self.registered
    }

    pub(super) fn register(&mut self, flight: Arc<Flight>) {
        self.table.insert_unique(flight.hash, flight, |flight| flight.hash);
    }

    /// In no particular order.
    pub(super) fn of<'a>(
        &'a self,
        key: HashedKey<'a>,
        destination: Destination,
    ) -> impl Iterator<Item = &'a Arc<Flight>> {
        self.table.iter_hash(key.hash).filter(move |flight| flight.is_for(key, destination))
    }

    pub(super) fn has(&self, flight: &Flight) -> bool {
        self.table.find(flight.hash, |other| other.number == flight.number).is_some()
    }

    /// Returns whether it was registered.
    pub(super) fn unregister(&mut self, flight: &Flight) -> bool {
        self.unregister_one(flight.hash, |other| other.number == flight.number)
    }

    /// Keeps the loads under way from filling `key` in this tier, and new callers from joining them.
    pub(super) fn void(&mut self, key: HashedKey<'_>) {
        self.void_before(key, u64::MAX);
    }

    /// [`void`](Self::void), for the flights that are older than the one with this number.
    pub(super) fn void_before(&mut self, key: HashedKey<'_>, number: u64) {
        let is_void = |it: &Flight| it.number < number && it.is_for(key, Destination::Tier);
        while self.unregister_one(key.hash, is_void) {}
    }

    pub(super) fn void_matching(&mut self, matches: impl Fn(&str) -> bool) {
        self.table.retain(|it| it.destination != Destination::Tier || !matches(&it.key));
    }

    fn unregister_one(&mut self, hash: u64, is_it: impl Fn(&Flight) -> bool) -> bool {
        self.table.find_entry(hash, |flight| is_it(flight)).map(|found| found.remove()).is_ok()
    }
}
