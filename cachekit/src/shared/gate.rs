//! Keeps a busy store from looking like a dead one.
//!
//! A store's own pool serves calls in the order that they come. After ten thousand reads, an
//! eviction would wait there until its deadline, and so would the breaker's probe. So calls queue
//! here instead, where their deadline has not begun, and only as many go on as the store answers
//! promptly. Each kind of call has its own queue, which is how evictions get ahead of reads.
//!
//! The number let through is found by trial. An answer that comes promptly while the gate is in
//! use raises it by one. An answer much slower than those to an idle gate lowers it by one.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};

use crate::clock;

const FEWEST: usize = 8;
const AT_FIRST: usize = 256;
const MOST: usize = 16_384;

/// An answer this many tenths of the deadline later than usual has queued at the store.
const SLOW: u32 = 2;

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
    /// The tenths of its deadline that the last call through an idle gate took.
    usual: AtomicU32,
    /// A read has queued in vain, so the next ones do not queue at all.
    is_overloaded: AtomicBool,
}

impl Default for Gate {
    fn default() -> Self {
        Self {
            places: Semaphore::new(AT_FIRST),
            limit: AtomicUsize::new(AT_FIRST),
            usual: AtomicU32::new(0),
            is_overloaded: AtomicBool::new(false),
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
    /// `None` if no place comes free within `patience`.
    pub(super) async fn enter(&self, lane: Lane, patience: Duration) -> Option<Pass<'_>> {
        let gate = &self.0[lane as usize];
        let place = match gate.places.try_acquire() {
            Ok(place) => place,
            Err(_) => Box::pin(gate.queue(lane, patience)).await?,
        };
        let limit = gate.limit.load(Relaxed);
        let company = limit.saturating_sub(gate.places.available_permits());
        if company <= limit / 2 && gate.is_overloaded.load(Relaxed) {
            gate.is_overloaded.store(false, Relaxed);
        }
        Some(Pass { gate, place, company })
    }
}

impl Gate {
    async fn queue(&self, lane: Lane, patience: Duration) -> Option<SemaphorePermit<'_>> {
        if self.is_overloaded.load(Relaxed) {
            return None;
        }
        let place = clock::within(patience, self.places.acquire()).await;
        if place.is_none() && lane == Lane::Read {
            self.is_overloaded.store(true, Relaxed);
        }
        place?.ok()
    }

    fn change_limit(&self, change: impl Fn(usize) -> usize) -> bool {
        let within_bounds = |limit| Some(change(limit)).filter(|new| (FEWEST..=MOST).contains(new));
        self.limit.fetch_update(Relaxed, Relaxed, within_bounds).is_ok()
    }
}

impl Pass<'_> {
    /// The store answered after this many `tenths` of the deadline.
    pub(super) fn answered(self, tenths: u32) {
        let Self { gate, place, company } = self;
        let usual = gate.usual.load(Relaxed);
        if company <= FEWEST && tenths != usual {
            gate.usual.store(tenths, Relaxed);
        } else if tenths >= usual + SLOW {
            if gate.change_limit(|limit| limit - 1) {
                place.forget();
            }
        } else if tenths <= usual
            && company > gate.limit.load(Relaxed) / 2
            && gate.change_limit(|limit| limit + 1)
        {
            gate.places.add_permits(1);
        }
    }
}
