//! Functions that used to be cached wrongly, or not at all.

use std::collections::HashMap;

use cachekit::testing::ManualClock;
use cachekit::{CacheService, cacheable, cacheable_many};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use crate::support::{Logs, Source, eventually, secs};

tokio::task_local!(static TENANT: &'static str);

fn tenant() -> &'static str {
    TENANT.try_with(|tenant| *tenant).unwrap_or("default")
}

#[cacheable(key = format!("background:{}", tenant()), ttl = 60, refresh_after = 10, background)]
async fn in_background() -> String {
    tenant().to_owned()
}

#[cacheable(key = format!("soft:{}:{}", TENANT.get(), id?), ttl = 15, soft_timeout = "60s")]
async fn with_soft_timeout(id: Option<u8>) -> Option<String> {
    Some(tenant().to_owned())
}

#[derive(Clone, Debug)]
struct Shop;

impl Shop {
    #[cacheable(key = format!("{self:?}"), ttl = 60, refresh_after = 10, background)]
    async fn load(&self, source: Source) -> u64 {
        source.load().await.unwrap()
    }
}

#[cacheable(key = format!("plain:{id}"), ttl = 60, refresh_after = 10, background)]
async fn without_task_local(source: Source, id: &str) -> u64 {
    source.load().await.unwrap()
}

#[tokio::test]
async fn a_load_leaves_its_caller_only_if_its_key_comes_out_the_same() {
    let (clock, source, logs) = (ManualClock::new(), Source::default(), Logs::capture());
    let cache = CacheService::builder().clock(clock.clone()).build().await.unwrap();
    for _ in 0..3 {
        let calls = async { [in_background().await, with_soft_timeout(Some(1)).await.unwrap()] };
        assert_eq!(cache.scope(TENANT.scope("acme", calls)).await, ["acme"; 2]);
        tokio::task::yield_now().await;
        assert_eq!(cache.get::<String>("background:acme").await.unwrap().unwrap(), "acme");
        clock.advance(secs(20));
    }
    assert_eq!((cache.stats().loads, logs.count(&["WARN", "task-local"])), (6, 2));

    cache.scope(without_task_local(source.clone(), "a")).await;
    cache.scope(Shop.load(source.clone())).await;
    source.write();
    clock.advance(secs(20));
    assert_eq!(cache.scope(without_task_local(source.clone(), "a")).await, 1);
    assert_eq!(cache.scope(Shop.load(source.clone())).await, 1);
    eventually("it is refreshed", async || cache.get("plain:a").await.unwrap() == Some(2_u64))
        .await;
}

scenarios! {
    async fn a_batch_that_respells_its_ids_answers_the_same_each_time(d) {
        #[cacheable_many("user:{names}")]
        async fn users(names: &[String]) -> HashMap<String, usize> {
            names.iter().map(|name| (name.to_lowercase(), name.len())).collect()
        }
        let names = ["Ada", "bob"].map(str::to_owned);
        for _ in 0..2 {
            assert_eq!(d.a.scope(users(&names)).await, [("ada".into(), 3), ("bob".into(), 3)].into());
        }
        assert_eq!(d.a.stats().hits, 1);
    }

    async fn ignore_generics_shares_an_entry_between_instantiations(d) {
        #[cacheable("shared", ignore_generics)]
        async fn shared(executor: impl ToString) -> String {
            executor.to_string()
        }
        assert_eq!([d.a.scope(shared("pool")).await, d.b.scope(shared(7)).await], ["pool"; 2]);
    }
}

scoped_tests! {
    async fn a_body_that_ends_in_boxed_is_cached() {
        #[cacheable("boxed", skip(value))]
        fn boxed(value: &u8) -> BoxFuture<'_, u8> {
            async move { *value }.boxed()
        }
        assert_eq!([boxed(&1).await, boxed(&2).await], [1, 1]);
    }
}
