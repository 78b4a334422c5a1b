//! No response goes to a client whose request would have produced another.
//!
//! The handler puts all that it may depend on into its response. Each request also goes to a second
//! stack, whose cache is switched off, and the two answers must be the same. Now and then the first
//! stack's handler is down; the answer is then its failure, or again the same.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use axum::Router;
use axum::extract::{OriginalUri, Request};
use axum::http::{HeaderMap, HeaderValue, StatusCode, Uri};
use axum::middleware::map_request;
use axum::response::{IntoResponse, Response};
use cachekit::http::{ResponseCacheLayer, RevalidateLayer};
use cachekit::testing::ManualClock;
use cachekit::{CacheService, MokaStore};
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, TestRunner};

use super::{Answer, send};
use crate::support::{node, secs, seeded};

#[derive(Clone, Copy, Debug)]
enum Setting {
    Strict,
    AlsoStore,
    WhileRevalidating,
    IfError,
    KeyByUser,
    IgnoreCookies,
    IgnoreQuery,
    Bypass,
    NoCacheForClients,
}

#[derive(Clone, Debug)]
struct Step {
    line: String,
    headers: Vec<(&'static str, &'static str)>,
    seconds_before: u64,
    is_down: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Handler {
    /// It reads only what the cache has been told of.
    Honest,
    /// It also reads a header that neither its `Vary` nor a setting names.
    Careless,
}

fn layer(cache: &CacheService, settings: &[Setting]) -> ResponseCacheLayer {
    let layer = ResponseCacheLayer::new(cache.clone()).ttl(secs(10));
    settings.iter().fold(layer, |layer, setting| match setting {
        Setting::Strict => layer.strict(true),
        Setting::AlsoStore => layer.also_store([StatusCode::NOT_FOUND]),
        Setting::WhileRevalidating => layer.stale_while_revalidate(secs(10)),
        Setting::IfError => layer.stale_if_error(secs(20)),
        // It names all that identifies the user, as a key must.
        Setting::KeyByUser => layer.key(|request| {
            let lines = |name| Vec::from_iter(request.headers.get_all(name));
            let user = [lines("authorization"), lines("proxy-authorization"), lines("cookie")];
            (!user[0].is_empty()).then(|| format!("{user:?}"))
        }),
        Setting::IgnoreCookies => layer.ignore_cookies(["_ga*"]),
        Setting::IgnoreQuery => layer.ignore_query(["utm_*"]),
        Setting::Bypass => layer.bypass_if(|request| request.headers.contains_key("x-preview")),
        Setting::NoCacheForClients => layer.no_cache_for_clients(true),
    })
}

/// The last part of the path picks the status and the headers. Only the query's order is not shown.
fn echo(full: &Uri, own: &Uri, request: &HeaderMap, reads_preview: bool) -> Response {
    let describe = |uri: &Uri| {
        let mut query = Vec::from_iter(uri.query().into_iter().flat_map(|query| query.split('&')));
        query.sort_by_key(|parameter| parameter.split('=').next());
        format!("{} {} {query:?}", uri.scheme_str().unwrap_or("http"), uri.path())
    };
    let (status, directives, vary) = match full.path().rsplit('/').next().unwrap() {
        "missing" => (StatusCode::NOT_FOUND, "max-age=5", None),
        "private" => (StatusCode::OK, "private, max-age=5", None),
        "varied" => {
            (StatusCode::OK, "max-age=5, stale-while-revalidate=9", Some("accept-language"))
        }
        // What it varies by is itself up to the request.
        "fickle" if request.contains_key("accept-language") => {
            (StatusCode::OK, "max-age=2", Some("accept-language, accept"))
        }
        "fickle" => (StatusCode::OK, "max-age=2", Some("accept-language")),
        _ => (StatusCode::OK, "public, s-maxage=5", None),
    };
    let mut read = vec!["authorization", "proxy-authorization", "cookie"];
    read.extend(vary.into_iter().flat_map(|names| names.split(", ")));
    read.extend(directives.contains("private").then_some("accept"));
    read.extend(reads_preview.then_some("x-preview"));
    let read = Vec::from_iter(read.iter().map(|name| Vec::from_iter(request.get_all(*name))));
    let host = full.host().or(request.get("host").map(|host| host.to_str().unwrap()));

    // All share one ETag, so a page that was revalidated for the wrong client would show.
    let headers = [("cache-control", directives), ("etag", "W/\"1\"")];
    let body = format!("{host:?} {} {} {read:?}", describe(full), describe(own));
    let mut response = (status, headers, body).into_response();
    response
        .headers_mut()
        .extend(vary.map(|names| (axum::http::header::VARY, HeaderValue::from_static(names))));
    response
}

fn stack(
    cache: &CacheService,
    (own, outer): (&[Setting], Option<&[Setting]>),
    handler: Handler,
    is_down: Arc<AtomicBool>,
) -> Router {
    let reads_preview = handler == Handler::Careless
        || own.iter().any(|setting| matches!(setting, Setting::Bypass));
    let handler = async move |OriginalUri(full): OriginalUri, uri: Uri, headers: HeaderMap| {
        if is_down.load(SeqCst) {
            return StatusCode::SERVICE_UNAVAILABLE.into_response();
        }
        echo(&full, &uri, &headers, reads_preview)
    };
    let rewrite = async |mut request: Request| {
        if let Some(target) = request.headers().get("x-rewrite") {
            *request.uri_mut() = target.to_str().unwrap().parse().unwrap();
        }
        request
    };
    let inner = Router::new()
        .route("/{*path}", axum::routing::any(handler))
        .layer(RevalidateLayer::new())
        .layer(layer(cache, own))
        .layer(map_request(rewrite));
    let app = Router::new().nest("/n", inner.clone()).merge(inner);
    match outer {
        Some(settings) => app.layer(layer(cache, settings)),
        None => app,
    }
}

fn settings() -> impl Strategy<Value = Vec<Setting>> {
    use Setting::*;
    let all = [
        Strict,
        AlsoStore,
        WhileRevalidating,
        IfError,
        KeyByUser,
        IgnoreCookies,
        IgnoreQuery,
        Bypass,
        NoCacheForClients,
    ];
    proptest::sample::subsequence(all.to_vec(), 0..=all.len())
}

/// Most of a case's requests are for one path, so that they meet in the cache.
fn steps() -> impl Strategy<Value = Vec<Step>> {
    let header = select(vec![
        ("authorization", "a"),
        ("authorization", "b"),
        ("proxy-authorization", "a"),
        ("cookie", "_ga=1"),
        ("cookie", "_ga=2; _gat=3"),
        ("cookie", "_ga=1; session=a"),
        ("cookie", "session=b"),
        ("accept-language", "en"),
        ("accept-language", "de"),
        ("accept-language", ""),
        ("accept", "text/html"),
        ("host", "other"),
        ("x-preview", "1"),
        ("x-rewrite", "/page"),
        ("x-rewrite", "/page?tenant=b"),
        ("x-rewrite", "/page?utm_a=3"),
    ]);
    let start = select(vec!["", "", "", "/n", "http://shop", "https://shop"]);
    let query = select(vec![
        "",
        "",
        "",
        "?a=1&b=2",
        "?b=2&a=1",
        "?utm_a=1",
        "?a=1&utm_a=2&b=2",
        "?tenant=b",
    ]);
    let step = (
        select(vec!["GET", "GET", "GET", "GET", "HEAD"]),
        start,
        query,
        vec(header, 0..3),
        select(vec![0, 0, 0, 0, 0, 1, 6]),
        proptest::bool::weighted(0.25),
    );
    let path = select(vec!["page", "missing", "private", "varied", "fickle"]);
    (path, vec(step, 60)).prop_map(|(path, steps)| {
        let step = |(method, start, query, headers, seconds_before, is_down)| Step {
            line: format!("{method} {start}/{path}{query}"),
            headers,
            seconds_before,
            is_down,
        };
        steps.into_iter().map(step).collect()
    })
}

/// What `Cache-Status` says of a hit, a stale hit, a revalidation, and a page in place of a failure.
const SIGNS: [&str; 4] = ["hit", "ttl=-", "fwd-status=304", "stale-if-error"];

/// How often each of the signs was seen, or the first wrong answer.
fn compare(handler: Handler, config: Config) -> Result<[u64; 4], String> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let seen = [0; 4].map(AtomicU64::new);
    let cases = (settings(), option::weighted(0.3, settings()), any::<bool>(), steps());
    let outcome = TestRunner::new(config).run(&cases, |(own, outer, has_store, steps)| {
        runtime.block_on(async {
            let clock = ManualClock::new();
            let builder = if has_store { node(MokaStore::new()) } else { CacheService::builder() };
            let cache = builder.clock(clock.clone()).build().await.unwrap();
            let off = CacheService::builder().enabled(false).build().await.unwrap();
            let (layers, is_down) = ((&own[..], outer.as_deref()), Arc::<AtomicBool>::default());
            let cached = stack(&cache, layers, handler, is_down.clone());
            let plain = stack(&off, layers, handler, Arc::default());

            for step in steps {
                clock.advance(secs(step.seconds_before));
                is_down.store(step.is_down, SeqCst);
                let got = send(&cached, &step.line, &step.headers).await;
                let expected = send(&plain, &step.line, &step.headers).await;
                if !step.is_down || got.status != 503 {
                    prop_assert_eq!(substance(&got), substance(&expected), "{:?}", step);
                }
                for (counter, sign) in seen.iter().zip(SIGNS) {
                    counter.fetch_add(got.header("cache-status").contains(sign).into(), SeqCst);
                }
                tokio::task::yield_now().await;
            }
            Ok(())
        })
    });
    outcome.map(|()| seen.map(AtomicU64::into_inner)).map_err(|error| error.to_string())
}

fn substance(answer: &Answer) -> (u16, &str, [&str; 3]) {
    let headers = ["content-length", "cache-control", "vary"].map(|name| answer.header(name));
    (answer.status, &answer.body, headers)
}

#[test]
fn no_response_goes_to_a_client_whose_request_would_have_produced_another() {
    let seen = compare(Handler::Honest, seeded(600)).unwrap();
    assert!(seen.iter().all(|&count| count > 50), "{SIGNS:?}: {seen:?}");
}

#[test]
fn the_comparison_catches_a_handler_that_does_not_say_what_it_varies_by() {
    let config = Config { max_shrink_iters: 0, ..seeded(600) };
    let wrong = compare(Handler::Careless, config).unwrap_err();
    assert!(wrong.contains("left == right"), "{wrong}");
}
