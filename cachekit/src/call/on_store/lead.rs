//! From a claim in this process to a turn in the store.
//!
//! ```text
//! Queued     ─ wait ─▶ Claimed
//!
//! Claimed,   ─ look ─▶ Found      there is a value, which the waiters get too
//! Following            Following  another node has the lease, and is worth waiting for
//!                      Leasing    in any other case
//!                      Loading    the store is out of reach
//!
//! Leasing    ─ turn ─▶ Loading
//!                      Claimed    the key had changed since the look; a batch starts over
//! ```
//!
//! A caller that finds a flight in this process sees from its own look whether that is current: the
//! key still has the generation and the tag versions that the load had found, and no later load has
//! filled it. A node that cannot reach the store cannot tell. There, a caller that finds a body running
//! queues behind it, and leads the next.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::look::Lookup;
use crate::call::cached::Age;
use crate::call::key::{Key, Serves, Standing, State};
use crate::call::{Call, Context, Load};
use crate::clock::Moment;
use crate::flight::{Caller, Flight, Handover, Outcome, Reads, Start, Waiter};
use crate::memory::Claim;
use crate::names::Sequence;
use crate::random;
use crate::remote::format::record;
use crate::remote::format::versions::Versions;
use crate::remote::{Fetched, LEASE, LeaseState, Leases, PerKey, Release, Turn, TurnRequest, Way};
use crate::store::Stamp;

/// Another node's lease is polled after an eighth of the time waited so far, within these bounds.
const QUICKEST_POLL: Duration = Duration::from_millis(2);
const SLOWEST_POLL: Duration = Duration::from_millis(100);

pub(in crate::call) enum Lead {
    /// Its flight starts when this one has ended.
    Queued(Box<Waiter>),
    /// It must look at the key again.
    Claimed,
    /// It polls another node's lease, on behalf of this process.
    Following {
        lease: Stamp,
        versions: Versions,
        /// Its last look, which found the lease in force, was no earlier.
        looked_at: Sequence,
    },
    Leasing {
        seen: Fetched,
        way: Way,
    },
}

/// What keeps a batch from its body.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::call) enum Obstacle {
    WaitsForFlights,
    WaitsForLease,
}

impl Lead {
    pub(in crate::call) async fn wait(&mut self, caller: &mut Caller) {
        if let Self::Queued(behind) = self {
            if behind.wait(caller).await.is_some() {
                caller.set_back();
            }
            *self = Self::Claimed;
        }
    }
}

impl Key {
    pub(in crate::call) fn lead(&self) -> Option<&Lead> {
        if let State::Leading(_, lead) = &self.state { Some(lead) } else { None }
    }

    pub(in crate::call) fn is_following(&self) -> bool {
        matches!(self.lead(), Some(Lead::Following { .. }))
    }

    pub(in crate::call) fn is_leasing(&self) -> bool {
        matches!(self.lead(), Some(Lead::Leasing { .. }))
    }

