//! `error_ttl`: sharing a body's error with its waiters, and remembering it.
//!
//! An error is handed over as a value is, under the same rule of who may take it. To be remembered, that
//! handover goes into a tier of its own. In process it dies there with its key, its tags and what its body read.
//!
//! On a store it is as good as a flight that never ends. A later caller takes it only if its own look
//! finds the key's generation and tags unchanged, so the load leaves the key's record in the store for
//! that long. What the body read has a [`Certificate`].

use std::pin::pin;
use std::sync::Arc;

use smol_str::SmolStr;

use super::cached::{Age, Cached, Query};
use super::key::{Key, State};
use super::{Call, Home, Load};
use crate::Error;
use crate::clock::{Expiry, Lifespan, Millis};
use crate::flight::{Handover, Outcome, Reads};
use crate::memory::{Entry, HashedKey};
use crate::names::{Role, Sequence};
use crate::remote::format::versions::Versions;
use crate::remote::{Certificate, Fetched, Lane, Session};
use crate::task::Step;
use crate::value::{Fingerprint, Stored, Survey, Value};

/// What an error is taken to weigh, since it has no serde form to tell.
const BYTES: usize = 1024;

#[derive(Clone)]
struct Remembered {
    handover: Handover,
    /// What its load found in the store, if its values live there.
    versions: Option<Arc<Versions>>,
}

impl Stored for Remembered {
    fn survey(&self) -> Result<Survey, Error> {
        Ok(Survey::default())
    }

    fn type_name(&self) -> &'static str {
        self.handover.value.type_name()
    }
}

impl Load {
    /// The body of a single key has failed. Call it before the load is ended in any of the usual ways.
    pub(crate) fn share_error(&mut self, error: Value, ttl: Millis) -> Step<'_> {
        let driver = self.call.driver;
        driver.run(Box::pin(async move {
            let frame = self.caller.frame.clone();
            frame.watch(pin!(self.hand_error_over(error, ttl))).await;
        }))
    }

    async fn hand_error_over(&mut self, error: Value, ttl: Millis) -> Option<()> {
        let Self { call, keys, caller, body, .. } = &*self;
        let (key, memory) = (keys.first().filter(|_| !self.is_verifying())?, &call.core.memory);
        let versions = key.as_leader()?.turn.as_ref().map(|turn| turn.versions.clone());
        let (reads, read_until) = *caller.frame.close().unwrap_or_default();
        caller.frame.report(&reads, read_until);
        // What the outermost call has kept is older than this body, and so than some waiters.
        if reads.has_reused {
            return None;
        }

        let life = Lifespan::new(call.core.settings.clock.now(), ttl, 0);
        let read_at = if call.tier().is_some() { body.position + 1 } else { body.sequence };
        let mut handover =
            call.handover(error, Expiry::in_memory(life.expires), &key.tags, read_at);
        handover.may_lag &= versions.is_none();
        let is_sound = !reads.is_tainted && reads.names.check().is_ok();
        let mut cell = None;
        let may_remember = match call.store().filter(|_| versions.is_some()) {
            Some(store) => self.vouch_for_error(store, reads, ttl, &mut handover).await,
            None => {
                let since = Some(body.position);
                let tags = memory.hold(Role::Tag, &key.tags, since);
                let own = tags.chain(memory.hold(Role::Key, [&key.name], since));
                cell = memory.bundle(own.chain(call.seal(&reads, body.position)));
                // The position first, as for a value.
                let position = memory.position() + 1;
                let checked_at =
                    cell.iter().map(|cell| cell.died_at()).fold(position, Sequence::min);
                handover.checked_at = call.tier().map_or(0, |_| checked_at);
                handover.reads = Some(Arc::new(reads));
                matches!(call.home, Home::Memory)
            }
        };

        // A slow load's error must not take the place of a later one's.
        let is_later = |other: &Remembered| {
            other.handover.read_at > handover.read_at
                && other.versions.is_some() == versions.is_some()
        };
        let is_overtaken = call.remembered(&key.name).as_ref().is_some_and(is_later);
        if may_remember && is_sound && ttl > 0 && !is_overtaken {
            let remembered = Value::new(Remembered { handover: handover.clone(), versions });
            let mut entry = Entry::new(remembered, Some(BYTES), life, 0, Fingerprint::default());
            entry.build_on(cell, None);
            memory.errors.replace(&key.name, Some(entry));
            self.leases.iter().for_each(|leases| leases.keep_afterwards(ttl));
        }
        let leader = self.keys.first_mut()?.leader()?;
        leader.turn.iter_mut().for_each(|turn| turn.keep_marker(ttl));
        leader.claim.ends_with(Outcome::Error(handover));
        Some(())
    }

    /// Makes the store's records of the error's names last. Says whether all that the body read still holds.
    async fn vouch_for_error(
        &self,
        store: Session<'_>,
        mut reads: Reads,
        ttl: Millis,
        handover: &mut Handover,
    ) -> bool {
        let (store, until) = (store.in_lane(Lane::Fill), store.wall().saturating_add(ttl));
        if let Some(leases) = &self.leases {
            // A tag that is not extended only ends the error early.
            let _ = store.extend_tags(&leases.tags(), until).await;
        }
        if reads.is_empty() {
            // The flight lasts until its lease is released, but who comes from now on is no waiter.
            handover.checked_at = self.call.core.next_sequence();
            return true;
        }

        reads.check_certificates(store).await;
        reads.list_all_names();
        reads.cells.clear();
        handover.reads = Some(Arc::new(reads.clone()));
        let is_sound = !reads.is_tainted && reads.names.check().is_ok();
        let Some(position) = self.store_position.filter(|_| is_sound) else { return false };
        let certificate = Certificate::new(reads.names, vec![position], until);
        let checked_at = self.call.core.next_sequence();
        let is_vouched_for = store.vouch(std::slice::from_ref(&certificate)).await.is_ok();
        let Some((names, _)) = certificate.inherited().filter(|_| is_vouched_for) else {
            return false;
        };
        handover.reads = Some(Arc::new(Reads::of_names(names)));
        (handover.certificate, handover.checked_at) = (Some(certificate), checked_at);
        true
    }

    /// The error that was found for a single key, for a caller that now returns it.
    pub(crate) fn take_error(&mut self) -> Option<Value> {
        let key = self.keys.first_mut().filter(|key| matches!(key.state, State::Failed))?;
        Some(self.call.serve(*key.error.take()?))
    }
}

