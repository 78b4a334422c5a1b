//! Loads under way in this process.
//!
//! The first caller to miss a key registers a *flight* and becomes its *leader*. Later callers
//! join it as *waiters*, and are handed its value when it lands.
//!
//! ```text
//!  claim ──▶ Preparing ──▶ Loading ──▶ Landed
//!              ▲   │          │
//!  the heir    │   ▼          │  the leader is dropped, and a waiter is named its heir
//!  takes over  Vacant ◀───────┘
//! ```
//!
//! For an entry that lives in this tier, the flight is what a lease is to a store. It is *void*
//! once an eviction of its key has unregistered it, or one of its tags has been invalidated, and a
//! void flight may not fill its key. The eviction does not disturb the waiters: they began before
//! it, so they still get the value. Callers that come later pass the flight over, and start
//! another. If the leader of a void flight is dropped, there is no heir: the waiters look again.
//!
//! A key has several flights when callers will not wait for the one before. Each may fill, and a
//! fill unregisters all that are older, so an older value never replaces a newer one.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use smol_str::SmolStr;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::entry::{Entry, Identity, Reader};
use super::hashed::HashedKey;
use super::shard::Flights;
use super::tags::TagCell;
use super::{Frame, Patience, Tier};
use crate::clock::Millis;
use crate::names::Dependencies;
use crate::store::Stamp;
use crate::store::versions::Versions;
use crate::sync::{Mutex, MutexGuard};
use crate::value::{Fingerprint, Value};

/// A leader that has been woken and is not polled within this is not waited for.
pub(super) const UNPOLLED: Duration = Duration::from_millis(750);

/// A position in one service's order of events.
pub(crate) type Sequence = u64;

/// Where a flight's value goes. A key's flights to one have nothing to do with those to the other.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Destination {
    Tier,
    Store,
}

pub(crate) struct Flight {
    pub(super) key: SmolStr,
    pub(super) hash: u64,
    /// Its place among the flights of its shard, from the oldest.
    pub(super) number: u64,
    pub(super) destination: Destination,
    pub(super) state: Mutex<State>,
    pub(super) changed: Notify,
}

pub(super) struct State {
    pub(super) phase: Phase,
    pub(super) leader: Arc<Frame>,
    /// The cells of the leader's tags, for a flight to the tier.
    pub(super) tags: Vec<Arc<TagCell>>,
    /// The newest is the last. Each has the number of setbacks that would exhaust its patience.
    pub(super) waiters: BTreeMap<WaiterId, u32>,
    pub(super) tickets: u64,
    /// How many loads have come to nothing while the waiters were kept waiting for another.
    pub(super) setbacks: u32,
    /// The leader will wait for nothing more, so callers that can wait only once more may join.
    pub(super) is_last_resort: bool,
    /// The other node's lease that the leader last waited for.
    followed: Option<Stamp>,
    /// What the waiters will be told when the claim is dropped.
    outcome: Option<Outcome>,
}

/// When the caller first missed, and a number of its own.
pub(super) type WaiterId = (Instant, u64);

pub(super) enum Phase {
    /// The leader is taking a lease, or waiting for another node's.
    Preparing,
    Loading(Start),
    Vacant {
        heir: WaiterId,
        since: Instant,
    },
    Landed(Arc<Outcome>),
}

/// What tells a caller whether an eviction lies between a body's start and its own.
#[derive(Clone)]
pub(crate) struct Start {
    pub(crate) at: Sequence,
    pub(crate) time: Instant,
    /// What the load found in the store beforehand, if it got a turn there.
    pub(crate) versions: Option<Arc<Versions>>,
}

/// What a flight's waiters are told.
pub(crate) enum Outcome {
    Value(Handover),
    /// The body failed. Errors are never shared.
    Failed,
    /// The options say that the value is not to be kept, so it is not shared either.
    Private,
    LookAgain,
}

pub(crate) struct Handover {
    pub(crate) value: Value,
    pub(crate) version: u32,
    pub(crate) writer: Fingerprint,
    pub(crate) tags: Vec<SmolStr>,
    pub(crate) dependencies: Option<Arc<Dependencies>>,
    /// Its body was free to use what this process keeps, which may lag behind other nodes.
    pub(crate) may_lag: bool,
    /// It was built from an expired value.
    pub(crate) is_tainted: bool,
    /// It is no older than this, so any caller that began earlier may take it.
    pub(crate) read_at: Sequence,
    /// The names that the body learnt late had not been evicted by this.
    pub(crate) checked_at: Sequence,
}

