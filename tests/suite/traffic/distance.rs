//! A store that is far away, or uneven, but has room for every call.

use std::collections::HashMap;
use std::time::Duration;

use cachekit::__private::Simulation;
use cachekit::{CacheService, cacheable_many};
use cachekit_tests::{Proxy, server};
use fastrand::Rng;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::overload::{filled, read};
use crate::support::{SlowStore, arrivals, ms, secs, timed};

/// How many of the reads miss, and how many of the evictions fail, or else take longer than `longest`.
async fn losses(
    cache: &CacheService,
    [reads, evictions]: [u32; 2],
    length: Duration,
    longest: Duration,
) -> [usize; 2] {
    let evict = |id| {
        let cache = cache.clone();
        async move { cache.delete(format!("other:{id}")).await.is_ok() }
    };
    let (reads, evictions) = tokio::join!(
        arrivals(reads, length, |id| read(cache, id)),
        arrivals(evictions, length, evict)
    );
    let is_lost = |&&(is_ok, took): &&(bool, Duration)| !is_ok || took > longest;
    [reads, evictions].map(|calls| calls.iter().filter(is_lost).count())
}

#[tokio::test(start_paused = true)]
async fn a_store_that_moves_further_away_loses_no_hit_and_no_eviction() {
    for (rate, round_trip) in [(5_000, 80), (1_000, 130), (2_000, 250), (5_001, 300)] {
        let store = SlowStore::new();
        let cache = filled(&store).await;
        store.set_round_trip(ms(5));
        let move_away = async {
            sleep(secs(1)).await;
            store.set_round_trip(ms(round_trip));
        };
        // At the last rate, evictions need more places than there are, and queue.
        let losses = losses(&cache, [rate, rate], secs(4), secs(10));
        let (losses, ()) = tokio::join!(losses, move_away);
        assert_eq!(losses, [0, 0], "{round_trip} ms");
    }
}

#[tokio::test(start_paused = true)]
async fn uneven_answers_lose_nothing() {
    for (seed, times) in (0..).zip([5..300, 40..200, 40..450, 40..450, 40..450]) {
        let (store, mut random) = (SlowStore::new(), Rng::with_seed(seed));
        let cache = filled(&store).await;
        store.draw_round_trips(move || ms(random.u64(times.clone())));
        assert_eq!(losses(&cache, [3_000, 100], secs(2), secs(2)).await, [0, 0], "seed {seed}");
    }
}

