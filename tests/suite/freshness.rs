//! Refreshes, stale fallbacks and jitter.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use cachekit::store::MokaStore;
use cachekit::testing::{Fault, FaultyStore, ManualClock};
use cachekit::{CacheService, Options, cacheable};
use tracing::Instrument;

use crate::support::{Deployment, Down, Logs, Source, Tiering, eventually, node, secs};

#[cacheable("row", ttl = 60, refresh_after = "45s", tags = ["tag"])]
async fn refreshing(source: Source) -> Result<u64, Down> {
    source.load().await
}

#[cacheable("row", ttl = 60, refresh_after = "45s", background)]
async fn in_background(source: Source) -> Result<u64, Down> {
    source.load().await
}

#[cacheable("row", ttl = 60, stale_if_error = "1h", tags = ["tag"])]
async fn resilient(source: Source) -> Result<u64, Down> {
    source.load().await
}

#[cacheable("row", ttl = 60, soft_timeout = "20ms")]
async fn impatient(source: Source) -> Result<u64, Down> {
    source.load().await
}

/// Caches version 1, lets it age, and moves the source on to version 2.
async fn age<F: Future<Output = Result<u64, Down>>>(
    d: &Deployment,
    function: fn(Source) -> F,
    seconds: u64,
) {
    assert_eq!(
        [d.a.scope(function(d.source())).await, d.b.scope(function(d.source())).await],
        [Ok(1), Ok(1)]
    );
    d.advance(seconds);
    d.source.write();
}

async fn row_becomes(d: &Deployment, version: u64) {
    eventually("the entry is replaced", async || d.b.get("row").await.unwrap() == Some(version))
        .await;
}

