//! Cached calls inside cached calls.

use std::collections::HashMap;

use axum::Router;
use axum::routing::get;
use cachekit::http::ResponseCacheLayer;
use cachekit::store::MokaStore;
use cachekit::{CacheService, bypass, cacheable, cacheable_many, deferred, refresh, request_scope};
use tokio::time::sleep;

use super::default_deployments;
use crate::http::send;
use crate::support::{SlowStore, Source, arrivals, ms, report, secs, timed, token};

/// The parent of 3 is 1, and that of 1 is 2.
fn climb(id: u64) -> futures_util::future::BoxFuture<'static, String> {
    Box::pin(async move {
        sleep(ms(20)).await;
        match id {
            3 => path(1).await + "/3",
            1 => path(2).await + "/1",
            _ => id.to_string(),
        }
    })
}

#[cacheable("path:{id}")]
async fn path(id: u64) -> String {
    climb(id).await
}

#[cacheable_many("path:{ids}")]
async fn paths(ids: &[u64]) -> HashMap<u64, String> {
    let mut paths = HashMap::new();
    for &id in ids {
        paths.insert(id, climb(id).await);
    }
    paths
}

#[tokio::test(start_paused = true)]
async fn a_batch_and_a_call_that_need_each_others_keys_do_not_stall() {
    for on_one_node in [true, false] {
        for [first, second] in default_deployments().await {
            let second = if on_one_node { &first } else { &second };
            let both = async { tokio::join!(first.scope(path(1)), second.scope(paths(&[2, 3]))) };
            let ((one, many), took) = timed(both).await;
            assert_eq!((&*one, &*many[&3]), ("2/1", "2/1/3"));
            assert!(took < ms(150), "{took:?}");
        }
    }
}

/// Layer 0 takes 20 ms, and each of the others only calls the one below.
fn layer(source: Source, height: u64) -> futures_util::future::BoxFuture<'static, u64> {
    #[cacheable("layer:{height}")]
    async fn cached(source: Source, height: u64) -> u64 {
        if height > 0 {
            return layer(source, height - 1).await;
        }
        let version = source.load().await.unwrap();
        sleep(ms(20)).await;
        version
    }
    Box::pin(cached(source, height))
}

