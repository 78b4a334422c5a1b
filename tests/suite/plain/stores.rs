//! On a store, how the service was opened decides whether a plain function waits for it.

use std::sync::Arc;

use cachekit::store::{MokaStore, Store};
use cachekit::testing::{Fault, FaultyStore};
use cachekit::{BreakerState, CacheService, block_on, cache_put, cacheable};
use cachekit_tests::server;
use futures_util::FutureExt;
use tokio::runtime::Builder;

use super::attributes::check_all_four;
use super::threads::without_hanging;
use super::{Row, page, read, read_async, write};
use crate::support::{GatedStore, Logs, eventually, ms, node, secs, service_on};

#[cacheable("fib:{n}", cache = cache)]
fn fib(cache: &CacheService, row: &Row, n: u64) -> u64 {
    row.load();
    if n < 2 { n } else { fib(cache, row, n - 1) + fib(cache, row, n - 2) }
}

/// Runs `check` in a task and in `spawn_blocking`, on both kinds of runtime.
fn in_every_context<C: FnOnce() + Send + 'static>(prepare: impl AsyncFn() -> C + Send + 'static) {
    without_hanging(move || {
        for mut builder in [Builder::new_current_thread(), Builder::new_multi_thread()] {
            builder.worker_threads(1).enable_all().build().unwrap().block_on(async {
                let check = prepare().await;
                tokio::spawn(async { check() }).await.unwrap();
                tokio::task::spawn_blocking(prepare().await).await.unwrap();
            });
        }
    });
}

fn check_opened_through_block_on(nodes: [CacheService; 2]) {
    check_all_four(&nodes[0], &nodes[1]);
    in_every_context(async move || {
        let [cache, other] = nodes.clone();
        cache.clear().await.unwrap();
        move || {
            let row = Row::default();
            assert_eq!(([fib(&cache, &row, 6), fib(&other, &row, 6)], row.loads()), ([8; 2], 7));
            assert_eq!(read(&cache, &row), 1);
            write(&other, &row);
            assert_eq!(read(&cache, &row), 2);
            assert_eq!((cache.stats().store_errors, cache.stats().local_entries), (0, 0));
        }
    });
}

#[test]
fn opened_through_block_on_they_use_the_store() {
    let store = MokaStore::new();
    check_opened_through_block_on([(); 2].map(|()| block_on(node(store.clone()).build()).unwrap()));
}

macro_rules! on_servers {
    ($($name:ident: $start:expr;)*) => {$(
        #[test]
        #[ignore = "needs a server"]
        fn $name() {
            let server = $start;
            check_opened_through_block_on([(); 2].map(|()| block_on(service_on(&server.url))));
        }
    )*};
}

on_servers! {
    on_redis: server::redis();
    on_postgres: server::postgres();
    on_memcached: server::memcached();
    on_etcd: server::etcd();
    on_mongodb: server::mongodb();
}

#[test]
#[ignore = "needs a server"]
fn tasks_that_hold_the_whole_pool_do_not_stall_a_plain_call_on_postgres() {
    without_hanging(|| {
        let server = server::postgres();
        let cache = block_on(service_on(&server.url));
        Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            let get = |cache: CacheService| async move { cache.has("key").await.unwrap() };
            let tasks: tokio::task::JoinSet<_> =
                vec![cache.clone(); 100].into_iter().map(get).collect();
            tokio::task::yield_now().await;
            assert_eq!(read(&cache, &Row::default()), 1);
            assert_eq!((tasks.join_all().await, cache.stats().store_errors), (vec![false; 100], 0));
        });
    });
}

#[test]
fn calls_of_the_tasks_that_they_hold_up_do_not_stall_them() {
    without_hanging(|| {
        let cache = CacheService::builder().store(MokaStore::new()).store_timeout(secs(3_600));
        let (cache, row) = (block_on(cache.build()).unwrap(), Row::default());
        Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            assert_eq!(read(&cache, &row), 1);
            // From now on, evictions take turns to write the journal.
            cache.delete("other").await.unwrap();
            let key = |id| format!("key:{id}");
            let mut reads = Vec::from_iter((0..600).map(|id| Box::pin(cache.has(key(id)))));
            let mut deletes = Vec::from_iter((0..600).map(|id| Box::pin(cache.delete(key(id)))));
            let start_all = async {
                reads.iter_mut().for_each(|call| _ = call.now_or_never());
                deletes.iter_mut().for_each(|call| _ = call.now_or_never());
            };
            tokio::task::coop::unconstrained(start_all).await;
            write(&cache, &row);
            assert_eq!((read(&cache, &row), cache.stats().store_errors), (2, 0));
        });
    });
}

#[test]
fn a_dead_store_costs_them_a_miss() {
    let (store, row) = (FaultyStore::new(MokaStore::new()), Row::default());
    let cache = block_on(node(store.clone()).build()).unwrap();
    assert_eq!(read(&cache, &row), 1);
    store.inject(Fault::Error);
    write(&cache, &row);
    assert_eq!((read(&cache, &row), fib(&cache, &row, 80)), (2, 23_416_728_348_467_685));
    store.heal();
    assert!(!block_on(cache.shutdown()).incomplete);
    assert_eq!(read(&cache, &row), 2);
}

