//! What one call has been through, which decides what it will still wait for.
//!
//! A *setback* is a wait that gave the call nothing, or a time that the load it waits for had one.
//! Each costs at most one run of the body. After two the call is *exhausted*, and the next run must
//! be for it. So that a crowd of exhausted callers does not all load, one of them leads that run, and
//! the rest wait this once more.
//!
//! A call starts with the setbacks and the lost time of the calls around it. So the budget is the
//! outermost call's, and waits do not multiply with the depth.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::{Frame, Start};
use crate::clock::Millis;
use crate::names::Sequence;

const MOST_SETBACKS: u32 = 2;

/// After its keys have changed under it this often, a caller loads them without storing.
const MOST_RACES: u32 = 8;

/// Batches that overlap pass keys to each other in many short rounds, which cost little more than
/// their store calls. So this many of a batch's waits go uncounted if each is brief: as long as ten
/// looks, and [`BRIEF`] more.
const MOST_BRIEF_WAITS: u32 = 32;
const BRIEF: Duration = Duration::from_millis(25);

/// A batch that loses one of its keys gives the leases of the others back a few round trips later,
/// without having run its body. So one lease that ends within a caller's first polls is no setback.
const EARLY_POLLS: u32 = 8;

/// Two nodes may each wait for a lease that the other holds, and neither can see that. So a wait this long
/// for another node is a setback to a nested call, and the loads around it give their leases back.
const POSSIBLE_CIRCLE: Duration = Duration::from_secs(2);

pub(crate) struct Caller {
    /// In which it would run the body.
    pub(crate) frame: Arc<Frame>,
    /// On the clock of the flights that it may join.
    pub(crate) began: Sequence,
    /// A load that it waited for has failed.
    pub(crate) saw_failure: bool,
    /// It could not take a load's value. That is no setback if the store has a value for it now.
    pub(crate) was_refused: bool,
    pub(crate) races: u32,
    /// What is left of [`EARLY_POLLS`].
    early_polls: u32,
    max_wait: Millis,
    /// Read when first needed, since most calls never wait.
    since: Option<Instant>,
    set_back_at: Option<Instant>,
    has_waited: bool,
    has_given_up: bool,
    batch: Option<Box<Batch>>,
}

/// A batch must claim its keys anew after any wait, so each round of waits is a setback.
#[derive(Default)]
struct Batch {
    first_look: Duration,
    /// Until the wait has been counted.
    waiting_since: Option<Instant>,
    brief_waits: u32,
    /// The latest wait was a setback.
    is_set_back: bool,
}

impl Caller {
    pub(crate) fn new(frame: Arc<Frame>, began: Sequence, max_wait: Millis, keys: usize) -> Self {
        Self {
            frame,
            began,
            saw_failure: false,
            was_refused: false,
            races: 0,
            early_polls: EARLY_POLLS,
            max_wait,
            since: (keys > 1).then(Instant::now),
            set_back_at: None,
            has_waited: false,
            has_given_up: false,
            batch: (keys > 1).then(Box::default),
        }
    }

    pub(crate) fn is_batch(&self) -> bool {
        self.batch.is_some()
    }

    /// When it first had to wait.
    pub(crate) fn since(&mut self) -> Instant {
        *self.since.get_or_insert_with(Instant::now)
    }

    pub(crate) fn max_wait(&self) -> Duration {
        Duration::from_millis(self.max_wait)
    }

    pub(crate) fn deadline(&mut self) -> Instant {
        let left = self.max_wait().saturating_sub(self.frame.time_lost_outside());
        self.since() + if self.has_given_up { Duration::ZERO } else { left }
    }

    pub(crate) fn has_time(&mut self) -> bool {
        self.deadline() > Instant::now()
    }

    pub(crate) fn end_first_look(&mut self) {
        let took = self.since().elapsed();
        self.batch.iter_mut().for_each(|batch| batch.first_look = took);
    }

    pub(crate) fn has_waited(&self) -> bool {
        self.has_waited
    }

    pub(crate) fn begin_wait(&mut self) {
        self.has_waited = true;
        if let Some(batch) = &mut self.batch {
            batch.waiting_since.get_or_insert_with(Instant::now);
            batch.is_set_back = false;
        }
    }

    pub(crate) fn set_back(&mut self) {
        if let Some(batch) = &mut self.batch {
            let Some(since) = batch.waiting_since.take() else { return };
            if since.elapsed() < BRIEF + 10 * batch.first_look
                && batch.brief_waits < MOST_BRIEF_WAITS
            {
                return batch.brief_waits += 1;
            }
            batch.is_set_back = true;
        }
        let time_lost = *self.set_back_at.insert(Instant::now()) - self.since();
        // Those who wait for one key of a batch lose nothing by its waits for the others.
        self.frame.set_back(time_lost, self.is_batch());
    }

    /// It has found another node's lease in force. Gives how long it has waited for that, or zero in its
    /// early polls, which must be quick even if it has long been waiting behind another caller.
    pub(crate) fn note_poll(&mut self) -> Duration {
        self.early_polls = self.early_polls.saturating_sub(1);
        let waited = self.set_back_at.unwrap_or_else(|| self.since()).elapsed();
        if self.frame.is_nested() && self.set_back_at.is_none() && waited >= POSSIBLE_CIRCLE {
            self.set_back();
        }
        if self.early_polls > 0 { Duration::ZERO } else { waited }
    }

    /// Another node's lease has ended, and left neither a value nor a failure. Says whether the key's
    /// waiters have yet to count that.
    pub(crate) fn lose_lease(&mut self, was_evicted: bool) -> bool {
        if std::mem::take(&mut self.early_polls) == 0 || was_evicted {
            self.set_back();
        }
        self.batch.as_ref().is_some_and(|batch| batch.is_set_back || was_evicted)
    }

    /// It waits for nothing more.
    pub(crate) fn give_up(&mut self) {
        self.has_given_up = true;
    }

    /// The next load may well fail too, so it does not queue for that.
    pub(crate) fn note_failure(&mut self) {
        self.saw_failure = true;
        self.set_back();
        self.give_up();
    }

    /// Counts a race that it lost, and says whether it tries again.
    pub(crate) fn tries_again(&mut self) -> bool {
        self.races += 1;
        self.races < MOST_RACES
    }

    pub(super) fn is_nearly_exhausted(&self) -> bool {
        self.frame.setbacks() + 1 >= MOST_SETBACKS
    }

    /// Whether it would wait for a load that may give it nothing.
    pub(crate) fn may_take_a_chance(&mut self) -> bool {
        self.frame.setbacks() < MOST_SETBACKS && self.has_time()
    }

    /// An exhausted caller waits only for a value that it is sure to get, from a leader that will take
    /// no chance either. A batch has its own body to run whatever it waits for, so it does not.
    pub(crate) fn may_wait_for(&mut self, leader: &Frame, start: Option<&Start>) -> bool {
        let is_last_resort = self.frame.setbacks() == MOST_SETBACKS
            && !self.is_batch()
            && start.is_none_or(|start| self.began < start.at)
            && leader.setbacks() >= MOST_SETBACKS;
        if is_last_resort { self.has_time() } else { self.may_take_a_chance() }
    }
}
