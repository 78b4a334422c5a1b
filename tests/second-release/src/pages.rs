//! The HTTP layers' settings.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use anyhow::Result;
use axum::Router;
use axum::body::Body;
use axum::http::{Request, Response, StatusCode};
use axum::routing::get;
use cachekit::CacheService;
use cachekit::http::{ResponseBody, ResponseCacheLayer};
use tower::ServiceExt;

pub(crate) async fn fetch(
    app: &Router,
    uri: &str,
    headers: &[(&str, &str)],
) -> Result<Response<String>> {
    let start = Request::get(uri).header("host", "shop");
    let request = headers.iter().fold(start, |request, &(name, value)| request.header(name, value));
    let (parts, body) = app.clone().oneshot(request.body(Body::empty())?).await?.into_parts();
    let body = axum::body::to_bytes(body, usize::MAX).await?;
    Ok(Response::from_parts(parts, String::from_utf8(body.to_vec())?))
}

async fn missing() -> (StatusCode, [(&'static str, &'static str); 1], String) {
    static RUNS: AtomicU64 = AtomicU64::new(0);
    (
        StatusCode::NOT_FOUND,
        [("cache-control", "max-age=60")],
        RUNS.fetch_add(1, SeqCst).to_string(),
    )
}

pub(crate) async fn run() -> Result<()> {
    fn is_shareable<T: Send + Sync + Unpin>() {}
    is_shareable::<ResponseBody<String>>();

    let pages = ResponseCacheLayer::new(CacheService::default())
        .stale_while_revalidate(Duration::from_secs(5))
        .stale_if_error(Duration::from_secs(60))
        .strict(true)
        .also_store([StatusCode::NOT_FOUND])
        .ignore_cookies(["_ga*"])
        .ignore_query(["utm_*"])
        .bypass_if(|request| request.headers.contains_key("x-preview"))
        .no_cache_for_clients(true);
    let app = Router::new().route("/", get(missing)).layer(pages);

    assert_eq!(fetch(&app, "/", &[]).await?.body(), "0");
    let hit = fetch(&app, "/?utm_source=mail", &[("cookie", "_ga=1")]).await?;
    assert_eq!((hit.status(), hit.body().as_str()), (StatusCode::NOT_FOUND, "0"));
    assert_eq!(hit.headers()["cache-control"], "no-cache");
    assert_eq!(fetch(&app, "/", &[("x-preview", "1")]).await?.body(), "1");
    Ok(())
}
