//! Replacing a value that is still there.

use cachekit::testing::{Fault, FaultyStore, ManualClock};
use cachekit::{CacheService, Options, refresh};
use tokio::time::sleep;

use super::{default_deployments, deployments};
use crate::support::{Down, SlowStore, Source, arrivals, ms, secs};

/// A refresh that takes `millis` to give `value`.
fn refresh_to(node: &CacheService, value: u64, millis: u64) -> tokio::task::JoinHandle<u64> {
    let node = node.clone();
    let load = move || async move {
        sleep(ms(millis)).await;
        value
    };
    tokio::spawn(refresh(async move { node.wrap_value("key", None, load).await }))
}

#[tokio::test(start_paused = true)]
async fn of_overlapping_refreshes_the_newest_that_has_ended_is_stored() {
    for has_value in [false, true] {
        for nodes in default_deployments().await {
            if has_value {
                nodes[0].set("key", 0, None).await.unwrap();
            }
            let starting = async {
                for value in 1..=20 {
                    refresh_to(&nodes[value as usize % 2], value, 200);
                    sleep(ms(40)).await;
                }
            };
            let checking = async {
                sleep(ms(225)).await;
                for value in 1..=20 {
                    let (read, _) = tokio::join!(nodes[0].get("key"), sleep(ms(40)));
                    assert_eq!(read.unwrap(), Some(value));
                }
            };
            tokio::join!(starting, checking);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_refresh_that_began_earlier_never_replaces_a_later_one() {
    for has_value in [false, true] {
        for [first, second] in default_deployments().await {
            if has_value {
                first.set("key", 0, None).await.unwrap();
            }
            let older = refresh_to(&first, 1, 500);
            sleep(ms(50)).await;
            assert_eq!([refresh_to(&second, 2, 50).await.unwrap(), older.await.unwrap()], [2, 1]);
            assert_eq!(first.get("key").await.unwrap(), Some(2));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_failing_source_gets_one_try_at_a_time_and_the_others_the_expired_value() {
    let clock = ManualClock::new();
    for nodes in deployments(|builder| builder.clock(clock.clone())).await {
        let options = Options::new().ttl(secs(1)).stale_if_error(secs(3_600));
        nodes[0].set("key", 1, options.clone()).await.unwrap();
        clock.advance(secs(2));
        let source = Source::default();
        let calls = arrivals(100, secs(5), |number| {
            let (node, options, source) =
                (nodes[number as usize % 2].clone(), options.clone(), source.clone());
            let fail = || async move {
                source.load().await?;
                sleep(secs(1)).await;
                Err::<u8, _>(Down)
            };
            async move { node.wrap("key", options, fail).await }
        })
        .await;

        assert!(calls.iter().all(|(answer, took)| *answer == Ok(1) && *took < ms(1_200)));
        let slow_later = calls[150..].iter().filter(|(_, took)| *took > ms(20)).count();
        assert!(
            source.loads() <= 6 && slow_later <= 4,
            "{} loads, {slow_later} slow",
            source.loads()
        );

        // The first call after the source is back is the one that tries.
        assert_eq!(nodes[1].wrap("key", options, || async { Ok::<_, Down>(2) }).await, Ok(2));
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_refresh_sends_the_value_once() {
    let (store, clock) = (SlowStore::new(), ManualClock::new());
    let cache = store.builder().clock(clock.clone()).build().await.unwrap();
    let options = Options::new().ttl(secs(60)).refresh_after(secs(45));
    cache.set("key", "a".repeat(100_000), options.clone()).await.unwrap();
    clock.advance(secs(46));
    let load = || async {
        sleep(secs(10)).await;
        "b".repeat(100_000)
    };
    let before = store.uploaded();
    cache.wrap_value("key", options, load).await;
    assert!((100_000..102_000).contains(&(store.uploaded() - before)));
    assert!(cache.get::<String>("key").await.unwrap().unwrap().starts_with('b'));
}

#[tokio::test]
async fn a_refresh_that_outlasts_the_old_value_is_stored() {
    let cache = crate::support::service_on("moka://").await;
    cache.set("key", 1, ms(300)).await.unwrap();
    let load = || async {
        crate::support::eventually("it expires", async || !cache.has("key").await.unwrap()).await;
        sleep(ms(20)).await;
        2
    };
    refresh(cache.wrap_value("key", None, load)).await;
    assert_eq!(cache.get("key").await.unwrap(), Some(2));
}

#[tokio::test(start_paused = true)]
async fn a_value_kept_in_one_outage_does_not_come_back_in_the_next() {
    let (store, source) = (SlowStore::new(), Source::default());
    let faulty = FaultyStore::new(store.clone());
    let builder = CacheService::builder().store(faulty.clone()).outage_ttl(secs(60));
    let (cache, other) = (builder.build().await.unwrap(), store.node().await);
    let read = || cache.wrap("key", None, || source.load());

    faulty.inject_next(1, Fault::Error);
    assert_eq!(read().await, Ok(1));
    source.write();
    other.delete("key").await.unwrap();
    assert_eq!(read().await, Ok(2));
    sleep(secs(1)).await;
    faulty.inject_next(1, Fault::Error);
    assert_eq!(read().await, Ok(2));
}
