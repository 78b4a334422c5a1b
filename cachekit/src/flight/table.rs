//! The flights of one shard.
//!
//! For an entry that lives in process, the flight is what a lease is to a store. It is *void* once its
//! key has been evicted or its guard is dead. A void flight may not fill its key, and nobody joins it.
//!
//! A key has several flights when callers will not wait for the one before. Each may fill, and a fill
//! voids all that are older, so an older value never replaces a newer one.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashTable;
use tokio::time::Instant;

use super::{Crowd, Frame, Start, Waiter, waiter};
use crate::key::KeptKey;
use crate::names::Cell;

/// A flight's place among those of its shard, from the oldest.
pub(crate) type Number = u64;

pub(crate) struct Flight {
    pub(crate) key: KeptKey,
    pub(crate) hash: u64,
    number: Number,
    pub(crate) leader: Arc<Frame>,
    /// Dies with the tags that the leader declared.
    pub(crate) guard: Option<Arc<Cell>>,
    /// `None` while the leader is taking a lease, or waiting for another node's.
    pub(crate) start: Option<Start>,
    /// Made by the first waiter.
    pub(crate) crowd: Option<Arc<Crowd>>,
}

/// Seldom does a key have more than one.
#[derive(Default)]
pub(crate) struct Flights {
    current: HashTable<Box<Flight>>,
    /// The waiters of those that were voided, until their leaders end.
    void: BTreeMap<Number, Arc<Crowd>>,
    registered: Number,
}

impl Flight {
    /// One that has yet to get its key.
    pub(crate) fn of(leader: &Arc<Frame>) -> Box<Self> {
        let (key, leader) = (KeptKey::default(), leader.clone());
        Box::new(Self { key, hash: 0, number: 0, leader, guard: None, start: None, crowd: None })
    }

    /// False once one of its tags has been evicted.
    #[inline]
    pub(crate) fn is_alive(&self) -> bool {
        self.guard.as_ref().is_none_or(|guard| guard.is_alive())
    }

    pub(crate) fn is_overdue(&self, max_wait: Duration) -> bool {
        let overdue = waiter::overdue_at(&self.leader, self.start.as_ref(), max_wait);
        overdue.is_some_and(|overdue| overdue <= Instant::now())
    }

    pub(crate) fn join(&mut self) -> Box<Waiter> {
        let new = || Crowd::new(self.leader.clone(), self.start.clone());
        Box::new(Waiter::new(self.crowd.get_or_insert_with(new).clone()))
    }
}

impl Flights {
    #[inline]
    pub(crate) fn register(&mut self, mut flight: Box<Flight>) -> Number {
        self.registered += 1;
        flight.number = self.registered;
        self.current.insert_unique(flight.hash, flight, |flight| flight.hash);
        self.registered
    }

    #[inline]
    pub(crate) fn of<'a>(&'a self, hash: u64, key: &'a str) -> impl Iterator<Item = &'a Flight> {
        let all = self.current.iter_hash(hash).map(|flight| &**flight);
        all.filter(move |flight| flight.hash == hash && *flight.key == *key)
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.current.is_empty()
    }

    pub(crate) fn key_of(&self, hash: u64, number: Number) -> Option<&KeptKey> {
        self.current.find(hash, |flight| flight.number == number).map(|flight| &flight.key)
    }

    /// Unregisters the flight if it is not void, and passes `test`.
    #[inline]
    pub(crate) fn unregister_if(
        &mut self,
        hash: u64,
        number: Number,
        test: impl FnOnce(&Flight) -> bool,
    ) -> Option<Box<Flight>> {
        let found = self.current.find_entry(hash, |flight| flight.number == number).ok()?;
        test(found.get()).then(|| found.remove().0)
    }

    /// The one to join, unless it is void.
    pub(crate) fn newest(&mut self, hash: u64, key: &str) -> Option<&mut Flight> {
        let all = self.current.iter_hash_mut(hash).filter(|flight| *flight.key == *key);
        let newest = all.max_by_key(|flight| flight.number);
        newest.map(|flight| &mut **flight).filter(|flight| flight.is_alive())
    }

    pub(crate) fn start(&mut self, hash: u64, number: Number, start: Start) {
        if let Some(flight) = self.current.find_mut(hash, |flight| flight.number == number) {
            flight.crowd.iter().for_each(|crowd| crowd.start(start.clone()));
            flight.start = Some(start);
        }
    }

    /// Gives the flight unless it is void, and in any case its waiters.
    pub(crate) fn unregister(
        &mut self,
        hash: u64,
        number: Number,
    ) -> (Option<Box<Flight>>, Option<Arc<Crowd>>) {
        let mut flight = self.unregister_if(hash, number, |_| true);
        let crowd = flight.as_mut().map_or_else(|| self.void.remove(&number), |it| it.crowd.take());
        (flight, crowd)
    }

    /// Voids the flights of `key` whose numbers are below this one.
    #[inline]
    pub(crate) fn void_before(&mut self, hash: u64, key: &str, number: Number) {
        while !self.current.is_empty() {
            let is_older = |flight: &Flight| flight.number < number && *flight.key == *key;
            let Ok(found) = self.current.find_entry(hash, |it| is_older(it)) else { break };
            let Flight { number, crowd, .. } = *found.remove().0;
            self.void.extend(crowd.map(|crowd| (number, crowd)));
        }
    }

    pub(crate) fn void_matching(&mut self, matches: impl Fn(&str) -> bool) {
        let voided = self.current.extract_if(|flight| matches(&flight.key));
        self.void.extend(voided.filter_map(|flight| Some((flight.number, flight.crowd?))));
    }
}
