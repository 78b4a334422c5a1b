use std::sync::Arc;
use std::time::{Duration, SystemTime};

use cachekit::testing::ManualClock;
use cachekit::{Builder, CacheService, Store};

use super::{Source, eventually, secs};

/// Two nodes on one store and one manual clock. In process, they are one service.
#[derive(Clone)]
pub(crate) struct Deployment {
    pub(crate) a: CacheService,
    pub(crate) b: CacheService,
    pub(crate) clock: ManualClock,
    pub(crate) source: Source,
    pub(crate) store: Option<Arc<dyn Store>>,
    tiering: Tiering,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Tiering {
    Single,
    Both,
}

/// With a deadline that a busy machine does not miss.
pub(crate) fn node(store: impl Store) -> Builder {
    CacheService::builder().store(store).store_timeout(secs(20))
}

pub(crate) async fn service_on(url: &str) -> CacheService {
    CacheService::builder().url(url).store_timeout(secs(20)).build().await.unwrap()
}

/// Returns once `listener` has applied all that `speaker` has published, since messages keep order.
pub(crate) async fn hear(listener: &CacheService, speaker: &CacheService) {
    let key = format!("sync:{}", fastrand::u64(..));
    listener.set(&key, false, cachekit::Options::new().local()).await.unwrap();
    speaker.delete(&key).await.unwrap();
    let marker = listener.group("sync").defaults(cachekit::Options::new().local());
    eventually("the message arrives", async || !marker.has(&key["sync:".len()..]).await.unwrap())
        .await;
}

impl Deployment {
    pub(crate) async fn start(url: &str, tiering: Tiering) -> Self {
        // A Friday, on the hour.
        let clock = ManualClock::starting_at(SystemTime::UNIX_EPOCH + secs(1_800_000_000));
        let store =
            if url == "memory://" { None } else { Some(cachekit::store::open(url).await.unwrap()) };
        let builder = store
            .clone()
            .map_or_else(CacheService::builder, node)
            .clock(clock.clone())
            .local_tier(tiering == Tiering::Both);
        let a = builder.clone().build().await.unwrap();
        let b = if store.is_some() { builder.build().await.unwrap() } else { a.clone() };
        Self { a, b, clock, source: Source::default(), store, tiering }
    }

    pub(crate) async fn run<F: Future<Output = ()>>(self, scenario: impl FnOnce(Self) -> F) {
        tokio::time::timeout(secs(100), scenario(self.clone())).await.expect("the scenario hung");
        assert_eq!(
            [&self.a, &self.b].map(|node| node.stats().store_errors),
            [0, 0],
            "a store error was swallowed"
        );
    }

    pub(crate) fn source(&self) -> Source {
        self.source.clone()
    }

    pub(crate) fn advance(&self, seconds: u64) {
        self.clock.advance(Duration::from_secs(seconds));
    }

    /// Lets each node's local tier follow what the other has done.
    pub(crate) async fn settle(&self) {
        if self.tiering == Tiering::Both {
            hear(&self.b, &self.a).await;
            hear(&self.a, &self.b).await;
        }
    }

    /// The sum of a counter over the nodes.
    pub(crate) fn count(&self, counter: impl Fn(&cachekit::Stats) -> u64) -> u64 {
        counter(&self.a.stats()) + if self.store.is_some() { counter(&self.b.stats()) } else { 0 }
    }

    pub(crate) async fn misses_reach(&self, misses: u64) {
        eventually("the callers have missed", async || self.count(|stats| stats.misses) >= misses)
            .await;
    }
}

/// Runs each `async fn name(Deployment)` in process, on a store, and with both tiers.
macro_rules! scenarios {
    ($(async fn $name:ident($deployment:ident) $body:block)*) => {$(
        async fn $name($deployment: $crate::support::Deployment) $body

        mod $name {
            use $crate::support::{Deployment, Tiering};

            #[tokio::test]
            async fn in_process() {
                Deployment::start("memory://", Tiering::Single).await.run(super::$name).await;
            }

            #[tokio::test]
            async fn on_moka() {
                Deployment::start("moka://", Tiering::Single).await.run(super::$name).await;
            }

            #[tokio::test]
            async fn tiered_on_moka() {
                Deployment::start("moka://", Tiering::Both).await.run(super::$name).await;
            }

            #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            #[ignore = "needs a server"]
            async fn on_redis() {
                let url = cachekit_tests::server::redis_database();
                Deployment::start(&url, Tiering::Single).await.run(super::$name).await;
            }

            #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            #[ignore = "needs a server"]
            async fn tiered_on_redis() {
                let url = cachekit_tests::server::redis_database();
                Deployment::start(&url, Tiering::Both).await.run(super::$name).await;
            }
        }
    )*};
}

/// Runs each `async fn name()` in the scope of a new service in process.
macro_rules! scoped_tests {
    ($(async fn $name:ident() $body:block)*) => {$(
        #[tokio::test]
        async fn $name() {
            cachekit::CacheService::default().scope(async $body).await;
        }
    )*};
}

/// Makes each `async fn name()` a test that is ignored unless servers are there.
macro_rules! server_tests {
    ($($(#[$attribute:meta])* async fn $name:ident() $body:block)*) => {$(
        #[tokio::test]
        #[ignore = "needs a server"]
        $(#[$attribute])*
        async fn $name() $body
    )*};
}
