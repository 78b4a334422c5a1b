//! Keeps a busy store from looking like a dead one.
//!
//! A store's own pool serves calls in the order that they come. After ten thousand reads, an
//! eviction would wait there until its deadline, and so would the breaker's probe. So only as many
//! calls go on as the store [says](crate::Store::max_calls), and the rest queue here, where their
//! deadline has not begun. Each kind of call has its own queue, so evictions never wait for reads.
//!
//! A burst that drains in time is served in full. Lasting overload would keep the queue full, and every read
//! would wait for nothing. So once a read has queued in vain, the next queue only for a moment, which
//! keeps the store busy, until none has been turned away for a while.

use std::sync::Mutex;
use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::Instant;

use crate::sync::lock_registry;
use crate::{clock, runtime};

/// The longest that a read queues, and any other call, in deadlines.
const READ_QUEUES: u32 = 2;
const WRITE_QUEUES: u32 = 10;
const MOMENT: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Lane {
    /// Lookups, and taking leases. Under overload these are turned away, and their callers load.
    Read,
    /// Fills, and renewing and releasing leases.
    Fill,
    /// Evictions and puts.
    Change,
}

pub(super) struct Gates {
    pub(super) limit: usize,
    lanes: [Semaphore; 3],
    /// When a read was last turned away.
    overloaded_at: Mutex<Option<Instant>>,
}

impl Gates {
    pub(super) fn new(limit: usize) -> Self {
        let limit = limit.clamp(1, Semaphore::MAX_PERMITS);
        Self { limit, lanes: [limit; 3].map(Semaphore::new), overloaded_at: Mutex::default() }
    }

    /// `None` if the call is turned away. `deadline` is the time that a call to the store has.
    pub(super) async fn enter(
        &self,
        lane: Lane,
        deadline: Duration,
    ) -> Option<SemaphorePermit<'_>> {
        let places = &self.lanes[lane as usize];
        match places.try_acquire() {
            Ok(place) => Some(place),
            // The places may be those of the very tasks that this thread holds up.
            Err(_) if runtime::holds_up_tasks() => places.try_acquire_many(0).ok(),
            Err(_) => Box::pin(self.queue(lane, deadline)).await,
        }
    }

    async fn queue(&self, lane: Lane, deadline: Duration) -> Option<SemaphorePermit<'_>> {
        let place = self.lanes[lane as usize].acquire();
        if lane != Lane::Read {
            return clock::within(deadline.saturating_mul(WRITE_QUEUES), place).await?.ok();
        }
        let is_calm = lock_registry(&self.overloaded_at).is_none_or(|at| at.elapsed() > deadline);
        let patience = if is_calm { deadline.saturating_mul(READ_QUEUES) } else { MOMENT };
        let place = clock::within(patience, place).await;
        if place.is_none() {
            *lock_registry(&self.overloaded_at) = Some(Instant::now());
        }
        place?.ok()
    }
}
