//! One key's way from a caller's first look to its value.
//!
//! ```text
//! Open      ─ look ─▶ Found    there is a value
//!                     Failed   there is an error that `error_ttl` shares
//!                     Waiting  this process has a flight whose value the caller may take
//!                     Alone    the caller is inside that flight's own body
//!                     Loading  the caller has claimed a flight, in memory
//!                     Leading  it has, and must now get its turn in the store: see `on_store::lead`
//!
//! Waiting   ─ wait ─▶ Found    the flight landed with a value
//!                     Open     it gave nothing or an error, or the caller will wait no longer
//! ```
//!
//! `rounds` drives the keys until each is `Found`, `Failed`, `Loading` or `Alone`. The body then runs for
//! the last two.

use std::sync::Arc;

use smol_str::SmolStr;

use super::Call;
use super::cached::{Age, Cached, Query};
use super::offer::Storable;
use super::on_store::Lead;
use crate::flight::{Caller, Flight, Handover, Outcome, Reads, Waiter};
use crate::memory::{Claim, Locked};
use crate::names::Cell;
use crate::remote::Turn;

pub(super) struct Key {
    pub(super) name: SmolStr,
    pub(super) tags: Vec<SmolStr>,
    /// What the latest look found: the answer, or the value that a load is to replace.
    pub(super) cached: Option<Cached>,
    /// Another load's error, which the caller returns unless it finds a value.
    pub(super) error: Option<Box<Cached>>,
    /// False once a load of it was evicted or overdue. The next would be too, so no other node is waited for.
    pub(super) follows_leases: bool,
    pub(super) state: State,
}

pub(super) enum State {
    /// To be looked at. If the caller is the heir of a flight, the other waiters wait for that look.
    Open {
        heir: Option<Box<Waiter>>,
    },
    /// `is_current` says that the caller's look showed that nothing had evicted the flight.
    Waiting {
        waiter: Box<Waiter>,
        is_current: bool,
    },
    Leading(Claim, Box<Lead>),
    Loading(Leader),
    /// The body runs, and its value is neither stored nor shared.
    Alone,
    Found,
    Failed,
}

pub(super) struct Leader {
    pub(super) claim: Claim,
    /// In memory, the cell of the key's tags.
    pub(super) guard: Option<Arc<Cell>>,
    /// On a store, its right to fill the key.
    pub(super) turn: Option<Box<Turn>>,
    /// The body's value, once there is one that may be stored.
    pub(super) value: Option<Storable>,
    /// What that was built from, if anything.
    pub(super) reads: Option<Arc<Reads>>,
    /// How many of the key's tags, from the last, were not known before the body ran.
    pub(super) late_tags: usize,
}

/// What a caller can tell of a flight's load.
pub(super) enum Standing {
    /// Its look showed that nothing had evicted it.
    Current,
    /// Its body starts after the caller did, which is all that the caller needs to know.
    StartsLater,
    /// It was evicted, or a later load has overtaken it.
    Outdated,
    /// The store is out of reach.
    Unknown,
}

/// When a value that is no longer fresh is good enough.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Serves {
    Never,
    WhileAnotherLoads,
    Now,
}

impl State {
    pub(super) const OPEN: Self = Self::Open { heir: None };

    pub(super) fn loading(claim: Claim, guard: Option<Arc<Cell>>, turn: Option<Box<Turn>>) -> Self {
        Self::Loading(Leader { claim, guard, turn, value: None, reads: None, late_tags: 0 })
    }
}

impl Key {
    pub(super) fn new(name: SmolStr, tags: Vec<SmolStr>) -> Self {
        Self { name, tags, cached: None, error: None, follows_leases: true, state: State::OPEN }
    }

