//! `verify` finds an eviction that is missing, and nothing else.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use cachekit::{Builder, CacheService, Config, cache_evict, cacheable, cacheable_many};
use tokio::time::sleep;

use crate::support::{Down, Logs, SlowStore, arrivals, ms, secs};

#[cacheable("user:{id}", cache_none = false, skip(answer))]
async fn user(id: u64, answer: Result<Option<&str>, Down>) -> Result<Option<String>, Down> {
    Ok(answer?.map(str::to_owned))
}

#[cacheable_many("user:{ids}", skip(answer))]
async fn users(ids: &[u64], answer: Result<&str, Down>) -> Result<HashMap<u64, String>, Down> {
    let name = answer?;
    Ok(ids.iter().map(|&id| (id, if id == 1 { name } else { "same" }.to_owned())).collect())
}

fn deployments() -> [Builder; 3] {
    [
        CacheService::builder(),
        SlowStore::new().builder(),
        SlowStore::new().builder().local_tier(true),
    ]
}

#[tokio::test(start_paused = true)]
async fn an_entry_that_differs_is_counted_named_and_replaced() {
    for builder in deployments() {
        let (cache, logs) = (builder.verify(1.0).build().await.unwrap(), Logs::capture());
        let read = async |answer| cache.scope(user(73571, answer)).await.unwrap();
        let state =
            async || (cache.get::<String>("user:73571").await.unwrap(), cache.stats().mismatches);

        for answer in [Ok(Some("secret")), Ok(Some("secret")), Err(Down)] {
            assert_eq!(read(answer).await.as_deref(), Some("secret"));
        }
        assert_eq!((state().await.1, cache.stats().loads), (0, 3));

        assert_eq!(read(Ok(Some("secret too"))).await.as_deref(), Some("secret too"));
        assert_eq!(state().await, (Some("secret too".into()), 1));
        assert_eq!((read(Ok(None)).await, state().await), (None, (None, 2)));
        assert_eq!(cache.stats().templates["user:{id}"].mismatches, 2);
        assert_eq!(
            [logs.count(&["WARN", "user:{id}"]), logs.count(&["73571"]), logs.count(&["secret"])],
            [1, 0, 0]
        );

        for (answer, name) in [(Ok("old"), "old"), (Err(Down), "old"), (Ok("new"), "new")] {
            assert_eq!(cache.scope(users(&[1, 2], answer)).await.unwrap()[&1], name);
        }
        assert_eq!(cache.stats().templates["user:{ids}"].mismatches, 1);
    }
}

#[tokio::test(start_paused = true)]
async fn it_runs_on_its_share_of_the_hits_and_order_is_no_difference() {
    for builder in deployments() {
        let config: Config = serde_json::from_str(r#"{"verify": "25%"}"#).unwrap();
        let cache = builder.config(config).build().await.unwrap();
        let unordered = async || {
            (HashSet::<u8>::from_iter(0..20), HashMap::<u8, u8>::from_iter((0..20).zip(0..)))
        };
        for _ in 0..=1_000 {
            cache.wrap_value("key", None, unordered).await;
        }
        let stats = cache.stats();
        assert_eq!((stats.hits, stats.mismatches), (1_000, 0));
        assert!((150..350).contains(&stats.loads), "{stats:?}");
    }
    for wrong in [-0.1, 1.5, f64::NAN] {
        assert!(
            CacheService::builder()
                .verify(wrong)
                .build()
                .await
                .unwrap_err()
                .to_string()
                .contains("0 to 1")
        );
    }
}

#[cacheable("row", depends_on = ["table"], skip(version))]
async fn row(version: Arc<AtomicU64>) -> u64 {
    let version = version.load(SeqCst);
    sleep(ms(5)).await;
    version
}

/// It evicts 50 ms after its commit.
#[cache_evict("row", when = number.is_multiple_of(3))]
#[cache_evict(tags = ["table"], when = !number.is_multiple_of(3))]
async fn write(version: Arc<AtomicU64>, number: u64) {
    version.fetch_add(1, SeqCst);
    sleep(ms(50)).await;
}

#[tokio::test(start_paused = true)]
async fn writes_that_evict_are_never_counted() {
    for builder in deployments() {
        let (cache, version) =
            (builder.verify(0.5).build().await.unwrap(), Arc::<AtomicU64>::default());
        let reads = arrivals(200, secs(20), |_| cache.scope(row(version.clone())));
        let writes = arrivals(4, secs(20), |number| cache.scope(write(version.clone(), number)));
        let waited = tokio::join!(reads, writes).0.into_iter().filter(|(_, took)| *took >= ms(250));
        assert!(waited.count() > 100, "too few reads met a write");
        assert_eq!(cache.stats().mismatches, 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_wrong_entry_is_counted_once_although_its_callers_give_up() {
    let cache = CacheService::builder().verify(1.0).build().await.unwrap();
    cache.scope(user(1, Ok(Some("old")))).await.unwrap();
    cache.scope(users(&[1], Ok("old"))).await.unwrap();
    assert_eq!(cache.stats().mismatches, 0);

    let hurried = |_| tokio::time::timeout(ms(100), cache.scope(user(1, Ok(Some("new")))));
    futures_util::future::join_all((0..5).map(hurried)).await;
    sleep(secs(1)).await;
    assert_eq!(
        (cache.stats().mismatches, cache.get("user:1").await.unwrap()),
        (1, Some("new".to_owned()))
    );

    let counter = AtomicU64::new(0);
    let next = || {
        cache.wrap_value("now", cachekit::Options::new().request(), async || {
            counter.fetch_add(1, SeqCst)
        })
    };
    assert_eq!(cachekit::request_scope(async { [next().await, next().await] }).await, [0, 0]);
}
