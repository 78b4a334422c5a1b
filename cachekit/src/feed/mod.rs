//! Following a log of changes, and evicting what it names. `changes` is the log of a PostgreSQL database.

mod bookmark;
mod follower;
mod progress;
mod target;

use std::time::Duration;

use tokio::time::Instant;

pub(crate) use self::follower::Follower;
pub(crate) use self::progress::{Following, Progress};
use crate::Error;
use crate::names::Eviction;

pub(crate) trait Log: Send + 'static {
    type Position: Position;

    /// What has changed after `from`, or without that all that could have.
    fn read(
        &mut self,
        from: Option<&Self::Position>,
        look: Look,
    ) -> impl Future<Output = Result<Changes<Self::Position>, Error>> + Send;

    /// Fails while the log is known to miss changes.
    fn check(&self) -> Result<(), Error>;

    /// All that was found by a read after `began` has been evicted.
    fn note_evicted(&self, began: Instant);

    /// Neither this follower nor one that takes its place will read from before `position`.
    fn release(&self, position: &Self::Position);
}

/// A point in a log.
pub(crate) trait Position: Clone + PartialEq + Send + Sync {
    /// Whether every change up to this one is also before `other`, which may be the same.
    fn precedes(&self, other: &Self) -> bool;

    /// Whether the two nodes that took these positions found the log in the same state of repair.
    fn agrees_with(&self, other: &Self) -> bool;

    /// A released node's position says less. The rest is as it was at this node's `own`.
    fn completed_by(self, _own: &Self) -> Self {
        self
    }

    fn encode(&self) -> Vec<u8>;

    fn decode(bytes: &[u8]) -> Option<Self>;
}

pub(crate) struct Changes<P> {
    pub(crate) evictions: Vec<Eviction>,
    /// How many rules had all their names evicted, for want of knowing which.
    pub(crate) widenings: u64,
    pub(crate) end: P,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Look {
    /// It may leave what is costly to look for to a later read.
    Quick,
    /// For a caller of `catch_up`.
    Thorough,
}

/// How often a follower polls.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pace {
    pub(crate) interval: Duration,
    pub(crate) max_lag: Option<Duration>,
}

impl Pace {
    /// For a node that leaves the evicting to another, and hears of that through the backplane. It learns
    /// that a poll's changes are gone only at a later one.
    fn standing_by(self) -> Duration {
        let within_max_lag = self.max_lag.map_or(Duration::MAX, |max_lag| max_lag / 8);
        Duration::from_millis(250).min(within_max_lag).max(self.interval)
    }
}
