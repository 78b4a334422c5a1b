//! Whether a response is shared does not depend on whether its client asked for compression.

use std::convert::Infallible;
use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use cachekit::CacheService;
use cachekit::http::ResponseCacheLayer;
use futures_util::stream;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tower_http::compression::CompressionLayer;

use super::send;
use crate::support::{Source, eventually, secs};

const GZIP: (&str, &str) = ("accept-encoding", "gzip");

fn app(runs: &Source) -> Router {
    let text = async |State(runs): State<Source>, request: HeaderMap| {
        runs.load().await.unwrap();
        format!("{:?}", request.get("x-api-key")).repeat(20)
    };
    let streamed = async move |runs, request| {
        Body::from_stream(stream::iter([Ok::<_, Infallible>(text(runs, request).await)]))
    };
    let fresh = [("cache-control", "max-age=60")];
    let routes = Router::new()
        .route("/whole", get(text))
        .route("/streamed", get(streamed))
        .route(
            "/encoded",
            get(async move |s, r| ([("content-encoding", "br")], streamed(s, r).await)),
        )
        .route("/fresh", get(async move |s, r| (fresh, streamed(s, r).await)));
    cached(routes.with_state(runs.clone()))
}

fn cached(routes: Router) -> Router {
    routes.layer(CompressionLayer::new()).layer(ResponseCacheLayer::new(CacheService::default()))
}

#[tokio::test]
async fn a_stream_that_states_no_freshness_is_shared_in_no_encoding() {
    for line in ["GET /streamed", "GET /encoded"] {
        for accepts in [("accept", "*/*"), GZIP] {
            let runs = Source::default();
            let (app, mut bodies) = (app(&runs), Vec::new());
            for key in ["a", "b", "c", "d"] {
                let answer = send(&app, line, &[accepts, ("x-api-key", key)]).await;
                assert!(!bodies.contains(&answer.body), "{line} {accepts:?}: {answer:?}");
                assert_eq!(answer.cache_status(), "fwd=uri-miss; detail=stream");
                bodies.push(answer.body);
            }
            for _ in 0..200 {
                send(&app, line, &[accepts]).await;
            }
            assert!(runs.loads() < 300, "it seldom asks again");
        }
    }
}

#[tokio::test]
async fn what_is_stored_plain_is_stored_compressed() {
    for (line, expected_runs) in [("GET /whole", 2), ("GET /fresh", 1)] {
        let runs = Source::default();
        let app = app(&runs);
        for status in ["fwd=uri-miss", "hit", "hit"] {
            let answer = send(&app, line, &[GZIP]).await;
            assert_eq!(
                (answer.cache_status(), answer.header("content-encoding")),
                (status, "gzip")
            );
        }
        assert_eq!(runs.loads(), expected_runs);
    }
}

#[tokio::test]
async fn a_compressed_page_is_stored_again_once_it_can_be() {
    let unstorable: [fn() -> Response; 2] = [
        || (StatusCode::NOT_FOUND, "a".repeat(100)).into_response(),
        || Body::from_stream(stream::iter([Ok::<_, Infallible>("a")])).into_response(),
    ];
    for at_first in unstorable {
        let source = Source::default();
        let handler = async move |State(source): State<Source>| match source.load().await {
            Ok(1) => at_first(),
            _ => "b".repeat(100).into_response(),
        };
        let app = cached(Router::new().route("/", get(handler)).with_state(source.clone()));
        let is_hit = async || send(&app, "GET /", &[GZIP]).await.cache_status() == "hit";
        for _ in 0..3 {
            assert!(!is_hit().await);
        }
        source.write();
        eventually("it is stored", is_hit).await;
    }
}

#[tokio::test]
async fn the_handler_has_its_task_locals_when_it_is_asked_again() {
    tokio::task_local!(static TEXT: &'static str);
    let app = cached(Router::new().route("/", get(async || TEXT.get().repeat(100))));
    for status in ["fwd=uri-miss", "hit"] {
        assert_eq!(TEXT.scope("a", send(&app, "GET /", &[GZIP])).await.cache_status(), status);
    }
}

#[tokio::test(start_paused = true)]
async fn a_stream_that_holds_the_only_connection_is_not_held_up() {
    for pause in [0, 1] {
        let pool = Arc::new(Semaphore::new(1));
        let export = async move || {
            let connection = pool.clone().acquire_owned().await.unwrap();
            Body::from_stream(stream::once(async move {
                if pause > 0 {
                    sleep(secs(pause)).await;
                }
                drop(connection);
                Ok::<_, Infallible>("rows")
            }))
        };
        let app = cached(Router::new().route("/", get(export)));
        let answer = timeout(secs(pause + 1), send(&app, "GET /", &[GZIP])).await.unwrap();
        assert_eq!(answer.cache_status(), "fwd=uri-miss; detail=stream");
    }
}
