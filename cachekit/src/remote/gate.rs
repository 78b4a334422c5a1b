//! Keeps a busy store from looking like a dead one.
//!
//! A store's own pool serves calls in the order that they come. After ten thousand reads, an
//! eviction would wait there until its deadline, and so would the breaker's probe. So calls queue
//! here instead, where their deadline has not begun, and only as many go on as the store answers
//! promptly. Each kind of call has its own queue, which is how evictions get ahead of reads.
//!
//! The number let through is found by trial. While answers come as promptly as usual and the gate
//! is in use, each raises it by one, and while they are slow, each lowers it by one. A queue at the
//! store delays every answer and jitter only some, so the quickest of the last few is what counts.
//!
//! A store may also be slow because it has moved further away. If two slow answers took the same
//! time although one had twice the company of the other, they did not queue, and that time is usual
//! from then on. It has come nearer only if the last few answers were all early, because one quick
//! answer would make the ordinary ones look slow. While calls are turned away, one early answer is
//! enough: the usual time may then include a queue, and a full queue seldom gives several in a row.
//!
//! Once the store's queue is longer than the deadline, hardly any call is answered. So a call that
//! times out lowers the number too, if the latest answer was slow. If that answer was prompt, the
//! cause is a silent shard, and a narrower gate would only starve the other shards. An
//! overloaded shard among prompt ones is taken for a silent one, for the same reason.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};

use crate::sync::lock_registry;
use crate::{clock, runtime};

const FEWEST: usize = 8;
const AT_FIRST: usize = 256;
const MOST: usize = 16_384;

/// An answer this many tenths of the deadline later than usual is slow.
const SLOW: u32 = 2;

/// How many answers in a row it takes to show a queue, or that the store has come nearer.
const RUN: u32 = 8;

/// The longest that a call queues, in deadlines.
const LONGEST_QUEUE: u32 = 10;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Lane {
    /// Lookups, and taking leases. Under overload these are turned away, and their callers load.
    Read,
    /// Fills, and renewing and releasing leases.
    Fill,
    /// Evictions and puts.
    Change,
}

#[derive(Default)]
pub(super) struct Gates([Gate; 3]);

struct Gate {
    places: Semaphore,
    limit: AtomicUsize,
    /// The tenths of its deadline that a call takes when it does not queue at the store.
    usual: AtomicU32,
    /// The latest answer raised the limit.
    is_widening: AtomicBool,
    /// Answers that were any later than usual, and those that were slow.
    late: Run,
    slow: Run,
    /// Answers that were earlier than usual, and the tenths that the slowest of those took.
    early: Run,
    slowest_early: AtomicU32,
    /// A read has queued in vain, so the next ones do not queue at all.
    is_overloaded: AtomicBool,
    slow_spell: Mutex<Option<SlowSpell>>,
}

/// How many of the latest answers were all of one kind.
#[derive(Default)]
struct Run(AtomicU32);

impl Run {
    fn length(&self) -> u32 {
        self.0.load(Relaxed)
    }

    /// Returns the new length. Threads that race may lose a step, which only delays a verdict.
    fn note(&self, goes_on: bool) -> u32 {
        let before = self.length();
        let length = if goes_on { before.saturating_add(1) } else { 0 };
        if length != before {
            self.0.store(length, Relaxed);
        }
        length
    }
}

/// A run of slow answers that all took the same time.
struct SlowSpell {
    tenths: u32,
    least_company: usize,
    most_company: usize,
    limit_before: usize,
}

impl Default for Gate {
    fn default() -> Self {
        Self {
            places: Semaphore::new(AT_FIRST),
            limit: AtomicUsize::new(AT_FIRST),
            usual: AtomicU32::new(0),
            is_widening: AtomicBool::new(false),
            late: Run::default(),
            slow: Run::default(),
            early: Run::default(),
            slowest_early: AtomicU32::new(0),
            is_overloaded: AtomicBool::new(false),
            slow_spell: Mutex::default(),
        }
    }
}

/// The right to make one call.
pub(super) struct Pass<'a> {
    gate: &'a Gate,
    place: SemaphorePermit<'a>,
    /// The calls under way when this one began, itself included.
    company: usize,
}

impl Gates {
    /// `None` if the call is turned away. `deadline` is the time that a call to the store has.
    pub(super) async fn enter(&self, lane: Lane, deadline: Duration) -> Option<Pass<'_>> {
        let gate = &self.0[lane as usize];
        let place = match gate.places.try_acquire() {
            Ok(place) => place,
            // The places may be those of the very tasks that this thread holds up.
            Err(_) if runtime::holds_up_tasks() => gate.places.try_acquire_many(0).ok()?,
            Err(_) => Box::pin(gate.queue(lane, deadline)).await?,
        };
        let limit = gate.limit.load(Relaxed);
        let company = limit.saturating_sub(gate.places.available_permits());
        if company <= limit / 2 {
            set(&gate.is_overloaded, false);
        }
        Some(Pass { gate, place, company })
    }
}

