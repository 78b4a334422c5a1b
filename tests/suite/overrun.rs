//! Loads with late names, beside more evictions than the journal's ring holds.

use cachekit::__private::Simulation;
use cachekit::store::{MokaStore, Store, Write};
use cachekit::{CacheService, depends_on};
use tokio::time::sleep;

use crate::support::{SlowStore, arrivals, ms, node, secs};

/// Whether a value that depends on `row` is stored although `meanwhile` happened during its load.
async fn survives(cache: &CacheService, meanwhile: impl Future<Output: Sized>) -> bool {
    cache.delete("page").await.unwrap();
    let body = async || {
        drop(meanwhile.await);
        depends_on(["row"]);
    };
    cache.wrap_value("page", None, body).await;
    cache.has("page").await.unwrap()
}

async fn evict_others(cache: &CacheService, count: usize) {
    cache.delete_many((0..count).map(|id| format!("other:{id}"))).await.unwrap();
}

scenarios! {
    async fn a_name_is_found_among_thousands_and_only_if_it_is_there(d) {
        for (before, after) in [(0, 1_023), (1, 1_024), (1_500, 3_000), (4_000, 1)] {
            assert!(survives(&d.a, evict_others(&d.b, before + after)).await);
            let with_it = async {
                evict_others(&d.b, before).await;
                d.b.delete("row").await.unwrap();
                evict_others(&d.b, after).await;
            };
            assert!(!survives(&d.a, with_it).await, "between {before} and {after}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_pages_reach_back_260_000_names_and_an_earlier_one_is_not_overlooked() {
    let _simulation = Simulation::begin(1);
    let cache = node(MokaStore::new()).build().await.unwrap();
    assert!(survives(&cache, evict_others(&cache, 130_000)).await);
    let long_ago = async {
        cache.delete("row").await.unwrap();
        evict_others(&cache, 132_000).await;
    };
    assert!(!survives(&cache, long_ago).await);
}

#[tokio::test]
async fn a_page_that_is_lost_or_from_another_time_refuses_the_fill() {
    let store = MokaStore::new();
    let cache = node(store.clone()).build().await.unwrap();
    assert!(survives(&cache, evict_others(&cache, 1_024)).await);
    let old = store.read(&["cachekit#epoch:writes:1".to_owned()]).await.unwrap().remove(0).unwrap();

    for replacement in [None, Some(old)] {
        let spoil = async {
            evict_others(&cache, 2_048).await;
            let pages = store.list("cachekit#epoch:writes:", None).await.unwrap().keys;
            let spoil = |key| match &replacement {
                Some(old) => Write::put(key, old.clone(), None),
                None => Write::delete(key),
            };
            store.write(&Vec::from_iter(pages.into_iter().map(spoil))).await.unwrap();
        };
        assert!(!survives(&cache, spoil).await);
    }
}

#[tokio::test(start_paused = true)]
async fn loads_are_stored_beside_ten_thousand_names_a_second() {
    let _simulation = Simulation::begin(1);
    let store = SlowStore::new();
    let (reader, writer) = (store.node().await, store.node().await);
    let load = |id: u64| {
        let reader = reader.clone();
        let body = async move || {
            sleep(ms(if id.is_multiple_of(10) { 1_000 } else { 50 })).await;
            depends_on((0..20).map(|row| format!("row:{id}:{row}")));
        };
        async move { reader.wrap_value(format!("page:{id}"), None, body).await }
    };
    let evict = |_| {
        let writer = writer.clone();
        async move { evict_others(&writer, 250).await }
    };
    let (loads, _) = tokio::join!(arrivals(50, secs(2), load), arrivals(40, secs(3), evict));
    let stored = reader.keys("page:*").await.unwrap().len();
    assert!(stored * 100 >= loads.len() * 95, "{stored} of {}", loads.len());
}
