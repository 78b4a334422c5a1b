//! The cache never breaks the function. Timeouts run on tokio's paused clock.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use cachekit::store::MokaStore;
use cachekit::testing::{Fault, FaultyStore, ManualClock};
use cachekit::{
    BreakerState, Builder, CacheService, ErrorKind, Options, cache_evict, cache_put, cacheable,
    request_scope,
};
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::support::{Down, Logs, Source, eventually, ms, node, secs};

#[cacheable("row", tags = ["tag"])]
async fn row(source: Source) -> Result<u64, Down> {
    source.load().await
}

#[cache_evict("row")]
async fn update(source: Source) {
    source.write();
}

#[cache_put("row", tags = ["tag"])]
async fn save(source: Source) -> Result<u64, Down> {
    source.write();
    source.load().await
}

struct Outage {
    faulty: FaultyStore,
    cache: CacheService,
    /// A node whose link to the store stays up.
    other: CacheService,
    source: Source,
}

async fn start(configure: impl FnOnce(Builder) -> Builder) -> Outage {
    let store = MokaStore::new();
    let faulty = FaultyStore::new(store.clone());
    let cache = configure(CacheService::builder().store(faulty.clone())).build().await.unwrap();
    Outage { faulty, cache, other: node(store).build().await.unwrap(), source: Source::default() }
}

impl Outage {
    async fn row(&self) -> Result<u64, Down> {
        self.cache.scope(row(self.source.clone())).await
    }

    async fn breaker_becomes(&self, state: BreakerState) {
        eventually("the breaker changes", async || self.cache.stats().breaker == state).await;
    }

    async fn open_breaker(&self, fault: Fault) {
        self.faulty.inject(fault);
        assert_eq!(self.cache.has("any").await.unwrap_err().kind(), ErrorKind::Unavailable);
        self.breaker_becomes(BreakerState::Open).await;
    }
}

#[tokio::test(start_paused = true)]
async fn functions_give_their_own_results_under_every_fault() {
    for fault in [Fault::Error, Fault::Hang, Fault::LostReply, Fault::Delay(secs(5))] {
        let outage = start(|builder| builder).await;
        assert_eq!(outage.row().await, Ok(1));
        outage.faulty.inject(fault);
        outage.cache.scope(update(outage.source.clone())).await;
        assert_eq!(outage.row().await, Ok(2), "{fault:?}");
        assert_eq!(outage.cache.scope(save(outage.source.clone())).await, Ok(3));
        outage.source.set_down(true);
        assert_eq!(outage.row().await, Err(Down));
        assert!(outage.cache.stats().store_errors > 0);
    }
}

