//! Pages past their expiry: served while they are refreshed or the handler fails, and revalidated.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};

use axum::Router;
use axum::body::Body;
use axum::http::{HeaderMap, Request, Response, StatusCode};
use axum::response::{Html, IntoResponse};
use axum::routing::get;
use cachekit::http::{ResponseCacheLayer, ResponseTags};
use futures_util::future::join_all;
use tower::{Layer, ServiceExt};

use super::response_cache::{app, app_with};
use super::{Answer, request, send};
use crate::support::{Deployment, Down, Source, eventually, secs};

const WHILE_REVALIDATING: &str = "GET /a/x?h.cache-control=max-age=10,stale-while-revalidate=20";
const IF_ERROR: &str = "GET /a/x?h.cache-control=max-age=10,stale-if-error=20";

fn lenient(d: &Deployment) -> ResponseCacheLayer {
    let layer = ResponseCacheLayer::new(d.a.clone()).ttl(secs(10));
    layer.stale_while_revalidate(secs(20)).stale_if_error(secs(40))
}

fn told(answer: &Answer) -> (&str, &str) {
    (&answer.body, answer.cache_status())
}

/// Its ETag is the source's version. A 304 reads no cached row and repeats no tag.
fn validating(d: &Deployment, body_is_built: Arc<AtomicBool>) -> Router {
    let (cache, source) = (d.a.clone(), d.source());
    let handler = async move |request: HeaderMap| {
        let version = source.load().await.unwrap();
        let headers = [("etag", format!("\"{version}\"")), ("x-run", source.loads().to_string())];
        if request.get("if-none-match").is_some_and(|etag| *etag == headers[0].1) {
            return (StatusCode::NOT_MODIFIED, headers).into_response();
        }
        body_is_built.store(true, SeqCst);
        cache.wrap_value("row", None, || async { 1 }).await;
        (ResponseTags::new(["tag"]), headers, [("x-kept", "1")], version.to_string())
            .into_response()
    };
    Router::new().route("/", get(handler)).layer(ResponseCacheLayer::new(d.a.clone()).ttl(secs(10)))
}

