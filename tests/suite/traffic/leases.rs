//! A load that ends badly leaves no lease for the next caller to wait out.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use cachekit::store::{MokaStore, Store, StoreFuture, Write};
use cachekit::testing::{Fault, FaultyStore};
use cachekit::{BreakerState, CacheService, Error, ErrorKind, cacheable, refresh};
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use tokio::time::{Instant, sleep, timeout};

use crate::support::{SlowStore, Source, ms, secs, timed};

#[derive(Clone, Default)]
struct Awkward {
    records: MokaStore,
    /// The next write of the entry takes this long, and is applied even if its caller has gone.
    delay: Arc<std::sync::Mutex<Option<Duration>>>,
    /// It refuses all but deletes.
    is_full: Arc<AtomicBool>,
}

impl Store for Awkward {
    fn read<'a>(&'a self, keys: &'a [String]) -> StoreFuture<'a, Vec<Option<Vec<u8>>>> {
        self.records.read(keys)
    }

    fn write<'a>(&'a self, writes: &'a [Write]) -> StoreFuture<'a, Vec<bool>> {
        if self.is_full.load(SeqCst) && writes.iter().any(|write| write.record().is_some()) {
            return Box::pin(async { Err(Error::new(ErrorKind::Store, "it is full")) });
        }
        let is_entry = writes.iter().any(|write| write.key() == "cachekit:key");
        let Some(delay) = self.delay.lock().unwrap().take_if(|_| is_entry) else {
            return self.records.write(writes);
        };
        let (records, writes) = (self.records.clone(), writes.to_vec());
        let late = tokio::spawn(async move {
            sleep(delay).await;
            records.write(&writes).await
        });
        Box::pin(async { late.await.unwrap() })
    }
}