#[tokio::test(start_paused = true)]
async fn one_failed_call_anywhere_leaves_no_old_value() {
    for (fault, write_is_a_put) in [Fault::Error, Fault::LostReply, Fault::Hang]
        .into_iter()
        .flat_map(|fault| [(fault, false), (fault, true)])
    {
        for healthy_calls in 0..8 {
            let outage = start(|builder| builder).await;
            outage.faulty.inject(Fault::Delay(Duration::from_millis(10)));
            assert_eq!(outage.row().await, Ok(1));
            let write = async {
                if write_is_a_put {
                    drop(save(outage.source.clone()).await)
                } else {
                    update(outage.source.clone()).await
                }
            };
            let strike = async {
                tokio::time::sleep(
                    Duration::from_millis(healthy_calls * 10)
                        .saturating_sub(Duration::from_millis(5)),
                )
                .await;
                outage.faulty.inject_next(1, fault);
            };
            tokio::join!(biased; strike, outage.cache.scope(write));
            assert_eq!(outage.row().await, Ok(2), "{fault:?} after {healthy_calls} calls");
            assert!(!outage.cache.shutdown().await.incomplete);
            assert_ne!(outage.other.get("row").await.unwrap(), Some(1));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_breaker_opens_within_three_seconds_and_then_calls_pay_no_timeout() {
    let (outage, logs, began) = (start(|builder| builder).await, Logs::capture(), Instant::now());
    outage.open_breaker(Fault::Hang).await;
    let opened = Instant::now();
    assert!(opened - began < secs(3));
    for _ in 0..50 {
        assert_eq!(outage.row().await, Ok(1));
    }
    assert_eq!(Instant::now(), opened);
    assert_eq!(logs.count(&["WARN", "template=\"row\""]), 1, "warnings are rate-limited");

    outage.faulty.heal();
    outage.breaker_becomes(BreakerState::Closed).await;
    assert!(opened.elapsed() <= secs(2));
    assert_eq!([outage.row().await, outage.row().await], [Ok(1), Ok(1)]);
    assert_eq!(outage.source.loads(), 51);
}

#[tokio::test(start_paused = true)]
async fn while_the_store_is_down_a_process_loads_each_key_once_at_a_time() {
    let outage = start(|builder| builder).await;
    outage.open_breaker(Fault::Error).await;
    outage.source.hold(1);
    let callers: JoinSet<_> =
        (0..20).map(|_| outage.cache.scope(row(outage.source.clone()))).collect();
    eventually("all have missed", async || outage.cache.stats().misses == 20).await;
    assert_eq!(outage.source.loads(), 1);
    outage.source.write();
    outage.source.release();

    // Those who came during the first load cannot know that it is current, and share the second.
    let mut answers: Vec<_> = callers.join_all().await.into_iter().flatten().collect();
    answers.sort_unstable();
    assert_eq!((answers, outage.source.loads()), ([vec![1], vec![2; 19]].concat(), 2));
}

#[tokio::test(start_paused = true)]
async fn a_failed_eviction_is_retried_and_its_entry_is_not_served_meanwhile() {
    let outage = start(|builder| builder).await;
    outage.cache.set_many([("a", 1), ("b:1", 1), ("kept", 1)], None).await.unwrap();
    outage.cache.set("c", 1, Options::new().tags(["tag"])).await.unwrap();
    outage.faulty.inject(Fault::Error);
    let failures = [
        outage.cache.delete("a").await,
        outage.cache.delete_prefix("b:").await,
        outage.cache.invalidate_tags(["tag"]).await,
    ];
    assert!(failures.iter().all(Result::is_err));
    outage.faulty.heal();
    assert_eq!(outage.cache.stats().pending_evictions, 3);
    assert_eq!(
        outage.cache.get_many::<u8>(["a", "b:1", "c", "kept"]).await.unwrap(),
        [None, None, None, Some(1)]
    );
    eventually("they land", async || outage.cache.stats().pending_evictions == 0).await;
    assert_eq!(outage.other.keys("*").await.unwrap(), ["kept"]);
}

#[tokio::test(start_paused = true)]
async fn too_many_failed_evictions_become_one_clear_and_shutdown_reports_it() {
    let outage = start(|builder| builder).await;
    outage.cache.set("key", 1, None).await.unwrap();
    outage.open_breaker(Fault::Error).await;
    outage.cache.delete("first").await.unwrap_err();
    assert_eq!(outage.cache.shutdown().await.pending_evictions, ["key \"first\""]);

    outage.cache.delete_many((0..10_000).map(|key| key.to_string())).await.unwrap_err();
    let (began, report) = (Instant::now(), outage.cache.shutdown().await);
    assert_eq!(
        (report.pending_evictions, report.incomplete, began.elapsed()),
        (vec!["all".to_owned()], true, secs(5))
    );

    outage.faulty.heal();
    assert_eq!(outage.cache.shutdown().await, cachekit::ShutdownReport::default());
    assert!(!outage.other.has("key").await.unwrap());
}

#[tokio::test(start_paused = true)]
async fn starting_without_the_store_is_an_opt_in() {
    let faulty = FaultyStore::new(MokaStore::new());
    faulty.inject(Fault::Error);
    let builder = CacheService::builder().store(faulty.clone()).local_tier(true);
    assert_eq!(builder.clone().build().await.unwrap_err().kind(), ErrorKind::Unavailable);
    let cache = builder.start_without_store(true).build().await.unwrap();
    assert_eq!(
        (cache.wrap_value("key", None, || async { 1 }).await, cache.stats().breaker),
        (1, BreakerState::Open)
    );
    faulty.heal();
    eventually("the store is used", async || cache.set("key", 2, None).await.is_ok()).await;
}

#[tokio::test(start_paused = true)]
async fn values_can_be_kept_in_process_for_a_stated_time_during_an_outage() {
    let clock = ManualClock::new();
    let outage = start(|builder| builder.outage_ttl(secs(5)).clock(clock.clone())).await;
    outage.open_breaker(Fault::Error).await;
    assert_eq!(outage.row().await, Ok(1));
    outage.source.write();
    assert_eq!(outage.row().await, Ok(1));
    clock.advance(secs(5));
    assert_eq!(outage.row().await, Ok(2));
    outage.cache.scope(update(outage.source.clone())).await;
    assert_eq!(outage.row().await, Ok(3), "its own evictions reach them");

    outage.source.write();
    outage.faulty.heal();
    assert!(!outage.cache.shutdown().await.incomplete);
    assert_eq!(outage.row().await, Ok(4), "they are not used once the store is back");
}

#[tokio::test(start_paused = true)]
async fn a_value_kept_in_one_outage_does_not_come_back_in_the_next() {
    let outage = start(|builder| builder.outage_ttl(secs(600))).await;
    for version in 1..=2 {
        outage.open_breaker(Fault::Error).await;
        assert_eq!(outage.row().await, Ok(version));
        outage.faulty.heal();
        outage.breaker_becomes(BreakerState::Closed).await;
        outage.source.write();
        assert!(outage.row().await.is_ok_and(|read| read > 1));
    }
}

#[tokio::test(start_paused = true)]
async fn healthy_reads_leave_no_marks_among_the_values_for_an_outage() {
    let outage = start(|builder| builder.outage_ttl(secs(60))).await;
    outage.source.hold(1);
    let slow = tokio::spawn(outage.cache.scope(row(outage.source.clone())));
    outage.source.loads_reach(1).await;
    // That is more marks than are kept, so the load would count as overtaken.
    outage.cache.get_many::<u8>((0..66_000).map(|id| id.to_string())).await.unwrap();
    outage.open_breaker(Fault::Error).await;
    outage.source.release();
    assert_eq!((slow.await.unwrap(), outage.row().await, outage.source.loads()), (Ok(1), Ok(1), 1));
}

#[tokio::test(start_paused = true)]
async fn only_what_failed_is_retried() {
    let outage = start(|builder| builder).await;
    let mut watch = cachekit::__private::operate::Watch::start(&outage.other).await.unwrap();
    outage.faulty.inject(Fault::Error);
    for key in ["inner", "first", "inner", "second"] {
        outage.cache.delete(key).await.unwrap_err();
    }
    outage.faulty.heal();
    outage.cache.delete("third").await.unwrap();
    assert!(!outage.cache.shutdown().await.incomplete);
    let heard = [watch.next().await.unwrap(), watch.next().await.unwrap()].concat();
    assert_eq!(
        Vec::from_iter(heard.iter().map(|(_, key)| key)),
        ["third", "first", "inner", "second"]
    );
}

#[cacheable("setting", request, cache = cache, skip(cache, row))]
async fn setting(cache: &CacheService, row: &AtomicU64) -> u64 {
    row.load(SeqCst)
}

#[cacheable("report", ttl = 60, cache = cache, skip(cache, row))]
async fn report(cache: &CacheService, row: &AtomicU64) -> u64 {
    let value = setting(cache, row).await;
    tokio::time::sleep(ms(50)).await;
    value
}

#[tokio::test(start_paused = true)]
async fn in_an_outage_one_requests_old_entry_is_not_handed_to_another_caller() {
    let _simulation = cachekit::__private::Simulation::begin(1);
    let records = MokaStore::new();
    let link = FaultyStore::new(records.clone());
    let reader = CacheService::builder().store(link.clone()).build().await.unwrap();
    let writer = CacheService::builder().store(records).build().await.unwrap();
    let row = AtomicU64::new(1);

    let request = request_scope(async {
        setting(&reader, &row).await;
        row.store(2, SeqCst);
        writer.delete("setting").await.unwrap();
        link.inject(Fault::Error);
        tokio::time::sleep(ms(20)).await;
        report(&reader, &row).await
    });
    let outside = async |delay| {
        tokio::time::sleep(ms(delay)).await;
        report(&reader, &row).await
    };
    // The request queues behind the first caller's load, and the last caller shares the request's.
    let (_, first, last) = tokio::join!(request, outside(10), outside(30));
    assert_eq!((first, last), (2, 2));
}

#[tokio::test(start_paused = true)]
async fn requests_share_no_entry_in_an_outage() {
    let (outage, row) = (start(|builder| builder.outage_ttl(secs(60))).await, AtomicU64::new(0));
    outage.open_breaker(Fault::Error).await;
    for version in 1..=2 {
        row.store(version, SeqCst);
        assert_eq!(request_scope(setting(&outage.cache, &row)).await, version);
    }
}

#[tokio::test(start_paused = true)]
async fn a_load_that_has_the_store_uses_no_local_value_that_was_kept_for_a_lost_backplane() {
    #[cacheable("row", local)]
    async fn row(source: &Source) -> u64 {
        source.load().await.unwrap()
    }
    let (store, messages) = (MokaStore::new(), FaultyStore::new(MokaStore::new()));
    let backplane = cachekit::Store::backplane(&messages).unwrap();
    let deaf = node(store.clone()).backplane(backplane).outage_ttl(secs(60)).build().await.unwrap();
    let (other, source) = (node(store).build().await.unwrap(), Source::default());
    messages.inject(Fault::Error);
    deaf.scope(row(&source)).await;
    source.write();
    other.delete("row").await.unwrap();
    assert_eq!(deaf.scope(row(&source)).await, 1);
    assert_eq!(deaf.scope(deaf.wrap_value("page", None, || row(&source))).await, 2);
}
