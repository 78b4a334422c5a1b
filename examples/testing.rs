//! Testing cached code: a scope gives each test its own service, and a manual clock its own time.
//!
//! `cargo test --example testing`

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use cachekit::testing::ManualClock;
use cachekit::{CacheService, cacheable};

#[derive(Default)]
struct Rates {
    fetches: AtomicU32,
}

impl Rates {
    #[cacheable("rate:{currency}", ttl = 60)]
    async fn rate(&self, currency: &str) -> u32 {
        self.fetches.fetch_add(1, SeqCst) + 1
    }
}

async fn rates_before_and_after(pause: Duration) -> anyhow::Result<(u32, u32)> {
    let clock = ManualClock::new();
    let cache = CacheService::builder().clock(clock.clone()).build().await?;
    let rates = Rates::default();
    let calls = async {
        let before = rates.rate("EUR").await;
        clock.advance(pause);
        (before, rates.rate("EUR").await)
    };
    Ok(cache.scope(calls).await)
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    for seconds in [59, 61] {
        println!(
            "{seconds} s apart: {:?}",
            rates_before_and_after(Duration::from_secs(seconds)).await?
        );
    }
    Ok(())
}

#[tokio::test]
async fn a_rate_is_kept_for_a_minute() {
    assert_eq!(rates_before_and_after(Duration::from_secs(59)).await.unwrap(), (1, 1));
}

#[tokio::test]
async fn a_rate_is_fetched_again_after_a_minute() {
    assert_eq!(rates_before_and_after(Duration::from_secs(61)).await.unwrap(), (1, 2));
}
