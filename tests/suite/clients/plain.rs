//! The same options on functions that are not async.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use cachekit::testing::ManualClock;
use cachekit::{CacheService, block_on, bypass, cacheable};

use super::Refused;
use crate::support::secs;

/// It gives the number of its load, and refuses the third.
#[cacheable(
    "token:{id}", cache = cache, idle = 100, max_entries = 2, weight = |_| 1000, ignore_scopes,
    error_ttl = |error| error.0, reload_if = |&token| token == rejected, skip(rejected, cache, loads),
)]
fn token(cache: &CacheService, loads: &AtomicU64, id: u8, rejected: u64) -> Result<u64, Refused> {
    Some(loads.fetch_add(1, SeqCst) + 1).filter(|&number| number != 3).ok_or(Refused(30))
}

fn each_option_works(cache: &CacheService, clock: &ManualClock) {
    let loads = AtomicU64::new(0);
    let token = |rejected| token(cache, &loads, 0, rejected);
    assert_eq!([token(0), token(1), token(1)], [Ok(1), Ok(2), Ok(2)]);
    assert_eq!([token(2), token(2), token(0)], [Err(Refused(30)), Err(Refused(30)), Ok(2)]);
    clock.advance(secs(30));
    assert_eq!(token(2), Ok(4));
    for _ in 0..3 {
        clock.advance(secs(80));
        assert_eq!(block_on(bypass(async { token(0) })), Ok(4));
    }
    clock.advance(secs(100));
    assert_eq!(token(0), Ok(5));
}

fn in_block_on(url: &str) {
    let clock = ManualClock::new();
    let builder = CacheService::builder().url(url).clock(clock.clone());
    each_option_works(&block_on(builder.store_timeout(secs(20)).build()).unwrap(), &clock);
}

#[test]
fn in_process() {
    in_block_on("memory://");
}

#[test]
fn on_a_store() {
    in_block_on("moka://");
}

#[test]
#[ignore = "needs a server"]
fn on_redis() {
    in_block_on(&cachekit_tests::server::redis_database());
}

#[tokio::test]
async fn beside_a_store_in_the_users_runtime() {
    let clock = ManualClock::new();
    let builder = CacheService::builder().url("moka://").local_tier(true).clock(clock.clone());
    each_option_works(&builder.build().await.unwrap(), &clock);
}
