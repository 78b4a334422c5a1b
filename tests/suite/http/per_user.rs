//! Pages that belong to one user.

use axum::http::request::Parts;
use cachekit::CacheService;
use cachekit::http::ResponseCacheLayer;

use super::response_cache::app_with;
use super::send;
use crate::support::Source;

fn user(request: &Parts) -> Option<String> {
    Some(request.headers.get("authorization")?.to_str().ok()?.to_owned())
}

fn per_user(cache: &CacheService) -> ResponseCacheLayer {
    ResponseCacheLayer::new(cache.clone()).per_user(user)
}

const ADA: &[(&str, &str)] = &[("authorization", "ada")];

scenarios! {
    async fn a_private_page_is_stored_for_its_user_alone(d) {
        let line = "GET /a/x?h.cache-control=private,max-age=60";
        for (node, headers, body) in [
            (&d.a, ADA, "1"),
            (&d.b, &[("authorization", "bob")], "2"),
            (&d.b, ADA, "1"),
            (&d.a, &[], "4"),
            (&d.a, &[], "5"),
        ] {
            let answer = send(&app_with(per_user(node), d.source()), line, headers).await;
            assert_eq!((&*answer.body, answer.header("cache-control")), (body, "private, max-age=60"));
            d.source.write();
        }
        let tenant = app_with(ResponseCacheLayer::new(d.a.clone()).key(user), d.source());
        assert_eq!(send(&tenant, line, ADA).await.cache_status(), "fwd=uri-miss; detail=private");
    }
}

#[tokio::test]
async fn every_answer_goes_out_as_private() {
    let app = app_with(per_user(&CacheService::default()), Source::default());
    for (query, sent, is_stored) in [
        ("", "private", true),
        ("h.cache-control=public,max-age=60,s-maxage=90", "private, max-age=60", true),
        (
            "h.cache-control=private=%22x-user%22&h.cache-control=immutable",
            "private, immutable",
            true,
        ),
        ("h.cdn-cache-control=max-age=60&h.surrogate-control=max-age=60", "private", true),
        ("h.cache-control=no-store", "private, no-store", false),
        ("h.cache-control=public;max-age=60", "private, no-store", false),
        ("h.set-cookie=a", "private", false),
        ("status=404", "private", false),
    ] {
        let ask = async |method: &str, headers: &[(&str, &str)]| {
            let answer =
                send(&app, &format!("{method} /a/x?h.etag=%221%22&{query}"), headers).await;
            let fields = ["cache-control", "cdn-cache-control", "surrogate-control"];
            assert_eq!(fields.map(|name| answer.header(name)), [sent, "", ""], "{method} {query}");
            answer
        };
        ask("GET", ADA).await;
        assert_eq!(ask("GET", ADA).await.cache_status() == "hit", is_stored, "{query}");
        ask("GET", &[ADA[0], ("if-none-match", "\"1\"")]).await;
        ask("HEAD", ADA).await;
        ask("GET", &[]).await;
        ask("POST", ADA).await;
    }
}

#[tokio::test]
async fn a_private_page_can_be_kept_while_its_browser_is_told_no_cache() {
    let layer = per_user(&CacheService::default()).no_cache_for_clients(true).strict(true);
    let app = app_with(layer, Source::default());
    let line = "GET /a/x?h.cache-control=private,max-age=60&h.cdn-cache-control=no-store";
    for status in ["fwd=uri-miss", "hit"] {
        let answer = send(&app, line, ADA).await;
        assert_eq!(
            (answer.cache_status(), answer.header("cache-control")),
            (status, "private, no-cache")
        );
    }
}
