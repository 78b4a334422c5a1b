//! `scope`, `refresh`, `bypass`, `request_scope` and `deferred`.

use std::sync::Arc;

use cachekit::store::MokaStore;
use cachekit::testing::{Fault, FaultyStore};
use cachekit::{
    CacheService, bypass, cache_evict, cache_put, cacheable, deferred, refresh, request_scope,
};

use crate::support::{Down, Source, node, secs};

#[cacheable("row")]
pub(crate) async fn row(source: Source) -> Result<u64, Down> {
    source.load().await
}

#[cache_evict("row")]
pub(crate) async fn update(source: Source) {
    source.write();
}

#[cache_put("row")]
pub(crate) async fn save(version: u64) -> u64 {
    version
}

struct Unserializable(u64);

#[cacheable("row", request)]
async fn for_this_request(source: Source) -> Result<Arc<Unserializable>, Down> {
    Ok(Arc::new(Unserializable(source.load().await?)))
}

#[tokio::test]
async fn parallel_scopes_with_one_key_see_their_own_values() {
    #[cacheable("key", cache = "named", skip(value))]
    async fn named(value: u8) -> u8 {
        tokio::task::yield_now().await;
        value
    }
    let test = |value| {
        tokio::spawn(
            CacheService::default().scope(async move { [named(value).await, named(0).await] }),
        )
    };
    let (first, second) = (test(1), test(2));
    assert_eq!([first.await.unwrap(), second.await.unwrap()], [[1, 1], [2, 2]]);
}

#[tokio::test]
async fn a_miss_leaves_nothing_of_its_scopes_to_the_next() {
    let (cache, source) = (CacheService::default(), Source::default());
    let read = async || cache.scope(for_this_request(source.clone())).await.unwrap().0;
    request_scope(cache.wrap_value("first", None, async || ())).await;
    cache.wrap_value("second", None, async || [read().await, read().await]).await;
    assert_eq!(source.loads(), 2, "the second is in no request");
}

#[tokio::test]
async fn work_that_outlives_a_body_is_no_part_of_the_next() {
    let (cache, mut left_behind) = (CacheService::default(), None);
    let work = async { cachekit::depends_on(["row"]) };
    cache.wrap_value("first", None, async || left_behind = Some(cachekit::propagate(work))).await;
    cache.wrap_value("second", None, || left_behind.unwrap()).await;
    assert_eq!(cache.inspect("second").await.unwrap().unwrap().dependencies, [""; 0]);
}

scenarios! {
    async fn refresh_reloads_and_stores_and_keeps_the_old_value_on_failure(d) {
        assert_eq!(
            [d.a.scope(row(d.source())).await, d.b.scope(row(d.source())).await],
            [Ok(1), Ok(1)]
        );
        d.source.write();
        assert_eq!(d.a.scope(refresh(row(d.source()))).await, Ok(2));
        d.settle().await;
        d.source.set_down(true);
        assert_eq!(d.a.scope(refresh(row(d.source()))).await, Err(Down));
        assert_eq!(d.b.scope(row(d.source())).await, Ok(2));
    }

    async fn bypass_neither_reads_nor_stores_but_evicts(d) {
        d.a.set("row", 0, None).await.unwrap();
        assert_eq!(d.a.scope(bypass(row(d.source()))).await, Ok(1));
        assert_eq!(d.a.get("row").await.unwrap(), Some(0));
        d.a.scope(bypass(update(d.source()))).await;
        assert!(!d.b.has("row").await.unwrap());
    }

    async fn request_entries_last_for_their_scope_and_can_be_evicted(d) {
        let request = async {
            let first = for_this_request(d.source()).await.unwrap();
            assert!(Arc::ptr_eq(&first, &for_this_request(d.source()).await.unwrap()));
            update(d.source()).await;
            let second = for_this_request(d.source()).await.unwrap();
            assert_eq!(second.0, 2);
            Arc::downgrade(&second)
        };
        assert!(
            d.a.scope(request_scope(request)).await.upgrade().is_none(),
            "it is freed with the scope"
        );
        assert!(
            d.a.scope(async {
                [for_this_request(d.source()).await, for_this_request(d.source()).await]
            })
            .await
            .iter()
            .all(Result::is_ok)
        );
        assert_eq!((d.source.loads(), d.a.has("row").await.unwrap()), (4, false));
    }

    async fn a_deferred_eviction_waits_for_the_end_and_the_inside_sees_its_own_writes(d) {
        assert_eq!(d.a.scope(row(d.source())).await, Ok(1));
        let transaction = async {
            update(d.source()).await;
            assert_eq!(row(d.source()).await, Ok(2));
            assert_eq!(d.a.get::<u64>("row").await.unwrap(), None);
            assert_eq!(tokio::spawn(d.b.scope(row(d.source()))).await.unwrap(), Ok(1));
        };
        d.a.scope(deferred(transaction)).await;
        assert!(!d.b.has("row").await.unwrap());
    }

    async fn a_deferred_put_is_stored_only_after_success(d) {
        for (outcome, stored) in [(Ok(()), Some(2)), (Err(Down), None)] {
            d.a.set("row", 1, None).await.unwrap();
            let transaction = async {
                deferred(async {
                    save(2).await;
                })
                .await;
                assert_eq!(d.a.get("row").await.unwrap(), Some(2));
                let outside = d.a.clone();
                assert_eq!(
                    tokio::spawn(async move { outside.get("row").await }).await.unwrap().unwrap(),
                    Some(1)
                );
                outcome
            };
            let _ = d.a.scope(deferred(transaction)).await;
            assert_eq!(d.a.get::<u64>("row").await.unwrap(), stored);
        }
    }

    async fn a_cancelled_transaction_evicts_and_publishes_nothing(d) {
        d.a.set("row", 1, None).await.unwrap();
        d.source.hold(1);
        let source = d.source();
        let transaction = tokio::spawn(d.a.scope(deferred(async move {
            source.load().await.and(Ok(save(2).await)).and(source.load().await)
        })));
        d.source.loads_reach(1).await;
        d.source.hold(1);
        d.source.loads_reach(2).await;
        transaction.abort();
        assert!(transaction.await.unwrap_err().is_cancelled());
        assert!(!d.a.has("row").await.unwrap());
    }
}

#[tokio::test(start_paused = true)]
async fn a_put_that_the_transaction_overrides_is_never_visible() {
    let store = MokaStore::new();
    let slow = FaultyStore::new(store.clone());
    let (writer, reader) =
        (node(slow.clone()).build().await.unwrap(), node(store).build().await.unwrap());
    slow.inject(Fault::Delay(secs(1)));
    let transaction = tokio::spawn(writer.scope(deferred(async {
        save(1).await;
        update(Source::default()).await;
    })));
    while !transaction.is_finished() {
        assert_eq!(reader.get::<u64>("row").await.unwrap(), None);
        tokio::time::sleep(secs(1) / 4).await;
    }
}