scenarios! {
    async fn an_expired_page_is_served_while_one_request_refreshes_it(d) {
        let apps = [app(&d.a, &d), app(&d.b, &d)];
        send(&apps[0], WHILE_REVALIDATING, &[]).await;
        d.source.write();
        d.advance(29);
        d.source.hold(1);
        for app in apps.iter().cycle().take(6) {
            let stale = send(app, WHILE_REVALIDATING, &[]).await;
            assert_eq!((told(&stale), stale.header("age")), (("1", "hit; ttl=-19"), "29"));
        }
        d.source.release();
        eventually("it is refreshed", async || send(&apps[1], WHILE_REVALIDATING, &[]).await.body == "2").await;
        assert_eq!(d.source.loads(), 2);

        d.source.write();
        d.advance(30);
        assert_eq!(told(&send(&apps[0], WHILE_REVALIDATING, &[]).await), ("3", "fwd=uri-miss"));
    }

    async fn a_page_may_be_stale_from_the_start_only_if_it_says_so(d) {
        let app = app_with(lenient(&d), d.source());
        for (directives, is_served) in [
            ("max-age=0,stale-while-revalidate=9", true),
            ("max-age=1,stale-while-revalidate=9&h.age=9", true),
            ("max-age=1,stale-while-revalidate=9&h.age=10", false),
            ("max-age=0&h.etag=%22a%22", false),
        ] {
            let line = format!("GET /a/x?h.cache-control={directives}");
            send(&app, &line, &[]).await;
            assert_eq!(send(&app, &line, &[]).await.cache_status().starts_with("hit"), is_served, "{line}");
        }
    }

    async fn an_expired_page_stands_in_for_a_failure_within_its_window(d) {
        let app = app(&d.a, &d);
        send(&app, IF_ERROR, &[]).await;
        d.source.set_down(true);
        d.advance(29);
        let stale = send(&app, IF_ERROR, &[]).await;
        assert_eq!((stale.status, told(&stale)), (200, ("1", "fwd=stale; fwd-status=503; detail=stale-if-error")));
        d.advance(1);
        assert_eq!(send(&app, IF_ERROR, &[]).await.status, 503);
    }

    async fn a_page_kept_only_for_its_validator_stands_in_for_nothing(d) {
        let (app, line) = (app(&d.a, &d), "GET /a/x?h.cache-control=max-age=10&h.etag=%22a%22");
        send(&app, line, &[]).await;
        d.source.set_down(true);
        d.advance(10);
        for _ in 0..2 {
            let misses = d.count(|stats| stats.misses);
            d.source.hold(1);
            let release = async {
                d.misses_reach(misses + 4).await;
                d.source.release();
            };
            let (answers, ()) = tokio::join!(join_all((0..4).map(|_| send(&app, line, &[]))), release);
            assert!(answers.iter().all(|answer| answer.status == 503), "{answers:?}");
        }
    }

    async fn an_evicted_page_is_never_served_stale(d) {
        let app = app(&d.a, &d);
        for line in [WHILE_REVALIDATING, IF_ERROR] {
            send(&app, line, &[]).await;
        }
        d.source.set_down(true);
        d.advance(11);
        d.source.hold(1);
        let evict = async {
            d.source.loads_reach(3).await;
            d.b.invalidate_tags(["catalog"]).await.unwrap();
            d.settle().await;
            d.source.release();
        };
        assert_eq!(tokio::join!(send(&app, IF_ERROR, &[]), evict).0.status, 503);
        assert_eq!(send(&app, WHILE_REVALIDATING, &[]).await.status, 503);
    }

    async fn the_layers_windows_hold_unless_the_response_forbids_or_changes_them(d) {
        let app = app_with(lenient(&d), d.source());
        for (directives, is_served) in [
            ("public", true),
            ("stale-while-revalidate=0", true),
            ("stale-while-revalidate=0,stale-if-error=0", false),
            ("must-revalidate,stale-if-error=99", false),
            ("proxy-revalidate,stale-while-revalidate=99", false),
            ("s-maxage=10,stale-if-error=99", false),
            ("no-cache,stale-if-error=99", false),
        ] {
            let line = format!("GET /a/x?h.cache-control={directives}");
            d.source.set_down(false);
            send(&app, &line, &[]).await;
            d.source.set_down(true);
            d.advance(11);
            assert_eq!(send(&app, &line, &[]).await.status == 200, is_served, "{line}");
        }
    }

    async fn an_expired_page_goes_once_the_handler_says_that_it_is_gone(d) {
        let source = d.source();
        let handler = async move || match source.load().await {
            Ok(1) => StatusCode::OK,
            Ok(_) => StatusCode::NOT_FOUND,
            Err(Down) => StatusCode::BAD_GATEWAY,
        };
        let layer = ResponseCacheLayer::new(d.a.clone()).ttl(secs(10)).stale_if_error(secs(60));
        let app = Router::new().route("/", get(handler)).layer(layer);
        send(&app, "GET /", &[]).await;
        d.source.write();
        d.advance(11);
        assert_eq!(send(&app, "GET /", &[]).await.status, 404);
        d.source.set_down(true);
        assert_eq!(send(&app, "GET /", &[]).await.status, 502);
    }

    async fn an_expired_page_stands_in_for_the_services_own_error(d) {
        let source = d.source();
        let inner = tower::service_fn(move |_: Request<Body>| {
            let source = source.clone();
            async move { source.load().await.map(|_| Response::new(Body::from("page"))) }
        });
        let service = lenient(&d).layer(inner);
        let ask = async || service.clone().oneshot(request("GET /", &[])).await.map(|it| it.status());
        ask().await.unwrap();
        d.source.set_down(true);
        d.advance(49);
        assert_eq!(ask().await, Ok(StatusCode::OK));
        d.advance(1);
        assert_eq!(ask().await, Err(Down));
    }

    async fn each_variant_is_served_stale_to_its_own_clients(d) {
        let app = app_with(lenient(&d), d.source());
        let ask = async |language| send(&app, "GET /a/x?h.vary=accept-language", &[("accept-language", language)]).await;
        for language in ["en", "de"] {
            ask(language).await;
        }
        d.source.write();
        d.advance(11);
        for language in ["de", "en"] {
            assert_eq!(ask(language).await.body, format!("1{language}"));
            eventually("it is refreshed", async || ask(language).await.body == format!("2{language}")).await;
        }
        assert_eq!(d.source.loads(), 4);
    }

    async fn a_304_renews_an_expired_page_and_updates_its_headers(d) {
        let is_built = Arc::<AtomicBool>::default();
        let app = validating(&d, is_built.clone());
        send(&app, "GET /", &[]).await;
        is_built.store(false, SeqCst);
        for run in ["2", "3"] {
            d.advance(11);
            let renewed = send(&app, "GET /", &[("if-none-match", "\"the client's\"")]).await;
            assert_eq!((renewed.status, told(&renewed)), (200, ("1", "fwd=stale; fwd-status=304")));
            d.advance(9);
            let hit = send(&app, "GET /", &[]).await;
            assert_eq!(told(&hit), ("1", "hit"));
            assert_eq!(["x-run", "x-kept", "age", "content-length"].map(|name| hit.header(name)), [run, "1", "9", "1"]);
            assert_eq!(hit.header("date"), renewed.header("date"));
        }
        assert!(!is_built.load(SeqCst));

        d.source.write();
        d.advance(2);
        assert_eq!(told(&send(&app, "GET /", &[]).await), ("2", "fwd=stale; fwd-status=200"));
    }

    async fn a_renewed_page_keeps_its_tags_and_dependencies(d) {
        let app = validating(&d, Arc::default());
        for (by_tag, during_the_304) in [(true, false), (false, false), (true, true), (false, true)] {
            let evict = async || {
                if by_tag { d.b.invalidate_tags(["tag"]).await } else { d.b.delete("row").await }.unwrap();
                d.settle().await;
            };
            send(&app, "GET /", &[]).await;
            d.advance(11);
            let loads = d.source.loads();
            d.source.hold(1);
            let meanwhile = async {
                d.source.loads_reach(loads + 1).await;
                if during_the_304 {
                    evict().await;
                }
                d.source.release();
            };
            let answer = tokio::join!(send(&app, "GET /", &[]), meanwhile).0;
            if during_the_304 {
                assert_eq!(told(&answer), ("1", "fwd=stale; fwd-status=200"));
            } else {
                assert_eq!(send(&app, "GET /", &[]).await.cache_status(), "hit");
            }
            evict().await;
            assert_eq!(send(&app, "GET /", &[]).await.cache_status(), "fwd=uri-miss");
        }
    }

    async fn a_304_renews_only_the_page_that_it_speaks_of(d) {
        let (earlier, later, now) = ("Sun, 06 Nov 1994 08:49:37 GMT", "Mon, 07 Nov 1994 08:49:37 GMT", "Fri, 15 Jan 2027 08:00:00 GMT");
        for (name, [first, second], expected) in [
            ("last-modified", [now, now], "2"),
            ("last-modified", [later, earlier], "2"),
            ("last-modified", [later, later], "1"),
            ("etag", ["\"a\"", "\"b\""], "2"),
            ("etag", ["\"a\"", "W/\"a\""], "1"),
        ] {
            let source = Source::default();
            let row = source.clone();
            let handler = async move |request: HeaderMap| {
                let version = row.load().await.unwrap();
                let validator = [(name, if version == 1 { first } else { second })];
                if request.contains_key("if-none-match") || request.contains_key("if-modified-since") {
                    return (StatusCode::NOT_MODIFIED, validator, [("transfer-encoding", "chunked")], "").into_response();
                }
                (validator, Html(version.to_string())).into_response()
            };
            let app = Router::new().route("/", get(handler)).layer(ResponseCacheLayer::new(d.a.clone()).ttl(secs(10)));
            d.a.clear().await.unwrap();
            d.settle().await;
            send(&app, "GET /", &[]).await;
            source.write();
            d.advance(11);
            let answer = send(&app, "GET /", &[]).await;
            assert_eq!((answer.status, &*answer.body), (200, expected), "{first} {second}");
            assert_eq!([answer.header("content-type"), answer.header("transfer-encoding")], ["text/html; charset=utf-8", ""]);
        }
    }

    async fn a_page_that_was_never_fresh_is_shared_only_after_a_failure(d) {
        let (app, line) = (app(&d.a, &d), "GET /a/x?h.cache-control=max-age=0,stale-if-error=60");
        d.source.hold(1);
        let release = async {
            d.misses_reach(2).await;
            d.source.release();
        };
        let ask = async |user| send(&app, line, &[("accept-language", user)]).await.body;
        let (first, second, ()) = tokio::join!(ask("a"), ask("b"), release);
        assert_eq!([first, second], ["1a", "1b"]);
        d.source.set_down(true);
        assert_eq!(send(&app, line, &[]).await.status, 200);
    }

    async fn a_key_that_reads_a_task_local_is_not_refreshed_without_it(d) {
        tokio::task_local!(static TENANT: &'static str);
        let tenant = || TENANT.try_with(|tenant| *tenant).unwrap_or("nobody");
        let layer = lenient(&d).key(move |_| Some(tenant().to_owned()));
        let app = Router::new().route("/", get(async move || tenant())).layer(layer);
        for _ in 0..8 {
            assert_eq!(TENANT.scope("acme", send(&app, "GET /", &[])).await.body, "acme");
            d.a.has("a round trip, during which a refresh may run").await.unwrap();
            tokio::task::yield_now().await;
            d.advance(6);
        }
    }
}

#[test]
fn a_page_is_refreshed_on_a_runtime_without_timers() {
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
        let clock = cachekit::testing::ManualClock::new();
        let cache = cachekit::CacheService::builder().clock(clock.clone()).build().await.unwrap();
        let layer = ResponseCacheLayer::new(cache).ttl(secs(10)).stale_while_revalidate(secs(20));
        let runs = Arc::new(AtomicU32::new(0));
        let handler = async move || {
            tokio::task::yield_now().await;
            let text = (runs.fetch_add(1, SeqCst) + 1).to_string();
            let late = futures_util::stream::once(async {
                tokio::task::yield_now().await;
                Ok::<_, std::io::Error>(text)
            });
            ([("content-length", "1")], Body::from_stream(late))
        };
        let app = Router::new().route("/", get(handler)).layer(layer);
        let settle = async || {
            for _ in 0..20 {
                tokio::task::yield_now().await;
            }
        };
        send(&app, "GET /", &[]).await;
        settle().await;

        clock.advance(secs(11));
        assert_eq!(told(&send(&app, "GET /", &[]).await), ("1", "hit; ttl=-1"));
        settle().await;
        assert_eq!(told(&send(&app, "GET /", &[]).await), ("2", "hit"));
    });
}
