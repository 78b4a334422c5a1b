//! `max_entries` for one function.

use std::sync::Arc;

use cachekit::{CacheService, Options, cache_put, cacheable};

use super::Pool;
use crate::support::{Deployment, Source, eventually, ms, node};

#[cacheable("pool:{tenant}", local, max_entries = 10, tags = ["pools"])]
async fn pool(source: &Source, tenant: u64) -> Pool {
    source.load().await.unwrap();
    Pool(tenant)
}

#[cacheable("busy:{id}", local)]
async fn busy(id: u64) -> u64 {
    id
}

async fn small(d: &Deployment) -> CacheService {
    let builder = d.store.clone().map_or_else(CacheService::builder, node);
    builder.max_entries(100).build().await.unwrap()
}

scenarios! {
    async fn ten_pools_beside_a_busy_function_are_opened_ten_times(d) {
        let cache = small(&d).await;
        for round in 0..20 {
            for tenant in 0..10 {
                cache.scope(pool(&d.source, tenant)).await;
            }
            for id in (0..300).flat_map(|id| [id; 2]) {
                cache.scope(busy(round * 300 + id)).await;
            }
        }
        assert_eq!(d.source.loads(), 10);
    }

    async fn a_full_room_displaces_only_its_own_and_keeps_those_in_use(d) {
        let cache = small(&d).await;
        for id in 0..80 {
            cache.scope(busy(id)).await;
        }
        for tenant in (100..600).flat_map(|cold| [1, 2, 3, cold]) {
            cache.scope(pool(&d.source, tenant)).await;
        }
        let count = async |prefix| cache.group(prefix).defaults(Options::new().local()).keys("*").await.unwrap().len();
        assert_eq!((count("busy").await, count("pool").await, d.source.loads()), (80, 10, 503));
    }

    async fn evictions_and_dependencies_work_as_ever(d) {
        #[cacheable("report", local, max_entries = 1)]
        async fn report(source: &Source) -> u64 {
            pool(source, 1).await;
            source.loads()
        }
        for (loads, way) in (1..).zip(["key", "tag", "prefix", "none"]) {
            assert_eq!([d.a.scope(report(&d.source)).await, d.a.scope(report(&d.source)).await], [loads; 2]);
            match way {
                "key" => d.b.delete("pool:1").await.unwrap(),
                "tag" => d.b.invalidate_tags(["pools"]).await.unwrap(),
                _ => d.b.delete_prefix("pool").await.unwrap(),
            }
            d.a_hears_b().await;
        }
    }
}

scoped_tests! {
    async fn a_put_with_a_like_template_shares_the_room_and_replacing_takes_no_seat() {
        #[cache_put("pool:{result.0}", local, max_entries = 10, tags = ["pools"])]
        async fn open(tenant: u64) -> Pool {
            Pool(tenant)
        }
        let (cache, source) = (CacheService::global(), Source::default());
        for tenant in (0..10).cycle().take(30) {
            open(tenant).await;
            cachekit::refresh(pool(&source, tenant)).await;
        }
        assert_eq!(cache.keys("pool:?").await.unwrap().len(), 10);
        open(10).await;
        assert_eq!((cache.stats().local_entries, cache.has("pool:10").await.unwrap()), (10, true));
    }

    async fn options_have_a_room_for_each_place_that_asks_for_one() {
        let cache = CacheService::global();
        for id in 0..100 {
            cache.set(format!("a:{id}"), id, Options::new().max_entries(5)).await.unwrap();
            cache.wrap_value(format!("b:{id}"), Options::new().max_entries(5), || async { id }).await;
            cache.group("c").defaults(Options::new().max_entries(1)).set(id.to_string(), id, None).await.unwrap();
            cache.set("d", id, Options::new().max_entries(0)).await.unwrap();
        }
        for (pattern, count) in [("a:*", 5), ("b:*", 5), ("c:*", 1), ("c:99", 1), ("d", 0)] {
            assert_eq!(cache.keys(pattern).await.unwrap().len(), count, "{pattern}");
        }
    }
}

#[tokio::test]
async fn an_expired_entry_is_not_spared_for_having_been_used() {
    let cache = CacheService::default();
    let in_room = Options::new().max_entries(2);
    cache.set("expired", 0, in_room.clone().ttl(ms(50))).await.unwrap();
    cache.set("live", 0, in_room.clone()).await.unwrap();
    cache.get_many::<i32>(["expired", "expired", "live"]).await.unwrap();
    eventually("it expires", async || !cache.has("expired").await.unwrap()).await;
    cache.set("new", 0, in_room).await.unwrap();
    assert_eq!(cache.keys("*").await.unwrap(), ["live", "new"]);
}

#[tokio::test]
async fn a_room_holds_no_more_than_max_bytes() {
    let cache = CacheService::builder().max_bytes(100_000).build().await.unwrap();
    for id in 0..100 {
        cache.set(id.to_string(), "x".repeat(9_000), Options::new().max_entries(50)).await.unwrap();
    }
    assert_eq!(cache.stats().local_entries, 10);
}

#[tokio::test]
async fn the_copies_of_the_local_tier_are_in_the_room() {
    let cache = node(cachekit::MokaStore::new()).local_tier(true).build().await.unwrap();
    for id in (0..100).chain(0..100) {
        cache.wrap_value(id.to_string(), Options::new().max_entries(5), || async { id }).await;
        assert!(cache.stats().local_entries <= 5);
    }
    assert_eq!((cache.stats().local_entries, cache.stats().loads), (5, 100));
}

#[test]
fn threads_leave_a_room_exactly_full() {
    #[cacheable("seated:{id}", max_entries = 50, cache = cache)]
    fn seated(cache: &CacheService, id: u64) -> Arc<u64> {
        Arc::new(id)
    }
    let cache = CacheService::default();
    std::thread::scope(|scope| {
        for seed in 0..4 {
            let (cache, mut random) = (&cache, fastrand::Rng::with_seed(seed));
            scope.spawn(move || (0..5000).for_each(|_| drop(seated(cache, random.u64(..200)))));
        }
    });
    assert_eq!(cache.stats().local_entries, 50);
}