impl Key {
    /// The state of a key that has no fresh value, and an error in hand.
    pub(super) fn after_error(&mut self, call: &Call) -> State {
        match self.age() {
            Some(Age::Due) => State::Found,
            Some(Age::Expired) if call.falls_back() => State::Found,
            _ => {
                self.cached = None;
                State::Failed
            }
        }
    }
}

impl Call {
    pub(super) fn shares_errors(&self) -> bool {
        self.hooks.as_ref().is_some_and(|hooks| hooks.is_own_error.is_some())
    }

    /// A load of `key` has succeeded. Its error could otherwise come back once the value has expired.
    pub(super) fn forget_error(&self, key: &str) {
        if self.shares_errors() {
            self.core.memory.errors.replace(key, None);
        }
    }

    /// Another caller's error, if it suits this one.
    pub(super) fn take_error_over(
        &self,
        handover: &Handover,
        tags: &[SmolStr],
    ) -> Option<Box<Cached>> {
        let is_own_error = self.hooks.as_ref()?.is_own_error?;
        let mut cached =
            is_own_error(&handover.value).then(|| self.as_handed(handover, tags))??;
        if self.needs_certificates() {
            // It may have been evicted by a node whose message has yet to come.
            cached.reads_mut().is_tainted = true;
        }
        cached.certificate = None;
        Some(Box::new(cached))
    }

    fn remembered(&self, key: &str) -> Option<Remembered> {
        let now = self.core.settings.clock.now();
        let read =
            |entry: &Entry| entry.is_valid(now).then(|| entry.value.with(Remembered::clone))?;
        let holds = |Remembered { handover, .. }: &Remembered| {
            !self.is_forced() && !self.is_in_doubt((key, &handover.tags), handover.reads.as_deref())
        };
        self.core.memory.errors.read(HashedKey::new(key), read).filter(holds)
    }

    pub(super) fn error_in_memory(&self, query: Query<'_>) -> Option<Box<Cached>> {
        let is_own = |it: &Remembered| it.versions.is_none() && matches!(self.home, Home::Memory);
        self.take_error_over(&self.remembered(query.0).filter(is_own)?.handover, query.1)
    }

    /// For a caller that has just `seen` the key in the store.
    pub(super) async fn error_on_store(
        &self,
        query: Query<'_>,
        seen: &Fetched,
    ) -> Option<Box<Cached>> {
        let Remembered { handover, versions } = self.remembered(query.0)?;
        if !seen.confirms(&*versions?) {
            return None;
        }
        if let Some(certificate) = &handover.certificate {
            self.store()?.vouch(std::slice::from_ref(certificate)).await.ok()?;
            if certificate.is_void() {
                return None;
            }
        }
        self.take_error_over(&handover, query.1)
    }
}
