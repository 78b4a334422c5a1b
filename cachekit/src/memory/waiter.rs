//! Waiting for another caller's load, and how much of that a caller puts up with.
//!
//! Nobody starves, because every wait ends in one of four ways: the flight lands, the waiter takes
//! it over, the leader is overdue, or the waiter's own patience is at an end.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use smol_str::SmolStr;
use tokio::time::Instant;

use super::flight::{Claim, Flight, Outcome, Phase, UNPOLLED, WaiterId};
use super::{Frame, Tier};
use crate::{clock, task};

/// After this many, a caller needs the next run of the body to be the last.
const MOST_WAITS: u32 = 2;

/// A call waits for at most two loads that give it nothing, and for at most `max_wait` in all.
///
/// It is then *exhausted*, and the next run of the body must be for it. So that a crowd of exhausted
/// callers does not all load, one of them leads that run and the rest wait this once more.
pub(crate) struct Patience {
    /// Read when first needed, since most calls never wait.
    began: OnceLock<Instant>,
    pub(crate) max_wait: Duration,
    /// The loads that it has begun to wait for.
    pub(crate) waits: u32,
}

impl Patience {
    pub(crate) fn new(max_wait: Duration) -> Self {
        Self { began: OnceLock::new(), max_wait, waits: 0 }
    }

    pub(crate) fn began(&self) -> Instant {
        *self.began.get_or_init(Instant::now)
    }

    pub(crate) fn elapsed(&self) -> Duration {
        self.began().elapsed()
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.began() + self.max_wait
    }

    pub(crate) fn has_time(&self) -> bool {
        Instant::now() < self.deadline()
    }

    pub(crate) fn allows_another_wait(&self) -> bool {
        !self.is_exhausted() && self.has_time()
    }

    pub(crate) fn allows_a_last_wait(&self) -> bool {
        self.waits == MOST_WAITS && self.has_time()
    }

    pub(super) fn is_exhausted(&self) -> bool {
        self.waits >= MOST_WAITS
    }

    pub(crate) fn give_up(&mut self) {
        self.max_wait = Duration::ZERO;
    }
}

/// A caller that has joined a flight.
pub(crate) struct Waiter {
    flight: Arc<Flight>,
    /// The flight's setbacks that are already counted among this caller's waits.
    setbacks: u32,
}

/// What a waiter would lead with, if it inherited the flight.
pub(crate) struct Heir<'a> {
    pub(crate) tier: &'a Arc<Tier>,
    pub(crate) tags: &'a [SmolStr],
    pub(crate) frame: &'a Arc<Frame>,
}

/// How a wait ended.
pub(crate) enum Heard {
    Landed(Arc<Outcome>),
    /// The leader was dropped, and this caller leads now.
    Inherited(Claim),
    /// The leader is overdue, or this caller will wait no longer.
    Enough,
    /// The leader is itself waiting for this caller.
    Circle,
}

/// A waiter that is awake to inherit the flight, until this is dropped.
struct Listening<'a> {
    tier: &'a Tier,
    flight: &'a Arc<Flight>,
    id: WaiterId,
}

impl Waiter {
    pub(crate) fn join(flight: &Arc<Flight>) -> Self {
        Self { flight: flight.clone(), setbacks: flight.state.lock().setbacks }
    }

    pub(crate) async fn wait(&mut self, heir: Heir<'_>, patience: &mut Patience) -> Heard {
        let (Heir { tier, tags, frame }, flight) = (heir, &self.flight);
        let listening = Listening::new(tier, flight, patience, self.setbacks);
        loop {
            let (changed, now) = (flight.changed.notified(), Instant::now());
            let (leader, overdue) = {
                let mut state = flight.state.lock();
                let setbacks =
                    state.setbacks - std::mem::replace(&mut self.setbacks, state.setbacks);
                patience.waits += setbacks;
                match &state.phase {
                    Phase::Landed(outcome) => {
                        // No further wait has begun yet.
                        patience.waits -= setbacks.min(1);
                        return Heard::Landed(outcome.clone());
                    }
                    Phase::Vacant { heir, .. } if *heir == listening.id => {
                        state.phase = Phase::Preparing;
                        state.leader = frame.clone();
                        state.tags = tier.cells_for(flight.destination, tags);
                        patience.waits -= setbacks.min(1);
                        state.is_last_resort = patience.is_exhausted();
                        // The others must see whether they now wait in a circle.
                        flight.changed.notify_waiters();
                        return Heard::Inherited(Claim::new(tier.clone(), flight.clone()));
                    }
                    _ => (state.leader.clone(), state.overdue_at(patience.max_wait)),
                }
            };

            let until = overdue.into_iter().fold(patience.deadline(), Instant::min);
            if patience.waits > MOST_WAITS + 1 || until <= now {
                return Heard::Enough;
            }
            let Some(_awaiting) = frame.wait_for(&leader) else { return Heard::Circle };
            // A leader is woken without telling anybody, so look in on it now and then.
            task::race(changed, clock::sleep_until(until.min(now + UNPOLLED))).await;
        }
    }
}

impl<'a> Listening<'a> {
    fn new(tier: &'a Tier, flight: &'a Arc<Flight>, patience: &Patience, counted: u32) -> Self {
        let mut state = flight.state.lock();
        state.tickets += 1;
        let id = (patience.began(), state.tickets);
        state.waiters.insert(id, (counted + MOST_WAITS + 1).saturating_sub(patience.waits));
        Self { tier, flight, id }
    }
}

impl Drop for Listening<'_> {
    fn drop(&mut self) {
        let mut state = self.flight.state.lock();
        state.waiters.remove(&self.id);
        let is_heir = matches!(state.phase, Phase::Vacant { heir, .. } if heir == self.id);
        drop(state);
        if is_heir {
            self.tier.pass_on(self.flight);
        }
    }
}
