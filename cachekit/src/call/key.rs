//! One key's way from a caller's first lookup to its value.
//!
//! ```text
//! New, Open  ─ lookup ─▶ Found      there is a value
//!                        Waiting    this process has a flight whose value the caller may take
//!                        Queued     it has one, but the store is out of reach to vouch for it
//!                        Alone      the caller is inside that flight's own body
//!                        otherwise the caller claims a flight, and goes on as from Claimed
//!
//! Claimed,   ─ lookup ─▶ Found      there is a value, which the waiters get too
//! Following              Following  another node has the lease, and is worth waiting for
//!                        Leasing    on a store, in any other case
//!                        Loading    in process, or with the store out of reach
//!
//! Waiting    ─ wait ───▶ Found      the flight landed with a value
//!                        Claimed    its leader was dropped, and this caller is the heir
//!                        Open       it gave nothing, or the caller will wait no longer
//!
//! Queued     ─ wait ───▶ Claimed
//!
//! Leasing    ─ turn ───▶ Loading
//!                        Claimed    the key had changed since the lookup
//! ```
//!
//! Each event is one method: [`Key::looked`], [`Key::wait`], [`Key::got_turn`] and
//! [`Key::step_back`]. `resolve` drives them until every key of the call is `Found`, `Loading` or
//! `Alone`, and the body then runs for those that are not `Found`.
//!
//! # What always holds
//!
//! **A caller gets a load's value only if no eviction of it was acknowledged before the caller
//! began.** It knows that in one of two ways. Either the body started after the caller did, or the
//! caller's own lookup showed the load to be current: in process the flight was not void,
//! and on a store the key still had the generation and the tag versions that the load had found.
//!
//! So when an eviction lands during a load, those who were already waiting keep waiting and are
//! handed the value, although the fill is refused. A caller that comes afterwards does not join
//! them. It starts a second load at once, and those after it join that. Each eviction thus costs
//! one load on each node, and nobody waits through a series of refused fills.
//!
//! A node that cannot reach the store has only the first way. There, a caller that finds a body
//! running waits for it to end, and shares the next.
//!
//! **The third run of the body is the last**, as long as it is not cancelled in its turn. A load
//! that is cancelled, or that gives a caller nothing, counts among the two before it. And nobody
//! waits for longer than `max_wait`, or for a body that has run for longer than that. A caller that
//! will not wait claims a flight beside the others. [`Patience`](crate::memory::Patience) keeps
//! the count, and [`Caller`] has the allowance that batches get.
//!
//! **A batch holds no claim while it waits for a flight, and no lease while it waits for
//! anything.** Otherwise a key that is quick to load would wait for an unrelated slow one.

use std::sync::Arc;

use smol_str::SmolStr;

use super::Call;
use super::caller::Caller;
use super::lookup::{Age, Cached, Lookup, Query, Source};
use super::offer::Storable;
use crate::memory::{
    Certificate, Claim, Flight, Handover, Heard, Heir, Outcome, Sequence, Start, Waiter,
};
use crate::names::Dependencies;
use crate::remote::{Fetched, LeaseState, Turn, TurnRequest, Way};
use crate::stats::Count;
use crate::store::versions::Versions;
use crate::store::{Stamp, record};
use crate::value::Value;

pub(crate) struct Key {
    pub(super) name: SmolStr,
    pub(super) tags: Vec<SmolStr>,
    /// What the latest lookup found, which a load is to replace.
    pub(super) cached: Option<Cached>,
    pub(super) state: State,
}

pub(super) enum State {
    /// Not yet counted as a hit or a miss.
    New,
    /// To be looked up again.
    Open,
    /// For a flight in this process. `is_current` says that the caller's lookup showed its load
    /// to be current.
    Waiting {
        waiter: Waiter,
        is_current: bool,
    },
    /// It leads the key's next flight, which starts when the one that is running has ended.
    Queued {
        claim: Claim,
        behind: Waiter,
    },
    /// This caller leads the key in this process, and must look it up again.
    Claimed(Claim),
    /// It polls another node's lease, on behalf of this process.
    Following {
        claim: Claim,
        lease: Stamp,
        versions: Versions,
    },
    /// It needs its turn in the store.
    Leasing {
        claim: Claim,
        seen: Box<Fetched>,
        way: Way,
    },
    Loading(Leader),
    /// The body runs, and its value is neither stored nor shared.
    Alone,
    /// `None` once the caller has taken the value.
    Found(Option<Value>),
}