scenarios! {
    async fn one_caller_refreshes_while_the_others_get_the_cached_value(d) {
        age(&d, refreshing, 44).await;
        assert_eq!((d.b.scope(refreshing(d.source())).await, d.source.loads()), (Ok(1), 1));
        d.advance(2);
        d.source.hold(1);
        let refresher = tokio::spawn(d.a.scope(refreshing(d.source())));
        d.source.loads_reach(2).await;
        for node in [&d.a, &d.b, &d.a, &d.b] {
            assert_eq!(node.scope(refreshing(d.source())).await, Ok(1));
        }
        d.source.release();
        assert_eq!(
            [refresher.await.unwrap(), d.b.scope(refreshing(d.source())).await],
            [Ok(2), Ok(2)]
        );
        assert_eq!(d.source.loads(), 2);
    }

    async fn a_failed_refresh_keeps_the_entry_and_backs_off(d) {
        age(&d, refreshing, 46).await;
        d.source.set_down(true);
        for node in [&d.a, &d.b, &d.a, &d.b] {
            assert_eq!(node.scope(refreshing(d.source())).await, Ok(1));
        }
        assert_eq!(d.source.loads(), 2);
        d.source.set_down(false);
        // The lease is released in the background, and the pause counts from the failure.
        d.advance(12);
        eventually("it is tried again", async || d.a.scope(refreshing(d.source())).await == Ok(2))
            .await;
    }

    async fn a_refresh_is_dropped_if_its_tag_is_invalidated(d) {
        age(&d, refreshing, 46).await;
        d.source.hold(1);
        let refresher = tokio::spawn(d.a.scope(refreshing(d.source())));
        d.source.loads_reach(2).await;
        d.source.write();
        d.b.invalidate_tags(["tag"]).await.unwrap();
        d.settle().await;
        d.source.release();
        assert_eq!(refresher.await.unwrap(), Ok(2));
        assert_eq!(
            [d.a.scope(refreshing(d.source())).await, d.b.scope(refreshing(d.source())).await],
            [Ok(3), Ok(3)]
        );
    }

    async fn in_the_background_nobody_waits(d) {
        age(&d, in_background, 46).await;
        d.source.hold(1);
        for node in [&d.a, &d.b, &d.a, &d.b] {
            assert_eq!(node.scope(in_background(d.source())).await, Ok(1));
        }
        d.source.loads_reach(2).await;
        d.source.release();
        row_becomes(&d, 2).await;
        assert_eq!(d.source.loads(), 2);
    }

    async fn direct_callers_refresh_in_the_background_too(d) {
        let options = Options::new().ttl(secs(60)).refresh_after(secs(45)).background();
        let read = || {
            d.a.wrap_owned("row", options.clone(), {
                let source = d.source();
                move || async move { source.load().await }
            })
        };
        assert_eq!(read().await, Ok(1));
        d.advance(46);
        d.source.write();
        assert_eq!(read().await, Ok(1));
        row_becomes(&d, 2).await;
    }

    async fn a_failure_gets_the_expired_value_within_the_window(d) {
        age(&d, resilient, 61).await;
        d.source.set_down(true);
        assert_eq!((d.b.scope(resilient(d.source())).await, d.b.stats().stale_answers), (Ok(1), 1));
        assert_eq!(
            (d.a.get::<u64>("row").await.unwrap(), d.a.has("row").await.unwrap()),
            (None, false)
        );
        d.advance(3598);
        assert_eq!(d.a.scope(resilient(d.source())).await, Ok(1));
        d.advance(2);
        assert_eq!(d.a.scope(resilient(d.source())).await, Err(Down));
    }

    async fn an_evicted_value_is_never_a_fallback(d) {
        age(&d, resilient, 61).await;
        d.b.delete("row").await.unwrap();
        d.source.set_down(true);
        assert_eq!(d.a.scope(resilient(d.source())).await, Err(Down));
    }

    async fn a_value_evicted_during_the_failing_load_is_never_a_fallback(d) {
        age(&d, resilient, 61).await;
        d.source.set_down(true);
        d.source.hold(1);
        let failing = tokio::spawn(d.a.scope(resilient(d.source())));
        d.source.loads_reach(2).await;
        d.b.invalidate_tags(["tag"]).await.unwrap();
        d.source.release();
        assert_eq!(failing.await.unwrap(), Err(Down));
    }

    async fn what_is_built_on_a_fallback_is_not_stored(d) {
        #[cacheable("page")]
        async fn page(source: Source) -> Result<u64, Down> {
            resilient(source).await
        }
        age(&d, resilient, 61).await;
        d.source.set_down(true);
        assert_eq!(d.a.scope(page(d.source())).await, Ok(1));
        assert!(!d.b.has("page").await.unwrap());
        #[cachekit::cache_put("page")]
        async fn rebuild(source: Source) -> Result<u64, Down> {
            resilient(source).await
        }
        assert_eq!(
            (d.a.scope(rebuild(d.source())).await, d.b.has("page").await.unwrap()),
            (Ok(1), false)
        );
    }

    async fn a_slow_load_gets_the_expired_value_and_goes_on(d) {
        age(&d, impatient, 61).await;
        d.source.hold(1);
        assert_eq!(d.a.scope(impatient(d.source())).await, Ok(1));
        assert_eq!(d.b.scope(impatient(d.source())).await, Ok(1));
        assert_eq!(d.count(|stats| stats.stale_answers), 2);
        d.source.release();
        eventually("the entry is replaced", async || {
            d.b.scope(impatient(d.source())).await == Ok(2)
        })
        .await;
    }

    async fn a_slow_load_with_nothing_to_fall_back_on_is_awaited(d) {
        d.source.hold(1);
        let slow = tokio::spawn(d.a.scope(impatient(d.source())));
        tokio::time::sleep(secs(1) / 20).await;
        d.source.release();
        assert_eq!(slow.await.unwrap(), Ok(1));
    }

    async fn jitter_only_shortens(d) {
        d.a.set_many(
            (0..100).map(|key| (key.to_string(), 0)),
            Options::new().ttl(secs(1000)).jitter(0.1),
        )
        .await
        .unwrap();
        let mut ttls = std::collections::BTreeSet::new();
        for key in 0..100 {
            ttls.insert(d.b.inspect(key.to_string()).await.unwrap().unwrap().ttl.unwrap());
        }
        assert!(
            ttls.len() > 50 && ttls.iter().all(|ttl| (secs(900)..=secs(1000)).contains(ttl)),
            "{ttls:?}"
        );
    }
}

#[derive(Default)]
struct Counted(Arc<AtomicU32>);

impl Clone for Counted {
    fn clone(&self) -> Self {
        self.0.fetch_add(1, SeqCst);
        Self(self.0.clone())
    }
}