    /// The key has been looked up, no earlier than `looked_at`.
    fn looked(
        &mut self,
        Lookup { cached, seen, is_in_doubt, .. }: Lookup,
        looked_at: Sequence,
        caller: &mut Caller,
        call: &Call,
    ) {
        self.cached = cached;
        self.follows_leases &= !is_in_doubt && !call.is_in_doubt(self.query(), None);
        let (mut claim, lead, _heir) = match self.take_state() {
            State::Leading(claim, lead) => (Some(claim), Some(*lead), None),
            State::Open { heir } => (None, None, heir),
            _ => (None, None, None),
        };
        if self.age() == Some(Age::Fresh) && !call.is_forced() {
            // An old value is fresh again if a renewal was on its way.
            let followed_at = match (lead, &seen) {
                (Some(Lead::Following { looked_at, versions, .. }), Some(seen)) => {
                    Some(looked_at).filter(|_| !seen.is_before(&versions))
                }
                _ => None,
            };
            self.cached.iter_mut().for_each(|cached| cached.is_awaited = followed_at.is_some());
            if let Some(claim) = &mut claim {
                let outcome = self.found_for_waiters(seen.as_ref(), followed_at, looked_at, call);
                claim.ends_with(outcome);
            }
            return self.state = State::Found;
        }

        if self.error.is_some() {
            claim.iter_mut().for_each(|claim| claim.ends_with(Outcome::LookAgain));
            return self.state = self.after_error(call);
        }
        if std::mem::take(&mut caller.was_refused) {
            caller.set_back();
        }
        let now = call.core.settings.clock.wall();
        let mut lease = seen.as_ref().map(|seen| seen.lease(now)).unwrap_or_default();
        let remote = call.core.remote.as_ref();
        lease.holder.take_if(|(stamp, _)| remote.is_some_and(|it| it.has_abandoned(*stamp)));
        let holder = lease.holder.as_ref().map(|&(stamp, _)| stamp);
        let mut is_same_lease = false;
        if let Some(Lead::Following { lease: followed, versions, .. }) = lead {
            is_same_lease = holder == Some(followed);
            // Otherwise the other node's load is over, and has left no value.
            if !is_same_lease && lease.after_failure {
                caller.note_failure();
                // With `error_ttl` its waiters stay, since they will get this node's error.
                let failed = claim.take_if(|_| !call.shares_errors());
                failed.into_iter().for_each(|mut claim| claim.ends_with(Outcome::Failed));
            } else if !is_same_lease {
                let was_evicted = seen.as_ref().is_some_and(|it| !it.confirms(&versions));
                if caller.lose_lease(was_evicted) {
                    claim.take().into_iter().for_each(|mut it| it.ends_with(Outcome::InVain));
                }
                self.follows_leases &= !was_evicted;
            }
        }

        let is_paused = seen.is_none() || now < lease.paused_until;
        let serves = self.serves(call, caller, is_paused, lease.after_failure);
        if serves == Serves::Now || (serves == Serves::WhileAnotherLoads && holder.is_some()) {
            claim.iter_mut().for_each(|claim| claim.ends_with(Outcome::LookAgain));
            return self.state = State::Found;
        }

        let claim = match claim {
            Some(claim) => claim,
            None => {
                let (mut locked, began) = (call.core.store_flights.lock(&self.name), caller.began);
                let judge = |flight: &Flight| judge(flight, seen.as_ref(), began);
                let newest = locked.newest_flight();
                // The lease in force may be that flight's.
                self.follows_leases &= !newest.is_some_and(|it| it.is_overdue(caller.max_wait()));
                match Self::join(&mut locked, serves, judge, call, caller) {
                    Ok(state) => return self.state = state,
                    Err(None) => locked.claim(&caller.frame, None, None),
                    Err(Some(behind)) => {
                        let claim = locked.claim(&caller.frame, None, None);
                        return self.state = State::Leading(claim, Box::new(Lead::Queued(behind)));
                    }
                }
            }
        };
        self.state = match seen {
            Some(seen) => {
                let is_patient = self.follows_leases
                    && holder.is_some()
                    && if is_same_lease { caller.has_time() } else { caller.may_take_a_chance() };
                let lead = choose(seen, lease, is_patient, looked_at, caller, call);
                State::Leading(claim, Box::new(lead))
            }
            None => State::loading(claim, None, None),
        };
    }

    /// What a leader that found a value tells its waiters. Those who began before the store was read
    /// may have it. Looking in process again costs nothing.
    fn found_for_waiters(
        &self,
        seen: Option<&Fetched>,
        followed_at: Option<Sequence>,
        looked_at: Sequence,
        call: &Call,
    ) -> Outcome {
        let (Some(cached), Some(content)) = (&self.cached, seen.and_then(Fetched::content)) else {
            return Outcome::LookAgain;
        };
        Outcome::Value(Handover {
            writer: cached.writer,
            reads: Some(Arc::new(Reads::of_names(record::inherited(&content.tags)))),
            awaited_before: followed_at.unwrap_or(0),
            ..call.handover(cached.value.clone(), cached.expiry, &self.tags, looked_at)
        })
    }

