//! A load whose values live in process: beginning it, and filling. Neither waits.

use std::sync::Arc;

use smol_str::SmolStr;
use tokio::time::Instant;

use super::cached::{Cached, Query};
use super::key::{Key, Leader, Serves, Standing, State};
use super::load::{Body, Load};
use super::{Call, Home};
use crate::clock::{Expiry, Moment};
use crate::flight::{Caller, Handover, Outcome, Reads, Start};
use crate::memory::{Entry, HashedKey, Tier};
use crate::names::{Cell, Role, Sequence};
use crate::remote::format::journal::Position;
use crate::remote::{Certificate, Lane};
use crate::runtime::Driver;
use crate::stats::Count;
use crate::task::Boxed;

impl Key {
    /// Finds a value, joins a flight, or else with a `start` claims one.
    fn begin(
        &mut self,
        tier: &Tier,
        start: Option<&Start>,
        caller: &mut Caller,
        call: &Call,
    ) -> State {
        let guard = call.guard(&self.name, &self.tags);
        let (mut seen, mut serves) = (None, Serves::Never);
        self.cached = None;
        let mut locked = tier.lock(&self.name);
        // An entry is examined outside the lock, since that may run the user's code.
        while locked.entry().map(Entry::identity) != seen
            && (seen.is_none() || caller.tries_again())
        {
            drop(locked);
            let mut after_failure = false;
            seen = None;
            let cached = tier.read(HashedKey::new(&self.name), |entry| {
                (seen, after_failure) = (Some(entry.identity()), entry.is_after_failure());
                call.cached_in(entry, self.query())
            });
            self.cached = cached.and_then(|cached| call.converted(cached));
            serves = self.serves(call, caller, false, after_failure);
            if serves == Serves::Now {
                return State::Found;
            }
            locked = tier.lock(&self.name);
        }

        // Under the lock, since a flight ends only after its error has been remembered.
        if call.shares_errors() {
            self.error = self.error.take().or_else(|| call.error_in_memory(self.query()));
        }
        if self.error.is_some() {
            drop(locked);
            return self.after_error(call);
        }
        if locked.flights().next().is_some() {
            if let Ok(state) = Self::join(&mut locked, serves, |_| Standing::Current, call, caller)
            {
                return state;
            }
        }
        let Some(start) = start else { return State::OPEN };
        State::loading(locked.claim(&caller.frame, guard.clone(), Some(start.clone())), guard, None)
    }
}

impl Load {
    /// Looks at the keys that are open. Gives the time at which it did.
    pub(super) fn look_in_memory(&mut self) -> Option<Instant> {
        let Self { call, keys, caller, .. } = self;
        let tier = call.tier()?;
        let now = Instant::now();
        let (at, may_lag) = (call.core.memory.position() + 1, !call.is_inside_store_load());
        let start = Start { at, time: Moment::Exact(now), may_lag, versions: None };
        // Once a batch has to wait, it would only have to give its claims up again.
        let mut may_claim = true;
        for key in keys.iter_mut().filter(|key| key.is_open()) {
            call.forget_outage_value(&key.name);
            key.state = key.begin(tier, may_claim.then_some(&start), caller, call);
            may_claim &= !matches!(key.state, State::Waiting { .. });
        }
        Some(now)
    }

    /// Gives what is left to do, which is seldom anything.
    pub(super) fn fill_memory(mut self: Box<Self>, is_tainted: bool) -> Option<Boxed<'static, ()>> {
        let mut certificates = Vec::new();
        for index in 0..self.keys.len() {
            let Self { call, keys, body, store_position, .. } = &mut *self;
            let certificate =
                call.certificate(&keys[index], *store_position).filter(|_| !is_tainted);
            certificates.extend(certificate.clone());
            if fill(&mut keys[index], certificate, is_tainted, body, call) {
                self.note_reloaded(index);
                self.note_replaced(index);
            }
        }
        if is_tainted {
            self.release_soon();
        }
        if certificates.is_empty() {
            return None;
        }

        if self.call.driver == Driver::Thread {
            // The load for the store that encloses this one has them vouched for.
            self.call.inherit(&Reads { certificates, ..Reads::default() }, Expiry::NEVER);
            return None;
        }
        self.keys.clear();
        Some(Box::pin(async move {
            if let Some(remote) = &self.call.core.remote {
                // While the store is down, whoever next wants the entries asks again.
                let _ = remote.session(self.call.site, Lane::Read).vouch(&certificates).await;
            }
        }))
    }
}

/// Returns whether the key's entry was replaced or removed.
fn fill(
    key: &mut Key,
    certificate: Option<Certificate>,
    is_tainted: bool,
    body: &Body,
    call: &Call,
) -> bool {
    let memory = &call.core.memory;
    let Key { name, tags, state: State::Loading(leader), .. } = key else { return false };
    let Leader { claim, guard, value, reads, late_tags, .. } = leader;
    if *late_tags > 0 {
        let late = memory.hold(Role::Tag, &tags[tags.len() - *late_tags..], Some(body.position));
        *guard = memory.bundle(guard.iter().flat_map(Cell::parts).chain(late));
    }
    let basis = reads.as_ref().and_then(|reads| call.seal(reads, body.position));

    let for_waiters = || {
        let Some(value) = value.as_ref().filter(|value| call.may_hand_over(value)) else {
            return Outcome::Private;
        };
        // The position first: a caller that begins later may have begun after a death that is not seen.
        let position = memory.position() + 1;
        let deaths = guard.iter().chain(&basis).map(|cell| cell.died_at());
        Outcome::Value(Handover {
            checked_at: deaths.fold(position, Sequence::min),
            certificate: certificate.clone(),
            reads: reads.clone(),
            ..call.handover(value.value.clone(), value.expiry(call), tags, body.position + 1)
        })
    };
    if is_tainted {
        claim.ends_with(for_waiters());
        return false;
    }

    let storable = value.as_ref().filter(|_| call.are_within_limits(reads));
    let Some(tier) = call.tier() else { return false };
    let entry = storable.and_then(|value| {
        let mut entry = call.entry_for(tier, name, value, guard.clone(), basis.clone()).ok()?;
        certificate.iter().for_each(|certificate| entry.certify(certificate.clone()));
        Some(entry)
    });
    let has_entry = entry.is_some();
    let is_filled = claim.fill(tier, entry, for_waiters);
    if has_entry && !is_filled {
        call.count(Count::RefusedFill);
    }
    is_filled
}

