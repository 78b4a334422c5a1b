//! [`CacheService`] and the types around it.

mod builder;
mod config;
mod direct;
pub(crate) mod given;
mod global;
mod group;
mod methods;
#[cfg(test)]
mod model;
pub mod operate;
#[cfg(feature = "cron")]
mod schedule;
mod scopes;
mod view;
mod wrap;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

pub use self::builder::Builder;
pub use self::config::Config;
pub use self::global::target;
pub use self::group::Group;
#[cfg(feature = "cron")]
pub use self::schedule::{Cron, Schedule};
pub use self::scopes::{
    TransactionOutcome, bypass, deferred, depends_on, do_not_store, in_transaction, propagate,
    refresh, request_scope, untracked,
};
use crate::call::{Core, Settings};
use crate::{Error, Stats, clock};

/// A cache: in process by default, or on a store that several nodes share.
///
/// Clones are cheap and share everything. The attributes use the service that was
/// [installed](Self::install). They and the `wrap` methods fail open: a failure of the cache costs
/// a miss and shows in [`stats`](Self::stats). The other methods return it.
///
/// ```
/// # use std::time::Duration;
/// # #[tokio::main] async fn main() -> Result<(), cachekit::Error> {
/// let cache = cachekit::CacheService::default();
/// let answer = cache.wrap_value("answer", Duration::from_secs(60), || async { 42 }).await;
/// assert_eq!(cache.get::<i32>("answer").await?, Some(answer));
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use = "the attributes use a service only after `.install()`"]
pub struct CacheService {
    pub(crate) core: Arc<Core>,
}

/// What [`CacheService::shutdown`] could not finish.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ShutdownReport {
    /// The evictions that never reached the store, each described as in `key "user:7"`.
    /// Other nodes serve those entries until they expire.
    pub pending_evictions: Vec<String>,
    /// Whether the store or another node's local tier may have missed an eviction, or an `on_remove` has
    /// not ended.
    pub incomplete: bool,
}

impl CacheService {
    /// A builder, for every setting beyond the URL.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// Connects to the store at `url`: `memory://`, `moka://`, `redis://`, `postgres://`,
    /// `memcached://`, `etcd://`, `mongodb://` or `file://`.
    ///
    /// # Errors
    /// If the URL is wrong, its store's feature is off, or the store cannot be reached.
    pub async fn connect(url: impl AsRef<str>) -> Result<Self, Error> {
        Self::builder().url(url).build().await
    }

    /// Builds the service that the environment describes. See [`Config::from_env`].
    ///
    /// # Errors
    /// If a variable is wrong or the store cannot be reached.
    pub async fn from_env() -> Result<Self, Error> {
        Self::builder().config(Config::from_env()?).build().await
    }

    /// The counters, in total and per template, and the state of the tier and the store.
    pub fn stats(&self) -> Stats {
        self.core.stats()
    }

    /// Whether values are read and stored.
    pub fn is_enabled(&self) -> bool {
        self.core.is_enabled()
    }

    /// Switches caching on or off. Evictions go through either way, and while it is off a write
    /// is one, so switching it back on serves nothing stale.
    pub fn set_enabled(&self, enabled: bool) {
        self.core.set_enabled(enabled);
    }

    /// Changes the TTL of entries stored from now on without one of their own. `None` is no expiry.
    pub fn set_default_ttl(&self, ttl: Option<Duration>) {
        self.core.set_default_ttl(ttl);
    }

    /// Stops the schedules and waits, for at most the builder's `shutdown_timeout`, until the
    /// evictions on their way or being retried have landed, and the leases of loads that have
    /// ended are released. Call it before the process exits.
    ///
    /// First it removes the entries that have an `on_remove`, and waits for those for as long.
    ///
    /// Evictions that were to be repeated later are repeated now. It first waits for those of
    /// [`evict_again_after`](Builder::evict_again_after), for at most as long again.
    pub async fn shutdown(&self) -> ShutdownReport {
        #[cfg(feature = "cron")]
        self.core.schedules.stop_all();
        let Settings { shutdown_timeout, evict_again_after, .. } = self.core.settings;
        let deadline = Instant::now() + shutdown_timeout.min(Duration::from_millis(clock::LONGEST));
        let mut incomplete = clock::by(deadline, self.core.finish_cleanups()).await.is_none();
        let Some(remote) = &self.core.remote else {
            return ShutdownReport { pending_evictions: Vec::new(), incomplete };
        };
        self.core.repeats.finish(evict_again_after.unwrap_or_default().min(shutdown_timeout)).await;
        incomplete |= tokio::time::timeout(shutdown_timeout, remote.drained()).await.is_err();
        ShutdownReport { pending_evictions: remote.retries.describe_pending(), incomplete }
    }
}

impl Default for CacheService {
    /// A service in process, bounded to 256 MiB. It needs no runtime.
    fn default() -> Self {
        Self { core: Core::new(Settings::default(), None) }
    }
}

impl fmt::Debug for CacheService {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheService")
            .field("namespace", &self.core.settings.namespace)
            .field("has_store", &self.core.remote.is_some())
            .field("enabled", &self.is_enabled())
            .finish_non_exhaustive()
    }
}
