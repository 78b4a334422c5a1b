//! One node of a rolling deploy.

use std::time::Duration;

use axum::Router;
use axum::routing::get;
use cachekit::codec::MessagePack;
use cachekit::http::ResponseCacheLayer;
use cachekit::{CacheService, cache_evict, cacheable};
use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
struct Labelled {
    label: String,
    note: Option<u8>,
}

#[cacheable("key:{id}")]
async fn by_key(id: &str, label: &str) -> Labelled {
    let _ = id;
    Labelled { label: label.to_owned(), note: None }
}

#[cacheable("rendered:{ids}:{absent}:{filter:hash}")]
async fn rendered(ids: &[u64], absent: Option<u8>, filter: (&str, f64), label: &str) -> String {
    let _ = (ids, absent, filter);
    label.to_owned()
}

#[cacheable("tagged", ttl = "1h", tags = ["org:5"], version = 2)]
async fn tagged(label: &str) -> String {
    label.to_owned()
}

#[cacheable("prefixed:1", ttl = "1h")]
async fn prefixed(label: &str) -> String {
    label.to_owned()
}

#[cache_evict("key:{id}")]
async fn evict_key(id: &str) {
    let _ = id;
}

const ID: &str = "auth0|Zoë";

/// Prints what each entry holds. One that is missing is stored as `label`.
pub(crate) async fn read(url: &str, label: &str) -> anyhow::Result<()> {
    let builder = CacheService::builder().url(url).store_timeout(Duration::from_secs(30));
    let cache = builder.codec(MessagePack::new()).compress_above(100).build().await?;
    cache.install();

    println!("key={}", by_key(ID, label).await.label);
    println!("rendered={}", rendered(&[1, 2], None, ("a b", 0.5), label).await);
    let long = cache.wrap_value("k".repeat(600), None, || async { vec![label.to_owned(); 100] });
    println!("compressed={}", long.await[99]);
    println!("tag={}", tagged(label).await);
    println!("prefix={}", prefixed(label).await);

    let body = label.to_owned();
    let pages = ResponseCacheLayer::new(cache.clone()).ttl(Duration::from_secs(3600));
    let app = Router::new().route("/", get(|| async { body })).layer(pages);
    println!("page={}", crate::pages::fetch(&app, "/?b=2&a=1", &[]).await?.into_body());
    finish(&cache).await
}

pub(crate) async fn evict(url: &str, how: &str) -> anyhow::Result<()> {
    let builder = CacheService::builder().url(url).store_timeout(Duration::from_secs(30));
    let cache = builder.build().await?;
    cache.install();
    match how {
        "key" => evict_key(ID).await,
        "tag" => cache.invalidate_tags(["org:5"]).await?,
        "prefix" => cache.delete_prefix("prefixed:").await?,
        _ => anyhow::bail!("cannot evict by {how:?}"),
    }
    finish(&cache).await
}

async fn finish(cache: &CacheService) -> anyhow::Result<()> {
    assert!(!cache.shutdown().await.incomplete);
    assert_eq!(cache.stats().store_errors, 0);
    Ok(())
}
