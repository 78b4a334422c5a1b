//! The HTTP layers.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, SystemTime};

use anyhow::Result;
use axum::body::Body;
use axum::http::{Request, Response, StatusCode};
use axum::routing::get;
use axum::{Json, Router};
use cachekit::http::{
    CacheHeaders, OnValidatorError, RequestScopeLayer, ResponseCacheLayer, ResponseTags,
    RevalidateLayer,
};
use cachekit::{CacheService, http_cache};
use tower::ServiceExt;

pub(crate) async fn fetch(
    app: &Router,
    uri: &str,
    headers: &[(&str, &str)],
) -> Result<Response<String>> {
    let mut request = Request::get(uri).header("host", "shop");
    for &(name, value) in headers {
        request = request.header(name, value);
    }
    let (parts, body) = app.clone().oneshot(request.body(Body::empty())?).await?.into_parts();
    let body = axum::body::to_bytes(body, usize::MAX).await?;
    Ok(Response::from_parts(parts, String::from_utf8(body.to_vec())?))
}

async fn counter() -> (ResponseTags, String) {
    static RUNS: AtomicU64 = AtomicU64::new(0);
    (ResponseTags::new(["counter"]), RUNS.fetch_add(1, SeqCst).to_string())
}

#[http_cache(
    etag = |version| version, strong, last_modified = |version| *version,
    cache_control = "max-age=60", vary = ["Accept-Language"],
)]
async fn version() -> Json<u64> {
    Json(3)
}

#[http_cache(no_store)]
async fn secret() -> Json<u64> {
    Json(4)
}

pub(crate) async fn run() -> Result<()> {
    let cache = CacheService::default();
    let pages = ResponseCacheLayer::new(cache.clone())
        .ttl(Duration::from_secs(60))
        .max_body_bytes(1 << 20)
        .key(|request| Some(request.headers.get("x-user")?.to_str().ok()?.to_owned()));
    let revalidate = RevalidateLayer::new()
        .etag_from_body(true)
        .max_body_bytes(1 << 20)
        .minimal_not_modified(true)
        .on_validator_error(OnValidatorError::Fail);
    let app = Router::new()
        .route("/counter", get(counter))
        .route("/version", get(version))
        .route("/secret", get(secret))
        .layer(RequestScopeLayer::new())
        .layer(pages)
        .layer(revalidate);

    let count = async |user| fetch(&app, "/counter", &[("x-user", user)]).await;
    assert_eq!(count("a").await?.body(), "0");
    assert_eq!(count("a").await?.body(), "0");
    assert_eq!(count("b").await?.body(), "1");
    cache.invalidate_tags(["counter"]).await?;
    assert_eq!(count("a").await?.body(), "2");

    let unchanged = fetch(&app, "/version", &[("if-none-match", "\"3\"")]).await?;
    assert_eq!(unchanged.status(), StatusCode::NOT_MODIFIED);
    assert_eq!(fetch(&app, "/secret", &[]).await?.headers()["cache-control"], "no-store");

    let mut response = Response::new(());
    let headers = CacheHeaders::new().etag(5).strong().last_modified(SystemTime::UNIX_EPOCH);
    headers.cache_control("max-age=60").vary(["Accept"]).apply(&mut response);
    assert_eq!(response.headers()["etag"], "\"5\"");
    let _ = CacheHeaders::new().no_store().validator_failed("no version");
    Ok(())
}