pub(super) struct Leader {
    pub(super) claim: Claim,
    pub(super) target: Target,
    /// The body's value, once there is one that may be stored.
    pub(super) value: Option<Storable>,
    /// What that was built from, if anything.
    pub(super) dependencies: Option<Arc<Dependencies>>,
    /// Those of the key's tags that were not known before the body ran.
    pub(super) late_tags: Vec<SmolStr>,
    pub(super) certificate: Option<Certificate>,
}

/// What a leader may fill.
pub(super) enum Target {
    Tier,
    Store(Box<Turn>),
    Nothing,
}

/// What a caller without a claim finds among the key's flights.
enum Entered {
    Leads(Claim),
    Becomes(State),
}

impl Key {
    #[inline]
    pub(crate) fn new(name: SmolStr, tags: Vec<SmolStr>) -> Self {
        Self { name, tags, cached: None, state: State::New }
    }

    pub(crate) fn query(&self) -> Query<'_> {
        (&self.name, &self.tags)
    }

    pub(crate) fn is_found(&self) -> bool {
        matches!(self.state, State::Found(_))
    }

    pub(crate) fn is_leading(&self) -> bool {
        matches!(self.state, State::Loading(_))
    }

    pub(crate) fn take_found(&mut self) -> Option<Value> {
        match &mut self.state {
            State::Found(value) => value.take(),
            _ => None,
        }
    }

    pub(super) fn leader(&mut self) -> Option<&mut Leader> {
        match &mut self.state {
            State::Loading(leader) => Some(leader),
            _ => None,
        }
    }

    pub(super) fn add_late_tags(&mut self, tags: impl AsRef<[SmolStr]>) {
        self.tags.extend_from_slice(tags.as_ref());
        if let Some(leader) = self.leader() {
            leader.late_tags.extend_from_slice(tags.as_ref());
        }
    }

    #[inline]
    pub(super) fn take_state(&mut self) -> State {
        std::mem::replace(&mut self.state, State::Open)
    }

    /// The key has been looked up.
    #[inline]
    pub(super) fn looked(&mut self, lookup: Lookup, caller: &mut Caller, call: &Call) {
        let (claim, followed) = match self.take_state() {
            State::New => {
                count_first(&lookup, call);
                (None, None)
            }
            State::Open => (None, None),
            State::Claimed(claim) => (Some(claim), None),
            State::Following { claim, lease, versions } => (Some(claim), Some((lease, versions))),
            other => {
                self.state = other;
                return;
            }
        };
        self.state = match lookup {
            Lookup { cached: Some(cached), source }
                if cached.age == Age::Fresh && !call.is_forced() =>
            {
                if let Some(mut claim) = claim {
                    claim.ends_with(self.found_for_waiters(&cached, &source, caller, call));
                }
                State::Found(Some(call.serve(cached)))
            }
            Lookup { cached, source } => {
                self.cached = cached;
                self.missed(source, claim, followed, caller, call)
            }
        };
    }

    /// What a leader that found a value tells its waiters. Those who began before the store was
    /// read may have it. Looking in process again costs nothing.
    fn found_for_waiters(
        &self,
        cached: &Cached,
        source: &Source,
        caller: &Caller,
        call: &Call,
    ) -> Outcome {
        match source {
            Source::Store(seen) => Outcome::Value(Handover {
                dependencies: seen
                    .content()
                    .map(|content| Arc::new(record::inherited(&content.tags))),
                // A layered store may have answered with a copy.
                may_lag: call.context.shared_depth == 0,
                writer: cached.writer,
                checked_at: 0,
                ..self.handover(&cached.value, caller.looked_at, call)
            }),
            Source::Tier { .. } | Source::Unknown => Outcome::LookAgain,
        }
    }

    pub(super) fn handover(&self, value: &Value, read_at: Sequence, call: &Call) -> Handover {
        Handover {
            value: value.clone(),
            version: call.policy.version(),
            writer: call.instance.fingerprint(),
            tags: self.tags.clone(),
            dependencies: None,
            may_lag: false,
            is_tainted: false,
            read_at,
            checked_at: Sequence::MAX,
        }
    }

    /// The lookup found no fresh value.
    #[inline(never)]
    fn missed(
        &mut self,
        source: Source,
        mut claim: Option<Claim>,
        followed: Option<(Stamp, Versions)>,
        caller: &mut Caller,
        call: &Call,
    ) -> State {
        let (lease, is_paused) = match &source {
            Source::Store(seen) => {
                let now = call.core.settings.clock.wall();
                let lease = seen.lease(now);
                let is_paused = now < lease.paused_until;
                (lease, is_paused)
            }
            &Source::Tier { after_failure, .. } => {
                (LeaseState { after_failure, ..LeaseState::default() }, false)
            }
            Source::Unknown => (LeaseState::default(), true),
        };

        let holder = lease.holder.as_ref().map(|&(stamp, _)| stamp);
        let is_same_lease = followed.as_ref().is_some_and(|&(stamp, _)| holder == Some(stamp));
        if let (Some((_, versions)), Source::Store(seen)) =
            (followed.filter(|_| !is_same_lease), &source)
        {
            // The other node's load is over, and left no value.
            if lease.after_failure {
                caller.note_failure();
                if let Some(mut claim) = claim.take() {
                    claim.ends_with(Outcome::Failed);
                }
            } else if !seen.confirms(&versions) {
                // It was evicted. On a key where that happens often, the next would be too.
                caller.waits_for_other_nodes = false;
            }
        }

        // A value that is due is good enough while somebody refreshes it, and so is an expired one
        // while somebody tries a source that has been failing.
        let age = self.cached.as_ref().map(|cached| cached.age).filter(|_| !call.is_forced());
        let (serves_meanwhile, serves_anyway) = match age {
            Some(Age::Due) => (true, is_paused),
            Some(Age::Expired) if call.falls_back() => (lease.after_failure, caller.saw_failure),
            _ => (false, false),
        };
        if serves_anyway || (serves_meanwhile && holder.is_some()) {
            return self.serve_cached(call);
        }

        let claim = match claim
            .map_or_else(|| self.enter(&source, serves_meanwhile, caller, call), Entered::Leads)
        {
            Entered::Leads(claim) => claim,
            Entered::Becomes(state) => return state,
        };
        match source {
            Source::Tier { .. } => State::loading(claim, Target::Tier),
            Source::Unknown => State::loading(claim, Target::Nothing),
            Source::Store(seen) => lead_on_store(claim, seen, lease, is_same_lease, caller, call),
        }
    }

    /// Joins the key's newest flight, or claims one.
    fn enter(
        &mut self,
        source: &Source,
        serves_meanwhile: bool,
        caller: &mut Caller,
        call: &Call,
    ) -> Entered {
        let frame = caller.frame(call).clone();
        let locked = call.tier().lock_key(&self.name, call.destination());
        if matches!(source, Source::Tier { entry, .. } if *entry != locked.entry())
            && caller.tries_again()
        {
            return Entered::Becomes(State::Open);
        }

        let is_reentered =
            call.context.frame.is_some() && locked.flights().any(|flight| flight.encloses(&frame));
        let mut newest = locked.newest_flight().filter(|flight| flight.tags_are_live());
        if newest.take_if(|flight| flight.is_overdue(call.max_wait())).is_some() {
            // The lease in force may be that flight's.
            caller.waits_for_other_nodes = false;
        }
        if serves_meanwhile && newest.is_some() {
            drop(locked);
            return Entered::Becomes(self.serve_cached(call));
        }
        if is_reentered {
            return Entered::Becomes(State::Alone);
        }

        let may_wait = |flight: &&Arc<Flight>| !call.is_forced() && caller.may_wait_for(flight);
        let ahead = newest
            .filter(may_wait)
            .map(|flight| (Waiter::join(flight), judge(flight, source, caller)));
        let state = match ahead {
            Some((waiter, Standing::Current)) => State::Waiting { waiter, is_current: true },
            Some((waiter, Standing::StartsLater)) => State::Waiting { waiter, is_current: false },
            // It would only have to give the claim up again.
            _ if caller.has_joined => return Entered::Becomes(State::Open),
            Some((behind, Standing::Unknown)) => {
                State::Queued { claim: locked.claim(&frame, &self.tags, &caller.patience), behind }
            }
            Some((_, Standing::Evicted)) | None => {
                return Entered::Leads(locked.claim(&frame, &self.tags, &caller.patience));
            }
        };
        caller.has_joined = true;
        caller.begin_wait();
        Entered::Becomes(state)
    }

    fn serve_cached(&mut self, call: &Call) -> State {
        State::Found(self.cached.take().map(|cached| call.serve(cached)))
    }

    /// Waits for the flight that the key has joined or is queued behind, if any.
    pub(super) async fn wait(&mut self, caller: &mut Caller, call: &Call) {
        let (State::Waiting { waiter, .. } | State::Queued { behind: waiter, .. }) =
            &mut self.state
        else {
            return;
        };
        let frame = caller.frame(call).clone();
        let heir = Heir { tier: call.tier(), tags: &self.tags, frame: &frame };
        let heard = waiter.wait(heir, &mut caller.patience).await;

        self.state = match (self.take_state(), heard) {
            (State::Queued { claim, .. }, _) | (_, Heard::Inherited(claim)) => {
                State::Claimed(claim)
            }
            (State::Waiting { is_current, .. }, Heard::Landed(outcome)) => {
                match &*outcome {
                    Outcome::Value(handover) => {
                        return self.accept(handover, is_current, caller, call);
                    }
                    Outcome::Failed => caller.note_failure(),
                    Outcome::Private => caller.patience.give_up(),
                    Outcome::LookAgain => {}
                }
                State::Open
            }
            (_, Heard::Circle) => {
                caller.patience.give_up();
                State::Open
            }
            _ => State::Open,
        };
    }

    fn accept(&mut self, handover: &Handover, is_current: bool, caller: &Caller, call: &Call) {
        let is_valid =
            caller.began < handover.read_at || (is_current && caller.began < handover.checked_at);
        // A value for the store is not built from one that may lag. A `local` one is sure not to
        // only if its body started later than this call; otherwise its certificate must say so.
        let may_lag =
            handover.may_lag || (call.certifier().is_some() && caller.began >= handover.read_at);
        let is_valid = is_valid && !(may_lag && call.core.may_lag(&call.context, 0));
        if !is_valid || !handover.suits(&call.reader(&self.tags)) {
            return;
        }
        if let Some(value) = call.convert(handover.value.clone()) {
            call.context.depend_on(&handover.tags);
            if let Some(dependencies) = &handover.dependencies {
                call.inherit(dependencies);
            }
            if handover.is_tainted {
                call.context.taint();
            }
            self.state = State::Found(Some(value));
        }
    }

    /// What the key asks of the store, if it needs a turn.
    pub(super) fn turn_request(&mut self) -> Option<TurnRequest<'_>> {
        let State::Leasing { seen, way, .. } = &mut self.state else { return None };
        Some(TurnRequest {
            key: &self.name,
            tags: &self.tags,
            seen: std::mem::take(seen),
            way: *way,
        })
    }

    /// The store has answered [`turn_request`](Self::turn_request). Without a turn nothing can be
    /// stored, so a refresh is left to a later caller.
    pub(super) fn got_turn(&mut self, turn: Option<Turn>, call: &Call) {
        let is_due = self.cached.as_ref().is_some_and(|cached| cached.age == Age::Due);
        self.state = match (self.take_state(), turn) {
            (State::Leasing { claim, .. }, Some(turn)) => {
                State::loading(claim, Target::Store(Box::new(turn)))
            }
            (State::Leasing { .. }, None) if is_due && !call.is_forced() => self.serve_cached(call),
            (State::Leasing { claim, .. }, None) => State::loading(claim, Target::Nothing),
            (other, _) => other,
        };
    }

    /// The call cannot go on to its body yet, so the key gives up some of what it has.
    pub(super) fn step_back(&mut self, because: Obstacle) {
        self.state = match (self.take_state(), because) {
            (State::Leasing { claim, .. }, Obstacle::LostRace) => State::Claimed(claim),
            (other, Obstacle::LostRace) => other,
            (State::Queued { behind: waiter, .. }, Obstacle::WaitsForFlights) => {
                State::Waiting { waiter, is_current: false }
            }
            (State::Claimed(_) | State::Leasing { .. } | State::Loading(_), _) => State::Open,
            (State::Following { .. }, Obstacle::WaitsForFlights) => State::Open,
            (other, _) => other,
        };
    }
}

