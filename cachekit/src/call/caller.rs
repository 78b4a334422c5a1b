//! What one call has been through, which decides what it will still wait for.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::Call;
use crate::memory::{Flight, Frame, Patience, Sequence};

/// After its keys have changed under it this often, a caller loads them without storing.
const MOST_RACES: u32 = 8;

/// Batches that overlap pass keys to each other in many short rounds, which cost little more than
/// their store calls. So this many of a batch's waits go uncounted if each is brief: as long as ten
/// lookups, and [`BRIEF`] more.
const MOST_BRIEF_WAITS: u32 = 32;
const BRIEF: Duration = Duration::from_millis(25);

pub(super) struct Caller {
    /// When the call began. It may take the value of any body that started later.
    pub(super) began: Sequence,
    pub(super) patience: Patience,
    /// The sequence from before the latest lookup, if waiters may be handed what that found.
    pub(super) looked_at: Sequence,
    /// False once another node's lease has let it down. It then loads on this node.
    pub(super) waits_for_other_nodes: bool,
    /// A load that it waited for has failed.
    pub(super) saw_failure: bool,
    pub(super) races: u32,
    pub(super) is_batch: bool,
    /// One of its keys has joined a flight in this round.
    pub(super) has_joined: bool,
    /// When its latest wait began, until that has been weighed by [`Self::end_wait`].
    waiting_since: Option<Instant>,
    has_new_wait: bool,
    brief_waits: u32,
    /// Made when first needed, since a hit on the store needs none.
    frame: Option<Arc<Frame>>,
}

impl Caller {
    pub(super) fn new(call: &Call, keys: usize) -> Self {
        Self {
            began: call.core.sequence(),
            patience: Patience::new(call.max_wait()),
            looked_at: 0,
            waits_for_other_nodes: true,
            saw_failure: false,
            races: 0,
            is_batch: keys > 1,
            has_joined: false,
            waiting_since: None,
            has_new_wait: false,
            brief_waits: 0,
            frame: None,
        }
    }

    /// The frame in which it would run the body.
    pub(super) fn frame(&mut self, call: &Call) -> &Arc<Frame> {
        self.frame.get_or_insert_with(|| call.new_frame())
    }

    /// A batch has its own body to run whatever it waits for, so it gets no last wait.
    pub(super) fn may_wait_for(&self, flight: &Flight) -> bool {
        self.patience.allows_another_wait()
            || (!self.is_batch && self.patience.allows_a_last_wait() && flight.is_last_resort())
    }

    pub(super) fn begin_wait(&mut self) {
        self.has_new_wait = true;
    }

    /// The waits that a round of lookups began run side by side, so they count as one.
    pub(super) fn end_round(&mut self) {
        self.has_joined = false;
        if std::mem::take(&mut self.has_new_wait) {
            self.patience.waits += 1;
            self.waiting_since = Some(Instant::now());
        }
    }

    /// For a batch, whose lookup takes `lookup`.
    pub(super) fn end_wait(&mut self, lookup: Duration) {
        let was_brief =
            self.waiting_since.take().is_some_and(|it| it.elapsed() < BRIEF + 10 * lookup);
        if was_brief && self.brief_waits < MOST_BRIEF_WAITS {
            self.brief_waits += 1;
            self.patience.waits -= 1;
        }
    }

    /// Counts a race that it lost, and says whether it tries again.
    pub(super) fn tries_again(&mut self) -> bool {
        self.races += 1;
        self.races < MOST_RACES
    }

    /// The next load may well fail too, so it does not queue for that.
    pub(super) fn note_failure(&mut self) {
        self.saw_failure = true;
        self.patience.give_up();
    }
}
