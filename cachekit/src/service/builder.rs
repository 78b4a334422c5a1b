use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::CacheService;
use crate::call::{Core, Settings};
use crate::codec::Codec;
use crate::remote::Link;
use crate::remote::format::keyspace::Keyspace;
use crate::runtime::{self, Driver};
use crate::store::{self, Backplane, OnOwnThread, Store};
use crate::{Config, Error, ErrorKind, clock};

/// Sets up a [`CacheService`].
///
/// ```
/// # use std::time::Duration;
/// # #[tokio::main] async fn main() -> Result<(), cachekit::Error> {
/// let cache = cachekit::CacheService::builder()
///     .url("memory://")
///     .namespace("shop")
///     .default_ttl(Duration::from_secs(300))
///     .build()
///     .await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use]
pub struct Builder {
    settings: Settings,
    store: Option<Given<dyn Store>>,
    backplane: Option<Given<dyn Backplane>>,
    store_timeout: Duration,
    heartbeat_interval: Duration,
    start_without_store: bool,
}

enum Given<T: ?Sized> {
    Url(String),
    Built(Arc<T>),
}

impl<T: ?Sized> Clone for Given<T> {
    fn clone(&self) -> Self {
        match self {
            Self::Url(url) => Self::Url(url.clone()),
            Self::Built(built) => Self::Built(built.clone()),
        }
    }
}

impl Default for Builder {
    fn default() -> Self {
        Self {
            settings: Settings::default(),
            store: None,
            backplane: None,
            store_timeout: Duration::from_millis(500),
            heartbeat_interval: Duration::from_secs(1),
            start_without_store: false,
        }
    }
}

impl Builder {
    /// The store, by URL. See [`CacheService::connect`]. Default: in process.
    pub fn url(mut self, url: impl AsRef<str>) -> Self {
        self.store = Some(Given::Url(url.as_ref().to_owned()));
        self
    }

    /// The store, in place of a URL.
    pub fn store(mut self, store: impl Store) -> Self {
        self.store = Some(Given::Built(Arc::new(store)));
        self
    }

    /// A backplane in place of the store's own. Give every node the same one.
    pub fn backplane(mut self, backplane: impl Backplane) -> Self {
        self.backplane = Some(Given::Built(Arc::new(backplane)));
        self
    }

    /// The backplane of the store at `url`, in place of this store's own.
    pub fn backplane_url(mut self, url: impl AsRef<str>) -> Self {
        self.backplane = Some(Given::Url(url.as_ref().to_owned()));
        self
    }

    /// Applies the settings that `config` gives, leaving the others as they are.
    pub fn config(self, config: Config) -> Self {
        config.apply(self)
    }

    /// What keeps this service's keys apart from others in the store. One trailing `:` is ignored.
    /// Default: `cachekit`.
    pub fn namespace(mut self, namespace: impl AsRef<str>) -> Self {
        let namespace = namespace.as_ref();
        self.settings.namespace = namespace.strip_suffix(':').unwrap_or(namespace).to_owned();
        self
    }

    /// The TTL of entries that have none of their own. Default: no expiry.
    pub fn default_ttl(mut self, ttl: Duration) -> Self {
        self.settings.default_ttl = Some(ttl);
        self
    }

    pub(crate) fn no_default_ttl(mut self) -> Self {
        self.settings.default_ttl = None;
        self
    }

    /// The most entries in process, apart from those with [room of their own](crate::Options::max_entries).
    /// Default: one for each 256 bytes of `max_bytes`.
    pub fn max_entries(mut self, entries: u64) -> Self {
        self.settings.limits.max_entries = Some(entries);
        self
    }

    /// The most bytes in process. Default: 256 MiB, or 4 KiB for each of `max_entries` if that is more.
    ///
    /// Each [room](crate::Options::max_entries) may hold as much again.
    pub fn max_bytes(mut self, bytes: u64) -> Self {
        self.settings.limits.max_bytes = Some(bytes);
        self
    }

    /// Whether to keep copies of the store's entries in process. Hits get much faster, and other
    /// nodes' evictions take effect when their message arrives. Default: `false`.
    pub fn local_tier(mut self, local_tier: bool) -> Self {
        self.settings.local_tier = local_tier;
        self
    }

