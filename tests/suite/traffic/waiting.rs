//! How long callers wait for each other's loads, and how many loads they cause.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use cachekit::store::Store;
use cachekit::{CacheService, Options, cacheable};
use futures_util::{StreamExt, stream};
use tokio::time::{sleep, timeout};

use super::{default_deployments, deployments};
use crate::support::{SlowStore, Source, arrivals, ms, secs, timed};

const HANGS: Duration = secs(86_400);

/// What a call's store calls and polls may add to its time.
const STORE_CALLS: Duration = ms(150);

/// Gives the number of its load, from 1.
#[cacheable("row:{id}", skip(loads, takes))]
async fn row(id: u64, loads: Arc<AtomicU64>, takes: Duration) -> u64 {
    let number = loads.fetch_add(1, SeqCst) + 1;
    sleep(takes).await;
    number
}

/// Reads of a 100 ms body on one node, each checked against the evictions that had returned.
async fn read_hot_key(
    node: &CacheService,
    rate: u32,
    source: &Source,
    floor: &Arc<AtomicU64>,
) -> Duration {
    let reads = arrivals(rate, secs(10), |_| {
        let (node, source, floor) = (node.clone(), source.clone(), floor.load(SeqCst));
        async move {
            let load = || async {
                let version = source.load().await.unwrap();
                sleep(ms(100)).await;
                version
            };
            assert!(node.wrap_value("hot", None, load).await >= floor);
        }
    });
    reads.await.into_iter().map(|(_, took)| took).max().unwrap()
}

async fn evict_hot_key(node: &CacheService, source: &Source, floor: &Arc<AtomicU64>) -> u64 {
    let evictions = arrivals(50, secs(10), |number| {
        let (node, floor) = (node.clone(), floor.clone());
        source.write();
        async move {
            node.delete("hot").await.unwrap();
            floor.fetch_max(number + 2, SeqCst);
        }
    });
    evictions.await.len() as u64
}

