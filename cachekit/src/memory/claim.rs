//! Beginning and ending a load of one key.

use std::sync::Arc;

use smol_str::SmolStr;

use super::entries::Displaced;
use super::hashed::HashedKey;
use super::tier::{Contents, Shard};
use super::{Entry, Tier};
use crate::clock::Millis;
use crate::flight::{Crowd, Flight, Frame, Number, Outcome, Start};
use crate::names::Cell;
use crate::sync::RwLockWriteGuard;

/// One key, locked so that a caller can choose between its entry, joining a flight and leading one.
pub(crate) struct Locked<'a> {
    shard: &'a Arc<Shard>,
    contents: RwLockWriteGuard<'a, Contents>,
    key: &'a SmolStr,
    hash: u64,
}

/// The leader's hold on its flight. Dropping it lands the flight.
pub(crate) struct Claim {
    shard: Arc<Shard>,
    hash: u64,
    /// `None` once the flight is unregistered, after which nobody joins it.
    number: Option<Number>,
    crowd: Option<Arc<Crowd>>,
    /// What the waiters will be told. Without it, that the leader was cancelled.
    outcome: Option<Box<Outcome>>,
}

/// A claim that does nothing by itself, for a leader that has its tier at hand.
#[derive(Clone, Copy, Default)]
pub(crate) struct Ticket {
    hash: u64,
    number: Number,
}

impl Tier {
    /// Registers the flight, unless its key has one, or an entry that is valid `now`.
    #[inline]
    pub(crate) fn claim_if_free(&self, flight: Box<Flight>, now: Millis) -> Option<Ticket> {
        let (hash, text) = (flight.hash, &*flight.key);
        let Contents { entries, flights, .. } = &mut *self.shard(hash).write();
        let is_taken = entries.peek(HashedKey { hash, text }).is_some_and(|it| it.is_valid(now))
            || (!flights.is_empty() && flights.of(hash, text).next().is_some());
        (!is_taken).then(|| Ticket { hash, number: flights.register(flight) })
    }

    pub(crate) fn start(&self, Ticket { hash, number }: Ticket, start: Start) {
        self.shard(hash).write().flights.start(hash, number, start);
    }

    /// Ends the flight by storing `entry`, and gives the flight back. It leaves the entry if that is too
    /// large, or if the flight is void or has waiters.
    #[inline]
    pub(crate) fn fill_if_alone(
        &self,
        Ticket { hash, number }: Ticket,
        entry: &mut Option<Entry>,
    ) -> Option<Box<Flight>> {
        let mut displaced = Displaced::new();
        let mut contents = self.shard(hash).write();
        let Contents { entries, flights, .. } = &mut *contents;
        let suits = |flight: &Flight| {
            let fits = |entry| self.limits.weigh(&flight.key, entry) <= self.limits.heaviest;
            flight.crowd.is_none() && flight.is_alive() && entry.as_ref().is_some_and(fits)
        };
        let mut flight = flights.unregister_if(hash, number, suits)?;
        let crowding =
            entries.insert(hash, std::mem::take(&mut flight.key), entry.take()?, &mut displaced);
        drop(contents);
        self.relieve(crowding);
        flight.guard = None;
        Some(flight)
    }

    /// With the flight's key, which is empty if it is void.
    pub(crate) fn claim_of(&self, ticket: Ticket) -> (Claim, SmolStr) {
        let shard = self.shard(ticket.hash);
        let key =
            shard.read().flights.key_of(ticket.hash, ticket.number).map(|key| SmolStr::new(&**key));
        (Claim::new(shard, ticket), key.unwrap_or_default())
    }

    pub(crate) fn lock<'a>(&'a self, key: &'a SmolStr) -> Locked<'a> {
        let hashed = HashedKey::new(key);
        let shard = self.shard(hashed.hash);
        Locked { shard, contents: shard.write(), key, hash: hashed.hash }
    }
}

