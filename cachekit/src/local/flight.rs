//! Loads under way in this process. A flight is to the tier what a lease is to a store: an
//! eviction removes it, and a load may fill its key only while its flight is still there.

use std::collections::hash_map::Entry::Occupied;
use std::sync::Arc;

use smol_str::SmolStr;
use tokio::sync::Notify;

use super::Tier;
use super::entry::{Entry, Identity};
use super::shard::HashedKey;
use super::tags::TagCell;
use crate::clock::{self, Millis};
use crate::context::Frame;
use crate::store::Stamp;
use crate::sync::Mutex;

/// A position in one service's order of events.
pub(crate) type Sequence = u64;

pub(crate) struct Flight {
    pub(crate) owner: Arc<Frame>,
    tags: Vec<Arc<TagCell>>,
    pub(super) started: Millis,
    state: Mutex<State>,
    landed: Notify,
}

#[derive(Default)]
struct State {
    landing: Option<Landing>,
    lease: Option<(Stamp, Sequence)>,
}

/// What a flight's waiters do next.
#[derive(Clone)]
pub(crate) enum Landing {
    /// Look again: the value was stored, or the leader is gone and one of them takes over.
    Retry,
    /// Load without waiting again.
    NotStored,
    /// No store could take the value. It began loading at the given point.
    Unfiled(Box<Entry>, Sequence),
}

impl Flight {
    pub(crate) async fn landing(&self) -> Landing {
        loop {
            let notified = self.landed.notified();
            if let Some(landing) = self.state.lock().landing.clone() {
                return landing;
            }
            notified.await;
        }
    }

    /// The first landing counts.
    pub(super) fn land(&self, landing: Landing) {
        self.state.lock().landing.get_or_insert(landing);
        self.landed.notify_waiters();
    }

    pub(super) fn has_landed(&self) -> bool {
        self.state.lock().landing.is_some()
    }

    /// The lease that the leader holds in the store, and when it got it.
    pub(crate) fn lease(&self) -> Option<(Stamp, Sequence)> {
        self.state.lock().lease
    }
}

/// The right to load one key. Dropping it lets a waiter take over.
pub(crate) struct Lead {
    tier: Arc<Tier>,
    key: SmolStr,
    flight: Arc<Flight>,
    /// The flight's tags, and then any that the body added.
    tags: Vec<Arc<TagCell>>,
    /// What waiters are told on drop.
    landing: Landing,
    registered: bool,
}

pub(crate) enum Claim {
    Won(Lead),
    Taken(Arc<Flight>),
    /// The key was filled since the caller looked.
    Filled,
}

/// What a caller knows when it asks to load a key.
pub(crate) struct Bid<'a> {
    pub(crate) owner: &'a Arc<Frame>,
    pub(crate) tags: &'a [SmolStr],
    /// Whether an entry now under the key is one that the caller has not considered.
    pub(crate) is_new: &'a dyn Fn(Identity) -> bool,
    /// Whether the caller knows a flight to be void.
    pub(crate) overrides: &'a dyn Fn(&Flight) -> bool,
}

impl Tier {
    pub(crate) fn claim(self: &Arc<Self>, key: &SmolStr, bid: &Bid<'_>) -> Claim {
        let flight = Arc::new(Flight {
            owner: bid.owner.clone(),
            tags: self.cells(bid.tags),
            started: clock::uptime(),
            state: Mutex::default(),
            landed: Notify::new(),
        });
        let hashed = HashedKey::new(key);
        let mut shard = self.shard(hashed).write();
        if shard.entries.peek(&hashed).is_some_and(|entry| (bid.is_new)(entry.identity())) {
            return Claim::Filled;
        }
        let stands = |other: &&Arc<Flight>| {
            other.tags.iter().all(|tag| tag.is_live()) && !(bid.overrides)(other)
        };
        if let Some(other) = shard.flights.get(key).filter(stands) {
            return Claim::Taken(other.clone());
        }
        let replaced = shard.flights.insert(key.clone(), flight.clone());
        drop(shard);
        replaced.iter().for_each(|other| other.land(Landing::Retry));
        Claim::Won(Lead {
            tier: self.clone(),
            key: key.clone(),
            tags: flight.tags.clone(),
            flight,
            landing: Landing::Retry,
            registered: true,
        })
    }
}

impl Lead {
    pub(crate) fn key(&self) -> &SmolStr {
        &self.key
    }

    pub(crate) fn tags(&self) -> &[Arc<TagCell>] {
        &self.tags
    }

    pub(crate) fn add_tags(&mut self, tags: Vec<Arc<TagCell>>) {
        self.tags.extend(tags);
    }

    pub(crate) fn tags_are_live(&self) -> bool {
        self.tags.iter().all(|tag| tag.is_live())
    }

    pub(crate) fn note_lease(&self, stamp: Stamp, at: Sequence) {
        self.flight.state.lock().lease = Some((stamp, at));
    }

    pub(crate) fn ends_with(&mut self, landing: Landing) {
        self.landing = landing;
    }

    /// Stores `entry`, unless the key was evicted or written since the claim.
    pub(crate) fn fill(&mut self, entry: Entry) -> bool {
        let key = self.key.clone();
        entry.is_live() && self.finish(|shard| shard.insert(key, entry))
    }

    /// Removes the entry that this load was to replace.
    pub(crate) fn clear(&mut self) {
        let key = self.key.clone();
        self.finish(|shard| shard.entries.remove(&HashedKey::new(&key)));
    }

    /// Puts off the next refresh of the entry that this load was to replace.
    pub(crate) fn postpone(&mut self, aged_from: Millis) {
        let key = self.key.clone();
        self.finish(|shard| {
            shard
                .entries
                .peek_mut(&HashedKey::new(&key))
                .iter_mut()
                .for_each(|entry| entry.age_from(aged_from));
        });
    }

    /// Unregisters the flight and, if it was still there, applies `change` under the same lock.
    fn finish<Garbage>(
        &mut self,
        change: impl FnOnce(&mut super::shard::Shard) -> Garbage,
    ) -> bool {
        if !std::mem::take(&mut self.registered) {
            return false;
        }
        let mut shard = self.tier.shard(HashedKey::new(&self.key)).write();
        let ours = match shard.flights.entry(self.key.clone()) {
            Occupied(flight) if Arc::ptr_eq(flight.get(), &self.flight) => Some(flight.remove()),
            _ => None,
        }
        .is_some();
        let _garbage = ours.then(|| change(&mut shard));
        drop(shard);
        ours
    }
}

impl Drop for Lead {
    fn drop(&mut self) {
        self.finish(|_| ());
        // Nobody can join any more, so a sole owner has no waiter to wake.
        if Arc::strong_count(&self.flight) > 1 {
            self.flight.land(std::mem::replace(&mut self.landing, Landing::Retry));
        }
    }
}
