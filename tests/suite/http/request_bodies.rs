//! A GET with a body, which the key does not cover.

use std::convert::Infallible;

use axum::Router;
use axum::body::{Body, Bytes};
use axum::http::{Request, Response, Version};
use axum::routing::get;
use cachekit::CacheService;
use cachekit::http::ResponseCacheLayer;
use futures_util::stream;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use hyper_util::service::TowerToHyperService;
use tower::{Layer, ServiceExt, service_fn};

fn layer() -> ResponseCacheLayer {
    ResponseCacheLayer::new(CacheService::default())
}

/// Its `Cache-Status` and its body.
async fn summary<B: hyper::body::Body<Error: std::fmt::Debug>>(response: Response<B>) -> String {
    let status = response.headers()["cache-status"].to_str().unwrap().to_owned();
    format!("{status} {}", response.collect().await.unwrap().to_bytes().escape_ascii())
}

fn in_parts(parts: &'static [&'static str]) -> Body {
    Body::from_stream(stream::iter(parts.iter().copied().map(Ok::<_, Infallible>)))
}

#[tokio::test]
async fn a_get_with_a_body_neither_gets_a_page_nor_stores_one() {
    let app = Router::new().route("/", get(async |body: String| body)).layer(layer());
    for (body, expected) in [
        (Body::from("one"), "cachekit; fwd=bypass; detail=body one"),
        (Body::empty(), "cachekit; fwd=uri-miss "),
        (Body::from("two"), "cachekit; fwd=bypass; detail=body two"),
        (in_parts(&["th", "ree"]), "cachekit; fwd=bypass; detail=body three"),
        // Middleware can hide that a body is empty.
        (in_parts(&[]), "cachekit; hit "),
    ] {
        assert_eq!(summary(app.clone().oneshot(Request::new(body)).await.unwrap()).await, expected);
    }
}

#[tokio::test]
async fn a_body_of_any_type_is_known_by_its_headers() {
    let echo = async |request: Request<Full<Bytes>>| {
        Ok::<_, Infallible>(Response::new(request.into_body()))
    };
    let service = layer().layer(service_fn(echo));
    for (name, value, body, expected) in [
        ("content-length", "0", "", "cachekit; fwd=uri-miss "),
        ("content-length", "3", "one", "cachekit; fwd=bypass; detail=body one"),
        ("transfer-encoding", "chunked", "two", "cachekit; fwd=bypass; detail=body two"),
    ] {
        let request = Request::get("/").header(name, value).body(Full::from(body)).unwrap();
        assert_eq!(summary(service.clone().oneshot(request).await.unwrap()).await, expected);
    }
}

#[tokio::test]
async fn on_plain_hyper_a_body_is_noticed_that_no_header_announces() {
    let echo = async |request: Request<Incoming>| {
        let body = request.collect().await?.to_bytes();
        Ok::<_, hyper::Error>(Response::new(Full::new(body)))
    };
    let (near, far) = tokio::io::duplex(1 << 16);
    let service = TowerToHyperService::new(layer().layer(service_fn(echo)));
    tokio::spawn(async move {
        auto::Builder::new(TokioExecutor::new()).serve_connection(TokioIo::new(far), service).await
    });
    let handshake = hyper::client::conn::http2::handshake(TokioExecutor::new(), TokioIo::new(near));
    let (mut client, connection) = handshake.await.unwrap();
    tokio::spawn(connection);

    for (body, expected) in [
        (None, "cachekit; fwd=uri-miss "),
        (Some("one"), "cachekit; fwd=bypass; detail=body one"),
        (None, "cachekit; hit "),
    ] {
        let frame = |text| stream::iter([Ok::<_, Infallible>(Frame::data(Bytes::from(text)))]);
        let body = body.map_or(Body::empty(), |text| Body::new(StreamBody::new(frame(text))));
        let request = Request::get("http://shop/").version(Version::HTTP_2).body(body).unwrap();
        assert_eq!(summary(client.send_request(request).await.unwrap()).await, expected);
    }
}