impl Locked<'_> {
    pub(crate) fn entry(&self) -> Option<&Entry> {
        self.contents.entries.peek(HashedKey { hash: self.hash, text: self.key })
    }

    pub(crate) fn flights(&self) -> impl Iterator<Item = &Flight> {
        self.contents.flights.of(self.hash, self.key)
    }

    pub(crate) fn newest_flight(&mut self) -> Option<&mut Flight> {
        self.contents.flights.newest(self.hash, self.key)
    }

    pub(crate) fn claim(
        mut self,
        leader: &Arc<Frame>,
        guard: Option<Arc<Cell>>,
        start: Option<Start>,
    ) -> Claim {
        let mut flight = Flight::of(leader);
        flight.key.set(self.key);
        (flight.hash, flight.guard, flight.start) = (self.hash, guard, start);
        let number = self.contents.flights.register(flight);
        Claim::new(self.shard, Ticket { hash: self.hash, number })
    }
}

impl Claim {
    fn new(shard: &Arc<Shard>, Ticket { hash, number }: Ticket) -> Self {
        Self { shard: shard.clone(), hash, number: Some(number), crowd: None, outcome: None }
    }

    /// For a flight that was claimed without its start.
    pub(crate) fn start(&self, start: Start) {
        if let Some(number) = self.number {
            self.shard.write().flights.start(self.hash, number, start);
        }
    }

    /// The first outcome that it is given stands.
    pub(crate) fn ends_with(&mut self, outcome: Outcome) {
        self.outcome.get_or_insert_with(|| Box::new(outcome));
    }

    pub(crate) fn outcome(&mut self) -> Option<&mut Outcome> {
        self.outcome.as_deref_mut()
    }

    /// Stores `entry`, or with `None` removes the one that this load was to replace. Returns false if
    /// the flight is void or the entry dead.
    ///
    /// If there are waiters, `for_waiters` says what they are told. It runs once nobody more can join.
    pub(crate) fn fill(
        &mut self,
        tier: &Tier,
        entry: Option<Entry>,
        for_waiters: impl FnOnce() -> Outcome,
    ) -> bool {
        let Some(number) = self.number.take() else { return false };
        let mut displaced = Displaced::new();
        let mut contents = self.shard.write();
        let flight;
        (flight, self.crowd) = contents.flights.unregister(self.hash, number);
        if self.crowd.is_some() {
            self.outcome.get_or_insert_with(|| Box::new(for_waiters()));
        }
        let Some(flight) =
            flight.filter(|it| it.is_alive() && entry.as_ref().is_none_or(Entry::is_alive))
        else {
            return false;
        };

        contents.flights.void_before(self.hash, &flight.key, number);
        let Some(entry) = entry else {
            let key = HashedKey { hash: self.hash, text: &flight.key };
            displaced.extend(contents.entries.remove(key));
            return true;
        };
        let crowding = contents.entries.insert(self.hash, flight.key, entry, &mut displaced);
        drop(contents);
        tier.relieve(crowding);
        true
    }

    /// Notes on the entry that this load failed to replace it. See [`Entry::note_failure`].
    pub(crate) fn note_failure(&mut self, aged_from: Millis) {
        let Some(number) = self.number.take() else { return };
        let mut contents = self.shard.write();
        let flight;
        (flight, self.crowd) = contents.flights.unregister(self.hash, number);
        let key = flight.as_ref().map(|flight| HashedKey { hash: self.hash, text: &flight.key });
        if let Some(entry) = key.and_then(|key| contents.entries.peek_mut(key)) {
            entry.note_failure(aged_from);
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        if let Some(number) = self.number {
            // The frame may hold the last of a user's value, so it goes after the lock.
            let (_flight, crowd) = self.shard.write().flights.unregister(self.hash, number);
            self.crowd = crowd;
        }
        if let Some(crowd) = &self.crowd {
            crowd.tell(self.outcome.take().map_or(Outcome::Cancelled, |outcome| *outcome));
        }
    }
}