    /// The longest that the local tier keeps a copy. Default: 30 s.
    pub fn local_ttl(mut self, ttl: Duration) -> Self {
        self.settings.local_ttl = clock::millis(ttl);
        self
    }

    /// Whether values are read and stored. See [`CacheService::set_enabled`]. Default: `true`.
    pub fn enabled(mut self, enabled: bool) -> Self {
        self.settings.enabled = enabled;
        self
    }

    /// The deadline of one call to the store. Default: 500 ms.
    pub fn store_timeout(mut self, timeout: Duration) -> Self {
        self.store_timeout = Duration::from_millis(clock::millis(timeout));
        self
    }

    /// How often a node that listens to the backplane sends itself a message, to check that it still
    /// hears the others. Default: 1 s.
    ///
    /// A longer one saves commands. But if the link goes silent, the local tier can serve evicted
    /// values for this long and 2 s more.
    pub fn heartbeat_interval(mut self, interval: Duration) -> Self {
        self.heartbeat_interval = Duration::from_millis(clock::millis(interval));
        self
    }

    /// How long a caller waits for others' loads before it loads itself, and how long a load may
    /// run before others take it over. Default: 30 s.
    pub fn max_wait(mut self, wait: Duration) -> Self {
        self.settings.max_wait = clock::millis(wait);
        self
    }

    /// Whether to start although the store cannot be reached. Wrong credentials are an error
    /// regardless. Default: `false`.
    pub fn start_without_store(mut self, start: bool) -> Self {
        self.start_without_store = start;
        self
    }

    /// How long to keep values in process while the store is down. Other nodes' evictions do not
    /// reach them. Default: zero, which keeps none.
    pub fn outage_ttl(mut self, ttl: Duration) -> Self {
        self.settings.outage_ttl = clock::millis(ttl);
        self
    }

    /// How long [`CacheService::shutdown`] waits. Default: 5 s.
    pub fn shutdown_timeout(mut self, timeout: Duration) -> Self {
        self.settings.shutdown_timeout = timeout;
        self
    }

    /// Repeats every eviction after `delay`, for loads that read a replica: one that runs before the
    /// replica has the write would put the old value back. Default: zero, which repeats none.
    ///
    /// The repeat also takes what was rightly stored meanwhile, a put's own value included.
    pub fn evict_again_after(mut self, delay: Duration) -> Self {
        let delay = Duration::from_millis(clock::millis(delay));
        self.settings.evict_again_after = Some(delay).filter(|delay| !delay.is_zero());
        self
    }

    /// On this share of hits, from 0 to 1, runs the body as well. Default: 0.
    ///
    /// If its value differs from an entry that is still current 250 ms later, some write does not
    /// evict that entry. It is then counted in [`mismatches`](crate::Counts::mismatches), logged by
    /// its template, and replaced. The caller waits for all that, and gets the body's value, or the
    /// entry's if the body fails.
    pub fn verify(mut self, fraction: f64) -> Self {
        self.settings.verify = fraction;
        self
    }

    /// The codec that values are written with. Codecs given earlier are still read. Default: JSON.
    pub fn codec(mut self, codec: impl Codec) -> Self {
        self.settings.codecs.write_with(codec);
        self
    }

    /// Compresses encoded values of more than `bytes` with LZ4. Default: none.
    ///
    /// Needs the feature `compression`.
    #[cfg(feature = "compression")]
    pub fn compress_above(mut self, bytes: u64) -> Self {
        self.settings.codecs.compress_above = Some(usize::try_from(bytes).unwrap_or(usize::MAX));
        self
    }

    /// Makes entries age by `clock` instead of real time.
    ///
    /// Needs the feature `testing`.
    #[cfg(feature = "testing")]
    pub fn clock(mut self, clock: clock::ManualClock) -> Self {
        self.settings.clock = clock::Clock::Manual(clock);
        self
    }

