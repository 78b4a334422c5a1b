//! `on_remove`.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use cachekit::testing::{Fault, FaultyStore, ManualClock};
use cachekit::{CacheService, MokaStore, cache_put, cacheable, cacheable_many, refresh};
use proptest::prelude::*;

use super::crowd;
use crate::support::{Source, eventually, node, secs, seeded};

/// For each connection that was opened, how often it has been closed.
#[derive(Clone, Default)]
struct Ledger(Arc<Mutex<Vec<u32>>>);

#[derive(Clone)]
struct Connection(Ledger, usize);

impl Ledger {
    fn open(&self) -> Connection {
        let mut closings = self.0.lock().unwrap();
        closings.push(0);
        Connection(self.clone(), closings.len() - 1)
    }

    fn closings(&self) -> Vec<u32> {
        self.0.lock().unwrap().clone()
    }

    async fn reaches(&self, closings: &[u32]) {
        eventually("they are closed", async || self.closings() == closings).await;
    }
}

impl Connection {
    async fn close(&self) {
        tokio::task::yield_now().await;
        self.0.0.lock().unwrap()[self.1] += 1;
    }
}

#[cacheable("seated:{id}", local, idle = 20, ttl = 60, tags = ["tag:{id}"], max_entries = 3, on_remove = |it| async { it.close().await })]
async fn seated(ledger: &Ledger, id: u8) -> Connection {
    cachekit::depends_on([format!("row:{id}")]);
    tokio::task::yield_now().await;
    ledger.open()
}

#[cacheable("plain:{id}", local, ttl = 30, stale_if_error = 10, on_remove = async |it| it.close().await)]
fn plain(ledger: &Ledger, id: u8) -> Connection {
    ledger.open()
}

#[cache_put("plain:{id}", local, ttl = 30, on_remove = |it| it.close())]
async fn put(ledger: &Ledger, id: u8) -> Connection {
    tokio::task::yield_now().await;
    ledger.open()
}

/// It leaves the odd ids out.
#[cacheable_many("plain:{ids}", local, ttl = 30, on_remove = |it| async { it.close().await })]
async fn many(ledger: &Ledger, ids: &[u8]) -> HashMap<u8, Connection> {
    ids.iter().filter(|&id| id % 2 == 0).map(|&id| (id, ledger.open())).collect()
}

async fn take_step(
    cache: &CacheService,
    clock: &ManualClock,
    ledger: &Ledger,
    (kind, id): (u8, u8),
) {
    match kind {
        0..4 => drop(seated(ledger, id).await),
        4..7 => drop(plain(ledger, id)),
        7 => drop(many(ledger, &[id, id + 1, id + 2]).await),
        8 => drop(put(ledger, id).await),
        9 => drop(refresh(seated(ledger, id)).await),
        10 => cache.set(format!("seated:{id}"), 0, None).await.unwrap(),
        11 => cache.delete_many([format!("seated:{id}"), format!("plain:{id}")]).await.unwrap(),
        12 => cache.invalidate_tags([format!("tag:{id}")]).await.unwrap(),
        13 => cache.delete(format!("row:{id}")).await.unwrap(),
        14 => cache.delete_prefix(["", "plain", "seated"][usize::from(id % 3)]).await.unwrap(),
        _ => clock.advance(secs(5 * u64::from(id))),
    }
}

proptest! {
    #![proptest_config(seeded(300))]

    /// The steps of each pair run side by side, so some loads are overtaken by an eviction.
    #[test]
    fn it_runs_exactly_once_for_each_value(steps in prop::collection::vec([(0..16_u8, 0..6_u8), (0..16_u8, 0..6_u8)], 1..40)) {
        let (clock, ledger) = (ManualClock::new(), Ledger::default());
        let run = async {
            let cache = CacheService::builder().max_entries(4).clock(clock.clone()).build().await.unwrap();
            for [first, second] in steps {
                let step = |step| cache.scope(take_step(&cache, &clock, &ledger, step));
                tokio::join!(step(first), step(second));
            }
            assert!(!cache.shutdown().await.incomplete);
            let at_shutdown = ledger.closings();
            drop(cache);
            tokio::task::yield_now().await;
            [at_shutdown, ledger.closings()]
        };
        for closings in tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(run) {
            prop_assert!(closings.iter().all(|&closings| closings == 1), "{closings:?}");
        }
    }
}

