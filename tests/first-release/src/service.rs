//! The builder, the service's methods and groups.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use cachekit::codec::Json;
use cachekit::testing::ManualClock;
use cachekit::{
    BreakerState, Builder, CacheService, Config, Counts, EntryInfo, ErrorKind, Group, MokaStore,
    Options, Scan, Schedule, ShutdownReport, Stats,
};

const MINUTE: Duration = Duration::from_secs(60);

fn builder(clock: &ManualClock) -> Result<Builder> {
    let config: Config = serde_json::from_str(r#"{"ttl": "5 min", "max_bytes": "64 MiB"}"#)?;
    Ok(CacheService::builder()
        .config(config)
        .store(MokaStore::with_max_bytes(1 << 20))
        .namespace("shop")
        .default_ttl(MINUTE)
        .enabled(true)
        .max_bytes(1 << 20)
        .max_entries(1_000)
        .local_tier(true)
        .local_ttl(MINUTE)
        .store_timeout(MINUTE)
        .max_wait(MINUTE)
        .start_without_store(false)
        .outage_ttl(MINUTE)
        .shutdown_timeout(MINUTE)
        .codec(Json::new())
        .compress_above(1_000)
        .clock(clock.clone()))
}

fn options() -> Options {
    Options::new()
        .never_expire()
        .ttl(10 * MINUTE)
        .none_ttl(MINUTE)
        .cache_none(true)
        .tags(["tag"])
        .refresh_after(5 * MINUTE)
        .background()
        .stale_if_error(MINUTE)
        .soft_timeout(MINUTE)
        .jitter(0.1)
}

async fn doubled(ids: Vec<u32>) -> Result<HashMap<u32, u32>> {
    Ok(ids.into_iter().map(|id| (id, 2 * id)).collect())
}

pub(crate) async fn run() -> Result<()> {
    let clock = ManualClock::starting_at(SystemTime::now());
    let cache = builder(&clock)?.build().await?;
    read_and_write(&cache).await?;
    use_group(cache.group("cart").defaults(MINUTE)).await?;

    cache.set_default_ttl(Some(MINUTE));
    cache.set("brief", 1, None).await?;
    clock.advance(2 * MINUTE);
    assert!(!cache.has("brief").await?);
    cache.set_enabled(false);
    assert!(!cache.is_enabled());

    let stats: Stats = cache.stats();
    let Counts { hits, misses, loads, evictions, load_time: _, .. } = stats.templates["(direct)"];
    assert!(hits > 0 && misses > 0 && loads > 0 && evictions > 0 && stats.hit_rate() > 0.0);
    assert_eq!([stats.load_failures, stats.stale_answers, stats.refused_fills], [0; 3]);
    assert_eq!([stats.store_errors, stats.codec_errors, stats.oversized], [0; 3]);
    assert_eq!((stats.pending_evictions, stats.breaker), (0, BreakerState::Closed));
    assert!(stats.local_bytes >= stats.local_entries);

    let schedule: Schedule = cache.schedule("0 0 1 1 *", || async {})?;
    schedule.stop();
    let ShutdownReport { pending_evictions, incomplete, .. } = cache.shutdown().await;
    assert!(pending_evictions.is_empty() && !incomplete);

    let _ = (CacheService::from_env, Config::from_env, CacheService::global());
    assert!(CacheService::named().contains_key("named"));
    CacheService::clear_named().await?;
    let refusal = CacheService::builder().url("moka://").backplane_url("nothing://").build().await;
    assert_eq!(refusal.err().map(|error| error.kind()), Some(ErrorKind::Config));
    Ok(())
}

async fn read_and_write(cache: &CacheService) -> Result<()> {
    assert_eq!(cache.wrap("a", MINUTE, || async { anyhow::Ok(1) }).await?, 1);
    assert_eq!(cache.wrap_value("a", None, || async { 2 }).await, 1);
    assert_eq!(cache.wrap_owned("b", options(), || async { anyhow::Ok(3) }).await?, 3);
    assert_eq!(cache.wrap_many([4], |id| format!("n:{id}"), None, doubled).await?[&4], 8);
    for options in [Options::new().local().version(2), Options::new().request()] {
        assert_eq!(cache.wrap_value("own", options, || async { 5 }).await, 5);
    }

    cache.set_many([("c", 6), ("d", 7)], None).await?;
    assert!(!cache.set_if_absent("c", 0, None).await?);
    assert_eq!(cache.get::<u32>("c").await?, Some(6));
    assert_eq!(cache.keys("n:*").await?, ["n:4"]);
    let EntryInfo { key, size, ttl, tags, version, .. } = cache.inspect("b").await?.context("b")?;
    assert_eq!((key.as_str(), tags, version), ("b", vec!["tag".to_owned()], 0));
    assert!(size > 0 && ttl.is_some());
    let (mut scan, mut listed): (Scan, _) = (cache.scan("d"), 0);
    while let Some(page) = scan.next_page().await? {
        listed += page.len();
    }
    assert_eq!(listed, 1);

    cache.delete("a").await?;
    cache.invalidate_tags(["tag"]).await?;
    cache.delete_many(["c"]).await?;
    cache.delete_matching("d*").await?;
    cache.delete_prefix("n:").await?;
    assert_eq!(cache.get_many::<u32>(["a", "b", "c", "d", "n:4"]).await?, [None; 5]);
    Ok(cache.clear().await?)
}

async fn use_group(group: Group) -> Result<()> {
    assert_eq!(group.wrap("a", None, || async { anyhow::Ok(1) }).await?, 1);
    assert_eq!(group.wrap_value("a", None, || async { 2 }).await, 1);
    assert_eq!(group.wrap_many([4], None, doubled).await?[&4], 8);
    group.set("b", 3, None).await?;
    group.set_many([("c", 6)], None).await?;
    assert!(group.set_if_absent("d", 7, None).await?);
    assert_eq!(group.get::<u32>("d").await?, Some(7));
    assert!(group.inspect("d").await?.is_some());

    group.delete("a").await?;
    group.delete_many(["b"]).await?;
    assert_eq!(group.get_many::<u32>(["a", "b", "c"]).await?, [None, None, Some(6)]);
    assert_eq!(group.keys("*").await?, ["4", "c", "d"]);
    group.clear().await?;
    assert!(!group.has("c").await?);
    Ok(())
}