    /// Connects to the store, if there is one.
    ///
    /// # Errors
    /// If a setting is wrong, or the store rejects the credentials or cannot be reached.
    pub async fn build(self) -> Result<CacheService, Error> {
        self.check()?;
        let tolerated = |error: Error| match error.kind() {
            ErrorKind::Unavailable if self.start_without_store => {
                tracing::warn!(target: "cachekit", %error, "starting without the store");
                Ok(())
            }
            _ => Err(error),
        };
        let store = match &self.store {
            None => "memory://".to_owned(),
            Some(Given::Url(url)) => store::redact(url),
            Some(Given::Built(_)) => "the given store".to_owned(),
        };
        let store_url = matches!(self.store, Some(Given::Url(_))).then(|| store.clone());
        let core = Core::new(Settings { store_url, ..self.settings.clone() }, self.link().await?);
        if let Some(remote) = &core.remote {
            remote.start().await.map_err(|error| error.at(&store)).or_else(tolerated)?;
            if self.settings.local_tier || self.backplane.is_some() {
                match remote.listen(Driver::Task).await {
                    Err(error)
                        if error.kind() == ErrorKind::Unsupported && self.backplane.is_none() =>
                    {
                        tracing::warn!(target: "cachekit", %error, "the local tier follows other nodes only by its TTL");
                    }
                    listening => listening.or_else(tolerated)?,
                }
            }
        }
        tracing::info!(target: "cachekit", store, namespace = self.settings.namespace, "cache ready");
        Ok(CacheService { core })
    }

    fn check(&self) -> Result<(), Error> {
        let Settings { limits, default_ttl, .. } = &self.settings;
        let mistakes = [
            (
                limits.max_entries == Some(0),
                "max_entries is 0; to switch caching off, use enabled(false)",
            ),
            (
                limits.max_bytes == Some(0),
                "max_bytes is 0; to switch caching off, use enabled(false)",
            ),
            (
                *default_ttl == Some(Duration::ZERO),
                "default_ttl is 0, which stores nothing; leave it out for no expiry",
            ),
            (self.heartbeat_interval.is_zero(), "heartbeat_interval is 0; try 1 s"),
            (self.store_timeout.is_zero(), "store_timeout is 0, which no call can meet"),
            (
                !(0.0..=1.0).contains(&self.settings.verify),
                "verify is a share of the hits from 0 to 1, such as 0.01",
            ),
        ];
        mistakes
            .iter()
            .find(|(is_made, _)| *is_made)
            .map_or(Ok(()), |&(_, message)| Err(Error::config(message)))
    }

    async fn link(&self) -> Result<Option<Link>, Error> {
        let keyspace = Keyspace::new(&self.settings.namespace)?;
        let store = match &self.store {
            Some(Given::Built(store)) => store.clone(),
            Some(Given::Url(url)) if !store::is_in_process(url) => store::open(url).await?,
            _ if self.backplane.is_some() => {
                return Err(Error::config("a backplane needs a store"));
            }
            _ => return Ok(None),
        };
        let own = runtime::is_in_block_on().then(runtime::io).flatten();
        let placed =
            |store: Arc<dyn Store>| own.map_or(store.clone(), |own| OnOwnThread::new(store, own));
        let (store, mut backplane_store) = (placed(store), None);
        let backplane = match &self.backplane {
            None => store.backplane(),
            Some(Given::Built(given)) => {
                Some(own.map_or(given.clone(), |own| OnOwnThread::new(given.clone(), own)))
            }
            Some(Given::Url(url)) => {
                let none = || Error::config(format!("{} has no backplane", store::redact(url)));
                Some(
                    backplane_store
                        .insert(placed(store::open(url).await?))
                        .backplane()
                        .ok_or_else(none)?,
                )
            }
        };
        let no_runtime = |_| {
            Error::config(
                "a service with a store must be built inside a tokio runtime, or in `cachekit::block_on`",
            )
        };
        let runtime = tokio::runtime::Handle::try_current().map_err(no_runtime)?;
        let has_own_backplane = self.backplane.is_none() && backplane.is_some();
        let (timeout, heartbeat_interval) = (self.store_timeout, self.heartbeat_interval);
        Ok(Some(Link {
            store,
            backplane,
            backplane_store,
            has_own_backplane,
            keyspace,
            timeout,
            heartbeat_interval,
            runtime: own.cloned().unwrap_or(runtime),
            is_on_own_thread: own.is_some(),
        }))
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut builder = f.debug_struct("Builder");
        if let Some(Given::Url(url)) = &self.store {
            builder.field("url", &store::redact(url));
        }
        builder.field("namespace", &self.settings.namespace).finish_non_exhaustive()
    }
}
