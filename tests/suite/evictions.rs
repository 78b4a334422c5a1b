//! Evicted means gone.

use cachekit::store::{MokaStore, Store, Write};
use cachekit::{CacheService, Options, cacheable};

use crate::support::{Deployment, Down, GatedStore, Source, eventually, node, secs};

#[cacheable("user:{id}:posts", tags = ["org"])]
async fn posts(source: Source, id: u64) -> Result<u64, Down> {
    source.load().await
}

#[derive(Clone, Copy, Debug)]
enum Kind {
    Key,
    Tag,
    Prefix,
    Pattern,
    Clear,
    Set,
}

const KINDS: [Kind; 6] =
    [Kind::Key, Kind::Tag, Kind::Prefix, Kind::Pattern, Kind::Clear, Kind::Set];

/// Moves the source on to `version`, and evicts.
async fn write(d: &Deployment, kind: Kind, id: u64, version: u64) {
    d.source.write();
    let (cache, key) = (&d.b, format!("user:{id}:posts"));
    match kind {
        Kind::Key => cache.delete(key).await,
        Kind::Tag => cache.invalidate_tags(["org"]).await,
        Kind::Prefix => cache.delete_prefix("user:").await,
        Kind::Pattern => cache.delete_matching("user:*:p?sts").await,
        Kind::Clear => cache.clear().await,
        Kind::Set => cache.set(key, version, Options::new().tags(["org"])).await,
    }
    .unwrap();
    d.settle().await;
}

async fn read_on_both(d: &Deployment, id: u64) -> [Result<u64, Down>; 2] {
    [d.a.scope(posts(d.source(), id)).await, d.b.scope(posts(d.source(), id)).await]
}

scenarios! {
    async fn every_kind_of_eviction_reaches_every_node(d) {
        for (kind, version) in KINDS.into_iter().zip(1..) {
            assert_eq!(read_on_both(&d, 1).await, [Ok(version), Ok(version)]);
            write(&d, kind, 1, version + 1).await;
            assert_eq!(read_on_both(&d, 1).await, [Ok(version + 1), Ok(version + 1)], "{kind:?}");
        }
    }

    async fn a_load_in_flight_cannot_put_an_evicted_value_back(d) {
        for (kind, version) in KINDS.into_iter().zip(1..) {
            d.source.hold(1);
            let loads = d.source.loads();
            let slow = tokio::spawn(d.a.scope(posts(d.source(), version)));
            d.source.loads_reach(loads + 1).await;
            write(&d, kind, version, version + 1).await;
            d.source.release();
            assert_eq!(slow.await.unwrap(), Ok(version));
            assert_eq!(
                read_on_both(&d, version).await,
                [Ok(version + 1), Ok(version + 1)],
                "{kind:?}"
            );
        }
    }

    async fn a_caller_never_joins_a_load_that_began_before_an_eviction(d) {
        for (kind, version) in KINDS.into_iter().zip(1..) {
            d.source.hold(1);
            let loads = d.source.loads();
            let slow = tokio::spawn(d.a.scope(posts(d.source(), version)));
            d.source.loads_reach(loads + 1).await;
            write(&d, kind, version, version + 1).await;
            assert_eq!(
                read_on_both(&d, version).await,
                [Ok(version + 1), Ok(version + 1)],
                "{kind:?}"
            );
            d.source.release();
            assert_eq!(slow.await.unwrap(), Ok(version));
            assert_eq!(
                read_on_both(&d, version).await,
                [Ok(version + 1), Ok(version + 1)],
                "{kind:?}"
            );
        }
    }

    async fn an_eviction_spares_other_entries(d) {
        d.a.set("a", 0, Options::new().tags(["x", "y"])).await.unwrap();
        d.a.set("b", 0, Options::new().tags(["x"])).await.unwrap();
        d.b.invalidate_tags(["y", "a", "b"]).await.unwrap();
        d.b.delete("x").await.unwrap();
        assert_eq!(d.a.keys("*").await.unwrap(), ["b"]);
    }

    async fn an_entry_that_lacks_a_declared_tag_is_a_miss(d) {
        d.a.set("user:1:posts", 0, None).await.unwrap();
        assert_eq!(read_on_both(&d, 1).await, [Ok(1), Ok(1)]);
    }

    async fn evicting_the_inner_entry_and_then_the_outer_leaves_nothing_old(d) {
        #[cacheable("page")]
        async fn page(source: Source) -> Result<u64, Down> {
            posts(source, 1).await
        }
        #[cachekit::cache_put("page")]
        async fn rebuild(source: Source) -> Result<u64, Down> {
            posts(source, 2).await
        }
        assert_eq!(read_on_both(&d, 2).await, [Ok(1), Ok(1)]);
        assert_eq!(read_on_both(&d, 1).await, [Ok(1), Ok(1)]);
        d.source.write();
        d.b.delete("user:2:posts").await.unwrap();
        assert_eq!(d.a.scope(rebuild(d.source())).await, Ok(2));
        d.b.delete("user:1:posts").await.unwrap();
        d.b.delete("page").await.unwrap();
        assert_eq!(
            d.a.scope(page(d.source())).await,
            Ok(2),
            "a local copy that lags must not be built upon"
        );
    }
}

