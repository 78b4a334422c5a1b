//! A `set_if_absent` that is cut short, on a store where it takes several round trips.

use cachekit::store::{MokaStore, Store, StoreFuture, Write};
use cachekit::testing::{Fault, FaultyStore};
use cachekit::{CacheService, Options};
use tokio::time::{sleep, timeout};

use crate::support::{ms, node, secs};

/// Two nodes. Each call of the second to the store takes 10 ms.
async fn nodes() -> (CacheService, CacheService) {
    let store = MokaStore::new();
    let slow = FaultyStore::new(store.clone());
    let nodes = (node(store).build().await.unwrap(), node(slow.clone()).build().await.unwrap());
    slow.inject(Fault::Delay(ms(10)));
    nodes
}

async fn is_taken(cache: &CacheService) -> bool {
    cache.wrap_value("is-taken", None, || async { cache.has("lock").await.unwrap() }).await
}

#[tokio::test(start_paused = true)]
async fn entries_built_on_the_absence_go_wherever_it_is_cancelled() {
    let mut cancelled_after_writing = 0;
    for millis in (5..150).step_by(10) {
        let (reader, writer) = nodes().await;
        assert!(!is_taken(&reader).await);
        let is_cancelled =
            timeout(ms(millis), writer.set_if_absent("lock", 1, None)).await.is_err();
        sleep(ms(500)).await;
        let is_written = reader.has("lock").await.unwrap();
        assert_eq!(is_taken(&reader).await, is_written, "cancelled after {millis} ms");
        cancelled_after_writing += u32::from(is_cancelled && is_written);
    }
    assert!(cancelled_after_writing > 0);
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_call_never_removes_the_value_of_one_that_won() {
    for millis in (5..150).step_by(10) {
        let (winner, loser) = nodes().await;
        let winning = async {
            sleep(ms(12)).await;
            winner.set_if_absent("lock", 1, Options::new().tags(["lock"])).await.unwrap()
        };
        let losing = timeout(ms(millis), loser.set_if_absent("lock", 2, None));
        assert!(tokio::join!(winning, losing).0);
        sleep(secs(60)).await;
        assert_eq!(winner.get("lock").await.unwrap(), Some(1), "cancelled after {millis} ms");
    }
}

/// A write to the lock goes on for half a second without its caller, as one that has been sent does.
struct Distant(MokaStore);

impl Store for Distant {
    fn read<'a>(&'a self, keys: &'a [String]) -> StoreFuture<'a, Vec<Option<Vec<u8>>>> {
        self.0.read(keys)
    }

    fn write<'a>(&'a self, writes: &'a [Write]) -> StoreFuture<'a, Vec<bool>> {
        let (store, writes) = (self.0.clone(), writes.to_vec());
        let sent = tokio::spawn(async move {
            sleep(ms(if writes[0].key() == "cachekit:lock" { 500 } else { 0 })).await;
            store.write(&writes).await
        });
        Box::pin(async { sent.await.unwrap() })
    }
}

#[tokio::test(start_paused = true)]
async fn entries_built_before_a_cancelled_write_lands_go_too() {
    let cache = node(Distant(MokaStore::new())).build().await.unwrap();
    assert!(timeout(ms(100), cache.set_if_absent("lock", 1, None)).await.is_err());
    sleep(ms(100)).await;
    assert!(!is_taken(&cache).await && cache.has("is-taken").await.unwrap());
    sleep(secs(1)).await;
    assert!(is_taken(&cache).await);
}

#[tokio::test(start_paused = true)]
async fn its_own_node_serves_no_dependent_while_the_store_is_being_told() {
    for millis in (5..150).step_by(10) {
        let store = MokaStore::new();
        let slow = FaultyStore::new(store.clone());
        let writer = node(slow.clone()).local_tier(true).build().await.unwrap();
        assert!(!is_taken(&writer).await);
        slow.inject(Fault::Delay(ms(10)));
        let _ = timeout(ms(millis), writer.set_if_absent("lock", 1, None)).await;
        let is_written = store.read(&["cachekit:lock".into()]).await.unwrap()[0].is_some();
        assert_eq!(is_taken(&writer).await, is_written, "cancelled after {millis} ms");
    }
}

#[tokio::test(start_paused = true)]
async fn shutting_down_does_not_report_the_key_itself_as_due_for_eviction() {
    let store = FaultyStore::new(Distant(MokaStore::new()));
    let cache = node(store.clone()).build().await.unwrap();
    assert!(timeout(ms(100), cache.set_if_absent("lock", 1, None)).await.is_err());
    store.inject(Fault::Error);
    assert_eq!(cache.shutdown().await.pending_evictions, ["dependents of key \"lock\""]);
}
