//! A feed beside a dead shard. Its log is in memory.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use cachekit::__private::Simulation;
use cachekit::__private::feed::{Feed, Names};
use cachekit::store::Store;
use futures_util::future::join_all;
use tokio::time::sleep;

use crate::support::{SlowStore, ms, secs, timed};

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<String>>>);

impl Log {
    fn add(&self, names: impl IntoIterator<Item = String>) {
        self.0.lock().unwrap().extend(names);
    }
}

impl Names for Log {
    async fn after(&mut self, changes: u64) -> (Vec<String>, u64) {
        let names = self.0.lock().unwrap();
        (names[changes as usize..].to_vec(), names.len() as u64)
    }
}

#[tokio::test(start_paused = true)]
async fn healthy_shards_keep_their_hits_and_get_their_evictions_once() {
    // The last is more than the backlog holds.
    for (seed, dead_names) in (0..).zip([1, 300, 6_000]) {
        let _simulation = Simulation::begin(seed);
        let (store, log) = (SlowStore::new(), Log::default());
        let cache = store.node().await;
        let feed = Feed::start(&cache, "changes", log.clone(), ms(25)).await.unwrap();
        let last_dead = format!("dead:{}", dead_names - 1);
        cache
            .set_many(["bystander", "row", "later", &last_dead].map(|key| (key, 1)), None)
            .await
            .unwrap();

        store.set_dead_shard(Some(|key| key.contains("dead:")));
        log.add(
            ["row".to_owned()].into_iter().chain((0..dead_names).map(|id| format!("dead:{id}"))),
        );
        feed.catch_up().await.unwrap_err();
        sleep(secs(2)).await;
        assert_eq!(cache.wrap_value("row", None, async || 2).await, 2);
        log.add(["later".to_owned()]);
        sleep(secs(10)).await;
        let values = cache.get_many::<u8>(["bystander", "row", "later"]).await.unwrap();
        assert_eq!(values, [Some(1), Some(2), None], "beside {dead_names} names");

        store.set_dead_shard(None);
        sleep(secs(5)).await;
        assert_eq!(store.records.read(&[format!("cachekit:{last_dead}")]).await.unwrap(), [None]);
        feed.catch_up().await.unwrap();
        assert!(cache.has("bystander").await.unwrap());
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_that_dies_at_work_is_replaced_within_two_seconds() {
    let _simulation = Simulation::begin(1);
    let (store, log) = (SlowStore::new(), Log::default());
    let (doomed, other) = (store.node().await, store.node().await);
    let first = Feed::start(&doomed, "changes", log.clone(), secs(60)).await.unwrap();
    other.set("row", 1, None).await.unwrap();
    log.add(["row".to_owned()]);
    // By then it has claimed the bookmark, and has yet to delete.
    tokio::time::timeout(ms(5), first.catch_up()).await.unwrap_err();
    drop(first);
    let _second = Feed::start(&other, "changes", log.clone(), ms(25)).await.unwrap();
    sleep(ms(500)).await;
    assert!(other.has("row").await.unwrap(), "the claim was not honoured");
    sleep(ms(1_000)).await;
    assert!(!other.has("row").await.unwrap());
}

#[tokio::test(start_paused = true)]
async fn a_catch_up_beside_another_waits_for_no_change_that_came_after_it() {
    let _simulation = Simulation::begin(1);
    let (near, mut far, log) = (SlowStore::new(), SlowStore::new(), Log::default());
    far.records = near.records.clone();
    let (working, waiting) = (far.node().await, near.node().await);
    let working = Feed::start(&working, "changes", log.clone(), secs(60)).await.unwrap();
    let feed = Feed::start(&waiting, "changes", log.clone(), secs(60)).await.unwrap();
    waiting.set("row", 1, None).await.unwrap();
    far.set_round_trip(ms(40));
    near.set_silent_shard(|key| key.contains("later"));

    log.add(["row".to_owned()]);
    let catch_up_after = async |delay| {
        sleep(delay).await;
        feed.catch_up().await.unwrap();
        assert!(!waiting.has("row").await.unwrap());
    };
    let write_later = async {
        sleep(ms(130)).await;
        assert!(waiting.has("row").await.unwrap(), "the other node has finished too soon");
        log.add(["later".to_owned()]);
    };
    let all = async {
        tokio::join!(
            working.catch_up(),
            catch_up_after(ms(90)),
            catch_up_after(ms(110)),
            write_later
        )
    };
    let took = timed(all).await.1;
    assert!(took < ms(400), "{took:?}");
}

#[tokio::test(start_paused = true)]
async fn catch_ups_do_not_read_again_what_another_node_is_evicting() {
    struct Counted(Log, Arc<AtomicUsize>);
    impl Names for Counted {
        async fn after(&mut self, changes: u64) -> (Vec<String>, u64) {
            let (names, end) = self.0.after(changes).await;
            self.1.fetch_add(names.len(), SeqCst);
            (names, end)
        }
    }
    let _simulation = Simulation::begin(1);
    let (near, mut far, log) = (SlowStore::new(), SlowStore::new(), Log::default());
    far.records = near.records.clone();
    let (working, waiting, read) = (far.node().await, near.node().await, Arc::default());
    let working = Feed::start(&working, "changes", log.clone(), secs(60)).await.unwrap();
    let counted = Counted(log.clone(), Arc::clone(&read));
    let feed = Feed::start(&waiting, "changes", counted, secs(60)).await.unwrap();
    feed.catch_up().await.unwrap();
    far.set_round_trip(ms(200));

    log.add((0..100).map(|id| format!("row:{id}")));
    let catch_up_after = async |delay| {
        sleep(ms(delay)).await;
        feed.catch_up().await.unwrap();
    };
    let catch_ups = join_all((400..1_000).step_by(10).map(catch_up_after));
    tokio::join!(working.catch_up(), catch_ups).0.unwrap();
    assert_eq!(read.load(SeqCst), 200, "once before the wait, and once after it");
}
