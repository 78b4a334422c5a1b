//! Every attribute, option and scope.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use anyhow::Result;
use cachekit::{CacheService, cache_evict, cache_put, cacheable, cacheable_many, key};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Row {
    id: u64,
    /// Which run of a body made it.
    run: u64,
}

#[derive(Clone)]
struct Rows {
    cache: CacheService,
    tenant: &'static str,
    runs: Arc<AtomicU64>,
}

impl Rows {
    fn row(&self, id: u64) -> Row {
        Row { id, run: self.runs.fetch_add(1, SeqCst) }
    }

    #[cacheable("row:<0>", ttl = 60, tags = ["tenant:{self.tenant}"], version = 2, jitter = 0.1)]
    async fn find(&self, id: u64) -> Result<Row> {
        Ok(self.row(id))
    }

    #[cacheable("maybe:<id>", ttl = "1h30m", none_ttl = 5, when = id > 0, cache = self.cache)]
    async fn maybe(&self, id: u64) -> Option<Row> {
        Some(self.row(id))
    }

    #[cacheable(key = id, ttl = never, cache_none = false, cache = "named", crate = cachekit)]
    async fn computed(&self, id: u64) -> Option<Row> {
        Some(self.row(id))
    }

    #[cacheable("own:{0}", ttl = |row| row.id, store_if = |row| row.id > 0, local)]
    async fn local(&self, id: u64) -> Row {
        self.row(id)
    }

    #[cacheable("fresh:{id}", ttl = Duration::from_secs(600), refresh_after = "5min", background)]
    async fn refreshing(&self, id: u64) -> Row {
        self.row(id)
    }

    #[cacheable("stale:{id}", ttl = 60, stale_if_error = "1h", soft_timeout = "100ms")]
    async fn with_fallback(&self, id: u64) -> Result<Row> {
        Ok(self.row(id))
    }

    #[cacheable("scheduled", cron = "0 0 1 1 *")]
    async fn scheduled(&self) -> Row {
        self.row(0)
    }

    #[cacheable("request:{id}", request)]
    async fn per_request(&self, id: u64) -> Row {
        self.row(id)
    }

    #[cacheable_many("row:{ids}", ttl = 60, tags = ["tenant:{self.tenant}"], version = 2)]
    async fn find_many(&self, ids: &[u64]) -> Result<HashMap<u64, Row>> {
        Ok(ids.iter().map(|&id| (id, self.row(id))).collect())
    }

    #[cache_put("row:{result.id}", ttl = 60, tags = ["tenant:{self.tenant}"], version = 2)]
    async fn save(&self, id: u64) -> Result<Row> {
        Ok(self.row(id))
    }

    #[cache_evict("row:{row.id}", key = row.id, when = row.id > 0)]
    async fn evict_key(&self, row: &Row) {}

    #[cache_evict(tags = ["tenant:{self.tenant}"], before)]
    async fn evict_tag(&self) {}

    #[cache_evict(prefix = "row:", pattern = "maybe:*")]
    async fn evict_prefix(&self) {}

    #[cache_evict(all)]
    async fn evict_all(&self) {}
}

#[cacheable]
async fn untemplated<T: std::fmt::Display>(argument: T) -> u64 {
    static RUNS: AtomicU64 = AtomicU64::new(0);
    let _ = argument;
    RUNS.fetch_add(1, SeqCst)
}

pub(crate) async fn run() -> Result<()> {
    let cache = CacheService::connect("moka://").await?;
    cache.install();
    CacheService::default().install_as("named");
    let rows = Rows { cache, tenant: "a", runs: Arc::default() };

    assert_eq!(key!("search:{0}:{page}", "a b", page = 2), "search:a%20b:2");
    assert_eq!(rows.maybe(1).await, rows.maybe(1).await);
    assert_ne!(rows.maybe(0).await, rows.maybe(0).await);
    assert_eq!(rows.computed(1).await, rows.computed(1).await);
    assert_eq!(rows.local(60).await, rows.local(60).await);
    assert_eq!(rows.refreshing(1).await, rows.refreshing(1).await);
    assert_eq!(rows.with_fallback(1).await?, rows.with_fallback(1).await?);
    assert_eq!(rows.scheduled().await, rows.scheduled().await);
    assert_eq!(untemplated(1).await, untemplated(1).await);
    assert_eq!(rows.save(1).await?, rows.find(1).await?);
    assert_eq!(rows.find_many(&[1, 2]).await?[&2], rows.find(2).await?);

    for way in 0..4 {
        let before = rows.find(1).await?;
        match way {
            0 => rows.evict_key(&before).await,
            1 => rows.evict_tag().await,
            2 => rows.evict_prefix().await,
            _ => rows.evict_all().await,
        }
        assert_ne!(rows.find(1).await?, before);
    }

    let cached = rows.find(1).await?;
    assert_ne!(cachekit::bypass(rows.find(1)).await?, cached);
    assert_eq!(cachekit::refresh(rows.find(1)).await?, rows.find(1).await?);
    let twice = async { (rows.per_request(1).await, rows.per_request(1).await) };
    let (first, second) = cachekit::request_scope(twice).await;
    assert_eq!(first, second);

    // Scopes and cached calls are `Send`.
    let own = rows.clone();
    let saved = tokio::spawn(async move { cachekit::deferred(own.save(3)).await }).await??;
    assert_eq!(rows.find(3).await?, saved);
    assert_ne!(CacheService::default().scope(rows.find(3)).await?, saved);
    Ok(())
}
