//! Concurrent writes to one Redis share scripts, and each still means what it would alone.

use std::ops::Range;

use cachekit::{CacheService, depends_on};
use cachekit_tests::server::{self, Server, redis_calls};
use futures_util::FutureExt;
use futures_util::future::join_all;

use super::tiered;
use crate::support::{hear, service_on};

const IDS: Range<u32> = 0..200;

/// Reads all the ids at once. A miss stores the id plus `offset`.
async fn read_all(cache: &CacheService, offset: u32) -> Vec<u32> {
    join_all(
        IDS.map(|id| cache.wrap_value(id.to_string(), None, move || async move { id + offset })),
    )
    .await
}

async fn in_namespace(server: &Server, namespace: &str) -> CacheService {
    CacheService::builder().url(&server.url).namespace(namespace).build().await.unwrap()
}

server_tests! {
    async fn concurrent_misses_and_evictions_share_scripts_on_redis() {
        let server = server::redis();
        let (cache, other) = (service_on(&server.url).await, tiered(&server.url).await);
        cache.wrap_value("first", None, || async { 0 }).await;
        let before = redis_calls(&server, "evalsha");
        assert_eq!(read_all(&cache, 0).await, Vec::from_iter(IDS));
        assert_eq!(read_all(&other, 1_000).await, Vec::from_iter(IDS));

        let evicted = join_all(IDS.step_by(2).map(|id| cache.delete(id.to_string()))).await;
        assert!(evicted.iter().all(Result::is_ok));
        let scripts = redis_calls(&server, "evalsha") - before;
        assert!((1..100).contains(&scripts), "500 writes took {scripts} scripts");

        hear(&other, &cache).await;
        let expected = IDS.map(|id| if id % 2 == 0 { id + 2_000 } else { id });
        assert_eq!(read_all(&other, 2_000).await, Vec::from_iter(expected));
    }

    async fn merged_evictions_refuse_only_the_loads_that_depend_on_them_on_redis() {
        let server = server::redis();
        let (cache, other) = (&in_namespace(&server, "a").await, &in_namespace(&server, "a").await);
        cache.wrap_value("first", None, || async { 0 }).await;
        // These come before the loads, and so must not count against them.
        join_all(IDS.map(|id| other.delete(format!("row:{id}")))).await;
        let load = async |id: u32| {
            let body = async || {
                if id.is_multiple_of(2) {
                    other.delete(format!("row:{id}")).await.unwrap();
                }
                depends_on([format!("row:{id}")]);
                id
            };
            cache.wrap_value(id.to_string(), None, body).await;
            cache.has(id.to_string()).await.unwrap()
        };
        assert_eq!(join_all(IDS.map(load)).await, Vec::from_iter(IDS.map(|id| id % 2 == 1)));
    }

    async fn an_idle_runtime_holds_up_no_other_on_redis() {
        let mut server = server::redis();
        let cache = service_on(&server.url).await;
        let idle = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let (own, handle) = (cache.clone(), idle.handle().clone());
        // Of each kind of call, the second starts a batch, and nothing ever runs its task.
        let abandon = move || {
            let _entered = handle.enter();
            assert!(join_all(["a", "b"].map(|key| own.has(key))).now_or_never().is_none());
            assert!(join_all(["a", "b"].map(|key| own.delete(key))).now_or_never().is_none());
        };
        server.freeze();
        std::thread::spawn(abandon).join().unwrap();
        server.thaw();

        assert_eq!(read_all(&cache, 0).await, Vec::from_iter(IDS));
        assert!(join_all(IDS.map(|id| cache.delete(id.to_string()))).await.iter().all(Result::is_ok));
        assert_eq!(cache.stats().store_errors, 0);
        idle.shutdown_background();
    }

    async fn namespaces_on_one_connection_keep_their_journals_apart_on_redis() {
        let server = server::redis();
        let store = cachekit::store::open(&server.url).await.unwrap();
        let open = async |name| CacheService::builder().store(store.clone()).namespace(name).build().await.unwrap();
        let caches = &[open("a").await, open("b").await];
        for cache in caches {
            cache.wrap_value("first", None, || async { 0 }).await;
        }
        // Every load's row is evicted in the first namespace alone.
        let load = async |id: u32| {
            let cache = &caches[id as usize % 2];
            let body = async || {
                caches[0].delete(format!("row:{id}")).await.unwrap();
                caches[1].delete("unrelated").await.unwrap();
                depends_on([format!("row:{id}")]);
                id
            };
            cache.wrap_value(id.to_string(), None, body).await;
            cache.has(id.to_string()).await.unwrap()
        };
        assert_eq!(join_all(IDS.map(load)).await, Vec::from_iter(IDS.map(|id| id % 2 == 1)));
    }
}