/// What keeps a call from its body.
#[derive(Clone, Copy)]
pub(super) enum Obstacle {
    /// One of the call's keys changed between its lookup and its lease.
    LostRace,
    WaitsForFlights,
    WaitsForLease,
}

impl State {
    fn loading(claim: Claim, target: Target) -> Self {
        Self::Loading(Leader {
            claim,
            target,
            value: None,
            dependencies: None,
            late_tags: Vec::new(),
            certificate: None,
        })
    }
}

fn count_first(lookup: &Lookup, call: &Call) {
    match lookup.age() {
        Some(Age::Fresh | Age::Due) if !call.is_forced() => call.core.recorder.hit(call.site),
        _ => call.count(Count::Miss),
    }
}

/// What a caller can tell of a flight's load.
enum Standing {
    /// The lookup showed that nothing had evicted it.
    Current,
    /// Its body starts after the caller did, which is all that the caller needs to know.
    StartsLater,
    Evicted,
    Unknown,
}

fn judge(flight: &Flight, source: &Source, caller: &Caller) -> Standing {
    let earlier_start = flight.start().filter(|start| start.at <= caller.began);
    match (source, earlier_start) {
        (Source::Tier { .. }, _) => Standing::Current,
        (_, None) => Standing::StartsLater,
        (Source::Store(seen), Some(Start { versions: Some(versions), .. }))
            if seen.confirms(&versions) =>
        {
            Standing::Current
        }
        (Source::Store(_), Some(_)) => Standing::Evicted,
        (Source::Unknown, Some(_)) => Standing::Unknown,
    }
}

/// A leader takes the lease if it is free, and otherwise waits for its holder or loads beside it.
fn lead_on_store(
    claim: Claim,
    seen: Fetched,
    lease: LeaseState,
    is_same_lease: bool,
    caller: &mut Caller,
    call: &Call,
) -> State {
    let way = match lease.holder {
        None => Way::Lease,
        // A refresh must outrank every load that began before it did. Once it has lost a race, the
        // lease in force is not one of those.
        Some(_) if call.is_forced() && caller.races == 0 => Way::Lease,
        Some(_) if call.is_forced() => Way::ShareAndReplace,
        Some((lease, versions)) => {
            let patience = &caller.patience;
            let is_patient =
                if is_same_lease { patience.has_time() } else { patience.allows_another_wait() };
            if is_patient && caller.waits_for_other_nodes && !caller.frame(call).holds_up_a_batch()
            {
                if !is_same_lease {
                    caller.begin_wait();
                    claim.follow(lease);
                }
                return State::Following { claim, lease, versions };
            }
            Way::Share
        }
    };
    State::Leasing { claim, seen: Box::new(seen), way }
}
