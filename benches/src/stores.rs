//! Hits on every store, over loopback.

use std::time::Duration;

use cachekit::{CacheService, cacheable};
use cachekit_tests::server;

use crate::rounds::{block_on, percentile, timed};
use crate::workload::{RESIDENT_KEYS, User, user, zipf};

#[cacheable("user:{id}", ttl = 600)]
async fn ours(id: u64) -> User {
    user(id)
}

pub(crate) fn run() -> anyhow::Result<()> {
    println!("\nHit latency by store, User, 1 in flight");
    for_each_store(|name, url| block_on(latency(name, url)))
}

/// Gives `measure` the name and the URL of each store in turn.
pub(crate) fn for_each_store(
    measure: impl Fn(&str, &str) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let folder = tempfile::tempdir()?;
    measure("moka", "moka://")?;
    measure("disk", &format!("file://{}/cache", folder.path().display()))?;
    let servers: [(_, fn() -> _); 6] = [
        ("Redis", server::redis),
        ("Valkey", server::valkey),
        ("PostgreSQL", server::postgres),
        ("Memcached", server::memcached),
        ("etcd", server::etcd),
        ("MongoDB", server::mongodb),
    ];
    servers.into_iter().try_for_each(|(name, start)| measure(name, &start().url))
}

async fn latency(name: &str, url: &str) -> anyhow::Result<()> {
    let cache =
        CacheService::builder().url(url).store_timeout(Duration::from_secs(10)).build().await?;
    cache
        .set_many(
            (0..RESIDENT_KEYS).map(|id| (format!("user:{id}"), user(id))),
            Duration::from_secs(600),
        )
        .await?;
    cache.install();
    let mut times = Vec::new();
    for id in zipf(RESIDENT_KEYS, 10_000, 0) {
        times.push(timed(ours(id)).await);
    }
    anyhow::ensure!(cache.stats().loads == 0, "not every call was a hit");
    println!(
        "  {name:<12} p50 {:>9.1?}   p99 {:>9.1?}",
        percentile(times.clone(), 50),
        percentile(times, 99)
    );
    Ok(())
}
