//! `weight`, and values that are larger than a shard.

use std::sync::Arc;

use cachekit::testing::ManualClock;
use cachekit::{CacheService, MokaStore, cacheable};

use super::crowd;
use crate::support::{Deployment, node, secs};

const MIB: usize = 1 << 20;

/// It weighs what it says, and takes no memory.
#[cacheable("blob:{id}", local, weight = |value| value.1, skip(bytes))]
async fn blob(id: usize, bytes: usize) -> (usize, usize) {
    (id, bytes)
}

async fn of_bytes(d: &Deployment, bytes: usize) -> CacheService {
    let builder = d.store.clone().map_or_else(CacheService::builder, node);
    builder.max_bytes(bytes as u64).build().await.unwrap()
}

scenarios! {
    async fn weight_bounds_local_values(d) {
        #[cacheable("image:{id}", local, weight = |image| image.len())]
        async fn image(id: u16) -> Arc<[u8]> {
            vec![0; MIB].into()
        }
        let (cache, mut images) = (of_bytes(&d, 16 * MIB).await, Vec::new());
        for id in 0..500 {
            let load = image(id);
            images.push(Arc::downgrade(&cache.scope(load).await));
            images.retain(|image| image.strong_count() > 0);
            assert!(images.len() < 16 && cache.stats().local_bytes <= 16 << 20);
        }
        assert!(images.len() >= 10, "{}", images.len());
    }

    async fn large_values_are_cached_wherever_their_keys_fall(d) {
        for (max_bytes, values, bytes) in [(4096 * MIB, 1, 15 * MIB), (256 * MIB, 8, 9_000_000), (256 * MIB, 1, 200 * MIB)] {
            let cache = of_bytes(&d, max_bytes).await;
            for first in (0..30).map(|run| run * values) {
                for id in (first..first + values).cycle().take(3 * values) {
                    cache.scope(blob(id, bytes)).await;
                }
                cache.group("blob").clear().await.unwrap();
            }
            assert_eq!(cache.stats().loads, 30 * values as u64, "{values} of {bytes} bytes");
        }
    }

    async fn a_panic_in_weight_costs_that_call(d) {
        #[cacheable("panicky", local, weight = |&it| 100 / it, skip(divisor))]
        async fn panicky(divisor: u64) -> u64 {
            divisor
        }
        assert!(crowd(&[&d.a], 1, || panicky(0)).join_next().await.unwrap().unwrap_err().is_panic());
        assert_eq!([d.a.scope(panicky(1)).await, d.a.scope(panicky(2)).await], [1, 1]);
    }
}

#[tokio::test]
async fn a_value_of_15_mib_is_cached_by_its_serde_form_too() {
    let cache = CacheService::builder().max_bytes(4 << 30).build().await.unwrap();
    cache.set("large", "x".repeat(15 * MIB), None).await.unwrap();
    assert!(cache.has("large").await.unwrap());
}

#[tokio::test]
async fn a_weight_past_4_gib_is_refused() {
    let cache = CacheService::builder().max_bytes(16 << 30).build().await.unwrap();
    cache.scope(blob(0, 10 << 30)).await;
    assert_eq!((cache.stats().local_entries, cache.stats().oversized), (0, 1));
}

#[tokio::test]
async fn any_mix_of_sizes_stays_within_max_bytes_and_uses_most_of_it() {
    let (cache, mut random) = (CacheService::default(), fastrand::Rng::with_seed(7));
    let mut sum = 0;
    for id in 0..4000 {
        cache.scope(blob(id, 1 << random.u32(10..25))).await;
        assert!(
            cache.has(format!("blob:{id}")).await.unwrap()
                && cache.stats().local_bytes <= 256 << 20
        );
        sum += cache.stats().local_bytes;
    }
    assert!(sum / 4000 > 160 << 20, "{} MiB", (sum / 4000) >> 20);
}

#[tokio::test]
async fn large_values_that_are_used_once_leave_most_small_ones_in_use_and_give_their_room_back() {
    let clock = ManualClock::new();
    let cache = CacheService::builder().clock(clock.clone()).build().await.unwrap();
    let reloads = async |ids: std::ops::Range<usize>| {
        let before = cache.stats().loads;
        for id in ids {
            cache.scope(blob(id, 100_000)).await;
        }
        cache.stats().loads - before
    };
    reloads(0..500).await;
    let mut lost = 0;
    for id in 10_000..10_100 {
        cache.scope(blob(id, 9_000_000)).await;
        lost += reloads(0..500).await;
    }
    assert!(lost < 2_500, "{lost} of 50,000");

    cache.delete_matching("blob:100??").await.unwrap();
    clock.advance(secs(2));
    reloads(0..1500).await;
    assert_eq!(reloads(0..1500).await, 0);
}

#[tokio::test]
async fn a_copy_from_the_store_is_weighed_too() {
    #[cacheable("shared:{id}", weight = |_| MIB)]
    async fn shared(id: u64) -> u64 {
        id
    }
    let store = MokaStore::new();
    for _writer_then_reader in 0..2 {
        let cache = node(store.clone()).local_tier(true).build().await.unwrap();
        cache.scope(shared(1)).await;
        assert!(cache.stats().local_bytes > MIB as u64);
    }
}
