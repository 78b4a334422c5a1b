//! The keys of a batch have nothing to do with each other, so trouble with one spares the rest.

use std::collections::HashMap;

use cachekit::__private::Simulation;
use cachekit::{CacheService, cacheable_many};
use tokio::time::{sleep, timeout};

use crate::support::{SlowStore, ms, secs, timed};

#[cacheable_many("row:{ids}", cache = cache)]
async fn rows(cache: &CacheService, ids: &[u64]) -> HashMap<u64, String> {
    ids.iter().map(|&id| (id, "batch".to_owned())).collect()
}

async fn row(cache: &CacheService, id: u64, takes: u64) -> Option<String> {
    let body = async || {
        sleep(ms(takes)).await;
        Some("single".to_owned())
    };
    cache.wrap_value(format!("row:{id}"), None, body).await
}

#[tokio::test(start_paused = true)]
async fn an_eviction_of_one_key_does_not_make_it_load_another_twice() {
    for seed in 0..4 {
        let _simulation = Simulation::begin(seed);
        let store = SlowStore::new();
        let (singles, batches) = (store.node().await, store.node().await);
        let batch = async {
            sleep(ms(10)).await;
            rows(&batches, &[1, 2]).await
        };
        let evict = async {
            sleep(ms(15)).await;
            singles.delete("row:1").await.unwrap();
        };
        let other = async {
            sleep(ms(14)).await;
            row(&singles, 2, 100).await
        };
        let (found, ..) = tokio::join!(batch, row(&singles, 1, 500), other, evict);
        assert_eq!([&found[&1], &found[&2]], ["batch", "single"], "seed {seed}");
    }
}

#[tokio::test(start_paused = true)]
async fn one_that_keeps_losing_a_key_holds_up_no_caller_of_another() {
    for seed in 0..4 {
        let _simulation = Simulation::begin(seed);
        let store = SlowStore::new();
        let cache = store.node().await;
        let rival = CacheService::builder().store(store.records.clone()).build().await.unwrap();
        let keep_changing = async {
            loop {
                rival.wrap("row:2", None, async || Err::<u8, _>(())).await.unwrap_err();
                sleep(ms(1)).await;
            }
        };
        let single = async {
            sleep(ms(3)).await;
            timed(row(&cache, 1, 0)).await.1
        };
        let (_, took) = tokio::select! {
            biased;
            both = async { tokio::join!(rows(&cache, &[1, 2]), single) } => both,
            () = keep_changing => unreachable!(),
        };
        assert!(took < ms(30), "{took:?}, seed {seed}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_vain_wait_for_one_key_costs_the_callers_of_another_nothing() {
    for seed in 0..4 {
        let _simulation = Simulation::begin(seed);
        let store = SlowStore::new();
        let (singles, batches, late) = (store.node().await, store.node().await, store.node().await);
        let page = async |cache: &CacheService, after, name: &str| {
            sleep(ms(after)).await;
            let body = async || row(cache, 2, 0).await.map(|_| name.to_owned());
            cache.wrap_value("page", None, body).await.unwrap()
        };
        let batch = async {
            sleep(ms(10)).await;
            rows(&batches, &[1, 2]).await
        };
        let evict = async {
            sleep(ms(100)).await;
            singles.delete("row:1").await.unwrap();
        };
        let (first, second, ..) = tokio::join!(
            page(&batches, 20, "first"),
            page(&late, 30, "second"),
            row(&singles, 1, 500),
            row(&singles, 2, 300),
            batch,
            evict,
        );
        assert_eq!([first, second], ["first", "first"], "seed {seed}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_caller_behind_it_waits_for_two_vain_loads_of_any_of_its_keys() {
    #[cacheable_many("row:{ids}", cache = cache)]
    async fn hung(cache: &CacheService, ids: &[u64]) -> HashMap<u64, String> {
        sleep(secs(60)).await;
        ids.iter().map(|&id| (id, String::new())).collect()
    }
    for id in [1, 2] {
        let _simulation = Simulation::begin(id);
        let store = SlowStore::new();
        let cache = store.node().await;
        let other = CacheService::builder().store(store.records.clone()).build().await.unwrap();
        let keep_giving_up = async {
            loop {
                timeout(secs(1), hung(&other, &[1, 2])).await.unwrap_err();
                sleep(ms(1)).await;
            }
        };
        let batch = async {
            sleep(ms(50)).await;
            timeout(ms(1_500), rows(&cache, &[1, 2])).await.unwrap_err();
        };
        let single = async {
            sleep(ms(100)).await;
            timed(row(&cache, id, 0)).await.1
        };
        let ((), took) = tokio::select! {
            biased;
            () = keep_giving_up => unreachable!(),
            both = async { tokio::join!(batch, single) } => both,
        };
        assert!((ms(1_900)..ms(2_100)).contains(&took), "{took:?} for key {id}");
    }
}
