//! Drives the keys of one call through their [states](super::key), until each has a value or is this
//! caller's to load. A miss in process mostly needs the first look and no more.
//!
//! **A batch holds no lease while it waits, and no claim but on the keys whose leases it waits for.**
//! Otherwise a key that is quick to load would wait for an unrelated slow one.

use std::pin::pin;

use tokio::time::Instant;

use super::cached::Age;
use super::key::{Key, State};
use super::load::Load;
use super::on_store::{Lead, Obstacle};
use super::{Home, Verification};
use crate::clock;
use crate::remote::{LEASE, Lane};
use crate::runtime::Driver;
use crate::stats::Count;
use crate::task::{Boxed, Step};

impl Key {
    pub(super) fn is_waiting(&self) -> bool {
        matches!(self.state, State::Waiting { .. }) || matches!(self.lead(), Some(Lead::Queued(_)))
    }

    pub(super) fn needs_look(&self) -> bool {
        self.is_open() || matches!(self.lead(), Some(Lead::Claimed))
    }
}

impl Load {
    /// Afterwards each key is either found, or to be loaded by this caller.
    pub(crate) fn resolve(&mut self) -> Step<'_> {
        self.resolve_by(None)
    }

    /// The same, but at the `soft_deadline` it stops waiting if there are expired values to return.
    pub(crate) fn resolve_by(&mut self, soft_deadline: Option<Instant>) -> Step<'_> {
        self.call.driver.take(match self.call.verification {
            Verification::Wanted => Some(Box::pin(self.resolve_to_verify(soft_deadline))),
            Verification::None | Verification::Running => self.resolve_once(soft_deadline),
        })
    }

    pub(super) fn resolve_once(&mut self, soft_deadline: Option<Instant>) -> Option<Boxed<'_, ()>> {
        if self.caller.frame.is_nested() && self.call.rejected.is_none() {
            self.keys.iter_mut().for_each(|key| key.recall(&self.caller, &self.call));
        }
        if self.call.trusted_tier().is_none() || self.call.needs_certificates() {
            return Some(Box::pin(self.resolve_from_afar(soft_deadline)));
        }
        let time = self.look_in_memory();
        self.count_first_look();
        if self.keys.iter().all(Key::is_resolved) {
            self.body.time = time;
            return None;
        }
        Some(Box::pin(self.finish_resolving(soft_deadline)))
    }

    /// For a call whose first look asks the store. All else is boxed apart, so that a single hit there
    /// does not pay for it.
    async fn resolve_from_afar(&mut self, soft_deadline: Option<Instant>) {
        if self.call.tier().is_some() && !Box::pin(self.call.trusts_memory()).await {
            if matches!(self.call.home, Home::Request(_)) {
                // The flights to the store, and the values kept for an outage, are for all requests.
                self.keys.iter_mut().for_each(|key| key.state = State::Alone);
                return self.count_first_look();
            }
            (self.call.home, self.caller.began) = (Home::Unreachable, self.call.core.sequence());
        }
        match &self.keys[..] {
            [key] if key.is_open() && self.call.tier().is_none() => self.look_at_one().await,
            _ => Box::pin(self.look(Key::needs_look)).await,
        }
        self.count_first_look();
        if !self.keys.iter().all(Key::is_resolved) || self.needs_position() {
            Box::pin(self.finish_resolving(soft_deadline)).await;
        }
    }

    fn count_first_look(&mut self) {
        let (call, is_first) = (&self.call, !self.is_verifying() && self.call.rejected.is_none());
        for key in self.keys.iter().filter(|_| is_first) {
            match matches!(key.age(), Some(Age::Fresh | Age::Due)) && !call.is_forced() {
                true if call.has_reload_if() => self.is_uncounted = true,
                true => call.core.recorder.hit(call.site),
                false => call.count(Count::Miss),
            }
        }
    }

    fn needs_position(&self) -> bool {
        self.call.needs_certificates() && self.keys.iter().any(|key| key.as_leader().is_some())
    }

    async fn finish_resolving(&mut self, soft_deadline: Option<Instant>) {
        let frame = self.caller.frame.clone();
        frame.watch(pin!(self.run_rounds(soft_deadline))).await;
    }

    async fn run_rounds(&mut self, mut soft_deadline: Option<Instant>) {
        self.caller.end_first_look();
        loop {
            if self.is_waiting() {
                Box::pin(self.wait_until(&mut soft_deadline, Obstacle::WaitsForFlights)).await;
            } else if self.keys.iter().any(Key::is_following) {
                Box::pin(self.wait_until(&mut soft_deadline, Obstacle::WaitsForLease)).await;
                self.look(Key::is_following).await;
            } else if self.keys.iter().any(Key::needs_look) {
                if self.caller.is_batch() {
                    self.caller.set_back();
                }
                self.look(Key::needs_look).await;
            } else if self.keys.iter().any(Key::is_leasing) {
                self.take_turns().await;
            } else {
                break;
            }
        }
        if let Some(remote) = self.call.core.remote.as_ref().filter(|_| self.needs_position()) {
            let store = remote.session(self.call.site, Lane::Read);
            self.store_position = match self.call.driver {
                Driver::Thread => self.call.enclosing_position(),
                _ => Box::pin(store.position(LEASE)).await.ok().flatten(),
            };
        }
    }

    /// Looks at the keys that are `wanted`.
    async fn look(&mut self, wanted: fn(&Key) -> bool) {
        if self.call.tier().is_none() {
            return self.look_on_store(wanted).await;
        }
        let looked = Vec::from_iter(self.keys.iter().map(wanted));
        self.look_in_memory();
        self.vouch(&looked).await;
    }

    /// Opens those of the `chosen` keys again whose values turn out to have been evicted. Says whether
    /// there were none.
    async fn vouch(&mut self, chosen: &[bool]) -> bool {
        if !self.call.needs_certificates() {
            return true;
        }
        let keys = self.keys.iter_mut().zip(chosen).filter(|(_, is_chosen)| **is_chosen);
        self.call.vouch_for(keys.map(|(key, _)| &mut key.cached).collect()).await;
        let races = self.caller.races;
        for key in self.keys.iter_mut().filter(|key| key.is_found() && key.cached.is_none()) {
            key.state = if self.caller.tries_again() { State::OPEN } else { State::Alone };
        }
        self.caller.races == races
    }

    /// Waits, but answers with expired values if there are any when the soft deadline passes.
    async fn wait_until(&mut self, soft_deadline: &mut Option<Instant>, reason: Obstacle) {
        let Some(deadline) = *soft_deadline else { return self.wait(reason).await };
        if clock::by(deadline, self.wait(reason)).await.is_none() {
            *soft_deadline = None;
            Box::pin(self.answer_from_cache()).await;
        }
    }

    async fn wait(&mut self, reason: Obstacle) {
        self.caller.begin_wait();
        if self.caller.is_batch() {
            self.keys.iter_mut().for_each(|key| key.step_back(reason));
        }
        let waiting = Vec::from_iter(self.keys.iter().map(Key::is_waiting));
        if !waiting.contains(&true) {
            return self.pause_between_polls().await;
        }
        for key in &mut self.keys {
            key.wait(&mut self.caller, &self.call).await;
            if self.caller.is_batch() {
                key.step_back(reason);
            }
        }
        if !self.vouch(&waiting).await {
            self.caller.set_back();
        }
    }
}
