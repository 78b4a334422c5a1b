//! One load per miss.

use std::time::Duration;

use cachekit::store::MokaStore;
use cachekit::{CacheService, Options, cacheable};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::support::{Deployment, Down, Source, eventually, ms, node, timed};

#[cacheable("row:{id}", store_if = |_| id != UNSTORED, skip(source, panics))]
async fn row(source: Source, id: u64, panics: bool) -> Result<u64, Down> {
    let version = source.load().await;
    assert!(!panics, "as the test asked");
    version
}

const UNSTORED: u64 = 99;

fn callers(d: &Deployment, id: u64, count: usize) -> JoinSet<Result<u64, Down>> {
    [&d.a, &d.b]
        .into_iter()
        .cycle()
        .take(count)
        .map(|node| node.scope(row(d.source(), id, false)))
        .collect()
}

async fn assert_all(callers: JoinSet<Result<u64, Down>>, version: u64) {
    assert!(callers.join_all().await.iter().all(|answer| *answer == Ok(version)));
}

/// A leader that is held up, and ten callers who wait for it.
async fn lead(
    d: &Deployment,
    id: u64,
    panics: bool,
) -> (tokio::task::JoinHandle<Result<u64, Down>>, JoinSet<Result<u64, Down>>) {
    d.source.hold(1);
    let leader = tokio::spawn(d.a.scope(row(d.source(), id, panics)));
    d.source.loads_reach(1).await;
    let waiters = callers(d, id, 10);
    d.misses_reach(11).await;
    (leader, waiters)
}

scenarios! {
    async fn fifty_callers_for_each_of_two_keys_cause_two_loads_at_once(d) {
        d.source.hold(2);
        let (first, second) = (callers(&d, 1, 50), callers(&d, 2, 50));
        d.source.loads_reach(2).await;
        d.misses_reach(100).await;
        d.source.release();
        assert_all(first, 1).await;
        assert_all(second, 1).await;
        assert_eq!(d.source.loads(), 2);
    }

    async fn one_waiter_takes_over_from_an_aborted_leader(d) {
        let (leader, waiters) = lead(&d, 1, false).await;
        leader.abort();
        assert_all(waiters, 1).await;
        assert_eq!(d.source.loads(), 2);
    }

    async fn only_the_leader_sees_its_panic(d) {
        let (leader, waiters) = lead(&d, 1, true).await;
        d.source.release();
        assert!(leader.await.unwrap_err().is_panic());
        assert_all(waiters, 1).await;
        assert_eq!(d.source.loads(), 2);
    }

    async fn waiters_do_not_queue_up_behind_a_failure(d) {
        d.source.set_down(true);
        let (leader, waiters) = lead(&d, 1, false).await;
        d.source.set_down(false);
        d.source.hold(10);
        assert_eq!(leader.await.unwrap(), Err(Down));
        d.source.loads_reach(11).await;
        d.source.release();
        assert_all(waiters, 1).await;
    }

    async fn waiters_do_not_queue_up_behind_a_value_that_is_not_stored(d) {
        let (leader, waiters) = lead(&d, UNSTORED, false).await;
        d.source.hold(10);
        assert_eq!(leader.await.unwrap(), Ok(1));
        d.source.loads_reach(11).await;
        d.source.release();
        assert_all(waiters, 1).await;
    }

    async fn a_function_that_reenters_its_key_does_not_wait_for_itself(d) {
        #[cacheable("depth", skip(depth))]
        async fn descend(depth: u8) -> u8 {
            if depth == 0 { 0 } else { Box::pin(descend(depth - 1)).await + 1 }
        }
        assert_eq!([d.a.scope(descend(3)).await, d.b.scope(descend(9)).await], [3, 3]);
    }
}

#[tokio::test]
async fn every_wait_has_a_limit() {
    let store = MokaStore::new();
    let in_process =
        CacheService::builder().max_wait(Duration::from_millis(50)).build().await.unwrap();
    let on_store =
        async || node(store.clone()).max_wait(Duration::from_millis(50)).build().await.unwrap();
    for (leader, waiter) in [(in_process.clone(), in_process), (on_store().await, on_store().await)]
    {
        let source = Source::default();
        source.hold(1);
        let hung = tokio::spawn(leader.scope(row(source.clone(), 1, false)));
        source.loads_reach(1).await;
        assert_eq!(waiter.scope(row(source.clone(), 1, false)).await, Ok(1));
        assert!(!hung.is_finished());
    }
}

#[tokio::test(start_paused = true)]
async fn a_load_slower_than_its_lease_keeps_it_and_is_cached() {
    let d = Deployment::start("moka://", crate::support::Tiering::Single).await;
    d.source.hold(1);
    let leader = tokio::spawn(d.a.scope(row(d.source(), 1, false)));
    d.source.loads_reach(1).await;
    let waiter = tokio::spawn(d.b.scope(row(d.source(), 1, false)));
    for _ in 0..10 {
        d.advance(1);
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    d.source.release();
    assert_eq!([leader.await.unwrap(), waiter.await.unwrap()], [Ok(1), Ok(1)]);
    eventually("it is cached", async || d.b.has("row:1").await.unwrap()).await;
    assert_eq!(d.source.loads(), 1);
}

#[tokio::test(start_paused = true)]
async fn in_process_a_tags_eviction_spares_those_who_wait_and_makes_nobody_else_wait() {
    let cache = CacheService::default();
    let call = async |after, version: u8| {
        sleep(ms(after)).await;
        let load = || async move {
            sleep(ms(100)).await;
            version
        };
        timed(cache.wrap_value("key", Options::new().tags(["tag"]), load)).await
    };
    let evict = async {
        sleep(ms(20)).await;
        cache.invalidate_tags(["tag"]).await.unwrap();
    };
    let (leader, waiter, (), later) = tokio::join!(call(0, 1), call(10, 2), evict, call(30, 3));
    assert_eq!([leader, waiter, later], [(1, ms(100)), (1, ms(90)), (3, ms(100))]);
}

#[tokio::test]
async fn in_process_a_load_has_nothing_of_the_tags_of_the_one_before() {
    let cache = CacheService::default();
    cache.wrap_value("tagged", Options::new().tags(["tag"]), || async { 1 }).await;
    cache.invalidate_tags(["tag"]).await.unwrap();
    cache.wrap_value("untagged", None, || async { 2 }).await;
    assert_eq!(cache.get("untagged").await.unwrap(), Some(2));
}
