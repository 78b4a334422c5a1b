use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tokio::sync::watch;

use crate::clock::{self, Millis};
use crate::janitor::{Chore, Chores, Round};

/// A clock that moves only when told to, for testing TTLs and schedules without sleeping.
///
/// It works with every store. Clones share their time, so give one to each node. Deadlines on
/// store calls and on waiting keep real time.
///
/// ```
/// # use std::time::Duration;
/// # #[tokio::main] async fn main() -> Result<(), cachekit::Error> {
/// let clock = cachekit::testing::ManualClock::new();
/// let cache = cachekit::CacheService::builder().clock(clock.clone()).build().await?;
/// cache.set("key", 1, Duration::from_secs(60)).await?;
/// clock.advance(Duration::from_secs(61));
/// assert!(!cache.has("key").await?);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct ManualClock {
    unix_time: watch::Sender<Millis>,
    chores: Arc<Chores>,
}

impl ManualClock {
    /// A clock that stands at the present.
    pub fn new() -> Self {
        Self::starting_at(SystemTime::now())
    }

    /// A clock that stands at `time`, for tests of schedules.
    pub fn starting_at(time: SystemTime) -> Self {
        let since_epoch = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let unix_time =
            Millis::try_from(since_epoch.as_millis()).unwrap_or(Millis::MAX).min(Millis::MAX / 2);
        Self { unix_time: watch::Sender::new(unix_time), chores: Arc::default() }
    }

    /// Moves the clock on, and drops the entries in process that have expired.
    pub fn advance(&self, by: Duration) {
        self.unix_time.send_modify(|time| *time = time.saturating_add(clock::millis(by)));
        self.chores.run(Round::Full);
    }

    pub(crate) fn unix_time(&self) -> Millis {
        *self.unix_time.borrow()
    }

    pub(crate) fn on_advance(&self, chore: &Arc<impl Chore + 'static>) {
        self.chores.add(chore);
    }

    #[cfg(feature = "cron")]
    pub(crate) async fn sleep_until(&self, unix_time: Millis) {
        // It fails only once every sender is gone, and this is one.
        let _ = self.unix_time.subscribe().wait_for(|&now| now >= unix_time).await;
    }
}

impl Default for ManualClock {
    fn default() -> Self {
        Self::new()
    }
}
