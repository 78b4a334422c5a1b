//! Unsafe requests whose write comes after they were cancelled, or after their answer began.

use std::convert::Infallible;

use axum::Router;
use axum::body::{Body, HttpBody};
use axum::routing::{MethodRouter, get, post};
use cachekit::http::ResponseCacheLayer;
use futures_util::{FutureExt, StreamExt, stream};
use http_body_util::BodyExt;
use tower::{Layer, ServiceExt};

use super::{request, send};
use crate::support::{Deployment, Tiering, eventually};

fn app(d: &Deployment, writer: MethodRouter) -> Router {
    let source = d.source();
    let reader = get(async move || source.load().await.unwrap().to_string());
    Router::new().route("/", reader.merge(writer)).layer(ResponseCacheLayer::new(d.a.clone()))
}

/// It writes between the two parts of its answer.
fn streaming_writer(d: &Deployment) -> MethodRouter {
    let source = d.source();
    post(async move || {
        let rest = async move {
            tokio::task::yield_now().await;
            source.write();
            "done"
        };
        let parts = stream::iter(["begun"]).chain(stream::once(rest));
        Body::from_stream(parts.map(Ok::<_, Infallible>))
    })
}

/// A statement that was sent before its request was dropped commits now.
async fn assert_a_late_commit_evicts(d: &Deployment, app: &Router) {
    eventually("the old page is back", async || {
        send(app, "GET /", &[]).await.cache_status() == "hit"
    })
    .await;
    d.source.write();
    d.advance(1);
    assert_eq!(send(app, "GET /", &[]).await.body, "2");
}

scenarios! {
    async fn a_cancelled_request_evicts_again_later(d) {
        let app = app(&d, post(std::future::pending::<()>));
        assert!(app.clone().oneshot(request("POST /", &[])).now_or_never().is_none());
        assert_a_late_commit_evicts(&d, &app).await;
    }

    async fn a_streamed_answer_evicts_when_it_begins_and_when_it_ends(d) {
        let app = app(&d, streaming_writer(&d));
        send(&app, "GET /", &[]).await;
        let mut body = app.clone().oneshot(request("POST /", &[])).await.unwrap().into_body();
        body.frame().await.unwrap().unwrap();
        let between = send(&app, "GET /", &[]).await;
        assert!(between.body == "1" && between.cache_status() != "hit", "{between:?}");

        assert_eq!(body.collect().await.unwrap().to_bytes(), "done");
        assert_eq!(d.a.stats().pending_evictions, 0);
        assert_eq!(send(&app, "GET /", &[]).await.body, "2");
    }

    async fn a_streamed_answer_that_is_dropped_evicts_again_later(d) {
        let app = app(&d, streaming_writer(&d));
        drop(app.clone().oneshot(request("POST /", &[])).await.unwrap());
        assert_a_late_commit_evicts(&d, &app).await;
    }

    async fn a_whole_answer_evicts_once_even_if_nobody_reads_it(d) {
        let app = app(&d, post(async || "done"));
        drop(app.clone().oneshot(request("POST /", &[])).await.unwrap());
        send(&app, "GET /", &[]).await;
        d.advance(31);
        assert_eq!((send(&app, "GET /", &[]).await.cache_status(), d.a.stats().evictions), ("hit", 1));
    }
}

/// A server stops reading once it has the length that a body or its header states.
#[tokio::test]
async fn the_last_part_of_a_body_of_known_length_waits_for_the_eviction() {
    let streamed = || Body::from_stream(stream::iter(["do", "ne"].map(Ok::<_, Infallible>)));
    let writers: [(MethodRouter, usize); 2] = [
        (post(async || "done"), 1),
        (post(async move || ([("content-length", "4")], streamed())), 2),
    ];
    for (writer, parts) in writers {
        let d = Deployment::start("memory://", Tiering::Single).await;
        let service = ResponseCacheLayer::new(d.a.clone()).max_body_bytes(1).layer(writer);
        let mut body = service.oneshot(request("POST /", &[])).await.unwrap().into_body();
        for _ in 0..parts {
            assert_eq!((d.a.stats().evictions, body.is_end_stream()), (1, false));
            body.frame().await.unwrap().unwrap();
        }
        assert_eq!(d.a.stats().evictions, 2);
    }
}

#[tokio::test]
async fn a_write_after_the_last_stated_byte_is_evicted_where_the_body_is_read_to_its_end() {
    let d = Deployment::start("memory://", Tiering::Single).await;
    let source = d.source();
    let writer = post(async move || {
        let write = stream::once(async move { source.write() }).filter_map(async |()| None);
        let parts = stream::iter([Ok::<_, Infallible>("done")]).chain(write);
        ([("content-length", "4")], Body::from_stream(parts))
    });
    let app = app(&d, writer);
    let mut body = app.clone().oneshot(request("POST /", &[])).await.unwrap().into_body();
    body.frame().await.unwrap().unwrap();
    assert_eq!(send(&app, "GET /", &[]).await.body, "1");
    assert!(body.frame().await.is_none());
    assert_eq!(send(&app, "GET /", &[]).await.body, "2");
}