    /// What the key asks of the store, if it needs a turn.
    fn turn_request(&mut self) -> Option<TurnRequest<'_>> {
        let State::Leading(_, lead) = &mut self.state else { return None };
        let Lead::Leasing { seen, way } = &mut **lead else { return None };
        Some(TurnRequest {
            key: &self.name,
            tags: &self.tags,
            seen: std::mem::take(seen),
            way: *way,
        })
    }

    /// The store has answered [`turn_request`](Self::turn_request). Without a turn nothing can be
    /// stored, so a refresh is left to a later caller.
    fn got_turn(&mut self, turn: Option<Turn>, call: &Call) {
        let State::Leading(mut claim, _) = self.take_state() else { return };
        self.state = if turn.is_none() && self.age() == Some(Age::Due) && !call.is_forced() {
            claim.ends_with(Outcome::LookAgain);
            State::Found
        } else {
            State::loading(claim, None, turn.map(Box::new))
        };
    }

    /// The batch cannot go on to its body yet, so the key gives up some of what it has.
    pub(in crate::call) fn step_back(&mut self, because: Obstacle) {
        let give_way = |mut claim: Claim, next: State| {
            claim.ends_with(Outcome::LookAgain);
            next
        };
        self.state = match self.take_state() {
            State::Leading(claim, lead) => match *lead {
                Lead::Following { .. } if because == Obstacle::WaitsForLease => {
                    State::Leading(claim, lead)
                }
                Lead::Queued(waiter) => {
                    give_way(claim, State::Waiting { waiter, is_current: false })
                }
                _ => give_way(claim, State::OPEN),
            },
            State::Loading(leader) => give_way(leader.claim, State::OPEN),
            State::Open { .. } => State::OPEN,
            other => other,
        };
    }
}

/// Asks the store whatever more these lookups need, and moves their keys on.
async fn follow_up(
    mut found: PerKey<(&mut Key, Lookup)>,
    looked_at: Sequence,
    caller: &mut Caller,
    call: &Call,
) {
    if found.iter().any(|(_, it)| it.needs_renewal || call.may_have_side_lease(it)) {
        let named = Vec::from_iter(found.iter_mut().map(|(key, it)| (key.name.as_str(), it)));
        Box::pin(call.complete(named)).await;
    }
    let mut must_wait = false;
    for (key, lookup) in found {
        let is_open = call.shares_errors() && key.error.is_none() && !lookup.is_fresh();
        if let Some(seen) = lookup.seen.as_ref().filter(|_| is_open) {
            key.error = Box::pin(call.error_on_store(key.query(), seen)).await;
        }
        key.looked(lookup, looked_at, caller, call);
        // Once a batch has to wait, others must not join the claims that it will give up.
        if must_wait {
            key.step_back(Obstacle::WaitsForFlights);
        }
        must_wait |= key.is_waiting();
    }
}

fn judge(flight: &Flight, seen: Option<&Fetched>, began: Sequence) -> Standing {
    match (flight.start.as_ref().filter(|start| start.at <= began), seen) {
        (None, _) => Standing::StartsLater,
        (Some(Start { versions: Some(versions), .. }), Some(seen))
            if seen.confirms(versions) && !seen.is_past(versions.turn) =>
        {
            Standing::Current
        }
        (Some(_), Some(_)) => Standing::Outdated,
        (Some(_), None) => Standing::Unknown,
    }
}

/// A leader takes the lease if it is free, and otherwise waits for its holder or loads beside it.
fn choose(
    seen: Fetched,
    lease: LeaseState,
    is_patient: bool,
    looked_at: Sequence,
    caller: &Caller,
    call: &Call,
) -> Lead {
    let way = match lease.holder {
        None => Way::Lease,
        // A refresh must outrank every load that began before it did. Once it has lost a race, the
        // lease in force is not one of those.
        Some(_) if call.is_forced() && caller.races == 0 => Way::Lease,
        Some(_) if call.is_forced() => Way::ShareAndReplace,
        Some((lease, versions)) if is_patient && !caller.frame.holds_up_a_batch() => {
            return Lead::Following { lease, versions, looked_at };
        }
        Some(_) => Way::Share,
    };
    Lead::Leasing { seen, way }
}

