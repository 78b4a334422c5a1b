//! Errors that say something, and writes that commit although their callers saw none.

use std::collections::HashMap;
use std::future::pending;

use cachekit::{CacheService, cache_evict, cache_put, cacheable, cacheable_many, deferred};
use tokio::time::{sleep, timeout};

use crate::support::{SlowStore, ms, secs};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Refusal {
    Down,
    Forbidden,
}

type Answer = Result<u8, Refusal>;

#[cacheable("row:1", ttl = 10, stale_if_error = 600, stale_when = |error| *error != fatal, skip(fatal, answer))]
async fn row(answer: Answer, fatal: Refusal) -> Answer {
    answer
}

#[cacheable_many("row:{ids}", ttl = 10, stale_if_error = 600, stale_when = |error| *error == Refusal::Down, skip(answer))]
async fn rows(ids: &[u8], answer: Answer) -> Result<HashMap<u8, u8>, Refusal> {
    ids.iter().map(|&id| Ok((id, answer?))).collect()
}

#[cache_evict("key", always)]
async fn write_then_fail() -> Answer {
    Err(Refusal::Down)
}

scenarios! {
    async fn stale_when_lets_an_error_through_and_drops_the_old_value(d) {
        let answers = [Err(Refusal::Down), Err(Refusal::Forbidden), Err(Refusal::Down)];
        for is_batch in [false, true] {
            let read = async |answer| match is_batch {
                false => d.a.scope(row(answer, Refusal::Forbidden)).await,
                true => d.a.scope(rows(&[1], answer)).await.map(|rows| rows[&1]),
            };
            assert_eq!(read(Ok(1)).await, Ok(1));
            d.advance(11);
            assert_eq!([read(answers[0]).await, read(answers[1]).await, read(answers[2]).await], [Ok(1), answers[1], answers[2]]);
        }
    }

    async fn always_evicts_after_an_error_too(d) {
        d.a.set("key", 1, None).await.unwrap();
        assert_eq!(d.a.scope(write_then_fail()).await, Err(Refusal::Down));
        assert!(!d.a.has("key").await.unwrap());
    }
}

#[cache_evict("key")]
async fn update(statement: impl Future<Output = ()>) {
    statement.await;
}

#[cache_put("key")]
async fn put(statement: impl Future<Output = ()>) -> u8 {
    statement.await;
    1
}

/// The seconds in which the key was evicted after `write`, with a reader that refills it at once.
async fn evictions_after(cache: &CacheService, write: impl Future) -> Vec<u64> {
    drop(timeout(ms(100), cache.scope(write)).await);
    let (began, mut seconds) = (tokio::time::Instant::now(), Vec::new());
    while began.elapsed() < secs(60) {
        sleep(ms(100)).await;
        cache
            .wrap_value("key", None, async || {
                seconds.push(began.elapsed().as_secs());
                0_u8
            })
            .await;
    }
    // A read that meets the eviction on its way stores nothing, so the next one loads too.
    seconds.dedup();
    seconds
}

#[tokio::test(start_paused = true)]
async fn the_eviction_of_a_cancelled_write_is_repeated() {
    for cache in [&CacheService::default(), &SlowStore::new().node().await] {
        let commit_hangs = deferred(async {
            update(async {}).await;
            pending::<()>().await
        });
        let statement_times_out = deferred(async { timeout(ms(10), update(pending())).await });
        assert_eq!(evictions_after(cache, update(pending())).await, [0, 1, 5, 30]);
        assert_eq!(evictions_after(cache, put(pending())).await, [0, 1, 5, 30]);
        assert_eq!(evictions_after(cache, commit_hangs).await, [0, 1, 5, 30]);
        assert_eq!(evictions_after(cache, statement_times_out).await, [0, 1, 5, 30]);
        assert_eq!(evictions_after(cache, update(async {})).await, [0]);
        assert_eq!(evictions_after(cache, put(async {})).await, [0_u64; 0]);
    }
}

#[tokio::test(start_paused = true)]
async fn evict_again_after_repeats_evictions_and_puts_and_no_set() {
    for builder in [CacheService::builder(), SlowStore::new().builder()] {
        let cache = &builder.evict_again_after(ms(2_500)).build().await.unwrap();
        assert_eq!(evictions_after(cache, cache.delete("key")).await, [0, 2]);
        assert_eq!(evictions_after(cache, deferred(update(async {}))).await, [0, 2]);
        assert_eq!(evictions_after(cache, put(async {})).await, [2]);
        assert_eq!(evictions_after(cache, cache.set("key", 1_u8, None)).await, [0_u64; 0]);
    }
}

#[tokio::test(start_paused = true)]
async fn shutdown_waits_for_a_repeat() {
    let store = SlowStore::new();
    let (worker, reader) =
        (store.builder().evict_again_after(secs(2)).build().await.unwrap(), store.node().await);
    worker.delete("key").await.unwrap();
    let refill = async {
        sleep(secs(1)).await;
        reader.set("key", 0, None).await.unwrap();
    };
    assert!(!tokio::join!(worker.shutdown(), refill).0.incomplete);
    assert!(!reader.has("key").await.unwrap());
}
