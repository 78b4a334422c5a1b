//! No dependency is dropped, and none is kept for ever.

use cachekit::store::{MokaStore, Store};
use cachekit::{CacheService, depends_on};

use crate::support::{eventually, ms, node};

async fn load_with(cache: &CacheService, key: &str, names: Vec<String>) -> u8 {
    let load = async || {
        depends_on(names);
        1
    };
    cache.wrap_value(key, None, load).await
}

fn users(count: u32) -> Vec<String> {
    (0..count).map(|id| format!("user:{id}")).collect()
}

scenarios! {
    async fn the_last_name_within_the_limit_still_evicts(d) {
        load_with(&d.a, "list", users(4_096)).await;
        assert!(d.b.has("list").await.unwrap());
        d.b.delete("user:4095").await.unwrap();
        assert!(!d.b.has("list").await.unwrap());
    }

    async fn past_a_limit_the_value_is_returned_and_nothing_built_from_it_is_stored(d) {
        for (names, counted) in [users(4_097), vec!["x".repeat(20_000)]].into_iter().zip([2, 4]) {
            assert_eq!(d.a.wrap_value("outer", None, || load_with(&d.a, "list", names)).await, 1);
            assert_eq!((d.a.keys("*").await.unwrap(), d.a.stats().oversized), (vec![], counted));
        }
    }
}

#[tokio::test]
async fn a_name_has_a_record_for_as_long_as_an_entry_needs_it() {
    let store = MokaStore::new();
    let cache = node(store.clone()).build().await.unwrap();
    let records = async || store.list("cachekit#tag:", None).await.unwrap().keys.len();
    cache.wrap_value("list", ms(200), async || depends_on(users(20))).await;
    assert_eq!(records().await, 20);
    eventually("the records expire", async || records().await == 0).await;
}