impl Gate {
    /// A read waits for one deadline, and longer only while the gate is still widening.
    async fn queue(&self, lane: Lane, deadline: Duration) -> Option<SemaphorePermit<'_>> {
        if self.is_overloaded.load(Relaxed) {
            return None;
        }
        let mut place = std::pin::pin!(self.places.acquire());
        for _ in 0..LONGEST_QUEUE {
            if let Some(place) = clock::within(deadline, &mut place).await {
                return place.ok();
            }
            if lane == Lane::Read && !self.is_widening.load(Relaxed) {
                set(&self.is_overloaded, true);
                break;
            }
        }
        None
    }

    fn widen(&self, by: usize) {
        let widened = |limit| Some(limit + by).filter(|&limit| limit <= MOST);
        if self.limit.fetch_update(Relaxed, Relaxed, widened).is_ok() {
            self.places.add_permits(by);
        }
    }

    /// Removes `place` for good, unless the limit is down to `floor`.
    fn give_up(&self, place: SemaphorePermit<'_>, floor: usize) -> bool {
        let narrowed = |limit: usize| (limit > floor && place.num_permits() > 0).then(|| limit - 1);
        self.limit.fetch_update(Relaxed, Relaxed, narrowed).map(|_| place.forget()).is_ok()
    }

    /// Notes an answer. If the store has come nearer, this returns the new usual time.
    fn has_come_nearer(&self, tenths: u32, usual: u32) -> Option<u32> {
        if tenths < usual && self.is_overloaded.load(Relaxed) {
            return Some(tenths);
        }
        let length = self.early.note(tenths < usual);
        if length == 0 {
            return None;
        }
        let slowest =
            if length == 1 { tenths } else { tenths.max(self.slowest_early.load(Relaxed)) };
        self.slowest_early.store(slowest, Relaxed);
        if length < RUN {
            return None;
        }
        self.early.note(false);
        Some(slowest)
    }

    /// Notes a slow answer. If it shows that narrowing the gate does not help, this returns the
    /// limit from before.
    fn is_just_far(&self, tenths: u32, company: usize) -> Option<usize> {
        let mut spell = lock_registry(&self.slow_spell);
        spell.take_if(|spell| spell.tenths != tenths);
        let ongoing = spell.get_or_insert_with(|| SlowSpell {
            tenths,
            least_company: company,
            most_company: company,
            limit_before: self.limit.load(Relaxed),
        });
        ongoing.least_company = ongoing.least_company.min(company);
        ongoing.most_company = ongoing.most_company.max(company);
        let shown =
            spell.take_if(|spell| spell.most_company >= 2 * spell.least_company.max(FEWEST));
        shown.map(|spell| spell.limit_before)
    }
}

impl Pass<'_> {
    /// The store answered after this many `tenths` of the deadline.
    pub(super) fn answered(self, tenths: u32) {
        let (gate, company) = (self.gate, self.company);
        let (usual, limit) = (gate.usual.load(Relaxed), gate.limit.load(Relaxed));
        let is_late = gate.late.note(tenths > usual) >= RUN;
        let is_slow = gate.slow.note(tenths >= usual + SLOW) >= RUN;
        let is_widening = !is_late && company > limit / 2;
        set(&gate.is_widening, is_widening);
        if is_widening {
            gate.widen(1);
        }

        if let Some(nearer) = gate.has_come_nearer(tenths, usual) {
            gate.usual.store(nearer, Relaxed);
        } else if tenths > usual && company <= FEWEST {
            gate.usual.store(tenths, Relaxed);
        } else if is_slow {
            let Some(limit_before) = gate.is_just_far(tenths, company) else {
                return self.narrow();
            };
            gate.usual.store(tenths, Relaxed);
            gate.widen(limit_before.saturating_sub(limit));
        }
    }

    pub(super) fn timed_out(self) {
        if self.gate.slow.length() > 0 {
            self.narrow();
        }
    }

    /// Gives up this call's place, and the free places beyond twice its company.
    fn narrow(self) {
        let Self { gate, place, company } = self;
        // At most by half, until the calls that went through the narrower gate have answered.
        gate.give_up(place, FEWEST.max(company / 2));
        let ample = 2 * company.max(FEWEST);
        while gate.places.try_acquire().is_ok_and(|free| gate.give_up(free, ample)) {}
    }
}

/// Reading first keeps the flag's cache line shared between cores.
fn set(flag: &AtomicBool, value: bool) {
    if flag.load(Relaxed) != value {
        flag.store(value, Relaxed);
    }
}