impl Handover {
    pub(crate) fn suits(&self, reader: &Reader<'_, SmolStr>) -> bool {
        self.version == reader.version
            && reader.instance.may_read(self.writer)
            && reader.tags.iter().all(|tag| self.tags.contains(tag))
    }
}

impl Flight {
    fn hashed(&self) -> HashedKey<'_> {
        HashedKey { hash: self.hash, text: &self.key }
    }

    pub(super) fn is_for(&self, key: HashedKey<'_>, destination: Destination) -> bool {
        self.hash == key.hash && self.destination == destination && self.key == key.text
    }

    pub(crate) fn tags_are_live(&self) -> bool {
        self.state.lock().tags_are_live()
    }

    /// Whether a call inside `frame` would be waiting for itself.
    pub(crate) fn encloses(&self, frame: &Frame) -> bool {
        frame.is_inside(&self.state.lock().leader)
    }

    /// `None` while the body has yet to start.
    pub(crate) fn start(&self) -> Option<Start> {
        match &self.state.lock().phase {
            Phase::Loading(start) => Some(start.clone()),
            _ => None,
        }
    }

    pub(crate) fn is_last_resort(&self) -> bool {
        self.state.lock().is_last_resort
    }

    pub(crate) fn is_overdue(&self, max_wait: Duration) -> bool {
        self.state.lock().overdue_at(max_wait).is_some_and(|overdue| overdue <= Instant::now())
    }

    fn land(&self, state: &mut State, outcome: Outcome) {
        state.phase = Phase::Landed(Arc::new(outcome));
        self.changed.notify_waiters();
    }
}

impl State {
    fn tags_are_live(&self) -> bool {
        self.tags.iter().all(|tag| tag.is_live())
    }

    /// When the flight may be taken over, as things stand.
    pub(super) fn overdue_at(&self, max_wait: Duration) -> Option<Instant> {
        let unpolled = self.leader.unpolled_since().map(|since| since + UNPOLLED);
        match self.phase {
            Phase::Preparing => unpolled,
            Phase::Loading(Start { time, .. }) => {
                unpolled.into_iter().chain([time + max_wait]).min()
            }
            Phase::Vacant { since, .. } => Some(since + UNPOLLED),
            Phase::Landed(_) => None,
        }
    }
}

/// One key, locked so that a caller can choose between joining a flight and leading one.
pub(crate) struct LockedKey<'a> {
    tier: &'a Arc<Tier>,
    key: &'a SmolStr,
    hashed: HashedKey<'a>,
    destination: Destination,
    flights: MutexGuard<'a, Flights>,
}

impl Tier {
    pub(crate) fn lock_key<'a>(
        self: &'a Arc<Self>,
        key: &'a SmolStr,
        destination: Destination,
    ) -> LockedKey<'a> {
        let hashed = HashedKey::new(key);
        let flights = self.shard(hashed).flights.lock();
        LockedKey { tier: self, key, hashed, destination, flights }
    }

    /// A flight to the store goes by the store's versions of its tags instead.
    pub(super) fn cells_for(
        &self,
        destination: Destination,
        tags: &[SmolStr],
    ) -> Vec<Arc<TagCell>> {
        match destination {
            Destination::Tier if !tags.is_empty() => self.journal.cells(tags, []),
            Destination::Tier | Destination::Store => Vec::new(),
        }
    }

    /// The flight has no leader. Its newest waiter, who has the most time left, is to take over.
    ///
    /// That alone would starve patient callers among a stream of hurried ones, each of whom leads
    /// and gives up. So those who have outlasted two leaders come first.
    pub(super) fn pass_on(&self, flight: &Flight) {
        let mut flights = self.shard(flight.hashed()).flights.lock();
        let mut state = flight.state.lock();
        if matches!(state.phase, Phase::Loading(_)) {
            state.setbacks += 1 + u32::from(state.followed.take().is_some());
        }

        let stands = flights.has(flight) && state.tags_are_live();
        let mut newest_first = state.waiters.iter().rev();
        let exhausted = newest_first.clone().find(|&(_, &limit)| limit <= state.setbacks);
        match exhausted.or(newest_first.next()) {
            Some((&heir, _)) if stands => {
                state.phase = Phase::Vacant { heir, since: Instant::now() };
                flight.changed.notify_waiters();
            }
            _ => {
                flights.unregister(flight);
                flight.land(&mut state, Outcome::LookAgain);
            }
        }
    }
}

