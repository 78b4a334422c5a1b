//! A copy that has yet to hear of an eviction is never built into a shared entry.

use cachekit::store::{LayeredStore, MokaStore, Store, StoreFuture, Write};
use cachekit::{CacheService, Error, ErrorKind, cacheable, depends_on, propagate, request_scope};
use tokio::time::sleep;

use crate::support::{GatedStore, Source, ms, node, report, token};

#[cacheable("inner")]
async fn inner(source: Source) -> u64 {
    source.load().await.unwrap()
}

#[cacheable("outer")]
async fn outer(source: Source) -> u64 {
    tokio::spawn(propagate(inner(source))).await.unwrap()
}

async fn assert_not_built_in(lagging: CacheService, evicting: CacheService) {
    let source = Source::default();
    for _ in 0..2 {
        assert_eq!(lagging.scope(inner(source.clone())).await, 1);
    }
    source.write();
    evicting.delete("inner").await.unwrap();
    assert_eq!(lagging.scope(inner(source.clone())).await, 1, "the copy does not lag");
    assert_eq!(lagging.scope(outer(source.clone())).await, 2);
    assert_eq!(evicting.scope(outer(source)).await, 2);
}

#[tokio::test]
async fn in_the_local_tier() {
    let store = MokaStore::new();
    let deaf = MokaStore::new().backplane().unwrap();
    let lagging = node(store.clone()).local_tier(true).backplane(deaf).build().await.unwrap();
    assert_not_built_in(lagging, node(store).build().await.unwrap()).await;
}

#[tokio::test]
async fn in_a_private_upper_store() {
    let lower = MokaStore::new();
    let layered = || node(LayeredStore::new(MokaStore::new(), lower.clone())).build();
    assert_not_built_in(layered().await.unwrap(), layered().await.unwrap()).await;
}

/// Two nodes, of which `deaf` hears no messages and reaches the store through `link`.
struct Pair {
    deaf: CacheService,
    other: CacheService,
    link: GatedStore,
    source: Source,
}

impl Pair {
    async fn start() -> Self {
        let store = MokaStore::new();
        let link = GatedStore::new(&store);
        let silence = MokaStore::new().backplane().unwrap();
        let deaf = node(link.clone()).backplane(silence).build().await.unwrap();
        Self { deaf, other: node(store).build().await.unwrap(), link, source: Source::default() }
    }

    async fn change(&self, name: &str) {
        self.source.write();
        self.other.delete(name).await.unwrap();
    }

    async fn report(&self, id: u64) -> u64 {
        self.deaf.scope(report(self.source.clone(), id)).await
    }
}

async fn after<F: Future>(millis: u64, future: F) -> F::Output {
    sleep(ms(millis)).await;
    future.await
}

#[tokio::test]
async fn in_a_local_entry_that_hears_no_messages() {
    let pair = Pair::start().await;
    assert_eq!(pair.report(1).await, 1);
    pair.change("token").await;
    assert_eq!(pair.deaf.scope(token(pair.source.clone())).await, 1, "the entry does not lag");
    assert_eq!(pair.report(1).await, 2);
    assert_eq!(pair.other.scope(report(pair.source.clone(), 1)).await, 2);
}

#[tokio::test(start_paused = true)]
async fn in_a_local_load_that_was_running_at_the_eviction() {
    let pair = Pair::start().await;
    pair.source.hold(1);
    tokio::join!(
        pair.report(1),
        after(1, pair.change("token")),
        after(2, pair.report(2)),
        after(3, async { pair.source.release() }),
    );
    assert_eq!(pair.other.scope(report(pair.source.clone(), 2)).await, 2);
}

#[tokio::test]
async fn in_a_local_entry_that_a_plain_function_reads() {
    #[cacheable("token", local, skip(version))]
    fn plain_token(version: u64) -> u64 {
        version
    }
    let pair = Pair::start().await;
    let summary = async |node: &CacheService, key, version| {
        node.scope(node.wrap_value(key, None, async || plain_token(version))).await
    };
    assert_eq!(summary(&pair.deaf, "first", 1).await, 1);
    pair.change("token").await;
    summary(&pair.deaf, "second", 2).await;
    assert_eq!(summary(&pair.other, "second", 2).await, 2);
}

#[tokio::test]
async fn in_an_entry_of_the_request() {
    #[cacheable("setting", request)]
    async fn setting(source: Source) -> u64 {
        source.load().await.unwrap()
    }
    let pair = Pair::start().await;
    let read = || setting(pair.source.clone());
    let request = async {
        assert_eq!(read().await, 1);
        pair.change("setting").await;
        assert_eq!(read().await, 1, "the entry does not lag");
        assert_eq!(pair.deaf.wrap_value("shared", None, read).await, 2);
    };
    pair.deaf.scope(request_scope(request)).await;
}

