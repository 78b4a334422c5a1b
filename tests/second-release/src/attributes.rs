//! The attributes' options and the scopes.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use anyhow::Result;
use cachekit::testing::{Finding, ManualClock, check_keys, check_keys_with};
use cachekit::{CacheService, cache_evict, cache_put, cacheable, cacheable_many, depends_on, key};
use serde::{Deserialize, Serialize};

/// Which run of a body this is.
fn run_number() -> u64 {
    static RUNS: AtomicU64 = AtomicU64::new(0);
    RUNS.fetch_add(1, SeqCst)
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Article {
    author_id: u64,
    editor_ids: Vec<u64>,
    run: u64,
}

fn written_by(author_id: u64) -> Article {
    Article { author_id, editor_ids: vec![8, 9], run: run_number() }
}

#[cacheable("author:{id}", max_wait = "2s")]
async fn author(id: u64) -> u64 {
    id + run_number()
}

#[cacheable("article:{slug:lower}", depends_on = ["author:{result.author_id}", "author:{result.editor_ids}"])]
async fn article(slug: &str) -> Result<Option<Article>> {
    Ok(Some(written_by(slug.len() as u64)))
}

#[cacheable_many("draft:{ids}", depends_on = ["author:{result.author_id}"])]
async fn drafts(ids: &[u64]) -> HashMap<u64, Article> {
    ids.iter().map(|&id| (id, written_by(id))).collect()
}

#[cacheable("overview")]
async fn overview() -> Result<u64> {
    author(1).await;
    tokio::spawn(cachekit::propagate(author(2))).await?;
    cachekit::untracked(author(3)).await;
    depends_on([key!("author:{0}", 4)]);
    Ok(run_number())
}

#[cache_evict("author:{id}")]
async fn evict_author(id: u64) {
    let _ = id;
}

#[cache_evict("author:{result.author_id}", "author:{ids}", always)]
async fn reassign(ids: &[u64]) -> Result<Article> {
    Ok(written_by(ids[0] + 1))
}

#[cache_put("author:{id}")]
async fn save_author(id: u64) -> u64 {
    id + run_number()
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Partial {
    run: u64,
    #[serde(skip)]
    scratch: u8,
}

#[cacheable("partial", lossy)]
async fn partial() -> Partial {
    Partial { run: run_number(), scratch: 1 }
}

#[cacheable("generic", ignore_generics)]
async fn generic<T>(_argument: T) -> u64 {
    run_number()
}

#[cacheable("rate", ttl = 60, stale_if_error = "1h", stale_when = |status| *status >= 500)]
async fn rate(answer: Result<u8, u16>) -> Result<u8, u16> {
    answer
}

pub(crate) async fn run() -> Result<()> {
    let clock = ManualClock::new();
    let cache = CacheService::builder().url("moka://").clock(clock.clone()).build().await?;
    cache.install();

    for (id, is_a_dependency) in [(1, true), (2, true), (3, false), (4, true)] {
        let before = overview().await?;
        evict_author(id).await;
        assert_eq!(overview().await? != before, is_a_dependency);
    }
    for id in [3, 9] {
        let before = article("Tea").await?;
        assert_eq!(article("TEA").await?, before);
        save_author(id).await;
        assert_ne!(article("tea").await?, before);
    }
    let before = drafts(&[1, 2, 3]).await;
    reassign(&[1]).await?;
    let after = drafts(&[1, 2, 3]).await;
    assert_eq!([1, 2, 3].map(|id| after[&id] == before[&id]), [false, false, true]);
    assert_eq!(
        cache.inspect("draft:3").await?.map(|it| it.dependencies),
        Some(vec![key!("author:3")])
    );

    assert_eq!(partial().await.run, partial().await.run);
    assert_eq!(generic(1).await, generic("text").await);
    assert_eq!(rate(Ok(1)).await, Ok(1));
    clock.advance(Duration::from_secs(61));
    assert_eq!([rate(Err(503)).await, rate(Err(404)).await], [Ok(1), Err(404)]);

    // A put in a transaction that returns `Ok` is stored.
    let saved = cachekit::deferred(async { anyhow::Ok(save_author(5).await) }).await?;
    assert_eq!(author(5).await, saved);

    let findings: Vec<Finding> = check_keys_with(["elsewhere:{id}"]);
    assert_eq!(Vec::from_iter(findings.iter().map(Finding::to_string)).len(), check_keys().len());
    Ok(())
}
