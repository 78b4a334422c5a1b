//! A write evicts its path however that is spelt, and the paths that its answer names.

use axum::Router;
use axum::http::{HeaderMap, HeaderName, StatusCode, Uri};
use axum::routing::get;
use cachekit::http::ResponseCacheLayer;

use super::{Headers, send};
use crate::support::Deployment;

/// A write answers with the headers that its request has after `x-`.
fn app(d: &Deployment) -> Router {
    let write = async |request: HeaderMap| {
        let echoed = request.iter().filter_map(|(name, value)| {
            Some((HeaderName::try_from(name.as_str().strip_prefix("x-")?).ok()?, value.clone()))
        });
        (StatusCode::SEE_OTHER, HeaderMap::from_iter(echoed))
    };
    let routes = get(async |uri: Uri| uri.to_string()).put(write).post(write);
    Router::new().fallback_service(routes).layer(ResponseCacheLayer::new(d.a.clone()))
}

async fn evicts(app: &Router, page: &str, write: &str, headers: Headers<'_>) -> bool {
    let (read, host) = (format!("GET {page}"), [("host", "shop.test")]);
    assert_eq!(send(app, &read, &host).await.body, page);
    assert_eq!(send(app, &read, &host).await.cache_status(), "hit");
    send(app, write, &[&host, headers].concat()).await;
    send(app, &read, &host).await.cache_status() != "hit"
}

scenarios! {
    async fn a_write_evicts_every_spelling_of_its_path(d) {
        let app = app(&d);
        for [one, other] in [
            ["/wiki/caf%C3%A9", "/wiki/caf%c3%a9"],
            ["/users/ada@example.com", "/users/ada%40example%2Ecom"],
            ["/~%61da/%7c", "/%7Eada/|"],
            ["/a/b/../c/.", "/a/c/"],
        ] {
            assert!(evicts(&app, one, &format!("PUT {other}"), &[]).await, "{one}");
            assert!(evicts(&app, other, &format!("PUT {one}"), &[]).await, "{other}");
        }
        for [one, other] in [["/a", "/A"], ["/%2561", "/%61"], ["/%FE", "/%FF"]] {
            assert!(!evicts(&app, one, &format!("PUT {other}"), &[]).await, "{one}");
        }
    }

    async fn the_tag_of_a_path_as_it_was_written_still_evicts(d) {
        let app = app(&d);
        for tag in ["http:/caf%c3%a9", "http:/caf%C3%A9"] {
            send(&app, "GET /caf%c3%a9", &[]).await;
            d.a.invalidate_tags([tag]).await.unwrap();
            assert_ne!(send(&app, "GET /caf%c3%a9", &[]).await.cache_status(), "hit");
        }
    }

    async fn a_write_evicts_what_its_answer_points_to_on_the_same_host(d) {
        let app = app(&d);
        for (header, reference, is_evicted) in [
            ("x-location", "/posts/7", true),
            ("x-location", "/posts/%37?saved=1#top", true),
            ("x-location", "https://SHOP.test/posts/7", true),
            ("x-location", "//shop.test:80/posts/7", true),
            ("x-content-location", "../7", true),
            ("x-location", "/posts/8", false),
            ("x-location", "https://other.test/posts/7", false),
            ("x-location", "http://shop.test:8080/posts/7", false),
            ("x-location", "mailto:/posts/7", false),
        ] {
            let headers = [(header, reference)];
            let evicted = evicts(&app, "/posts/7", "POST /posts/7/comments", &headers).await;
            assert_eq!(evicted, is_evicted, "{reference}");
        }
    }
}