#[tokio::test(start_paused = true)]
async fn a_hot_key_costs_at_most_one_load_for_each_eviction() {
    for [node, _] in default_deployments().await {
        let (source, floor) = (Source::default(), Arc::default());
        let (slowest, evictions) = tokio::join!(
            read_hot_key(&node, 200, &source, &floor),
            evict_hot_key(&node, &source, &floor)
        );
        assert!(source.loads() <= evictions + 1, "{} loads, {evictions} evictions", source.loads());
        assert!(slowest < ms(130), "{slowest:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_quiet_node_is_not_starved_by_a_busy_one() {
    let store = SlowStore::new();
    let (busy, quiet) = (store.node().await, store.node().await);
    let (source, floor) = (Source::default(), Arc::default());
    let (on_busy, on_quiet, evictions) = tokio::join!(
        read_hot_key(&busy, 200, &source, &floor),
        read_hot_key(&quiet, 5, &source, &floor),
        evict_hot_key(&busy, &source, &floor)
    );
    assert!(on_busy.max(on_quiet) <= ms(300), "{on_busy:?} and {on_quiet:?}");
    assert!(busy.stats().loads.max(quiet.stats().loads) <= evictions + 1);
}

#[tokio::test(start_paused = true)]
async fn an_eviction_during_a_load_leaves_its_waiters_the_value_and_later_callers_another() {
    for [node, _] in default_deployments().await {
        let loads = Arc::default();
        let call = || tokio::spawn(node.scope(row(1, Arc::clone(&loads), ms(100))));
        let before = [call(), call()];
        sleep(ms(50)).await;
        node.delete("row:1").await.unwrap();
        let after = [call(), call()];
        let answers = futures_util::future::try_join_all(before.into_iter().chain(after)).await;
        assert_eq!(answers.unwrap(), [1, 1, 2, 2]);
        assert_eq!((node.get("row:1").await.unwrap(), node.stats().refused_fills), (Some(2), 1));
    }
}

#[tokio::test(start_paused = true)]
async fn one_slow_load_does_not_make_every_later_call_miss_its_deadline() {
    for [node, _] in default_deployments().await {
        let (loads, mut calls) = (Arc::<AtomicU64>::default(), Vec::new());
        for number in 0..200 {
            let takes = if number == 0 { secs(5) } else { ms(500) };
            calls.push(tokio::spawn(timeout(secs(1), node.scope(row(1, loads.clone(), takes)))));
            sleep(ms(140)).await;
        }
        let answers = futures_util::future::try_join_all(calls).await.unwrap();
        assert_eq!(
            (answers.iter().filter(|answer| answer.is_err()).count(), loads.load(SeqCst)),
            (4, 2)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_patient_caller_is_not_starved_by_leaders_that_keep_giving_up() {
    for [node, _] in default_deployments().await {
        let loads = Arc::<AtomicU64>::default();
        let call = || node.scope(row(1, loads.clone(), ms(100)));
        let hurried = arrivals(100, secs(2), |_| timeout(ms(80), call()));
        let patient = async {
            sleep(ms(20)).await;
            timed(call()).await.1
        };
        let (_, took) = tokio::join!(hurried, patient);
        assert!(took <= ms(300), "{took:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn two_cancelled_leaders_do_not_set_a_crowd_loading() {
    // Seeded: polls are jittered, and in some schedules the second caller to be cancelled never leads.
    let _simulation = cachekit::__private::Simulation::begin(1);
    for nodes in default_deployments().await {
        let loads = Arc::<AtomicU64>::default();
        let call = |node: &CacheService| node.scope(row(1, loads.clone(), secs(1)));
        tokio::spawn(timeout(ms(300), call(&nodes[0])));
        sleep(ms(20)).await;
        let crowd: tokio::task::JoinSet<_> = nodes.iter().cycle().take(500).map(call).collect();
        sleep(ms(200)).await;
        tokio::spawn(timeout(ms(300), call(&nodes[0])));
        crowd.join_all().await;
        // The two that were cancelled, and one more on each node.
        assert!((3..=4).contains(&loads.load(SeqCst)), "{loads:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_long_load_is_stored_although_the_one_that_took_it_over_is_cancelled() {
    // Only in a simulation does a store's time follow the paused clock.
    let _simulation = cachekit::__private::Simulation::begin(1);
    let store = cachekit_tests::simulation::healthy_store();
    let builder = CacheService::builder().store(store).max_wait(secs(1));
    let (first, second) = (builder.clone().build().await.unwrap(), builder.build().await.unwrap());
    let loads = Arc::<AtomicU64>::default();
    let slow = tokio::spawn(first.scope(row(1, loads.clone(), secs(20))));
    sleep(secs(2)).await;
    timeout(secs(1), second.scope(row(1, loads.clone(), HANGS))).await.unwrap_err();
    assert_eq!(
        (slow.await.unwrap(), loads.load(SeqCst), second.get("row:1").await.unwrap()),
        (1, 2, Some(1))
    );
}

#[tokio::test(start_paused = true)]
async fn a_leader_that_nobody_polls_is_not_waited_for() {
    for [node, _] in default_deployments().await {
        let loads = Arc::<AtomicU64>::default();
        let item = |id| row(id, loads.clone(), ms(10 * id));
        let work = async {
            let mut items = stream::iter([1, 2]).map(item).buffered(2);
            items.next().await;
            timed(item(2)).await.1
        };
        let took = node.scope(work).await;
        assert!(took < secs(1), "{took:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_hung_load_is_taken_over_after_max_wait_on_any_node() {
    for [first, second] in deployments(|builder| builder.max_wait(ms(2_500))).await {
        let loads = Arc::<AtomicU64>::default();
        let call =
            |node: &CacheService, id, takes| timed(node.scope(row(id, loads.clone(), takes)));
        for (id, taker) in [(1, &first), (2, &second)] {
            let hung = tokio::spawn(call(&first, id, secs(60)));
            sleep(secs(1)).await;
            let (answer, took) = call(taker, id, ms(10)).await;
            assert!((ms(1_500)..ms(1_500) + STORE_CALLS).contains(&took), "{took:?}");

            // Every node hits from then on, also once the older load has ended.
            hung.await.unwrap();
            assert_eq!(
                [call(&first, id, HANGS).await.0, call(&second, id, HANGS).await.0],
                [answer; 2]
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_body_slower_than_max_wait_is_still_stored() {
    for [first, second] in deployments(|builder| builder.max_wait(secs(2))).await {
        let loads = Arc::<AtomicU64>::default();
        let slow = tokio::spawn(first.scope(row(1, loads.clone(), secs(3))));
        sleep(ms(2_500)).await;
        let later = tokio::spawn(second.scope(row(1, loads.clone(), secs(3))));
        assert_eq!((slow.await.unwrap(), second.get("row:1").await.unwrap()), (1, Some(1)));
        assert_eq!((later.await.unwrap(), second.get("row:1").await.unwrap()), (2, Some(2)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_caller_waits_max_wait_in_all_and_not_for_each_leader() {
    for [first, second] in deployments(|builder| builder.max_wait(secs(10))).await {
        let loads = Arc::<AtomicU64>::default();
        let call = |node: &CacheService, takes| {
            tokio::spawn(timed(node.scope(row(1, loads.clone(), takes))))
        };
        let leader = call(&first, HANGS);
        sleep(ms(10)).await;
        let waiters = [call(&first, ms(1)), call(&second, ms(1))];
        sleep(secs(9)).await;
        let _successor = call(&first, HANGS);
        sleep(ms(900)).await;
        leader.abort();
        for waiter in waiters {
            let (_, took) = waiter.await.unwrap();
            assert!(took < secs(10) + STORE_CALLS, "{took:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn max_wait_can_be_set_for_one_function_or_call() {
    #[cacheable("row:1", max_wait = "200ms")]
    async fn hasty() -> u64 {
        0
    }
    #[cachekit::cacheable_many("row:{ids}", max_wait = ms(200))]
    async fn hasty_batch(ids: &[u64]) -> std::collections::HashMap<u64, u64> {
        ids.iter().map(|&id| (id, 0)).collect()
    }
    for [first, second] in default_deployments().await {
        for id in 1..=3 {
            tokio::spawn(first.scope(row(id, Arc::default(), HANGS)));
            sleep(ms(10)).await;
            let call = async {
                match id {
                    1 => hasty().await,
                    2 => hasty_batch(&[2]).await[&2],
                    _ => {
                        second
                            .wrap_value("row:3", Options::new().max_wait(ms(200)), || async { 0 })
                            .await
                    }
                }
            };
            let (answer, took) = timed(second.scope(call)).await;
            assert!(answer == 0 && (ms(180)..ms(220)).contains(&took), "{took:?}");
        }
    }
}

#[test]
fn waiting_in_process_needs_no_timers_of_a_runtime() {
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    runtime.block_on(async {
        let (cache, options) = (CacheService::default(), Options::new().max_wait(ms(10)));
        let hung = cache.wrap_value("key", None, std::future::pending::<u8>);
        tokio::select! {
            biased;
            _ = hung => unreachable!(),
            answer = cache.wrap_value("key", options, || async { 1u8 }) => assert_eq!(answer, 1),
        }
    });
}

#[test]
fn background_loads_in_process_need_no_timers_of_a_runtime() {
    let refreshed = Options::new().ttl(secs(60)).refresh_after(secs(5)).background();
    let hurried = Options::new().ttl(secs(8)).soft_timeout(std::time::Duration::from_millis(1));
    for options in [refreshed, hurried] {
        tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
            let clock = cachekit::testing::ManualClock::new();
            let cache = CacheService::builder().clock(clock.clone()).build().await.unwrap();
            cache.wrap_value("key", options.clone(), || async { 1 }).await;
            clock.advance(secs(10));

            let (answer, answered) = tokio::sync::oneshot::channel::<u8>();
            assert_eq!(cache.wrap_owned("key", options, || answered).await, Ok(1));
            tokio::task::yield_now().await;
            answer.send(2).unwrap();
            while cache.get::<u8>("key").await.unwrap() != Some(2) {
                tokio::task::yield_now().await;
            }
        });
    }
}

#[tokio::test(start_paused = true)]
async fn a_caller_whom_an_eviction_has_cost_one_load_waits_for_no_other_node() {
    let _simulation = cachekit::__private::Simulation::begin(1);
    let store = SlowStore::new();
    let quick = CacheService::builder().store(store.records.clone()).build().await.unwrap();
    let own = store.node().await;
    let page = async |cache: &CacheService, after, takes| {
        sleep(ms(after)).await;
        let body = async || {
            sleep(ms(takes)).await;
            cachekit::depends_on(["row"]);
        };
        timed(cache.wrap_value("page", None, body)).await.1
    };
    let keep_evicting = async {
        for _ in 0..30 {
            sleep(ms(50)).await;
            quick.delete("row").await.unwrap();
        }
    };
    // It takes the lease as soon as that is free.
    let rival = async {
        sleep(ms(100)).await;
        while store.records.read(&["cachekit:page".to_owned()]).await.unwrap() != [None] {
            sleep(ms(1)).await;
        }
        page(&quick, 0, 400).await
    };
    let (_, took, ..) = tokio::join!(page(&own, 0, 400), page(&own, 10, 400), rival, keep_evicting);
    assert!(took < ms(900), "{took:?}");
}

#[tokio::test(start_paused = true)]
async fn callers_whose_tag_a_value_lacks_still_share_the_next_load() {
    let _simulation = cachekit::__private::Simulation::begin(1);
    let (store, loads) = (SlowStore::new(), AtomicU64::new(0));
    let body = async || {
        loads.fetch_add(1, SeqCst);
        sleep(ms(100)).await;
    };
    let on_a_node = async |_| {
        let cache = store.node().await;
        let tagged = async {
            sleep(ms(10)).await;
            cache.wrap_value("key", Options::new().tags(["tag"]), body).await
        };
        tokio::join!(cache.wrap_value("key", None, body), tagged)
    };
    futures_util::future::join_all((0..10).map(on_a_node)).await;
    assert_eq!(loads.load(SeqCst), 2);
}