#[tokio::test(start_paused = true)]
async fn waits_do_not_multiply_with_the_layers() {
    for (layers, rate) in [(3, 1_000), (5, 200), (9, 1_000)] {
        let store = crate::support::node(MokaStore::new());
        for node in [CacheService::default(), store.build().await.unwrap()] {
            let (source, mut random) = (Source::default(), fastrand::Rng::with_seed(layers));
            let floor = std::cell::Cell::new(1);
            let reads = arrivals(rate, secs(1), |_| {
                let (read, floor) =
                    (node.scope(layer(source.clone(), random.u64(..layers))), floor.get());
                async move { assert!(read.await >= floor) }
            });
            let evictions = async {
                for _ in 0..100 {
                    sleep(ms(10)).await;
                    source.write();
                    node.delete("layer:0").await.unwrap();
                    floor.set(floor.get() + 1);
                }
            };
            let slowest =
                tokio::join!(reads, evictions).0.into_iter().map(|(_, took)| took).max().unwrap();
            assert!(slowest <= ms(60), "{layers} layers on {node:?}: {slowest:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn one_vain_wait_counts_once_however_many_calls_side_by_side_it_holds_up() {
    let (node, source) = (CacheService::default(), Source::default());
    let late = async |delay, call: futures_util::future::BoxFuture<'_, u64>| {
        sleep(ms(delay)).await;
        call.await
    };
    // Its three calls join a load whose innermost is then found to have been evicted.
    let wide = || {
        let calls = [1, 1, 1].map(|height| node.scope(layer(source.clone(), height)));
        node.wrap_value("wide", None, async || {
            source.load().await.unwrap();
            futures_util::future::join_all(calls).await[0]
        })
    };
    let evict = async {
        node.delete("layer:0").await.unwrap();
        0
    };
    tokio::join!(
        node.scope(layer(source.clone(), 1)),
        late(2, Box::pin(evict)),
        late(4, Box::pin(wide())),
        late(6, Box::pin(wide())),
    );
    // The innermost twice, and the outermost once.
    assert_eq!(source.loads(), 3);
}

#[tokio::test(start_paused = true)]
async fn other_nodes_stop_waiting_for_a_load_inside_which_a_wait_was_in_vain() {
    let builder = crate::support::node(MokaStore::new());
    let (first, second) = (builder.clone().build().await.unwrap(), builder.build().await.unwrap());
    let inner = || first.wrap_value("inner", None, || sleep(secs(1)));
    let cancelled = tokio::time::timeout(ms(10), inner());
    let elsewhere = async {
        sleep(ms(5)).await;
        timed(second.wrap_value("outer", None, async || ())).await.1
    };
    let (.., took) = tokio::join!(cancelled, first.wrap_value("outer", None, inner), elsewhere);
    assert!((ms(5)..ms(20)).contains(&took), "{took:?}");
}

#[tokio::test(start_paused = true)]
async fn a_load_for_the_store_does_not_wait_for_a_local_value_that_it_could_not_use() {
    let node = crate::support::node(MokaStore::new()).build().await.unwrap();
    let slow = || node.wrap_value("slow", cachekit::Options::new().local(), || sleep(ms(100)));
    let shared = async {
        sleep(ms(10)).await;
        timed(node.wrap_value("shared", None, slow)).await.1
    };
    assert_eq!(tokio::join!(slow(), shared).1, ms(100));
}

#[tokio::test(start_paused = true)]
async fn max_wait_is_for_the_outermost_call_and_all_inside_it() {
    for [node, _] in super::deployments(|builder| builder.max_wait(secs(2))).await {
        let hang = |key: &'static str| {
            let node = node.clone();
            tokio::spawn(
                async move { node.wrap_value(key, None, std::future::pending::<u8>).await },
            )
        };
        hang("outer");
        sleep(ms(10)).await;
        let inner_hangs_later = async {
            sleep(ms(1_900)).await;
            hang("inner");
        };
        let call = node.wrap_value("outer", None, || node.wrap_value("inner", None, async || 1u8));
        let ((answer, took), ()) = tokio::join!(timed(call), inner_hangs_later);
        assert!(answer == 1 && took < ms(2_100), "{took:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_local_entry_is_loaded_once_for_all_loads_and_pages_on_a_store() {
    for [node, _] in default_deployments().await {
        let source = Source::default();
        let handler = {
            let source = source.clone();
            move || async move { token(source).await.to_string() }
        };
        let app =
            Router::new().route("/{id}", get(handler)).layer(ResponseCacheLayer::new(node.clone()));
        for id in 0..100 {
            assert_eq!(node.scope(report(source.clone(), id)).await, 1);
            assert_eq!(node.scope(send(&app, &format!("GET /{id}"), &[])).await.body, "1");
        }
        assert_eq!(source.loads(), 1);
    }
}

#[tokio::test]
async fn a_local_entry_whose_eviction_is_on_its_way_is_not_built_into_a_shared_one() {
    let (store, source) = (MokaStore::new(), Source::default());
    let builder = crate::support::node(store);
    let (reader, writer) = (builder.clone().build().await.unwrap(), builder.build().await.unwrap());
    assert_eq!(reader.scope(report(source.clone(), 1)).await, 1);
    // Nothing here yields, so the reader's listener has yet to hear of it.
    source.write();
    writer.delete("token").await.unwrap();
    assert_eq!(reader.scope(token(source.clone())).await, 1);
    assert_eq!(reader.scope(report(source.clone(), 2)).await, 2);
}

#[tokio::test(start_paused = true)]
async fn a_local_entry_that_a_caller_loaded_is_loaded_once_more_for_the_store() {
    let (node, source) = (SlowStore::new().node().await, Source::default());
    for id in 0..10 {
        assert_eq!(node.scope(token(source.clone())).await, 1);
        assert_eq!(node.scope(report(source.clone(), id)).await, 1);
    }
    assert_eq!(source.loads(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_local_entry_stacked_on_a_shared_one_fills_both() {
    #[cacheable("key", local)]
    #[cacheable("key")]
    async fn stacked(source: Source) -> u64 {
        source.load().await.unwrap()
    }
    let (store, source) = (SlowStore::new(), Source::default());
    let (first, second) = (store.node().await, store.node().await);
    for node in [&first, &second] {
        assert_eq!(node.scope(stacked(source.clone())).await, 1);
        assert_eq!(timed(node.scope(stacked(source.clone()))).await, (1, ms(0)));
    }
    assert_eq!((source.loads(), second.get("key").await.unwrap()), (1, Some(1)));
}

#[test]
fn a_scope_adds_a_constant_to_its_future() {
    let large = || async {
        let buffer = [0u8; 16 << 10];
        tokio::task::yield_now().await;
        std::hint::black_box(&buffer);
    };
    let sizes = [
        size_of_val(&CacheService::default().scope(large())),
        size_of_val(&refresh(large())),
        size_of_val(&bypass(large())),
        size_of_val(&request_scope(large())),
        size_of_val(&deferred(large())),
    ];
    assert!(sizes.iter().all(|&size| size <= size_of_val(&large()) + 128), "{sizes:?}");
}
