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
    #[cacheable("{id}", ttl = id, tags = ["{id}"], local)]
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
