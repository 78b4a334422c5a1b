use cachekit::store::MokaStore;
use cachekit::{CacheService, cacheable};

use crate::support::{Down, Logs, Source, node};

#[cacheable("row:{id}")]
async fn row(source: &Source, id: u64) -> Result<u64, Down> {
    source.load().await
}

#[cacheable("secret:{id}")]
async fn secret(id: u64) -> String {
    "hunter2".to_owned()
}

#[tokio::test]
async fn stats_are_kept_in_total_and_per_template() {
    let (cache, source) = (CacheService::default(), Source::default());
    for id in [1, 1, 1, 2] {
        source.set_down(id == 2);
        let _ = cache.scope(row(&source, id)).await;
    }
    cache.scope(secret(1)).await;
    let stats = cache.stats();
    let rows = stats.templates["row:{id}"];
    assert_eq!(
        (rows.hits, rows.misses, rows.loads, rows.load_failures, rows.hit_rate()),
        (2, 2, 2, 1, 0.5)
    );
    assert_eq!(
        (stats.loads, stats.hit_rate(), stats.local_entries, stats.templates.len()),
        (3, 0.4, 2, 2)
    );
    assert!(stats.load_time > rows.load_time && stats.local_bytes > 0);
}

#[tokio::test]
async fn hits_loads_store_calls_and_failures_are_traced_by_template_and_values_never() {
    let (cache, logs) = (node(MokaStore::new()).build().await.unwrap(), Logs::capture());
    cache.scope(async { [secret(7).await, secret(7).await] }).await;
    assert_eq!(cache.get::<u8>("secret:7").await.unwrap(), None);
    for parts in [["TRACE", "cache hit"], ["DEBUG", "loaded"], ["load{", "new"]] {
        assert_eq!(logs.count(&[parts[0], parts[1], "template=\"secret:{id}\""]), 1, "{parts:?}");
    }
    assert_eq!(logs.count(&["store{", "secret:{id}", "operation=\"read\""]), 2);
    assert_eq!(
        [
            logs.count(&["WARN", "does not decode as `u8`"]),
            logs.count(&["hunter2"]),
            logs.count(&["secret:7"])
        ],
        [1, 0, 0]
    );
}
