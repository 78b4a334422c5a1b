//! One entry of each kind. Each holds the label of the call that stored it.

use anyhow::Result;
use axum::Router;
use axum::routing::get;
use cachekit::http::ResponseCacheLayer;
use cachekit::{CacheService, cacheable, depends_on};
use serde::{Deserialize, Serialize};

use crate::pages::fetch;

/// Its record has a shape, with a field that was skipped.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Labelled {
    label: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    note: Option<u8>,
}

#[cacheable("key:{id:lower}")]
async fn by_key(id: &str, label: &str) -> Labelled {
    let _ = id;
    Labelled { label: label.to_owned(), note: None }
}

#[cacheable("tagged", tags = ["org:5"], version = 2)]
async fn tagged(label: &str) -> String {
    label.to_owned()
}

#[cacheable("prefixed:1")]
async fn prefixed(label: &str) -> Vec<String> {
    vec![label.to_owned(); 100]
}

#[cacheable("declared", depends_on = ["user:7"])]
async fn declared(label: &str) -> String {
    label.to_owned()
}

#[cacheable("nested")]
async fn nested(label: &str) -> String {
    by_key("Zoë", label).await;
    tagged(label).await;
    prefixed(label).await;
    declared(label).await;
    label.to_owned()
}

/// What each entry holds. One that is missing is stored as `label`.
pub(crate) async fn read(cache: &CacheService, label: &str) -> Result<String> {
    let body = label.to_owned();
    let handler = async move || {
        depends_on(["user:7"]);
        ([("vary", "accept-language")], body)
    };
    let pages = ResponseCacheLayer::new(cache.clone()).key(|_| Some("tenant".into()));
    let app = Router::new().route("/", get(handler)).layer(pages);
    let reading = async {
        Ok(format!(
            "key={} tag={} prefix={} declared={} nested={} page={}",
            by_key("Zoë", label).await.label,
            tagged(label).await,
            prefixed(label).await[99],
            declared(label).await,
            nested(label).await,
            fetch(&app, "/?b=2&a=1", &[("accept-language", "en")]).await?.body(),
        ))
    };
    cache.scope(reading).await
}

pub(crate) async fn evict(cache: &CacheService, how: &str) -> Result<()> {
    match how {
        "key" => cache.delete("key:zoë").await?,
        "tag" => cache.invalidate_tags(["org:5"]).await?,
        "prefix" => cache.delete_prefix("prefixed:").await?,
        "dependency" => cache.delete("user:7").await?,
        "write" => cache.set("user:7", 1, None).await?,
        _ => anyhow::bail!("cannot evict by {how:?}"),
    }
    Ok(())
}
