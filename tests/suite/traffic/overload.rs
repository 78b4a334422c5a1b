//! Busy is not down.

use std::time::Duration;

use cachekit::{BreakerState, CacheService, cache_evict};
use cachekit_tests::server::{self, redis_cli};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::support::{SlowStore, arrivals, ms, secs, timed};

pub(super) async fn filled(store: &SlowStore) -> CacheService {
    let cache = store.node().await;
    cache.set_many((0..10_000).map(|id| (id.to_string(), true)), None).await.unwrap();
    cache.set("evicted", true, None).await.unwrap();
    cache
}

/// Whether it was a hit.
pub(super) fn read(cache: &CacheService, id: u64) -> impl Future<Output = bool> + use<> {
    let cache = cache.clone();
    async move { cache.wrap_value((id % 10_000).to_string(), None, || async { false }).await }
}

#[tokio::test(start_paused = true)]
async fn an_eviction_gets_ahead_of_ten_thousand_reads() {
    assert_an_eviction_gets_ahead(SlowStore::with_connections(16), ms(50)).await;
    // Each of its calls then waits in the pool, behind as many reads as the default lets through.
    assert_an_eviction_gets_ahead(SlowStore::with_connections(16).stating_no_limit(), secs(2))
        .await;
}

async fn assert_an_eviction_gets_ahead(store: SlowStore, within: Duration) {
    let cache = filled(&store).await;
    let reads: JoinSet<_> = (0..10_000).map(|id| read(&cache, id)).collect();
    sleep(ms(1)).await;
    let (evicted, took) = timed(cache.delete("evicted")).await;
    assert!(evicted.is_ok() && took < within, "{took:?}");

    let hits = reads.join_all().await.into_iter().filter(|&is_hit| is_hit).count();
    sleep(secs(2)).await;
    assert!(hits > 4_000, "{hits} hits");
    assert_eq!((cache.stats().breaker, store.connects()), (BreakerState::Closed, 1));
    assert!(read(&cache, 1).await && !cache.has("evicted").await.unwrap());
}

#[tokio::test(start_paused = true)]
async fn under_lasting_overload_the_excess_is_turned_away_promptly() {
    // Two connections answer a thousand calls a second, which is 80%.
    let store = SlowStore::with_connections(2);
    let cache = filled(&store).await;
    let reads = arrivals(1_250, secs(20), |id| read(&cache, id)).await;

    let settled = &reads[reads.len() / 2..];
    let hits = settled.iter().filter(|&&(is_hit, _)| is_hit).count();
    let slowest = settled.iter().map(|&(_, took)| took).max().unwrap();
    assert!(
        hits * 100 / settled.len() >= 78 && slowest < ms(200),
        "{hits} of {}; {slowest:?}",
        settled.len()
    );
    assert_eq!((cache.stats().breaker, store.connects()), (BreakerState::Closed, 1));
}

#[tokio::test(start_paused = true)]
async fn a_small_pool_goes_on_answering_when_its_queue_outlasts_the_deadline() {
    for (rate, round_trip) in [(270, 20), (1_000, 50)] {
        let store = SlowStore::with_connections(4);
        let cache = filled(&store).await;
        store.set_round_trip(ms(round_trip));
        let reads = arrivals(rate, secs(10), |id| read(&cache, id)).await;

        let hits = reads.iter().filter(|&&(is_hit, _)| is_hit).count() as u64;
        let capacity = 4 * 10_000 / round_trip;
        assert!(hits * 10 >= capacity * 8, "{hits} of {capacity} at {rate} a second");
    }
}

#[tokio::test(start_paused = true)]
async fn a_lasting_queue_is_not_taken_for_the_usual_time() {
    // In 30 seconds, the first pool can answer 1,500 calls and the second 2,000.
    for (connections, round_trips, fewest_hits) in [(2, 40..=40, 750), (4, 20..=100, 1_600)] {
        let store = SlowStore::with_connections(connections);
        let cache = filled(&store).await;
        let mut random = fastrand::Rng::with_seed(3);
        store.draw_round_trips(move || ms(random.u64(round_trips.clone())));
        let reads = arrivals(203, secs(30), |id| read(&cache, id)).await;

        let hits = reads.iter().filter(|&&(is_hit, _)| is_hit).count();
        let slowest = reads.iter().map(|&(_, took)| took).max().unwrap();
        assert!(hits >= fewest_hits, "{hits} hits on {connections} connections");
        assert!(slowest < secs(2), "{slowest:?} on {connections} connections");
    }
}

#[tokio::test(start_paused = true)]
async fn a_silent_shard_with_most_of_the_traffic_does_not_starve_the_others() {
    let store = SlowStore::new();
    let cache = filled(&store).await;
    store.set_silent_shard(|key| !key.ends_with('0'));
    let reads = arrivals(400, secs(10), |id| read(&cache, id)).await;
    assert!(reads.iter().step_by(10).all(|&(is_hit, _)| is_hit));
}

#[tokio::test(start_paused = true)]
async fn an_overloaded_shard_does_not_starve_the_others_or_hold_a_call_past_its_deadline() {
    let store = SlowStore::with_connections(4).stating_no_limit();
    let cache = filled(&store).await;
    store.set_round_trip(ms(20));
    store.set_prompt_shard(|key| key.ends_with(['0', '5']));
    let reads = arrivals(400, secs(10), |id| read(&cache, id)).await;
    assert!(reads.iter().step_by(5).all(|&(is_hit, _)| is_hit));
    let slowest = reads.iter().map(|&(_, took)| took).max().unwrap();
    assert!(slowest < ms(600), "{slowest:?}");
}

#[tokio::test(start_paused = true)]
async fn a_burst_after_an_overload_queues_again() {
    let store = SlowStore::with_connections(2);
    let cache = filled(&store).await;
    arrivals(2_000, secs(3), |id| read(&cache, id)).await;
    // Small bursts, which queue briefly, do not prolong it.
    for _ in 0..5 {
        sleep(ms(200)).await;
        (0..6).map(|id| read(&cache, id)).collect::<JoinSet<_>>().join_all().await;
    }
    let reads: JoinSet<_> = (0..500).map(|id| read(&cache, id)).collect();
    assert!(!reads.join_all().await.contains(&false));
}

#[tokio::test(start_paused = true)]
async fn ten_thousand_evictions_at_once_all_land_and_wipe_nothing() {
    let store = SlowStore::with_connections(16);
    let cache = filled(&store).await;
    let delete = |id: u64| {
        let cache = cache.clone();
        async move { cache.delete(id.to_string()).await }
    };
    (0..15_000).map(delete).collect::<JoinSet<_>>().join_all().await;
    assert!(!cache.shutdown().await.incomplete);
    assert_eq!((cache.keys("*").await.unwrap(), store.connects()), (vec!["evicted".to_owned()], 1));
}

server_tests! {
    async fn a_stalled_runtime_fails_no_call_on_redis() {
        #[cache_evict("key")]
        async fn update() {}

        let server = server::redis();
        let cache = CacheService::connect(&server.url).await.unwrap();
        for _ in 0..6 {
            cache.set("key", 1, None).await.unwrap();
            let stall = async { std::thread::sleep(ms(600)) };
            tokio::join!(biased; cache.scope(update()), stall);
            assert_eq!(redis_cli(&server, &["EXISTS", "cachekit:key"]), "0");
        }
        assert_eq!((cache.stats().store_errors, cache.stats().breaker), (0, BreakerState::Closed));
    }
}