impl Counted {
    #[cacheable("shapes", refresh_after = 45, background, skip(other, list, text, owned))]
    async fn by_reference<T: Clone + Send + Sync + 'static>(
        &self,
        text: &str,
        list: &[T],
        other: &Counted,
        owned: String,
        _: &mut u8,
    ) -> usize {
        tracing::info!("in the body");
        CacheService::global().set("seen", (), None).await.unwrap();
        text.len()
            + list.len()
            + owned.len()
            + (self.0.load(SeqCst) + other.0.load(SeqCst)) as usize
    }

    #[cacheable("arc", refresh_after = 45, background, skip(value))]
    async fn by_arc(self: Arc<Self>, value: u8) -> u8 {
        self::assert_unshared(&self);
        value
    }
}

fn assert_unshared(counted: &Counted) {
    assert_eq!(counted.0.load(SeqCst), 0);
}

#[tokio::test]
async fn arguments_are_cloned_only_for_a_refresh_which_keeps_the_scope_and_the_span() {
    let (d, logs, counted) = (
        Deployment::start("memory://", Tiering::Single).await,
        Logs::capture(),
        Counted::default(),
    );
    let call = async || {
        d.a.scope(counted.by_reference("a", &[1u8], &counted, "b".into(), &mut 0))
            .instrument(tracing::info_span!("request"))
            .await
    };
    assert_eq!([call().await, call().await], [3, 3]);
    d.a.delete("seen").await.unwrap();
    d.advance(46);
    eventually("it is refreshed", async || call().await == 7).await;
    assert_eq!(
        (
            counted.0.load(SeqCst),
            d.a.has("seen").await.unwrap(),
            logs.count(&["request:load", "in the body"])
        ),
        (2, true, 2)
    );

    let shared = Arc::new(Counted::default());
    assert_eq!(d.a.scope(shared.clone().by_arc(1)).await, 1);
    d.advance(46);
    eventually("it is refreshed", async || d.a.scope(shared.clone().by_arc(2)).await == 2).await;
}

#[tokio::test]
async fn background_work_is_bounded() {
    let d = Deployment::start("memory://", Tiering::Single).await;
    d.a.set_many((0..300).map(|key| (key.to_string(), 0u64)), None).await.unwrap();
    d.advance(46);
    d.source.hold(300);
    for key in 0..300 {
        let (source, options) = (d.source(), Options::new().refresh_after(secs(45)).background());
        assert_eq!(
            d.a.wrap_owned(key.to_string(), options, || async move { source.load().await }).await,
            Ok(0)
        );
        tokio::task::yield_now().await;
    }
    d.source.loads_reach(256).await;
    assert_eq!(d.source.loads(), 256);
}

#[tokio::test(start_paused = true)]
async fn a_store_slower_than_the_soft_timeout_does_not_prevent_the_reload() {
    let (store, clock, source) =
        (FaultyStore::new(MokaStore::new()), ManualClock::new(), Source::default());
    let cache = node(store.clone()).clock(clock.clone()).build().await.unwrap();
    assert_eq!(cache.scope(impatient(source.clone())).await, Ok(1));
    clock.advance(secs(61));
    source.write();
    store.inject(Fault::Delay(secs(1) / 10));
    cache.scope(impatient(source.clone())).await.unwrap();
    tokio::time::sleep(secs(1)).await;
    assert_eq!(cache.get("row").await.unwrap(), Some(2));
}

#[tokio::test(start_paused = true)]
async fn a_hung_load_loses_its_lease_and_one_in_the_background_is_cancelled() {
    for in_foreground in [true, false] {
        let d = Deployment::start("moka://", Tiering::Single).await;
        age(&d, in_background, if in_foreground { 61 } else { 46 }).await;
        d.source.hold(1);
        let _hung = tokio::spawn(d.a.scope(in_background(d.source())));
        d.source.loads_reach(2).await;
        tokio::time::sleep(secs(301)).await;
        d.advance(if in_foreground { 3 } else { 0 });
        tokio::time::sleep(secs(2)).await;
        d.advance(if in_foreground { 2 } else { 0 });
        d.b.scope(in_background(d.source())).await.unwrap();
        row_becomes(&d, 2).await;
    }
}