async fn node(store: &Awkward) -> CacheService {
    CacheService::builder().store(store.clone()).build().await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_lease_that_arrives_after_its_release_is_released_again() {
    for (delay, longest_wait) in [(ms(5), ms(50)), (ms(60), ms(100)), (ms(400), ms(400))] {
        let store = Awkward::default();
        let (cancelled, next) = (node(&store).await, node(&store).await);
        *store.delay.lock().unwrap() = Some(delay);
        timeout(ms(1), cancelled.wrap_value("key", None, || async { 1 })).await.unwrap_err();

        sleep(delay).await;
        let (value, took) = timed(next.wrap_value("key", None, || async { 2 })).await;
        assert!(value == 2 && took < longest_wait, "{took:?} after a delay of {delay:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_store_that_fills_up_during_a_load_keeps_nobody_waiting() {
    for first in [Ok(1), Err("the body failed")] {
        let store = Awkward::default();
        let cache = node(&store).await;
        let fill_up = || async {
            store.is_full.store(true, SeqCst);
            first
        };
        assert_eq!(cache.wrap("key", None, fill_up).await, first);

        let (value, took) = timed(cache.wrap_value("key", None, || async { 2 })).await;
        assert!(value == 2 && took < ms(50), "{took:?}");
    }
}

#[cacheable("price", ttl = "500ms", stale_if_error = "1s", cache = cache, skip(cache, outcome))]
async fn price(cache: &CacheService, outcome: Result<u64, ()>) -> Result<u64, ()> {
    sleep(ms(20)).await;
    outcome
}

#[tokio::test(start_paused = true)]
async fn a_refresh_that_is_overtaken_by_a_fill_and_then_fails_leaves_no_lease() {
    let _simulation = cachekit::__private::Simulation::begin(1);
    for delay in 0..60 {
        let store = FaultyStore::new(MokaStore::new());
        let builder = CacheService::builder().store(store.clone());
        let (a, b) = (builder.clone().build().await.unwrap(), builder.build().await.unwrap());
        store.inject(Fault::Delay(ms(2)));
        price(&a, Ok(1)).await.unwrap();

        let failing = async {
            sleep(ms(delay)).await;
            refresh(price(&b, Err(()))).await
        };
        let _ = tokio::join!(refresh(price(&a, Ok(2))), failing);

        sleep(ms(600)).await;
        let began = Instant::now();
        price(&a, Ok(3)).await.unwrap();
        let took = began.elapsed();
        assert!(took < ms(100), "{took:?}, with the second refresh {delay} ms after the first");
    }
}

#[tokio::test(start_paused = true)]
async fn a_lease_that_is_given_back_at_once_does_not_cost_the_load_around_its_follower() {
    let _simulation = cachekit::__private::Simulation::begin(1);
    let store = Awkward::default();
    let (quitter, leader, late) = (node(&store).await, node(&store).await, node(&store).await);
    let outer = async |cache: &CacheService, after, name: &str| {
        sleep(after).await;
        let body = || async {
            cache.wrap_value("inner", None, || sleep(ms(100))).await;
            name.to_owned()
        };
        cache.wrap_value("outer", None, body).await
    };

    let (_, first, second) = tokio::join!(
        timeout(ms(5), quitter.wrap_value("inner", None, std::future::pending::<()>)),
        outer(&leader, ms(1), "leader"),
        outer(&late, ms(50), "late"),
    );
    assert_eq!([first, second], ["leader", "leader"]);
}

#[tokio::test(start_paused = true)]
async fn only_one_such_lease_goes_uncounted() {
    let _simulation = cachekit::__private::Simulation::begin(1);
    let store = Awkward::default();
    let (hurried, patient) = (node(&store).await, node(&store).await);
    let keep_giving_up = async |after| {
        sleep(after).await;
        loop {
            let load = hurried.wrap_value("key", None, std::future::pending::<()>);
            timeout(ms(3), load).await.unwrap_err();
        }
    };
    let wait = async {
        sleep(ms(2)).await;
        timed(patient.wrap_value("key", None, || async {})).await.1
    };
    let took = tokio::select! {
        biased;
        _ = async { tokio::join!(keep_giving_up(ms(0)), keep_giving_up(ms(1))) } => unreachable!(),
        took = wait => took,
    };
    assert!((ms(2)..=ms(12)).contains(&took), "{took:?}");
}

#[tokio::test(start_paused = true)]
async fn a_link_that_is_cut_during_a_load_leaves_no_lease_to_wait_for() {
    for (seed, fault) in (0..6).zip([Fault::Error, Fault::Hang].into_iter().cycle()) {
        let _simulation = cachekit::__private::Simulation::begin(seed);
        let (records, loads) = (MokaStore::new(), Source::default());
        let link = FaultyStore::new(records.clone());
        let cut = CacheService::builder().store(link.clone()).build().await.unwrap();
        let other = CacheService::builder().store(records).build().await.unwrap();
        for (key, asker, longest_wait) in [("own", &cut, ms(10)), ("other's", &other, secs(2))] {
            let body = async || {
                link.inject(fault);
                loads.load().await.unwrap()
            };
            let heal = async {
                sleep(ms(200)).await;
                link.heal();
            };
            tokio::join!(cut.wrap_value(key, None, body), heal);
            eventually_on_the_clock(|| cut.stats().breaker == BreakerState::Closed).await;
            let (value, took) = timed(asker.wrap_value(key, None, async || 0)).await;
            assert!(value == 0 && took < longest_wait, "{took:?} for its {key} lease, seed {seed}");
        }
    }
}

async fn eventually_on_the_clock(holds: impl Fn() -> bool) {
    let wait = async {
        while !holds() {
            sleep(ms(1)).await;
        }
    };
    timeout(secs(5), wait).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn two_nodes_that_wait_for_each_other_go_on_within_seconds() {
    async fn call(cache: &CacheService, keys: &[&str]) -> usize {
        let [key, inner @ ..] = keys else { return 0 };
        let body = async || {
            sleep(ms(50)).await;
            Box::pin(call(cache, inner)).await + 1
        };
        cache.wrap_value(key, None, body).await
    }
    for seed in 0..4 {
        let _simulation = cachekit::__private::Simulation::begin(seed);
        let store = SlowStore::new();
        let (one, two) = (store.node().await, store.node().await);
        let direct = async { tokio::join!(call(&one, &["a", "b"]), call(&two, &["b", "a"])) };
        let took = timed(direct).await.1;
        assert!(took < secs(3), "{took:?}");

        // Each waits for a load of its own node, which waits for the other.
        let paths =
            [(&one, ["c", "d"]), (&one, ["d", "e"]), (&two, ["e", "f"]), (&two, ["f", "c"])];
        let took = timed(join_all(paths.iter().map(|(node, keys)| call(node, keys)))).await.1;
        assert!(took < secs(5), "{took:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_load_inside_another_still_runs_once_over_two_nodes() {
    let _simulation = cachekit::__private::Simulation::begin(1);
    let (store, source) = (SlowStore::new(), Source::default());
    let (one, two) = (store.node().await, store.node().await);
    let slow = async || {
        sleep(secs(10)).await;
        source.load().await.unwrap()
    };
    let outer = async || {
        sleep(ms(100)).await;
        two.wrap_value("outer", None, || two.wrap_value("inner", None, slow)).await
    };
    tokio::join!(one.wrap_value("inner", None, slow), join_all([outer(), outer(), outer()]));
    assert_eq!(source.loads(), 1);
    assert!(one.has("outer").await.unwrap());
}

#[tokio::test(start_paused = true)]
async fn another_node_does_not_wait_for_a_leader_that_nobody_polls() {
    for seed in 0..4 {
        let _simulation = cachekit::__private::Simulation::begin(seed);
        let store = SlowStore::new();
        let (one, two) = (store.node().await, store.node().await);
        let item = |id: u64| one.wrap_value(id.to_string(), None, move || sleep(ms(100 * id)));
        let mut items = stream::iter([1, 2]).map(item).buffered(2);
        items.next().await;
        let took = timed(two.wrap_value("2", None, async || {})).await.1;
        assert!(took < ms(1_300), "{took:?}");
    }
}
