//! Cached calls inside a load become its dependencies.

use std::collections::HashMap;

use axum::Router;
use axum::routing::get;
use cachekit::http::ResponseCacheLayer;
use cachekit::{
    CacheService, cache_put, cacheable, cacheable_many, propagate, refresh, request_scope,
    untracked,
};

use super::{Change, dependencies_of};
use crate::http::send;
use crate::support::{Deployment, Logs, Source};

#[cacheable("user:{id}", tags = ["org:{id}"], ttl = 60)]
async fn user(source: &Source, id: u64) -> u64 {
    source.load().await.unwrap()
}

#[cacheable("article")]
async fn article(source: &Source) -> u64 {
    user(source, 1).await
}

#[cacheable("page")]
async fn page(source: &Source) -> u64 {
    article(source).await
}

#[cacheable_many("comment:{ids}")]
async fn comments(source: &Source, ids: &[u64]) -> HashMap<u64, u64> {
    let author = user(source, 1).await;
    ids.iter().map(|&id| (id, author)).collect()
}

#[cacheable("thread")]
async fn thread(source: &Source) -> u64 {
    comments(source, &[1, 2]).await[&2]
}

#[cacheable("badge", local)]
async fn badge(source: &Source) -> u64 {
    article(source).await
}

#[cacheable("greeting", request)]
async fn greeting(source: &Source) -> u64 {
    article(source).await
}

scenarios! {
    async fn every_change_of_the_innermost_entry_reaches_the_outermost(d) {
        let Deployment { a, b, source, .. } = &d;
        let app = Router::new()
            .route("/", get({ let source = d.source(); async move || page(&source).await.to_string() }))
            .layer(ResponseCacheLayer::new(a.clone()));
        let read_all = async || {
            let wrapped = a.wrap_value("wrapped", None, || page(source)).await;
            let served = send(&app, "GET /", &[]).await.body.parse().unwrap();
            [page(source).await, thread(source).await, wrapped, served]
        };
        assert_eq!(a.scope(read_all()).await, [1; 4]);
        for (change, version) in Change::ALL.into_iter().zip(2..) {
            source.write();
            change.make(b, version).await;
            d.settle().await;
            assert_eq!(a.scope(read_all()).await, [version; 4], "{change:?}");
            let loads = a.stats().loads;
            assert_eq!((a.scope(read_all()).await, a.stats().loads), ([version; 4], loads), "{change:?}");
        }
    }

    async fn entries_in_process_go_with_a_shared_one(d) {
        let Deployment { a, source, .. } = &d;
        let changes = async {
            assert_eq!([badge(source).await, greeting(source).await], [1; 2]);
            for (change, version) in Change::ALL.into_iter().zip(2..) {
                source.write();
                change.make(a, version).await;
                assert_eq!([badge(source).await, greeting(source).await], [version; 2], "{change:?}");
            }
        };
        a.scope(request_scope(changes)).await;
    }

    async fn a_hit_counts_with_its_tags_and_its_own_dependencies(d) {
        d.b.scope(article(&d.source)).await;
        d.a.scope(page(&d.source)).await;
        assert_eq!(dependencies_of(&d.b, "page").await, ["article", "org:1", "user:1"]);
        assert_eq!(d.source.loads(), 1);
    }

    async fn a_get_counts_even_if_it_finds_nothing(d) {
        let read = || d.a.wrap_value("outer", None, async || d.a.get::<u8>("flag").await.unwrap());
        assert_eq!(read().await, None);
        d.b.set("flag", 1u8, None).await.unwrap();
        d.settle().await;
        assert_eq!(read().await, Some(1));
    }

    async fn a_put_depends_on_what_its_body_read_but_not_on_its_own_key(d) {
        #[cache_put("article")]
        async fn rewrite(source: &Source) -> u64 {
            article(source).await + 10
        }
        d.a.scope(article(&d.source)).await;
        d.a.scope(rewrite(&d.source)).await;
        assert_eq!(d.a.scope(article(&d.source)).await, 11);
        assert_eq!(dependencies_of(&d.a, "article").await, ["org:1", "user:1"]);
        d.a.delete("user:1").await.unwrap();
        assert!(!d.a.has("article").await.unwrap());
    }

    async fn a_refresh_or_the_expiry_of_the_inner_entry_leaves_the_outer(d) {
        d.a.scope(page(&d.source)).await;
        d.source.write();
        assert_eq!(d.b.scope(refresh(user(&d.source, 1))).await, 2);
        d.settle().await;
        assert_eq!(d.a.scope(page(&d.source)).await, 1);
        d.advance(3_600);
        assert_eq!((d.a.scope(page(&d.source)).await, d.a.has("user:1").await.unwrap()), (1, false));
        d.a.delete("user:1").await.unwrap();
        assert_eq!(d.a.scope(page(&d.source)).await, 2);
    }

    async fn other_names_leave_it_alone(d) {
        d.a.scope(page(&d.source)).await;
        d.b.delete_many(["user:10", "user"]).await.unwrap();
        d.b.invalidate_tags(["org:2"]).await.unwrap();
        d.b.delete_prefix("user:2").await.unwrap();
        d.b.delete_matching("user:1?").await.unwrap();
        d.settle().await;
        assert!(d.a.has("page").await.unwrap());
    }

    async fn an_untracked_call_is_no_dependency(d) {
        let load = async || untracked(article(&d.source)).await + user(&d.source, 2).await;
        d.a.scope(d.a.wrap_value("outer", None, load)).await;
        assert_eq!(dependencies_of(&d.a, "outer").await, ["org:2", "user:2"]);
        assert_eq!(dependencies_of(&d.a, "article").await, ["org:1", "user:1"]);
    }

    async fn a_spawned_call_is_a_dependency_with_propagate(d) {
        let source = d.source();
        let spawned = async move { user(&source, 1).await };
        let load = async || tokio::spawn(propagate(spawned)).await.unwrap();
        d.a.scope(d.a.wrap_value("outer", None, load)).await;
        assert_eq!(dependencies_of(&d.a, "outer").await, ["org:1", "user:1"]);
    }

    async fn a_call_on_another_service_counts_as_a_name_on_this_one(d) {
        let other = CacheService::default();
        let load = || other.scope(user(&d.source, 1));
        d.a.wrap_value("outer", None, load).await;
        other.delete("user:1").await.unwrap();
        assert!(d.a.has("outer").await.unwrap());
        d.a.delete("user:1").await.unwrap();
        assert!(!d.a.has("outer").await.unwrap());
    }
}

#[tokio::test]
async fn a_page_that_is_built_from_another_service_is_warned_of_once() {
    #[cacheable("inner")]
    async fn inner() {}

    for is_inner_a_hit in [false, true] {
        let (logs, data) = (Logs::capture(), CacheService::default());
        let app = |pages| {
            let routes = Router::new().route("/{any}", get(inner));
            routes
                .route("/untracked", get(|| untracked(inner())))
                .layer(ResponseCacheLayer::new(pages))
        };
        let (right, wrong) = (app(data.clone()), app(CacheService::default()));
        data.scope(send(&right, "GET /a", &[])).await;
        data.scope(send(&wrong, "GET /untracked", &[])).await;
        assert_eq!(logs.count(&["WARN"]), 0);

        if !is_inner_a_hit {
            data.clear().await.unwrap();
        }
        for line in ["GET /a", "GET /b"] {
            data.scope(send(&wrong, line, &[])).await;
            assert_eq!(logs.count(&["WARN", "another service", "(http)"]), 1);
        }
    }
}
