//! `in_transaction`, which publishes nothing, whatever its future returns.

use cachekit::{CacheService, cache_put, deferred, in_transaction};
use futures_util::FutureExt;

use crate::scopes::{row, save, update};
use crate::support::{Deployment, Down, eventually};

#[cache_put("row", local)]
async fn save_locally(version: u64) -> u64 {
    version
}

async fn write_in_every_way(cache: &CacheService) {
    save(99).await;
    save_locally(99).await;
    cache.set("set", 99, None).await.unwrap();
    cache.set_many([("many:1", 99), ("many:2", 99)], None).await.unwrap();
    assert!(cache.set_if_absent("absent", 99, None).await.unwrap());
    assert_eq!(cache.get("set").await.unwrap(), Some(99));
}

async fn assert_only_evicts(d: &Deployment, transaction: impl Future) {
    d.b.set_many([("row", 1), ("set", 1), ("many:1", 1)], None).await.unwrap();
    d.a.scope(transaction).await;
    d.settle().await;
    assert_eq!(d.b.keys("*").await.unwrap(), [""; 0]);
    assert_eq!(d.a.stats().local_entries, 0);
}

scenarios! {
    async fn no_outcome_publishes_a_put_or_a_set(d) {
        let write = || write_in_every_way(&d.a);
        assert_only_evicts(&d, in_transaction(write())).await;
        assert_only_evicts(&d, in_transaction(write().map(|()| Ok::<_, Down>(None::<u8>)))).await;
        assert_only_evicts(&d, in_transaction(write().map(|()| Ok::<_, Down>(Err::<(), _>(Down))))).await;
        assert_only_evicts(&d, in_transaction(write().map(|()| 7))).await;
        assert_only_evicts(&d, in_transaction(deferred(write()))).await;
        assert_only_evicts(&d, deferred(in_transaction(write()))).await;
    }

    async fn evictions_wait_for_the_end_and_reads_store_nothing(d) {
        assert_eq!(d.a.scope(row(d.source())).await, Ok(1));
        let transaction = async {
            update(d.source()).await;
            assert_eq!(row(d.source()).await, Ok(2));
            assert_eq!(tokio::spawn(d.b.scope(row(d.source()))).await.unwrap(), Ok(1));
        };
        d.a.scope(in_transaction(transaction)).await;
        d.settle().await;
        assert!(!d.b.has("row").await.unwrap());
    }

    async fn a_commit_that_lands_after_a_timeout_is_evicted(d) {
        let (reached, has_reached) = tokio::sync::oneshot::channel();
        let transaction = d.a.scope(in_transaction(async {
            save(2).await;
            reached.send(()).unwrap();
            std::future::pending::<()>().await;
        }));
        tokio::select! {
            () = transaction => {}
            _ = has_reached => {}
        }
        eventually("the old row is back", async || {
            d.a.scope(row(d.source())).await == Ok(1) && d.a.has("row").await.unwrap()
        })
        .await;
        d.source.write();
        d.advance(1);
        assert_eq!(d.a.scope(row(d.source())).await, Ok(2));
    }
}