impl Call {
    /// The cell that dies with a key's tags. In a request's tier it dies with the key too.
    fn guard(&self, key: &SmolStr, tags: &[SmolStr]) -> Option<Arc<Cell>> {
        let (memory, key) =
            (&self.core.memory, matches!(self.home, Home::Request(_)).then_some(key));
        if key.is_none() && tags.is_empty() {
            return None;
        }
        memory.bundle(memory.hold(Role::Tag, tags, None).chain(memory.hold(Role::Key, key, None)))
    }

    /// One cell for all that a body has read, which began at this position.
    pub(super) fn seal(&self, reads: &Reads, since: Sequence) -> Option<Arc<Cell>> {
        let memory = &self.core.memory;
        let mut cells = Vec::with_capacity(reads.names.len() + reads.cells.len());
        cells.extend(memory.hold(Role::Dependency, reads.names.names(), Some(since)));
        cells.extend_from_slice(&reads.cells);
        memory.bundle(cells)
    }

    /// Have it [`converted`](Self::converted) next.
    fn cached_in(&self, entry: &Entry, (key, tags): Query<'_>) -> Option<Cached> {
        let (now, identity) = (self.core.settings.clock.now(), entry.value.address() as u64);
        if !self.may_read(&entry.writer()) || !entry.suits(&self.reader(tags)) {
            return None;
        }
        if now < entry.expires() {
            entry.note_use(now);
        }
        let life = self.vouched(self.policy.limit(entry.life()), key, entry, now);
        let age = self.unless_rejected(self.age(life, now)?, identity);
        let certificate = match self.needs_certificates() {
            true => Some(entry.certificate().filter(|it| !it.is_void())?.clone()),
            false => None,
        };
        let reads = || {
            let mut reads = Reads::default();
            entry.add_to(&mut reads);
            reads
        };
        Some(Cached {
            value: entry.value.clone(),
            age: self.by_own_windows(&entry.value, life, now).unwrap_or(age),
            writer: entry.writer(),
            expiry: Expiry::in_memory(life.expires),
            // A certificate has all the names, and their versions too.
            reads: certificate.is_none().then(|| self.if_nested(reads)).flatten(),
            certificate,
            is_new: false,
            identity,
            is_awaited: false,
        })
    }

    pub(super) fn read_in(&self, tier: &Tier, (key, tags): Query<'_>) -> Option<Cached> {
        self.converted(tier.read(HashedKey::new(key), |entry| self.cached_in(entry, (key, tags)))?)
    }

    /// Whether this call's values live in memory and go into one for the store. See [`Certificate`].
    pub(super) fn needs_certificates(&self) -> bool {
        self.is_inside_store_load()
            && matches!(self.home, Home::Memory)
            && (self.driver != Driver::Thread || self.enclosing_position().is_some())
    }

    /// For a caller that cannot wait to read the journal's position itself.
    pub(super) fn enclosing_position(&self) -> Option<Position> {
        let (service, position) = self.context.scopes().store_position?;
        (service == self.core.id()).then_some(position)
    }

    /// For a key whose body began after `position`.
    fn certificate(&self, key: &Key, position: Option<Position>) -> Option<Certificate> {
        let (position, leader) = (position?, key.as_leader()?);
        let until = leader.value.as_ref()?.life_on_store(self).at_most().kept_until;
        let mut reads = leader.reads.as_deref().cloned().unwrap_or_default();
        key.tags.iter().chain([&key.name]).for_each(|name| reads.names.add(name.clone(), None));
        reads.add_position(position);
        reads.names.check().is_ok().then(|| Certificate::new(reads.names, reads.since, until))
    }

    /// Drops the values for whose certificates the store does not vouch. While it is down they
    /// are used, and what is built from them is not stored.
    pub(super) async fn vouch_for(&self, found: Vec<&mut Option<Cached>>) {
        let Some(remote) = self.core.remote.as_ref().filter(|_| self.driver != Driver::Thread)
        else {
            return;
        };
        let certificate = |found: &&mut Option<Cached>| found.as_ref()?.certificate.clone();
        let certificates = Vec::from_iter(found.iter().filter_map(certificate));
        if certificates.is_empty() {
            return;
        }
        let has_failed =
            Box::pin(remote.session(self.site, Lane::Read).vouch(&certificates)).await.is_err();
        for found in found {
            found.take_if(|it| {
                !it.is_new && it.certificate.as_ref().is_some_and(Certificate::is_void)
            });
            if let Some(cached) = found.as_mut().filter(|_| has_failed) {
                cached.reads_mut().is_tainted = true;
            }
        }
    }
}