#[tokio::test(start_paused = true)]
async fn in_the_value_of_a_load_that_failed_to_get_its_lease() {
    let pair = Pair::start().await;
    let gate = &pair.link.write_gate;
    assert_eq!(pair.deaf.scope(token(pair.source.clone())).await, 1);
    pair.change("token").await;
    let without_lease = async {
        gate.hold(1);
        gate.set_down(true);
        pair.report(1).await
    };
    // The summary's call joins that load while it still waits for the store.
    let (summary, unstored, ..) = tokio::join!(
        pair.deaf.wrap_value("summary", None, || after(3, pair.report(1))),
        after(1, without_lease),
        after(2, async { gate.set_down(false) }),
        after(4, async { gate.release() }),
    );
    assert_eq!((unstored, summary), (2, 2));
}

#[tokio::test(start_paused = true)]
async fn a_value_that_an_outermost_call_has_kept_goes_to_no_other_caller() {
    let pair = Pair::start().await;
    let too_large = || {
        pair.deaf.wrap_value("too large", None, async || {
            depends_on((0..4_200).map(|row| format!("row:{row}")));
            pair.source.load().await.unwrap()
        })
    };
    let middle = || pair.deaf.wrap_value("middle", None, too_large);
    let outermost = pair.deaf.wrap_value("outermost", None, async || {
        too_large().await;
        sleep(ms(2)).await;
        pair.link.write_gate.hold(1);
        middle().await
    });
    // The last caller joins the middle load before its body starts.
    let (kept, (), last, ()) = tokio::join!(
        outermost,
        after(1, pair.change("row:7")),
        after(3, middle()),
        after(4, async { pair.link.write_gate.release() }),
    );
    assert_eq!((kept, last), (1, 2));
}

#[tokio::test(start_paused = true)]
async fn in_a_record_whose_eviction_is_half_done() {
    for writes_done in 0..8 {
        let pair = Pair::start().await;
        let (reader, writer) = (&pair.other, &pair.deaf);
        let inner = || {
            reader.wrap_value("inner", None, async || {
                depends_on(["row"]);
                pair.source.load().await.unwrap()
            })
        };
        let outer = || {
            reader.wrap_value("outer", None, async || {
                after(2, std::future::ready(inner().await)).await
            })
        };
        assert_eq!(inner().await, 1);
        pair.source.write();
        pair.link.write_gate.hold_after(writes_done, 1);
        let (evicted, ..) = tokio::join!(
            writer.delete("row"),
            after(1, outer()),
            after(2, async { pair.link.write_gate.release() }),
        );
        evicted.unwrap();
        assert_eq!(outer().await, 2, "after {writes_done} writes");
    }
}

#[tokio::test(start_paused = true)]
async fn in_a_local_entry_while_one_call_in_twenty_fails() {
    for seed in 0..4 {
        let _simulation = cachekit::__private::Simulation::begin(seed);
        let (store, source) = (MokaStore::new(), Source::default());
        let flaky = node(Flaky(store.clone(), fastrand::Rng::with_seed(seed).into()));
        let (flaky, other) = (flaky.build().await.unwrap(), node(store).build().await.unwrap());
        for version in 1..=100 {
            for id in 0..5 {
                assert_eq!(flaky.scope(report(source.clone(), id)).await, version, "seed {seed}");
            }
            source.write();
            other.delete("token").await.unwrap();
        }
        assert!(flaky.stats().store_errors > 50 && source.loads() < 130, "{}", source.loads());
    }
}

/// It has no backplane.
struct Flaky(MokaStore, std::sync::Mutex<fastrand::Rng>);

impl Flaky {
    fn unless_unlucky<'a, T: 'a>(&self, call: StoreFuture<'a, T>) -> StoreFuture<'a, T> {
        let failure = async { Err(Error::new(ErrorKind::Unavailable, "unlucky")) };
        if self.1.lock().unwrap().u8(..20) == 0 { Box::pin(failure) } else { call }
    }
}

impl Store for Flaky {
    fn read<'a>(&'a self, keys: &'a [String]) -> StoreFuture<'a, Vec<Option<Vec<u8>>>> {
        self.unless_unlucky(self.0.read(keys))
    }

    fn write<'a>(&'a self, writes: &'a [Write]) -> StoreFuture<'a, Vec<bool>> {
        self.unless_unlucky(self.0.write(writes))
    }

    fn can_list(&self) -> bool {
        true
    }
}