impl Load {
    /// The first look at a single key. A plain hit needs nothing more of the store, so the rest is boxed.
    /// That keeps its future under 1 KiB, past which glibc allocates much more slowly.
    pub(in crate::call) async fn look_at_one(&mut self) {
        let Self { call, keys, caller, .. } = self;
        let [key] = &mut keys[..] else { return };
        let rest = match call.look_at(key.query()).await {
            lookup if lookup.is_fresh() && !lookup.needs_renewal && !call.is_forced() => {
                return (key.cached, key.state) = (lookup.cached, State::Found);
            }
            lookup => Box::pin(follow_up([(key, lookup)].into(), 0, caller, call)),
        };
        rest.await;
    }

    pub(in crate::call) async fn look_on_store(&mut self, wanted: fn(&Key) -> bool) {
        let Self { call, keys, caller, .. } = self;
        let looked_at = call.core.next_sequence();
        let keys = Vec::from_iter(keys.iter_mut().filter(|key| wanted(key)));
        let (lookups, _) = call.look(&Vec::from_iter(keys.iter().map(|key| key.query()))).await;
        follow_up(keys.into_iter().zip(lookups).collect(), looked_at, caller, call).await;
    }

    pub(in crate::call) async fn pause_between_polls(&mut self) {
        let pause = (self.caller.note_poll() / 8).clamp(QUICKEST_POLL, SLOWEST_POLL);
        let poll = Instant::now() + pause.mul_f64(0.75 + random::fraction() / 2.0);
        tokio::time::sleep_until(poll.min(self.caller.deadline())).await;
    }

    pub(in crate::call) async fn take_turns(&mut self) {
        let Self { call, keys, caller, leases, store_position, .. } = self;
        let Some(store) = call.store() else { return };
        let requests = keys.iter_mut().filter_map(Key::turn_request).collect();
        let own = leases.insert(Leases::new(store, Some(caller.frame.clone()), caller.max_wait()));
        let turns = store.take_turns(own, requests, call.hold_until(store.wall(), LEASE)).await;

        let leasing = keys.iter_mut().filter(|key| key.is_leasing());
        let Ok((turns, position)) = turns else {
            *leases = None;
            return leasing.for_each(|key| key.got_turn(None, call));
        };
        *store_position = position;
        if turns.iter().all(Option::is_some) || !caller.tries_again() {
            return leasing.zip(turns).for_each(|(key, turn)| key.got_turn(turn, call));
        }

        let Some(leases) = leases.take() else { return };
        let began = Instant::now();
        leases.release(Release::Abandoned).await;
        for key in leasing {
            match &mut key.state {
                State::Leading(_, lead) if !caller.is_batch() => **lead = Lead::Claimed,
                _ => key.step_back(Obstacle::WaitsForLease),
            }
        }
        if turns.iter().any(Option::is_some) {
            // Another batch may have given way at the same moment.
            let longest = (QUICKEST_POLL + 2 * began.elapsed()) * caller.races;
            tokio::time::sleep(longest.mul_f64(random::fraction())).await;
        }
    }

    /// Tells the flights that the body starts, and gives its context.
    pub(in crate::call) fn start_on_store(&mut self, time: Instant) -> Context {
        let Self { call, keys, caller, body, store_position, .. } = self;
        body.sequence = call.core.next_sequence();
        body.outage_position = call.core.memory.outage.as_ref().map_or(0, |it| it.position());
        let mut turns = 0;
        for leader in keys.iter().filter_map(Key::as_leader) {
            let versions = leader.turn.as_ref().map(|turn| turn.versions.clone());
            turns += usize::from(versions.is_some());
            let may_lag = versions.is_none() && !call.is_inside_store_load();
            let time = Moment::Exact(time);
            leader.claim.start(Start { at: body.sequence, time, may_lag, versions });
        }
        if turns > 1 {
            caller.frame.note_batch();
        }
        match call.store() {
            None => call.context.inside(&caller.frame),
            // Its value still goes to other callers, for whom a request's entry may be too old.
            Some(store) if turns == 0 && store.is_down() => {
                call.context.inside(&caller.frame).changed(|it| it.request = None)
            }
            Some(_) => call.context.inside_store_load(&caller.frame, *store_position),
        }
    }
}
