//! The local tier in front of a store.

use cachekit::store::{MokaStore, Store, StoreFuture, Write};
use cachekit::testing::{Fault, FaultyStore, ManualClock};
use cachekit::{CacheService, Options};

use crate::support::{Down, GatedStore, Source, eventually, hear, ms, node, secs, timed};

struct WithoutBackplane(MokaStore);

impl Store for WithoutBackplane {
    fn read<'a>(&'a self, keys: &'a [String]) -> StoreFuture<'a, Vec<Option<Vec<u8>>>> {
        self.0.read(keys)
    }

    fn write<'a>(&'a self, writes: &'a [Write]) -> StoreFuture<'a, Vec<bool>> {
        self.0.write(writes)
    }
}

#[tokio::test]
async fn a_copy_answers_without_the_store_until_the_shorter_ttl() {
    let (store, clock) = (GatedStore::new(&MokaStore::new()), ManualClock::new());
    let cache = node(store.clone())
        .local_tier(true)
        .local_ttl(secs(10))
        .clock(clock.clone())
        .build()
        .await
        .unwrap();
    cache.set("key", 1, secs(15)).await.unwrap();
    for (pause, value, reads) in
        [(0, Some(1), 1), (9, Some(1), 1), (2, Some(1), 2), (3, Some(1), 2), (2, None, 3)]
    {
        clock.advance(secs(pause));
        assert_eq!((cache.get("key").await.unwrap(), store.reads()), (value, reads));
    }
}

#[tokio::test]
async fn a_read_overtaken_by_an_invalidation_does_not_refill_the_tier() {
    for by_tag in [false, true] {
        let store = GatedStore::new(&MokaStore::new());
        let (reader, writer) = (
            node(store.clone()).local_tier(true).build().await.unwrap(),
            node(store.store.clone()).build().await.unwrap(),
        );
        let options = Options::new().tags(["tag"]);
        writer.set("group:key", 1, options.clone()).await.unwrap();
        hear(&reader, &writer).await;
        let (group, reads) = (reader.group("group").defaults(options), store.reads());
        store.gate.hold(1);
        let slow = tokio::spawn(async move { group.get::<u8>("key").await });
        store.gate.loads_reach(reads + 1).await;
        if by_tag {
            writer.invalidate_tags(["tag"]).await
        } else {
            writer.delete("group:key").await
        }
        .unwrap();
        hear(&reader, &writer).await;
        store.gate.release();
        assert_eq!(slow.await.unwrap().unwrap(), Some(1));
        assert_eq!(reader.get::<u8>("group:key").await.unwrap(), None);
    }
}

#[tokio::test]
async fn without_a_backplane_the_tier_lags_by_at_most_its_ttl() {
    let (store, clock) = (MokaStore::new(), ManualClock::new());
    let start = async || {
        node(WithoutBackplane(store.clone()))
            .local_tier(true)
            .clock(clock.clone())
            .build()
            .await
            .unwrap()
    };
    let (reader, writer) = (start().await, start().await);
    reader.wrap_value("key", None, || async { 1 }).await;
    writer.delete("key").await.unwrap();
    assert_eq!(reader.get("key").await.unwrap(), Some(1));
    clock.advance(secs(30));
    assert_eq!(reader.get::<u8>("key").await.unwrap(), None);
}

#[tokio::test]
async fn a_backplane_can_be_supplied_separately_and_a_lost_message_is_made_up_for() {
    let (store, messages) = (MokaStore::new(), MokaStore::new());
    let faulty = FaultyStore::new(messages.clone());
    let start = async |messages: &dyn Store| -> CacheService {
        node(WithoutBackplane(store.clone()))
            .backplane(messages.backplane().unwrap())
            .local_tier(true)
            .build()
            .await
            .unwrap()
    };
    let (reader, writer) = (start(&messages).await, start(&faulty).await);
    reader.wrap_value("key", None, || async { 1 }).await;
    faulty.inject(Fault::Error);
    writer.delete("key").await.unwrap();
    assert_eq!(reader.get("key").await.unwrap(), Some(1));
    faulty.heal();
    eventually("the reader drops its copy", async || {
        reader.get::<u8>("key").await.unwrap().is_none()
    })
    .await;
}

#[cachekit::cacheable(
    "quote",
    ttl = 1,
    soft_timeout = "100ms",
    stale_if_error = 60,
    skip(source, takes)
)]
async fn quote(source: Source, takes: std::time::Duration) -> Result<u64, Down> {
    let version = source.load().await;
    tokio::time::sleep(takes).await;
    version
}

#[tokio::test(start_paused = true)]
async fn an_expired_copy_stands_in_for_a_frozen_store_while_the_node_can_vouch_for_it() {
    // After three seconds without a heartbeat, it may have missed an eviction.
    for (seed, (is_evicted, frozen_for, expected)) in
        (0..).zip([(false, 0, 1), (false, 1_500, 1), (true, 0, 2), (false, 3_100, 2)])
    {
        let _simulation = cachekit::__private::Simulation::begin(seed);
        let (store, source) = (FaultyStore::new(MokaStore::new()), Source::default());
        let builder = CacheService::builder().store(store.clone()).local_tier(true);
        let (cache, other) =
            (builder.clone().build().await.unwrap(), builder.build().await.unwrap());
        cache.scope(quote(source.clone(), ms(0))).await.unwrap();
        source.write();
        if is_evicted {
            other.delete("quote").await.unwrap();
        }
        tokio::time::sleep(ms(1_100)).await;
        store.inject(Fault::Hang);
        tokio::time::sleep(ms(frozen_for)).await;

        let (value, took) = timed(cache.scope(quote(source.clone(), secs(4)))).await;
        assert_eq!(
            (value, took == ms(100)),
            (Ok(expected), expected == 1),
            "seed {seed}: {took:?}"
        );
        tokio::time::sleep(secs(1)).await;
        assert_eq!(source.loads(), 2, "the body goes on");
    }
}

server_tests! {
    async fn an_expired_copy_stands_in_for_a_frozen_server_on_redis() {
        let (server, clock, source) = (cachekit_tests::server::redis(), ManualClock::new(), Source::default());
        let builder = CacheService::builder().url(&server.url).store_timeout(secs(20));
        let cache = builder.local_tier(true).clock(clock.clone()).build().await.unwrap();
        cache.scope(quote(source.clone(), ms(0))).await.unwrap();
        source.write();
        clock.advance(secs(2));
        server.freeze();
        assert_eq!(cache.scope(quote(source.clone(), secs(60))).await, Ok(1));
        assert_eq!((cache.stats().stale_answers, cache.stats().store_errors), (1, 0));
    }
}