fn check_opened_in_a_runtime(open: impl AsyncFn() -> CacheService + Send + 'static) {
    in_every_context(async move || {
        let cache = open().await;
        move || {
            let row = Row::default();
            assert_eq!((fib(&cache, &row, 60), row.loads()), (1_548_008_755_920, 61));
            assert_eq!([read(&cache, &row), read(&cache, &row)], [1; 2]);
            write(&cache, &row);
            assert_eq!(([read(&cache, &row), read(&cache, &row)], row.loads()), ([2; 2], 63));
            assert_eq!(cache.stats().breaker, BreakerState::Closed);
        }
    });
}

#[test]
fn opened_in_a_runtime_they_keep_their_entries_in_process() {
    check_opened_in_a_runtime(async || node(MokaStore::new()).build().await.unwrap());
}

#[test]
#[ignore = "needs a server"]
fn opened_in_a_runtime_they_keep_their_entries_in_process_on_redis() {
    check_opened_in_a_runtime(async || service_on(&server::redis_database()).await);
}

async fn two_nodes() -> [CacheService; 2] {
    let builder = node(MokaStore::new());
    [builder.clone().build().await.unwrap(), builder.build().await.unwrap()]
}

#[tokio::test]
async fn their_writes_hold_here_at_once_and_reach_the_store_with_one_warning() {
    #[cache_put("row", cache = cache)]
    fn save(cache: &CacheService, row: &Row) -> u64 {
        row.write()
    }
    let (logs, [cache, other], row) = (Logs::capture(), two_nodes().await, Row::default());
    let writers: [fn(&CacheService, &Row); 2] = [write, |cache, row| _ = save(cache, row)];
    for (writer, version) in writers.into_iter().zip(1..) {
        assert_eq!(read_async(&other, &row).await, version);
        writer(&cache, &row);
        assert_eq!(cache.stats().pending_evictions, 1);
        assert_eq!([read(&cache, &row), read_async(&cache, &row).await], [version + 1; 2]);
        assert!(!cache.shutdown().await.incomplete);
        assert_eq!(read_async(&other, &row).await, version + 1);
    }
    assert_eq!(logs.count(&["WARN", "not async", "block_on"]), 1);
}

#[tokio::test(start_paused = true)]
async fn a_call_after_their_eviction_does_not_share_a_load_that_read_the_old_value() {
    let (store, row) = (GatedStore::new(&MokaStore::new()), Row::default());
    let cache = node(store.clone()).build().await.unwrap();
    let slow_page = || {
        cache.wrap_value("page", None, async || {
            let version = read_async(&cache, &row).await;
            tokio::time::sleep(ms(20)).await;
            version
        })
    };
    let after_the_write = async {
        tokio::time::sleep(ms(5)).await;
        // The eviction is still on its way when the first load ends.
        store.write_gate.hold(1);
        write(&cache, &row);
        slow_page().await
    };
    assert_eq!(tokio::join!(slow_page(), after_the_write), (1, 2));
}

#[tokio::test]
async fn another_nodes_eviction_reaches_their_entries() {
    let ([cache, other], row) = (two_nodes().await, Row::default());
    assert_eq!(read(&cache, &row), 1);
    row.write();
    other.delete("row").await.unwrap();
    eventually("the message arrives", async || read(&cache, &row) == 2).await;
}

#[tokio::test]
async fn one_is_loaded_once_for_all_the_shared_values_that_are_built_from_it() {
    let ([cache, other], row) = (two_nodes().await, Row::default());
    for id in 0..20 {
        let key = format!("outer:{id}");
        cache.wrap_value(&key, secs(60), async || fib(&cache, &row, 10 + id)).await;
        assert!(other.has(&key).await.unwrap(), "{key}");
    }
    assert_eq!(row.loads(), 30);
    other.delete("fib:0").await.unwrap();
    assert_eq!(other.keys("*").await.unwrap(), [""; 0]);
}

#[tokio::test]
async fn one_that_has_missed_an_eviction_is_not_built_into_a_shared_value() {
    let (store, row) = (MokaStore::new(), Row::default());
    let deaf: Arc<_> = MokaStore::new().backplane().unwrap();
    let lagging = node(store.clone()).backplane(deaf).build().await.unwrap();
    let evicting = node(store).build().await.unwrap();
    assert_eq!(page(&lagging, &row).await, 1);

    row.write();
    evicting.delete("row").await.unwrap();
    assert_eq!(page(&lagging, &row).await, 1, "the entry does not lag");
    assert!(!evicting.has("page").await.unwrap());
    assert_eq!(page(&lagging, &row).await, 2);
    assert_eq!(evicting.get("page").await.unwrap(), Some(2));
}
