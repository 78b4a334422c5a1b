//! Latency across expiries, for a body of 50 ms and a call each millisecond.

use std::time::Duration;

use cachekit::{CacheService, cacheable};
use tokio::task::JoinSet;

use crate::rounds::{block_on, percentile, timed};

const CALLS: usize = 5_000;

async fn body() {
    tokio::time::sleep(Duration::from_millis(50)).await;
}

#[cacheable("expiring", ttl = 1)]
async fn expiring() {
    body().await;
}

#[cacheable("refreshing", ttl = 1, refresh_after = "750ms")]
async fn refreshing() {
    body().await;
}

#[cacheable("background", ttl = 1, refresh_after = "750ms", background)]
async fn background() {
    body().await;
}

/// Calls arrive on time whether or not earlier ones have returned.
async fn measure<F: Future<Output = ()> + Send + 'static>(name: &str, call: fn() -> F) {
    call().await;
    let (mut calls, mut arrivals) =
        (JoinSet::new(), tokio::time::interval(Duration::from_millis(1)));
    for _ in 0..CALLS {
        arrivals.tick().await;
        calls.spawn(timed(call()));
    }
    let times = calls.join_all().await;
    let [median, p99, worst] = [50, 99, 100].map(|percent| percentile(times.clone(), percent));
    println!("  {name:<28} p50 {median:>9.1?}   p99 {p99:>9.1?}   worst {worst:>9.1?}");
}

pub(crate) fn run() -> anyhow::Result<()> {
    let server = cachekit_tests::server::redis();
    for (place, url) in [("in process", "memory://"), ("on Redis", &server.url)] {
        println!(
            "\nLatency across expiries {place}: TTL 1 s, body 50 ms, {CALLS} calls at 1,000 a second"
        );
        block_on(CacheService::connect(url))?.install();
        block_on(measure("ttl alone", expiring));
        block_on(measure("refresh_after", refreshing));
        block_on(measure("refresh_after, background", background));
    }
    Ok(())
}
