//! Loads with late names, during an eviction of more keys than the journal holds.

use axum::Router;
use axum::routing::get;
use cachekit::__private::Simulation;
use cachekit::CacheService;
use cachekit::http::{ResponseCacheLayer, ResponseTags};
use tokio::time::sleep;

use crate::http::send;
use crate::support::{SlowStore, Source, ms};

fn page(cache: &CacheService, source: &Source) -> Router {
    let source = source.clone();
    let page = async move || {
        let version = source.load().await.unwrap();
        sleep(ms(200)).await;
        (ResponseTags::new(["product:1"]), version.to_string())
    };
    Router::new().route("/", get(page)).layer(ResponseCacheLayer::new(cache.clone()))
}

#[tokio::test(start_paused = true)]
async fn a_bulk_eviction_costs_at_most_a_load_for_each_call_and_nothing_once_it_has_ended() {
    let _simulation = Simulation::begin(1);
    let (store, source) = (SlowStore::new(), Source::default());
    store.set_round_trip(ms(10));
    let (reader, writer) = (store.node().await, store.node().await);
    let app = page(&reader, &source);

    // An eviction tells the journal only if a load has begun one.
    reader.wrap_value("first", None, || async { 1 }).await;
    let unrelated = (0..20_000).map(|id| format!("other:{id}"));
    let bulk = tokio::spawn(async move { writer.delete_many(unrelated).await.unwrap() });
    sleep(ms(50)).await;
    let mut calls = 0;
    while !bulk.is_finished() {
        assert_eq!(send(&app, "GET /", &[]).await.body, "1");
        calls += 1;
    }
    assert!(calls > 5, "the eviction was too short to tell");
    assert!(source.loads() <= calls);
    // The journal cannot rule out that the page's tag was among so many.
    assert!(reader.stats().refused_fills > 2);

    send(&app, "GET /", &[]).await;
    let loads = source.loads();
    send(&app, "GET /", &[]).await;
    assert_eq!(source.loads(), loads);
}