scenarios! {
    async fn each_cause_closes_its_value_and_no_other(d) {
        let ledger = Ledger::default();
        for id in 0..3 {
            d.a.scope(seated(&ledger, id)).await;
        }
        d.b.delete("seated:0").await.unwrap();
        ledger.reaches(&[1, 0, 0]).await;
        d.a.scope(refresh(seated(&ledger, 1))).await;
        ledger.reaches(&[1, 1, 0, 0]).await;
        d.advance(15);
        d.a.scope(seated(&ledger, 1)).await;
        d.advance(15);
        ledger.reaches(&[1, 1, 1, 0]).await;

        d.a.set("other", 1, cachekit::Options::new().local()).await.unwrap();
        assert!(!d.a.shutdown().await.incomplete);
        assert_eq!((ledger.closings(), d.a.stats().local_entries), (vec![1; 4], 1));
    }

    async fn it_may_use_the_cache_and_a_panic_in_it_harms_nothing(d) {
        #[cacheable("panicky:{id}", local, on_remove = {
            let cache = cache.clone();
            move |id| {
                assert!(id != 0, "meant");
                async move {
                    assert!(id != 1, "meant");
                    cache.set(format!("closed:{id}"), true, None).await
                }
            }
        })]
        async fn panicky(cache: &CacheService, id: u8) -> u8 {
            id
        }
        for id in 0..3 {
            d.a.scope(panicky(&d.a, id)).await;
        }
        assert!(!d.a.shutdown().await.incomplete);
        assert_eq!(d.a.keys("closed:*").await.unwrap(), ["closed:2"]);
    }

    async fn an_untracked_call_in_a_load_for_the_store_uses_the_pool_that_is_open(d) {
        #[cacheable("pool", local, ignore_scopes, on_remove = |it| it.close())]
        async fn pool(ledger: &Ledger) -> Connection {
            ledger.open()
        }
        let ledger = Ledger::default();
        d.a.scope(pool(&ledger)).await;
        let query = || async { cachekit::untracked(pool(&ledger)).await.1 };
        d.a.scope(d.a.wrap_value("query", None, query)).await;
        assert_eq!((ledger.closings(), d.b.get("query").await.unwrap()), (vec![0], Some(0_usize)));
    }

    async fn a_value_that_was_never_to_be_cached_is_left_to_its_caller(d) {
        let ledger = Ledger::default();
        d.a.scope(cachekit::bypass(seated(&ledger, 0))).await;
        d.a.shutdown().await;
        assert_eq!(ledger.closings(), [0]);
    }
}

#[tokio::test(start_paused = true)]
async fn shutdown_gives_up_on_one_that_hangs() {
    #[cacheable("hung", local, on_remove = |source| async { source.load().await })]
    async fn hung(source: Source) -> Source {
        source
    }
    let (cache, source) = (CacheService::default(), Source::default());
    source.hold(1);
    crowd(&[&cache], 1, || hung(source.clone())).join_all().await;
    assert!(cache.shutdown().await.incomplete);
    source.release();
    assert!(!cache.shutdown().await.incomplete);
}

#[tokio::test(start_paused = true)]
async fn a_value_that_is_kept_for_an_outage_gets_it_too() {
    let (store, ledger) = (FaultyStore::new(MokaStore::new()), Ledger::default());
    let cache = node(store.clone()).outage_ttl(secs(60)).build().await.unwrap();
    store.inject(Fault::Error);
    for _ in 0..3 {
        cache.scope(seated(&ledger, 0)).await;
    }
    cache.shutdown().await;
    assert_eq!(ledger.closings(), [1]);
}

#[test]
fn it_runs_with_no_runtime_after_its_runtime_and_when_the_service_is_dropped() {
    let (cache, ledger) = (CacheService::default(), Ledger::default());
    #[cacheable("own:{id}", local, cache = cache, on_remove = |it| async { it.close().await })]
    fn own(cache: &CacheService, ledger: &Ledger, id: u8) -> Connection {
        ledger.open()
    }
    own(&cache, &ledger, 0);
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    runtime.block_on(async {
        own(&cache, &ledger, 1);
        own(&cache, &ledger, 2);
        // Its task is spawned, and never started.
        cache.delete("own:2").await.unwrap();
    });
    drop((runtime, cache));
    cachekit::block_on(ledger.reaches(&[1, 1, 1]));
}
