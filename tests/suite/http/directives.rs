//! Fields that say who may have a response: those that cannot be parsed, and those for a CDN.

use axum::Router;
use axum::http::HeaderMap;
use axum::routing::get;
use cachekit::CacheService;
use cachekit::http::{CacheHeaders, ResponseCacheLayer};

use super::{Answer, Headers, send};
use crate::support::{Deployment, Tiering};

fn layer() -> ResponseCacheLayer {
    ResponseCacheLayer::new(CacheService::default())
}

fn app(layer: ResponseCacheLayer, fields: Headers<'_>) -> Router {
    let field = |&(name, value): &(&str, &str)| (name.parse().unwrap(), value.parse().unwrap());
    let fields = HeaderMap::from_iter(fields.iter().map(field));
    Router::new().route("/", get(async move || (fields, "page"))).layer(layer)
}

async fn second_answer(layer: ResponseCacheLayer, fields: Headers<'_>) -> Answer {
    let app = app(layer, fields);
    send(&app, "GET /", &[]).await;
    send(&app, "GET /", &[]).await
}

const MALFORMED: [&str; 9] = [
    "private; max-age=60",
    "no-store; no-cache",
    "max-age=60;private",
    "max-age=60 private",
    "public no-store",
    "max-age=60, \"private\"",
    "max-age=60, note=\"unclosed, private",
    "max-age=60, note=\"a\"private",
    "Cache-Control: private",
];

#[tokio::test]
async fn what_cannot_be_parsed_is_not_stored() {
    let controls = MALFORMED.map(|text| ("cache-control", text));
    let variations = ["x-user; accept", "x-user accept", "\"x-user\""].map(|text| ("vary", text));
    for field in controls.into_iter().chain(variations) {
        let answer = second_answer(layer(), &[field]).await;
        assert_eq!(answer.cache_status(), "fwd=uri-miss; detail=malformed", "{field:?}");
    }
    for text in ["", ", public,, max-age=\"60\" ,", "note=\"a; \\\"b\\\", private\", Max-Age=60"] {
        assert_eq!(second_answer(layer(), &[("cache-control", text)]).await.cache_status(), "hit");
    }
    let asked = send(&app(layer(), &[]), "GET /", &[("cache-control", "no-store; no-cache")]).await;
    assert_eq!(asked.cache_status(), "fwd=bypass; detail=no-store");
}

#[tokio::test]
async fn what_cannot_be_parsed_is_not_replaced_by_something_laxer() {
    for text in MALFORMED {
        let hiding = layer().no_cache_for_clients(true);
        assert_eq!(
            second_answer(hiding, &[("cache-control", text)]).await.header("cache-control"),
            text
        );

        let response = axum::http::Response::builder().header("cache-control", text);
        let mut response = response.body(()).unwrap();
        CacheHeaders::new().cache_control("max-age=60").apply(&mut response);
        assert_eq!(response.headers()["cache-control"], text);
    }
}

#[tokio::test]
async fn a_strict_layer_goes_by_the_field_for_cdns() {
    for (for_cdns, for_others, status) in [
        ("no-store", "max-age=60", "fwd=uri-miss; detail=no-store"),
        ("private, max-age=60", "max-age=60", "fwd=uri-miss; detail=private"),
        ("no-cache", "max-age=60", "fwd=uri-miss; detail=no-cache"),
        ("max-age=0", "s-maxage=60", "fwd=uri-miss; detail=expired"),
        ("max-age=60, max-age=0", "max-age=60", "fwd=uri-miss; detail=expired"),
        ("public", "max-age=60", "fwd=uri-miss; detail=no-freshness"),
        ("max-age=60; private", "max-age=60", "fwd=uri-miss; detail=malformed"),
        ("Max-Age=60", "no-store", "fwd=uri-miss; detail=malformed"),
        ("max-age=\"60\"", "no-store", "fwd=uri-miss; detail=expired"),
        ("max-age=60,", "no-store", "fwd=uri-miss; detail=malformed"),
        ("max-age=60, x=(a b), y=?1", "no-store", "hit"),
        ("max-age=60", "private", "fwd=uri-miss; detail=private"),
        ("max-age=60", "no-store", "hit"),
        ("", "max-age=60", "hit"),
    ] {
        let expires = ("expires", "Fri, 01 Jan 2100 00:00:00 GMT");
        let fields = [("cdn-cache-control", for_cdns), ("cache-control", for_others), expires];
        let answer = second_answer(layer().strict(true), &fields).await;
        assert_eq!(answer.cache_status(), status, "{for_cdns}");
        assert_eq!(answer.header("cdn-cache-control"), for_cdns);
    }
    let lenient = second_answer(layer(), &[("cdn-cache-control", "no-store")]).await;
    assert_eq!(lenient.cache_status(), "hit");
}

#[tokio::test]
async fn the_field_for_cdns_gives_a_strict_layer_its_times() {
    let d = Deployment::start("memory://", Tiering::Single).await;
    let fields = [
        ("cdn-cache-control", "max-age=10, stale-while-revalidate=5"),
        ("cache-control", "max-age=100, must-revalidate"),
    ];
    let app = app(ResponseCacheLayer::new(d.a.clone()).strict(true), &fields);
    for (seconds, status) in [(0, "fwd=uri-miss"), (9, "hit"), (3, "hit; ttl=-2")] {
        d.advance(seconds);
        assert_eq!(send(&app, "GET /", &[]).await.cache_status(), status);
    }
}
