//! Bodies that come in parts.

use std::convert::Infallible;
use std::io;

use axum::Router;
use axum::body::{Body, Bytes};
use axum::extract::Query;
use axum::response::AppendHeaders;
use axum::routing::get;
use cachekit::CacheService;
use cachekit::http::{ResponseCacheLayer, RevalidateLayer};
use futures_util::future::join_all;
use futures_util::{FutureExt, StreamExt, stream};
use http_body_util::BodyExt;
use tokio::time::sleep;
use tower::ServiceExt;

use super::{request, send};
use crate::support::{Deployment, ms, secs, timed};

type Fields = Query<Vec<(String, String)>>;

/// Sends `v`, and then the version of a cached row. The query gives its headers.
fn app(d: &Deployment) -> Router {
    let (cache, source) = (d.a.clone(), d.source());
    let handler = async move |Query(headers): Fields| {
        let row =
            async move { cache.wrap("row", None, || source.load()).await.unwrap().to_string() };
        let parts = stream::iter(["v".to_owned()]).chain(stream::once(row));
        (AppendHeaders(headers), Body::from_stream(parts.map(Ok::<_, Infallible>)))
    };
    Router::new().route("/", get(handler)).layer(ResponseCacheLayer::new(d.a.clone()))
}

fn serving(body: fn() -> Body) -> Router {
    let handler = async move |Query(headers): Fields| (AppendHeaders(headers), body());
    let layer = ResponseCacheLayer::new(CacheService::default()).max_body_bytes(100);
    Router::new().route("/", get(handler)).layer(layer)
}

async fn open(app: &Router, line: &str) -> Body {
    app.clone().oneshot(request(line, &[])).await.unwrap().into_body()
}

async fn next(body: &mut Body) -> Bytes {
    body.frame().await.unwrap().unwrap().into_data().unwrap()
}

scenarios! {
    async fn a_stream_that_says_enough_of_itself_is_stored_and_not_delayed(d) {
        let app = app(&d);
        for query in ["content-length=2", "content-encoding=br&cache-control=max-age=9", "cache-control=max-age=9"] {
            let line = format!("GET /?{query}");
            d.a.delete("row").await.unwrap();
            d.source.hold(1);
            let mut body = open(&app, &line).await;
            assert_eq!(next(&mut body).await, "v");
            d.source.release();

            // The first client has stopped reading, which holds up nobody.
            let second = send(&app, &line, &[]).await;
            assert_eq!((&*second.body, second.cache_status()), ("v1", "hit"));
            assert_eq!(body.collect().await.unwrap().to_bytes(), "1");
        }
        for _ in 0..2 {
            let plain = send(&app, "GET /", &[]).await;
            assert_eq!((&*plain.body, plain.cache_status()), ("v1", "fwd=uri-miss; detail=stream"));
        }
    }

    async fn a_page_goes_with_the_cached_calls_that_its_body_made(d) {
        let (app, line) = (app(&d), "GET /?content-length=2");
        send(&app, line, &[]).await;
        assert_eq!(send(&app, line, &[]).await.cache_status(), "hit");
        d.source.write();
        d.b.delete("row").await.unwrap();
        d.settle().await;
        assert_eq!(send(&app, line, &[]).await.body, "v2");
    }
}

#[tokio::test]
async fn streams_and_large_bodies_pass_whole_and_undelayed() {
    let endless = async || {
        Body::from_stream(
            stream::iter([Ok::<_, Infallible>(Bytes::from("first"))]).chain(stream::pending()),
        )
    };
    let cache = CacheService::default();
    let app = Router::new()
        .route("/stream", get(endless))
        .route("/large", get(async || "x".repeat(101)))
        .route("/events", get(async || ([("content-type", "text/event-stream")], "data: 1\n\n")))
        .layer(ResponseCacheLayer::new(cache.clone()).max_body_bytes(100))
        .layer(RevalidateLayer::new().etag_from_body(true));
    let mut stream = app.clone().oneshot(request("GET /stream", &[])).await.unwrap().into_body();
    assert_eq!(stream.frame().await.unwrap().unwrap().into_data().unwrap(), "first");
    assert_eq!(
        (
            send(&app, "GET /large", &[]).await.body.len(),
            send(&app, "GET /events", &[]).await.header("etag")
        ),
        (101, "")
    );
    assert_eq!(cache.stats().local_entries, 0);
}

#[tokio::test]
async fn a_stream_past_the_limit_or_its_own_length_passes_whole_and_is_not_stored() {
    let app = serving(|| Body::from_stream(stream::repeat(Ok::<_, Infallible>("ab")).take(200)));
    for query in ["cache-control=max-age=9", "content-length=9"] {
        for _ in 0..3 {
            let answer = send(&app, &format!("GET /?{query}"), &[]).await;
            assert!(
                answer.body == "ab".repeat(200) && answer.cache_status() != "hit",
                "{answer:?}"
            );
        }
    }
}

#[tokio::test]
async fn a_stream_that_fails_or_panics_does_so_for_its_client() {
    let line = "GET /?cache-control=max-age=9";
    let failing =
        serving(|| Body::from_stream(stream::iter([Ok("a"), Err(io::Error::other("cut"))])));
    let panicking = serving(|| {
        let part = |index| if index == 0 { Ok::<_, Infallible>("a") } else { panic!("broken") };
        Body::from_stream(stream::iter(0..2).map(part))
    });
    for _ in 0..2 {
        assert!(open(&failing, line).await.collect().await.is_err());
        let reading = std::panic::AssertUnwindSafe(open(&panicking, line).await.collect());
        assert!(reading.catch_unwind().await.is_err());
    }
}

#[tokio::test(start_paused = true)]
async fn a_body_that_does_not_end_makes_others_wait_only_once() {
    let app = serving(|| {
        Body::from_stream(stream::repeat(()).then(async |()| {
            sleep(ms(700)).await;
            Ok::<_, Infallible>("tick")
        }))
    });
    for line in ["GET /?cache-control=max-age=9", "GET /?content-length=100"] {
        for longest in [5, 0, 0] {
            let opened = join_all((0..3).map(|_| timed(open(&app, line)))).await;
            assert_eq!(opened.iter().map(|(_, waited)| *waited).max(), Some(secs(longest)));
            for (mut body, _) in opened {
                for _ in 0..20 {
                    assert_eq!(next(&mut body).await, "tick");
                }
            }
        }
    }
}