impl LockedKey<'_> {
    pub(crate) fn entry(&self) -> Option<Identity> {
        self.tier.shard(self.hashed).entries.read().peek(self.hashed).map(Entry::identity)
    }

    pub(crate) fn flights(&self) -> impl Iterator<Item = &Arc<Flight>> {
        self.flights.of(self.hashed, self.destination)
    }

    pub(crate) fn newest_flight(&self) -> Option<&Arc<Flight>> {
        self.flights().max_by_key(|flight| flight.number)
    }

    pub(crate) fn claim(
        mut self,
        leader: &Arc<Frame>,
        tags: &[SmolStr],
        patience: &Patience,
    ) -> Claim {
        let state = State {
            phase: Phase::Preparing,
            leader: leader.clone(),
            tags: self.tier.cells_for(self.destination, tags),
            waiters: BTreeMap::new(),
            tickets: 0,
            setbacks: 0,
            is_last_resort: patience.is_exhausted(),
            followed: None,
            outcome: None,
        };
        let flight = Arc::new(Flight {
            key: self.key.clone(),
            hash: self.hashed.hash,
            number: self.flights.next_number(),
            destination: self.destination,
            state: Mutex::new(state),
            changed: Notify::new(),
        });
        self.flights.register(flight.clone());
        Claim::new(self.tier.clone(), flight)
    }
}

/// The leader's hold on its flight. Dropping it lands the flight with the outcome that it was
/// given, and without one passes the flight on.
pub(crate) struct Claim {
    tier: Arc<Tier>,
    flight: Arc<Flight>,
    is_unregistered: bool,
}

impl Claim {
    pub(super) fn new(tier: Arc<Tier>, flight: Arc<Flight>) -> Self {
        Self { tier, flight, is_unregistered: false }
    }

    pub(crate) fn tags(&self) -> Vec<Arc<TagCell>> {
        self.flight.state.lock().tags.clone()
    }

    /// The leader waits for another node's lease. If it is a new one, so do its waiters.
    pub(crate) fn follow(&self, lease: Stamp) {
        let mut state = self.flight.state.lock();
        if state.followed.replace(lease).is_some_and(|earlier| earlier != lease) {
            state.setbacks += 1;
            self.flight.changed.notify_waiters();
        }
    }

    pub(crate) fn start(&self, start: Start) {
        self.flight.state.lock().phase = Phase::Loading(start);
    }

    pub(crate) fn ends_with(&mut self, outcome: Outcome) {
        // An earlier one may hold the last of a user's value, so it is dropped outside the lock.
        let _earlier = self.flight.state.lock().outcome.replace(outcome);
    }

    /// None of the value's late names had been evicted by `checked_at`.
    pub(crate) fn note_checked(&mut self, checked_at: Sequence) {
        if let Some(Outcome::Value(handover)) = &mut self.flight.state.lock().outcome {
            handover.checked_at = checked_at;
        }
    }

    /// The value's dependencies, now with the versions that they have in the store.
    pub(crate) fn note_dependencies(&mut self, dependencies: Dependencies) {
        if let Some(Outcome::Value(handover)) = &mut self.flight.state.lock().outcome {
            handover.dependencies = Some(Arc::new(dependencies));
        }
    }

    /// Stores `entry`, or with `None` removes the one that this load was to replace. Returns false
    /// if the key was evicted, written or filled by a later load.
    pub(crate) fn fill(&mut self, entry: Option<Entry>) -> bool {
        let key = self.flight.hashed();
        let shard = self.tier.shard(key);
        let mut flights = shard.flights.lock();
        if !entry.as_ref().is_none_or(Entry::is_live) || !flights.unregister(&self.flight) {
            return false;
        }
        self.is_unregistered = true;
        flights.void_before(key, self.flight.number);

        if let Some(entry) = entry {
            let _garbage = shard.entries.write().insert(key, self.flight.key.clone(), entry);
            drop(flights);
        } else {
            let _garbage = shard.entries.write().remove(key);
            drop(flights);
        }
        true
    }

    /// Notes on the entry that this load failed to replace it. See [`Entry::note_failure`].
    pub(crate) fn note_failure(&mut self, aged_from: Millis) {
        let key = self.flight.hashed();
        let shard = self.tier.shard(key);
        let mut flights = shard.flights.lock();
        self.is_unregistered = true;
        if flights.unregister(&self.flight) {
            shard.entries.write().change(key, |entry| entry.note_failure(aged_from));
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let outcome = self.flight.state.lock().outcome.take();
        let Some(outcome) = outcome else { return self.tier.pass_on(&self.flight) };
        if !self.is_unregistered {
            self.tier.shard(self.flight.hashed()).flights.lock().unregister(&self.flight);
        }
        // Nobody can join any more, so a sole owner has no waiter to tell.
        if Arc::strong_count(&self.flight) > 1 {
            self.flight.land(&mut self.flight.state.lock(), outcome);
        }
    }
}