    pub(super) fn query(&self) -> Query<'_> {
        (&self.name, &self.tags)
    }

    pub(super) fn age(&self) -> Option<Age> {
        self.cached.as_ref().map(|cached| cached.age)
    }

    pub(super) fn is_open(&self) -> bool {
        matches!(self.state, State::Open { .. })
    }

    pub(super) fn is_found(&self) -> bool {
        matches!(self.state, State::Found)
    }

    pub(super) fn is_resolved(&self) -> bool {
        matches!(self.state, State::Found | State::Failed | State::Loading(_) | State::Alone)
    }

    pub(super) fn as_leader(&self) -> Option<&Leader> {
        if let State::Loading(leader) = &self.state { Some(leader) } else { None }
    }

    pub(super) fn leader(&mut self) -> Option<&mut Leader> {
        if let State::Loading(leader) = &mut self.state { Some(leader) } else { None }
    }

    pub(super) fn late_tags(&self) -> &[SmolStr] {
        &self.tags[self.tags.len() - self.as_leader().map_or(0, |leader| leader.late_tags)..]
    }

    pub(super) fn add_late_tag(&mut self, tag: &SmolStr) {
        if let (State::Loading(leader), false) = (&mut self.state, self.tags.contains(tag)) {
            self.tags.push(tag.clone());
            leader.late_tags += 1;
        }
    }

    pub(super) fn take_state(&mut self) -> State {
        std::mem::replace(&mut self.state, State::OPEN)
    }

    /// A value that is due is good enough while somebody refreshes it, or `is_paused` after a failed
    /// refresh. So is an expired one while somebody tries a source that has been failing.
    pub(super) fn serves(
        &self,
        call: &Call,
        caller: &Caller,
        is_paused: bool,
        after_failure: bool,
    ) -> Serves {
        match self.age().filter(|_| !call.is_forced()) {
            Some(Age::Fresh) => Serves::Now,
            Some(Age::Due) if is_paused => Serves::Now,
            Some(Age::Due) => Serves::WhileAnotherLoads,
            Some(Age::Expired) if call.falls_back() && caller.saw_failure => Serves::Now,
            Some(Age::Expired) if call.falls_back() && after_failure => Serves::WhileAnotherLoads,
            _ => Serves::Never,
        }
    }

    /// What the key's flights mean for a caller that has found no value. With `Err` it is to lead, and
    /// first to wait for the flight that is given, if any.
    pub(super) fn join(
        locked: &mut Locked<'_>,
        serves: Serves,
        judge: impl FnOnce(&Flight) -> Standing,
        call: &Call,
        caller: &mut Caller,
    ) -> Result<State, Option<Box<Waiter>>> {
        let is_reentered = locked.flights().any(|flight| caller.frame.is_inside(&flight.leader));
        let newest = locked.newest_flight().filter(|it| !it.is_overdue(caller.max_wait()));
        if serves == Serves::WhileAnotherLoads && newest.is_some() {
            return Ok(State::Found);
        }
        if is_reentered {
            return Ok(State::Alone);
        }

        let may_wait = |it: &&mut Flight| {
            let is_useless =
                call.is_inside_store_load() && it.start.as_ref().is_some_and(|it| it.may_lag);
            !call.is_forced() && !is_useless && caller.may_wait_for(&it.leader, it.start.as_ref())
        };
        let Some(flight) = newest.filter(may_wait) else { return Err(None) };
        match judge(flight) {
            Standing::Current => Ok(State::Waiting { waiter: flight.join(), is_current: true }),
            Standing::StartsLater => {
                Ok(State::Waiting { waiter: flight.join(), is_current: false })
            }
            Standing::Unknown => Err(Some(flight.join())),
            Standing::Outdated => Err(None),
        }
    }

    /// Waits for the flight that the key has joined or is queued behind, if any.
    pub(super) async fn wait(&mut self, caller: &mut Caller, call: &Call) {
        let waiter = match &mut self.state {
            State::Waiting { waiter, .. } => waiter,
            State::Leading(_, lead) => return lead.wait(caller).await,
            _ => return,
        };
        let outcome = waiter.wait(caller).await;
        let State::Waiting { waiter, is_current } = self.take_state() else { return };
        match outcome.as_deref() {
            Some(Outcome::Value(handover)) => match self.accept(handover, is_current, caller, call)
            {
                Some(cached) => {
                    let is_new = waiter.started() > Some(caller.since());
                    (self.cached, self.state) = (Some(Cached { is_new, ..cached }), State::Found);
                }
                None if call.tier().is_some() => caller.set_back(),
                None => {
                    caller.was_refused = true;
                    self.follows_leases &= may_take(handover, is_current, caller, call);
                }
            },
            Some(Outcome::Error(handover)) if call.shares_errors() => {
                let is_valid = may_take(handover, is_current, caller, call);
                self.error = is_valid.then(|| call.take_error_over(handover, &self.tags)).flatten();
                if self.error.is_none() {
                    caller.set_back();
                }
            }
            Some(Outcome::Failed | Outcome::Error(_)) => caller.note_failure(),
            Some(Outcome::InVain) => caller.set_back(),
            Some(Outcome::Private) => caller.give_up(),
            Some(Outcome::Cancelled) => {
                if waiter.started().is_some() {
                    caller.set_back();
                }
                self.state = State::Open { heir: Some(waiter) };
            }
            Some(Outcome::LookAgain) | None => {}
        }
    }

    fn accept(
        &self,
        handover: &Handover,
        is_current: bool,
        caller: &Caller,
        call: &Call,
    ) -> Option<Cached> {
        if !may_take(handover, is_current, caller, call) {
            return None;
        }
        let mut cached = call.take_over(handover, &self.tags)?;
        cached.is_awaited = caller.began < handover.awaited_before;
        if call.needs_certificates() && cached.certificate.is_none() {
            cached.reads_mut().is_tainted = true;
        }
        Some(cached)
    }

    /// Takes the value that the outermost call has kept for the key, unless that has gone since.
    pub(super) fn recall(&mut self, caller: &Caller, call: &Call) {
        let Some(kept) = caller.frame.kept(&self.name) else { return };
        let is_alive = kept.reads.iter().flat_map(|reads| &reads.cells).all(|cell| cell.is_alive());
        let clock = &call.core.settings.clock;
        if is_alive && clock.now() < kept.expiry.by_now(clock) && call.may_reuse() {
            if let Some(cached) = call.take_over(&kept, &self.tags) {
                (self.cached, self.state) = (Some(cached), State::Found);
            }
        }
    }
}

fn may_take(handover: &Handover, is_current: bool, caller: &Caller, call: &Call) -> bool {
    let is_valid =
        caller.began < handover.read_at || (is_current && caller.began < handover.checked_at);
    is_valid && !(handover.may_lag && call.is_inside_store_load())
}