async fn store_keys(store: &MokaStore) -> Vec<String> {
    let mut keys = store.list("", None).await.unwrap().keys;
    keys.sort();
    keys
}

#[tokio::test]
async fn clearing_a_namespace_leaves_its_neighbours_and_foreign_keys() {
    let store = MokaStore::new();
    let mut nodes = Vec::new();
    for namespace in ["app:", "app2", "app:sub", "*"] {
        nodes.push(node(store.clone()).namespace(namespace).build().await.unwrap());
        nodes.last().unwrap().set("key", 1, Options::new().tags(["tag"])).await.unwrap();
    }
    store.write(&[Write::put("foreign", vec![1], None)]).await.unwrap();
    nodes[0].clear().await.unwrap();
    nodes[3].clear().await.unwrap();
    assert_eq!(
        store_keys(&store).await,
        ["app%3Asub#tag:tag", "app%3Asub:key", "app2#tag:tag", "app2:key", "foreign"]
    );
}

#[tokio::test]
async fn a_new_node_with_slow_tag_reads_misses_an_invalidated_entry() {
    let store = MokaStore::new();
    let writer = node(store.clone()).build().await.unwrap();
    writer.set("key", 1, Options::new().tags(["tag"])).await.unwrap();
    writer.invalidate_tags(["tag"]).await.unwrap();
    let slow = cachekit::testing::FaultyStore::new(store);
    slow.inject(cachekit::testing::Fault::Delay(secs(1) / 50));
    assert_eq!(
        node(slow).local_tier(true).build().await.unwrap().get::<u8>("key").await.unwrap(),
        None
    );
}

#[tokio::test]
async fn a_tag_version_that_the_store_loses_gives_a_miss() {
    let store = MokaStore::new();
    let cache = node(store.clone()).build().await.unwrap();
    cache.set("old", 1, Options::new().tags(["tag"])).await.unwrap();
    store.write(&[Write::delete("cachekit#tag:tag")]).await.unwrap();
    cache.set("new", 1, Options::new().tags(["tag"])).await.unwrap();
    assert_eq!(cache.keys("*").await.unwrap(), ["new"]);
}

#[tokio::test]
async fn the_bookkeeping_of_short_lived_tags_goes_with_their_entries() {
    let store = MokaStore::new();
    let cache = node(store.clone()).build().await.unwrap();
    for id in 0..100 {
        cache
            .wrap_value(
                id.to_string(),
                Options::new().ttl(secs(1) / 50).tags([id.to_string()]),
                || async { 0 },
            )
            .await;
    }
    assert!(store_keys(&store).await.len() >= 100);
    eventually("the store is empty", async || store_keys(&store).await.is_empty()).await;
}

#[tokio::test]
async fn a_hit_is_one_round_trip_with_or_without_declared_tags() {
    let store = GatedStore::new(&MokaStore::new());
    let cache: CacheService = node(store.clone()).build().await.unwrap();
    for (key, options) in [("plain", Options::new()), ("tagged", Options::new().tags(["a", "b"]))] {
        cache.set(key, 1, options.clone()).await.unwrap();
        let reads = store.reads();
        assert_eq!(cache.wrap_value(key, options, || async { 2 }).await, 1);
        assert_eq!(store.reads(), reads + 1);
    }
}
