//! `#[cache_put]` and `#[cache_evict]`.

use cachekit::{CacheService, Options, cache_evict, cache_put};

use super::keys;
use crate::support::{Deployment, Down, Source, User, eventually, user};

#[cache_put("row", when = wanted, store_if = |version| *version < 100)]
async fn save(source: Source, wanted: bool) -> Result<u64, Down> {
    source.write();
    source.load().await
}

#[cache_put("user:{result.id}", tags = ["org:{org}"])]
async fn create(source: Source, org: String) -> Result<User, Down> {
    drop(org);
    Ok(User { id: 7, name: source.load().await?.to_string() })
}

#[cache_evict("row")]
async fn update(source: Source, panics: bool) -> Result<u64, Down> {
    assert!(!panics, "as the test asked");
    source.load().await
}

async fn row(d: &Deployment) -> Option<u64> {
    d.settle().await;
    d.b.get("row").await.unwrap()
}

async fn row_is_evicted(d: &Deployment) {
    assert!(!d.a.has("row").await.unwrap(), "this node stops serving it at once");
    eventually("the eviction lands", async || row(d).await.is_none()).await;
}

scenarios! {
    async fn a_put_always_runs_and_stores(d) {
        for version in [2, 3] {
            assert_eq!(d.a.scope(save(d.source(), true)).await, Ok(version));
            assert_eq!(row(&d).await, Some(version));
        }
    }

    async fn a_put_that_does_not_store_evicts(d) {
        d.a.set("row", 0, None).await.unwrap();
        assert_eq!(d.a.scope(save(d.source(), false)).await, Ok(2));
        assert_eq!(row(&d).await, None);

        d.a.set("row", 0, None).await.unwrap();
        (0..100).for_each(|_| d.source.write());
        assert_eq!(d.a.scope(save(d.source(), true)).await, Ok(103));
        assert_eq!(row(&d).await, None);

        d.a.set("row", 0, None).await.unwrap();
        d.source.set_down(true);
        assert_eq!(d.a.scope(save(d.source(), true)).await, Err(Down));
        row_is_evicted(&d).await;
    }

    async fn a_cancelled_put_evicts(d) {
        d.a.set("row", 0, None).await.unwrap();
        d.source.hold(1);
        let put = tokio::spawn(d.a.scope(save(d.source(), true)));
        d.source.loads_reach(1).await;
        put.abort();
        assert!(put.await.unwrap_err().is_cancelled());
        row_is_evicted(&d).await;
    }

    async fn overlapping_puts_never_leave_the_older_value(d) {
        d.source.hold(1);
        let older = tokio::spawn(d.a.scope(save(d.source(), true)));
        d.source.loads_reach(1).await;
        assert_eq!(d.b.scope(save(d.source(), true)).await, Ok(3));
        d.source.release();
        assert_eq!(older.await.unwrap(), Ok(2));
        assert_eq!(row(&d).await, None);
    }

    async fn a_put_may_take_its_key_from_the_result(d) {
        let created = d.a.scope(create(d.source(), "acme".into())).await.unwrap();
        assert_eq!(d.b.get("user:7").await.unwrap(), Some(created));
        assert_eq!(d.b.inspect("user:7").await.unwrap().unwrap().tags, ["org:acme"]);
    }

    async fn a_put_with_a_late_key_yields_to_an_eviction_during_its_body(d) {
        d.source.hold(1);
        let put = tokio::spawn(d.a.scope(create(d.source(), "acme".into())));
        d.source.loads_reach(1).await;
        d.b.delete("user:7").await.unwrap();
        d.source.release();
        put.await.unwrap().unwrap();
        assert!(!d.b.has("user:7").await.unwrap());
    }

    async fn an_eviction_follows_success_and_not_an_error(d) {
        d.a.set("row", 0, None).await.unwrap();
        d.source.set_down(true);
        assert_eq!(d.a.scope(update(d.source(), false)).await, Err(Down));
        assert_eq!(row(&d).await, Some(0));
        d.source.set_down(false);
        assert_eq!(d.a.scope(update(d.source(), false)).await, Ok(1));
        assert_eq!(row(&d).await, None);
    }

    async fn a_body_that_panics_or_is_cancelled_evicts(d) {
        d.a.set("row", 0, None).await.unwrap();
        assert!(tokio::spawn(d.a.scope(update(d.source(), true))).await.unwrap_err().is_panic());
        row_is_evicted(&d).await;

        assert!(!d.a.shutdown().await.incomplete);
        d.a.set("row", 0, None).await.unwrap();
        d.source.hold(1);
        let update = tokio::spawn(d.a.scope(update(d.source(), false)));
        d.source.loads_reach(1).await;
        update.abort();
        assert!(update.await.unwrap_err().is_cancelled());
        row_is_evicted(&d).await;
    }
}

async fn fill(keys: &[&str]) {
    CacheService::global().set_many(keys.iter().map(|key| (key, 0)), None).await.unwrap();
}

scoped_tests! {
    async fn every_kind_of_target_is_evicted() {
        #[cache_evict("user:{0}", "name:{name}:{result.id}", tags = ["org:{0}"], prefix = "posts:{name}:", pattern = "feed:*:{name}")]
        async fn rename(id: u64, name: String) -> Result<User, Down> {
            drop(name);
            Ok(user(id + 1))
        }
        fill(&[
            "user:1",
            "user:2",
            "name:%2A:2",
            "posts:%2A:9",
            "posts:x:9",
            "feed:9:%2A",
            "feed:9:x",
        ])
        .await;
        CacheService::global().set("tagged", 0, Options::new().tags(["org:1"])).await.unwrap();
        rename(1, "*".into()).await.unwrap();
        assert_eq!(keys().await, ["feed:9:x", "posts:x:9", "user:2"]);
    }

    async fn before_evicts_ahead_of_the_body_and_when_can_prevent_it() {
        #[cache_evict(all, before, when = wanted)]
        async fn keys_seen(wanted: bool) -> Result<(), usize> {
            Err(keys().await.len())
        }
        fill(&["a", "b"]).await;
        assert_eq!([keys_seen(false).await, keys_seen(true).await], [Err(2), Err(0)]);
    }
}

#[tokio::test]
async fn targets_are_evicted_in_the_order_written() {
    #[cache_evict("c", "{result}", tags = ["b"], "a")]
    async fn write() -> &'static str {
        "z"
    }
    let cache = CacheService::connect("moka://").await.unwrap();
    let mut watch = cachekit::__private::operate::Watch::start(&cache).await.unwrap();
    cache.scope(write()).await;
    assert_eq!(
        watch.next().await.unwrap(),
        [("key", "c"), ("key", "z"), ("tag", "b"), ("key", "a")]
            .map(|(kind, name)| (kind, name.to_owned()))
    );
}