#[tokio::test(start_paused = true)]
async fn every_hit_is_back_within_five_seconds_of_a_slow_spell() {
    for (seed, spell) in (0..).zip([400, 700, 2_000]) {
        let _simulation = Simulation::begin(seed);
        let store = SlowStore::new();
        let cache = filled(&store).await;
        let be_usual = || {
            let mut random = Rng::with_seed(seed);
            store.draw_round_trips(move || {
                ms(if random.u8(..50) == 0 { 2 } else { random.u64(110..160) })
            });
        };
        be_usual();
        assert_eq!(losses(&cache, [1_000, 100], secs(2), secs(2)).await, [0, 0]);
        store.set_round_trip(ms(spell));
        let recover = async {
            sleep(secs(3)).await;
            be_usual();
        };
        tokio::join!(arrivals(1_000, secs(8), |id| read(&cache, id)), recover);
        assert_eq!(
            losses(&cache, [1_000, 100], secs(2), secs(2)).await,
            [0, 0],
            "after {spell} ms"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_first_burst_is_served_in_full() {
    for round_trip in [30, 120, 200] {
        let store = SlowStore::new();
        let cache = filled(&store).await;
        store.set_round_trip(ms(round_trip));
        let reads: JoinSet<_> = (0..10_000).map(|id| read(&cache, id)).collect();
        assert!(!reads.join_all().await.contains(&false));
        let deletes = (0..10_000).map(|id| cache.delete(id.to_string()));
        futures_util::future::try_join_all(deletes).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_few_slow_answers_do_not_cost_a_later_burst() {
    let (store, mut random) = (SlowStore::new(), Rng::with_seed(1));
    let cache = filled(&store).await;
    store.draw_round_trips(move || ms(if random.u8(..50) == 0 { 200 } else { random.u64(45..65) }));
    arrivals(500, secs(3), |id| read(&cache, id)).await;
    let reads: JoinSet<_> = (0..10_000).map(|id| read(&cache, id)).collect();
    assert!(!reads.join_all().await.contains(&false));
}

#[cacheable_many("double:{ids}", ttl = 600)]
async fn doubles(ids: &[u32]) -> HashMap<u32, u32> {
    ids.iter().map(|&id| (id, 2 * id)).collect()
}

#[tokio::test(start_paused = true)]
async fn a_cold_batch_of_ten_thousand_takes_three_round_trips() {
    let store = SlowStore::new();
    let (cache, ids) = (store.node().await, Vec::from_iter(0..10_000));
    store.set_round_trip(ms(80));
    let (_, took) = timed(cache.scope(doubles(&ids))).await;
    assert_eq!((took, cache.stats().refused_fills), (3 * ms(80), 0));
    cache.scope(doubles(&ids)).await;
    assert_eq!(cache.stats().hits, 10_000);
}

#[tokio::test(start_paused = true)]
async fn two_nodes_share_a_large_cold_batch_that_both_want() {
    for seed in 0..3 {
        let _simulation = Simulation::begin(seed);
        let (store, mut random) = (SlowStore::new(), Rng::with_seed(seed));
        let (nodes, ids) = ([store.node().await, store.node().await], Vec::from_iter(0..1_000));
        store.draw_round_trips(move || ms(random.u64(70..90)));
        let both = futures_util::future::join_all(nodes.iter().map(|it| it.scope(doubles(&ids))));
        let (_, took) = timed(both).await;
        assert_eq!(nodes[0].keys("double:*").await.unwrap().len(), 1_000);
        assert!(took < 20 * ms(80), "{took:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_store_that_takes_the_parts_of_a_batch_in_turn_has_time_for_them_all() {
    let store = SlowStore::with_connections(1).stating_no_limit();
    let cache = store.node().await;
    store.set_round_trip(ms(300));
    cache.set_many((0..2_000).map(|id| (id.to_string(), id)), None).await.unwrap();
    assert_eq!((cache.keys("*").await.unwrap().len(), cache.stats().store_errors), (2_000, 0));
}

server_tests! {
    async fn a_large_set_takes_a_few_round_trips_on_redis() {
        let server = server::redis();
        let proxy = Proxy::to(server.port);
        let cache = crate::support::service_on(&format!("redis://127.0.0.1:{}", proxy.port)).await;
        cache.set("first", 1, None).await.unwrap();
        proxy.hold_replies();
        let before = proxy.round_trips();
        cache.set_many((0..5_000).map(|id| (id.to_string(), true)), None).await.unwrap();
        assert!(proxy.round_trips() - before < 10, "of 40 parts");
    }

    async fn a_server_that_moves_further_away_loses_no_hit_on_redis() {
        let server = server::redis();
        let proxy = Proxy::to(server.port);
        let cache = crate::support::service_on(&format!("redis://127.0.0.1:{}", proxy.port)).await;
        cache.set_many((0..2_000).map(|id| (id.to_string(), true)), None).await.unwrap();
        for round_trip in [100, 300] {
            proxy.delay_replies(ms(round_trip));
            let reads = arrivals(1_000, secs(1), |id| read(&cache, id)).await;
            assert!(reads.iter().all(|&(is_hit, _)| is_hit), "at {round_trip} ms");
        }
    }

    async fn a_first_burst_is_served_in_full_on_redis() {
        let server = server::redis();
        let proxy = Proxy::to(server.port);
        let cache = crate::support::service_on(&server.url).await;
        cache.set_many((0..10_000).map(|id| (id.to_string(), true)), None).await.unwrap();
        let cache = CacheService::connect(format!("redis://127.0.0.1:{}", proxy.port)).await.unwrap();
        proxy.delay_replies(ms(30));
        let reads: JoinSet<_> = (0..10_000).map(|id| read(&cache, id)).collect();
        assert_eq!(reads.join_all().await.iter().filter(|&&is_hit| !is_hit).count(), 0);
    }
}
