//! The manual's stack, with tower-sessions, which adds its cookie after the handler has run.

use axum::Router;
use axum::routing::get;
use cachekit::CacheService;
use cachekit::http::{RequestScopeLayer, ResponseCacheLayer, RevalidateLayer};
use tower_http::compression::CompressionLayer;
use tower_http::cors::CorsLayer;
use tower_sessions::{MemoryStore, Session, SessionManagerLayer};

use super::send;
use crate::support::secs;

/// Gives the session's CSRF token.
async fn login(session: Session) -> String {
    let token = session.get("token").await.unwrap().unwrap_or_else(|| fastrand::u64(..));
    session.insert("token", token).await.unwrap();
    token.to_string()
}

/// In the order of the manual's first example, less the authentication.
fn app() -> Router {
    let manual = include_str!("../../../docs/http.md").split("```").nth(1).unwrap();
    let layers = manual.lines().filter_map(|line| line.trim().strip_prefix(".layer("));
    let routes = Router::new().route("/login", get(login)).route("/about", get(async || "us"));
    layers.fold(routes, |app, layer| match layer.split([':', ')']).next().unwrap() {
        "RequestScopeLayer" => app.layer(RequestScopeLayer::new()),
        "CompressionLayer" => app.layer(CompressionLayer::new()),
        "SessionManagerLayer" => app.layer(SessionManagerLayer::new(MemoryStore::default())),
        "pages" => app.layer(ResponseCacheLayer::new(CacheService::default()).ttl(secs(60))),
        "RevalidateLayer" => app.layer(RevalidateLayer::new().etag_from_body(true)),
        "CorsLayer" => app.layer(CorsLayer::permissive()),
        "middleware" => app,
        unknown => panic!("the manual has the layer {unknown}"),
    })
}

#[tokio::test]
async fn each_visitor_gets_a_token_and_a_cookie_of_their_own() {
    let app = app();
    let visitors = [send(&app, "GET /login", &[]).await, send(&app, "GET /login", &[]).await];
    assert_ne!(visitors[0].body, visitors[1].body);
    for visitor in visitors {
        assert_eq!(visitor.cache_status(), "fwd=uri-miss; detail=set-cookie");
        let cookie = visitor.header("set-cookie").split(';').next().unwrap();
        assert_eq!(send(&app, "GET /login", &[("cookie", cookie)]).await.body, visitor.body);
    }
    for status in ["fwd=uri-miss", "hit"] {
        assert_eq!(send(&app, "GET /about", &[]).await.cache_status(), status);
    }
}
