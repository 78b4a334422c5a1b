use std::time::SystemTime;

use axum::extract::{Path, Query};
use axum::http::StatusCode;
use axum::routing::{any, get};
use axum::{Json, Router};
use cachekit::http::{CacheHeaders, OnValidatorError, RevalidateLayer};
use cachekit::http_cache;

use super::send;
use crate::support::{User, secs, user};

const BEFORE: &str = "Sun, 09 Sep 2001 01:46:39 GMT";
const MODIFIED: &str = "Sun, 09 Sep 2001 01:46:40 GMT";

#[http_cache(
    etag = |user| user.id,
    last_modified = |_| SystemTime::UNIX_EPOCH + secs(1_000_000_000) + secs(1) / 2,
    cache_control = "private, max-age=0, must-revalidate",
    vary = ["Accept-Encoding", "Origin"],
)]
async fn weak(Path(id): Path<u64>) -> Result<Json<User>, StatusCode> {
    if id == 0 { Err(StatusCode::NOT_FOUND) } else { Ok(Json(user(id))) }
}

#[http_cache(etag = |text| text, strong, last_modified = |_| 1_000_000_000u64, cache_control = "max-age=60", no_store)]
async fn strong(Query(query): Query<Vec<(String, String)>>) -> Json<String> {
    Json(query[0].1.clone())
}

#[http_cache(etag = |text| text.parse::<u8>(), last_modified = |text| (text == "1").then_some(-5))]
async fn failing(Path(text): Path<String>) -> Json<String> {
    Json(text)
}

fn app(layer: RevalidateLayer) -> Router {
    let extras = [("x-trace", "1"), ("set-cookie", "a=b"), ("content-location", "/here")];
    Router::new()
        .route("/weak/{id}", any(weak))
        .route("/strong", get(strong))
        .route("/failing/{text}", get(failing))
        .route(
            "/built",
            get(async move || {
                (
                    CacheHeaders::new()
                        .etag(1)
                        .last_modified(SystemTime::now() + secs(86_400 * 365 * 9000)),
                    extras,
                    "body",
                )
            }),
        )
        .route("/plain/{text}", get(async |Path(text): Path<String>| text))
        .layer(layer)
}

#[tokio::test]
async fn the_attribute_sets_its_headers_on_success_only() {
    let app = app(RevalidateLayer::new());
    let found = send(&app, "GET /weak/7", &[]).await;
    assert_eq!(
        ["etag", "last-modified", "cache-control"].map(|name| found.header(name)),
        ["W/\"7\"", MODIFIED, "private, max-age=0, must-revalidate"]
    );
    assert_eq!(Vec::from_iter(found.headers.get_all("vary")), ["Accept-Encoding", "Origin"]);
    let missing = send(&app, "GET /weak/0", &[("if-none-match", "*")]).await;
    assert_eq!((missing.status, missing.header("cache-control")), (404, ""));
    let strong = send(&app, "GET /strong?text=a", &[]).await;
    assert_eq!(
        ["etag", "last-modified", "cache-control"].map(|name| strong.header(name)),
        ["\"a\"", MODIFIED, "no-store"]
    );
}

