//! The bounds of the local tier.

use std::sync::Arc;

use cachekit::testing::ManualClock;
use cachekit::{CacheService, ErrorKind, Options, cacheable};

use crate::support::secs;

#[tokio::test]
async fn the_tier_keeps_within_both_limits() {
    for (entries, bytes, value_bytes) in
        [(1000, 64 << 20, 10), (100_000, 1 << 20, 2000), (3, 1 << 20, 10)]
    {
        let cache =
            CacheService::builder().max_entries(entries).max_bytes(bytes).build().await.unwrap();
        for key in 0..5000 {
            cache.wrap_value(key.to_string(), None, || async { "x".repeat(value_bytes) }).await;
        }
        let (kept, most) = (cache.stats().local_entries, entries.min(bytes / value_bytes as u64));
        assert!(
            (most / 2..=most).contains(&kept) && cache.stats().local_bytes <= bytes,
            "{kept} of {most}"
        );
    }
}

#[tokio::test]
async fn a_tier_of_one_entry_holds_one() {
    let cache = CacheService::builder().max_entries(1).build().await.unwrap();
    cache.set("key", 1, None).await.unwrap();
    assert_eq!(cache.get("key").await.unwrap(), Some(1));
}

#[tokio::test]
async fn a_value_too_large_for_the_tier_is_returned_counted_and_leaves_nothing_older() {
    let cache = CacheService::builder().max_bytes(10_000).build().await.unwrap();
    cache.set("key", "old", None).await.unwrap();
    assert_eq!(
        cache.set("key", "x".repeat(20_000), None).await.unwrap_err().kind(),
        ErrorKind::TooLarge
    );
    assert_eq!(cache.wrap_value("key", None, || async { "x".repeat(20_000) }).await.len(), 20_000);
    assert_eq!((cache.has("key").await.unwrap(), cache.stats().oversized), (false, 2));
}

#[tokio::test]
async fn expired_and_invalidated_values_are_let_go_without_being_read() {
    #[cacheable("{id}", ttl = id, tags = ["{id}"], local, skip(value))]
    async fn keep(id: u64, value: Arc<()>) -> Arc<()> {
        value
    }
    let (clock, value) = (ManualClock::new(), Arc::new(()));
    let cache = CacheService::builder().clock(clock.clone()).build().await.unwrap();
    for id in [10, 100, 1000] {
        cache.scope(keep(id, value.clone())).await;
    }
    cache.invalidate_tags(["100"]).await.unwrap();
    clock.advance(secs(11));
    assert_eq!((Arc::strong_count(&value), cache.stats().local_entries), (2, 1));
}

#[tokio::test]
async fn expired_values_go_in_real_time_too() {
    let cache = CacheService::default();
    cache.set("key", 1, Options::new().ttl(secs(1) / 100)).await.unwrap();
    crate::support::eventually("it is swept", async || cache.stats().local_entries == 0).await;
}

/// The share of `keys` that are hits.
async fn hit_ratio(cache: &CacheService, keys: impl Iterator<Item = u32>) -> f64 {
    let (before, mut calls) = (cache.stats().hits, 0.0);
    for key in keys {
        cache.wrap_value(key.to_string(), None, || async { key }).await;
        calls += 1.0;
    }
    (cache.stats().hits - before) as f64 / calls
}

#[tokio::test]
async fn a_loop_that_does_not_fit_takes_the_room_of_idle_entries_and_keeps_it() {
    for length in [250, 600] {
        let cache = CacheService::builder().max_entries(200).build().await.unwrap();
        hit_ratio(&cache, 10_000..12_000).await;
        let rounds = |count| (0..length).cycle().take(count * length as usize);
        hit_ratio(&cache, rounds(15)).await;
        let (ratio, best) = (hit_ratio(&cache, rounds(5)).await, 200.0 / f64::from(length));
        assert!(ratio > 0.7 * best, "{ratio} of {best} on a loop of {length}");
    }
}

#[tokio::test]
async fn a_scan_leaves_the_entries_that_are_in_use() {
    let cache = CacheService::builder().max_entries(200).build().await.unwrap();
    hit_ratio(&cache, (0..100).cycle().take(300)).await;
    hit_ratio(&cache, 1_000..5_000).await;
    assert_eq!(hit_ratio(&cache, 0..100).await, 1.0);
}