#[tokio::test]
async fn conditions_are_judged_in_the_order_of_the_rfc() {
    let cases: &[(&str, super::Headers<'_>, u16)] = &[
        ("GET /weak/7", &[("if-none-match", "W/\"7\"")], 304),
        ("HEAD /weak/7", &[("if-none-match", "\"6,7\", \"7\"")], 304),
        ("GET /weak/7", &[("if-none-match", "\"6\""), ("if-none-match", "\"7\"")], 304),
        ("GET /weak/7", &[("if-none-match", "*")], 304),
        ("GET /weak/7", &[("if-none-match", "\"6\""), ("if-modified-since", MODIFIED)], 200),
        ("GET /weak/7", &[("if-modified-since", MODIFIED)], 304),
        ("GET /weak/7", &[("if-modified-since", BEFORE)], 200),
        ("GET /weak/7", &[("if-modified-since", "yesterday")], 200),
        ("GET /weak/7", &[("if-modified-since", "Mon, 01 Jan 1900 00:00:00 GMT")], 200),
        ("GET /weak/7", &[("if-unmodified-since", BEFORE), ("if-none-match", "*")], 412),
        ("GET /weak/7", &[("if-unmodified-since", MODIFIED)], 200),
        ("GET /weak/7", &[("if-match", "W/\"7\"")], 412),
        ("GET /weak/7", &[("if-match", "*"), ("if-unmodified-since", BEFORE)], 200),
        ("GET /strong?text=a", &[("if-match", "\"a\"")], 200),
        ("GET /strong?text=a", &[("if-match", "\"a\""), ("if-none-match", "W/\"a\"")], 304),
        ("GET /plain/a", &[("if-match", "\"a\"")], 412),
        ("PUT /weak/7", &[("if-match", "\"6\"")], 200),
    ];
    for &(line, headers, status) in cases {
        let answer = send(&app(RevalidateLayer::new()), line, headers).await;
        assert_eq!(
            (answer.status, answer.body.is_empty()),
            (status, status != 200),
            "{line} {headers:?}"
        );
    }
}

#[tokio::test]
async fn a_304_keeps_the_headers_that_it_must_and_optionally_no_more() {
    for (minimal, expected) in [
        (false, &["content-location", "etag", "last-modified", "set-cookie", "x-trace"][..]),
        (true, &["content-location", "etag", "set-cookie"]),
    ] {
        let answer = send(
            &app(RevalidateLayer::new().minimal_not_modified(minimal)),
            "GET /built",
            &[("if-none-match", "W/\"1\"")],
        )
        .await;
        let mut names: Vec<_> = answer.headers.keys().map(|name| name.as_str()).collect();
        names.sort_unstable();
        assert_eq!((answer.status, &names[..]), (304, expected));
    }
}

#[tokio::test]
async fn an_etag_from_any_text_is_one_valid_value_that_validates() {
    let app = app(RevalidateLayer::new());
    for text in ["a%22,%20%22b%0D%0Ax:%20y", "%C3%A9%00%5C", "", &"x".repeat(5000)] {
        let line = format!("GET /strong?text={text}");
        let etag = send(&app, &line, &[]).await.header("etag").to_owned();
        assert!(
            etag.len() <= 130
                && etag.matches('"').count() == 2
                && etag.bytes().all(|byte| byte.is_ascii_graphic()),
            "{etag}"
        );
        assert_eq!(send(&app, &line, &[("if-none-match", &etag)]).await.status, 304);
    }
}

#[tokio::test]
async fn an_etag_can_be_derived_from_a_body_within_the_limit() {
    let app = app(RevalidateLayer::new().etag_from_body(true).max_body_bytes(4));
    let first = send(&app, "GET /plain/a", &[]).await;
    assert_eq!(
        (first.header("etag"), &*first.body),
        ("W/\"ca978112ca1bbdcafac231b39a23dc4d\"", "a")
    );
    let status =
        async |line| send(&app, line, &[("if-none-match", first.header("etag"))]).await.status;
    assert_eq!(
        [status("GET /plain/a").await, status("HEAD /plain/a").await, status("GET /plain/b").await],
        [304, 304, 200]
    );
    assert_eq!(
        [
            send(&app, "GET /plain/large", &[]).await.header("etag"),
            send(&app, "GET /built", &[]).await.header("etag")
        ],
        ["", "W/\"1\""]
    );
}

#[tokio::test]
async fn a_validator_that_cannot_be_computed_is_skipped_or_fails_the_request() {
    for (text, etag, status_when_strict) in
        [("x", "", 500), ("1", "W/\"1\"", 500), ("2", "W/\"2\"", 200)]
    {
        let line = format!("GET /failing/{text}");
        let skipped = send(&app(RevalidateLayer::new()), &line, &[]).await;
        assert_eq!(
            (skipped.status, skipped.header("etag"), skipped.header("last-modified")),
            (200, etag, "")
        );
        assert_eq!(
            send(
                &app(RevalidateLayer::new().on_validator_error(OnValidatorError::Fail)),
                &line,
                &[]
            )
            .await
            .status,
            status_when_strict
        );
    }
}

#[tokio::test]
async fn a_handlers_own_private_is_kept() {
    #[http_cache(cache_control = "max-age=60")]
    async fn personal() -> impl axum::response::IntoResponse {
        ([("cache-control", "private")], "mine")
    }
    assert_eq!(personal().await.headers()["cache-control"], "private");
}
