//! `reload_if`.

use cachekit::testing::{Fault, FaultyStore};
use cachekit::{CacheService, MokaStore, cacheable};
use tokio::time::sleep;

use super::{Refused, crowd};
use crate::support::{Down, GatedStore, SlowStore, Source, ms, node, secs};

/// The set has the keys up to its number.
#[cacheable("keys", ttl = 600, reload_if = |&newest| newest < wanted)]
async fn key_set(source: Source, wanted: u64) -> Result<u64, Down> {
    source.load().await
}

scenarios! {
    async fn a_hundred_callers_that_lack_a_key_share_one_fetch(d) {
        for node in [&d.a, &d.b, &d.a, &d.b] {
            assert_eq!(node.scope(key_set(d.source(), 1)).await, Ok(1));
        }
        d.source.write();
        d.source.hold(1);
        let callers = crowd(&[&d.a, &d.b], 50, || key_set(d.source(), 2));
        d.misses_reach(101).await;
        assert_eq!(d.b.scope(key_set(d.source(), 1)).await, Ok(1));
        d.source.release();
        assert!(callers.join_all().await.iter().all(|set| *set == Ok(2)));
        assert_eq!((d.source.loads(), d.count(|it| it.hits), d.count(|it| it.misses)), (2, 4, 101));
    }

    async fn they_take_its_value_as_it_is(d) {
        d.source.hold(1);
        let callers = crowd(&[&d.a], 20, || key_set(d.source(), 9));
        d.misses_reach(20).await;
        d.source.release();
        assert!(callers.join_all().await.iter().all(|set| *set == Ok(1)));
        assert_eq!(d.source.loads(), 1);
        assert_eq!((d.a.scope(key_set(d.source(), 9)).await, d.source.loads()), (Ok(1), 2));
    }

    async fn a_failed_reload_is_an_error_and_leaves_the_entry_to_the_others(d) {
        d.a.scope(key_set(d.source(), 1)).await.unwrap();
        d.source.set_down(true);
        assert_eq!(d.a.scope(key_set(d.source(), 2)).await, Err(Down));
        assert_eq!(d.b.scope(key_set(d.source(), 1)).await, Ok(1));
    }

    async fn the_rejected_value_counts_as_expired(d) {
        #[cacheable("token", stale_if_error = 60, error_ttl = 30, reload_if = |_| rejects)]
        async fn token(source: Source, rejects: bool) -> Result<u64, Refused> {
            source.load().await.map_err(|_| Refused(0))
        }
        d.a.scope(token(d.source(), false)).await.unwrap();
        d.source.set_down(true);
        for _ in 0..5 {
            assert_eq!(d.a.scope(token(d.source(), true)).await, Ok(1));
        }
        assert_eq!((d.source.loads(), d.a.stats().stale_answers), (2, 5));
    }

    async fn a_value_that_is_due_is_judged_before_it_is_returned(d) {
        #[cacheable("early", ttl = 600, refresh_after = 10, background, reload_if = |it| rejected.is_some_and(|rejected| it.abs_diff(rejected) == 0))]
        async fn early(source: Source, rejected: Option<u64>) -> Result<u64, Down> {
            source.load().await
        }
        for (version, seconds) in [(1, 0), (2, 20), (3, 1)] {
            d.advance(seconds);
            assert_eq!(d.a.scope(early(d.source(), Some(version - 1))).await, Ok(version));
            d.source.write();
        }
    }

    async fn a_local_value_is_judged_inside_a_load_too(d) {
        #[cacheable("token", local, reload_if = |it| *it == rejected)]
        async fn token(source: &Source, rejected: u64) -> u64 {
            source.load().await.unwrap()
        }
        #[cacheable("page:{rejected}")]
        async fn page(source: &Source, rejected: u64) -> u64 {
            token(source, rejected).await
        }
        for (rejected, version) in [(0, 1), (7, 1), (1, 3), (8, 3)] {
            assert_eq!(d.a.scope(page(&d.source, rejected)).await, version);
            d.source.write();
        }
    }

    async fn a_load_that_a_refresh_has_overtaken_is_not_the_reload(d) {
        d.source.hold(1);
        let slow = crowd(&[&d.a], 1, || key_set(d.source(), 1));
        d.source.loads_reach(1).await;
        d.source.write();
        assert_eq!(d.a.scope(cachekit::refresh(key_set(d.source(), 1))).await, Ok(2));
        d.source.write();
        assert_eq!(d.a.scope(key_set(d.source(), 3)).await, Ok(3));
        d.source.release();
        assert_eq!(slow.join_all().await, [Ok(1)]);
    }

    async fn nothing_is_built_on_a_rejected_value_that_a_soft_timeout_returns(d) {
        #[cacheable("token", soft_timeout = "50ms", reload_if = |&it| it == rejected)]
        async fn token(source: Source, rejected: u64) -> Result<u64, Down> {
            source.load().await
        }
        #[cacheable("page")]
        async fn page(source: Source) -> Result<u64, Down> {
            token(source, 1).await
        }
        d.a.scope(token(d.source(), 0)).await.unwrap();
        d.source.hold(1);
        assert_eq!(d.a.scope(page(d.source())).await, Ok(1));
        assert_eq!((d.a.stats().stale_answers, d.a.get::<u64>("page").await.unwrap()), (1, None));
        d.source.release();
    }

    async fn a_panic_in_it_costs_that_call(d) {
        #[cacheable("panicky", reload_if = |_| panics && panic!("meant"))]
        async fn panicky(source: Source, panics: bool) -> u64 {
            source.load().await.unwrap()
        }
        let call = |panics| crowd(&[&d.a], 1, || panicky(d.source(), panics));
        call(false).join_all().await;
        assert!(call(true).join_next().await.unwrap().unwrap_err().is_panic());
        assert_eq!((call(false).join_all().await, d.source.loads()), (vec![1], 1));
    }
}

#[tokio::test]
async fn verify_passes_it_over() {
    let (cache, source) =
        (CacheService::builder().verify(1.0).build().await.unwrap(), Source::default());
    for (wanted, set) in [(1, 1), (1, 1), (3, 3), (2, 3)] {
        assert_eq!(cache.scope(key_set(source.clone(), wanted)).await, Ok(set));
        source.write();
    }
    assert_eq!((source.loads(), cache.stats().mismatches), (2, 0));
}

/// Its first look fails, so it queues behind a load, and only then finds the entry.
#[tokio::test(start_paused = true)]
async fn a_value_that_is_found_after_a_wait_is_judged_too() {
    let (store, source) = (FaultyStore::new(MokaStore::new()), Source::default());
    let cache = node(store.clone()).build().await.unwrap();
    cache.scope(key_set(source.clone(), 1)).await.unwrap();
    store.inject(Fault::Error);
    source.hold(1);
    let first = crowd(&[&cache], 1, || key_set(source.clone(), 1));
    source.loads_reach(2).await;
    source.write();
    let second = crowd(&[&cache], 1, || key_set(source.clone(), 2));
    sleep(secs(1)).await;
    store.heal();
    sleep(secs(10)).await;
    source.release();
    assert_eq!((first.join_all().await, second.join_all().await), (vec![Ok(1)], vec![Ok(2)]));
}

fn delay_next_call(store: &SlowStore) {
    let mut delay = Some(secs(2));
    store.draw_round_trips(move || delay.take().unwrap_or(ms(2)));
}

/// Lets the held load end with 1, and moves the source on to 2. When this returns the store has the value,
/// and has yet to answer the fill.
async fn fill_slowly(store: &SlowStore, source: &Source) {
    source.loads_reach(1).await;
    source.write();
    delay_next_call(store);
    source.release();
    sleep(ms(1_200)).await;
}

#[tokio::test(start_paused = true)]
async fn a_load_whose_fill_is_slow_does_not_give_a_caller_what_it_has_rejected() {
    let (store, source) = (SlowStore::new(), Source::default());
    let cache = node(store.clone()).build().await.unwrap();
    source.hold(1);
    let first = crowd(&[&cache], 1, || key_set(source.clone(), 1));
    fill_slowly(&store, &source).await;
    assert_eq!(cache.scope(key_set(source.clone(), 2)).await, Ok(2));
    assert_eq!((first.join_all().await, source.loads()), (vec![Ok(1)], 2));
}

#[tokio::test(start_paused = true)]
async fn nor_does_a_caller_that_polls_for_another_nodes_load() {
    let (store, source) = (SlowStore::new(), Source::default());
    let loading = node(store.records.clone()).build().await.unwrap();
    let polling = node(store.clone()).build().await.unwrap();
    source.hold(1);
    let first = crowd(&[&loading], 1, || key_set(source.clone(), 1));
    source.loads_reach(1).await;
    source.write();
    let poller = crowd(&[&polling], 1, || key_set(source.clone(), 1));
    sleep(ms(100)).await;
    delay_next_call(&store);
    sleep(ms(1_500)).await;
    source.release();
    assert_eq!(first.join_all().await, [Ok(1)]);
    assert_eq!(polling.scope(key_set(source.clone(), 2)).await, Ok(2));
    assert_eq!((poller.join_all().await, source.loads()), (vec![Ok(1)], 2));
}

#[tokio::test(start_paused = true)]
async fn nor_does_a_late_renewal_of_the_value_that_another_node_is_replacing() {
    #[cacheable("token", idle = 1, stale_if_error = 60, reload_if = |&it| it == rejected)]
    async fn token(source: Source, rejected: u64) -> Result<u64, Down> {
        source.load().await
    }
    let _simulation = cachekit::__private::Simulation::begin(1);
    let (store, source) = (GatedStore::new(&MokaStore::new()), Source::default());
    let renewing = node(store.clone()).build().await.unwrap();
    let loading = node(store.store.clone()).build().await.unwrap();
    let polling = node(store.store.clone()).build().await.unwrap();
    loading.scope(token(source.clone(), 0)).await.unwrap();
    source.write();

    sleep(ms(900)).await;
    store.write_gate.hold(1);
    let renewal = crowd(&[&renewing], 1, || token(source.clone(), 0));
    sleep(ms(200)).await;
    source.hold(1);
    let load = crowd(&[&loading], 1, || token(source.clone(), 0));
    source.loads_reach(2).await;
    let poller = crowd(&[&polling], 1, || token(source.clone(), 1));
    sleep(ms(50)).await;
    store.write_gate.release();
    sleep(ms(200)).await;
    source.release();
    assert_eq!((renewal.join_all().await, load.join_all().await), (vec![Ok(1)], vec![Ok(2)]));
    assert_eq!((poller.join_all().await, source.loads()), (vec![Ok(2)], 2));
}

#[tokio::test(start_paused = true)]
async fn nor_to_one_that_has_rejected_a_copy_and_then_failed_to_read_the_store() {
    let (records, source) = (MokaStore::new(), Source::default());
    let store = FaultyStore::new(records.clone());
    let loading = node(records).build().await.unwrap();
    let polling = node(store.clone()).local_tier(true).build().await.unwrap();
    source.hold(1);
    let first = crowd(&[&loading], 1, || key_set(source.clone(), 1));
    source.loads_reach(1).await;
    source.write();
    let poller = crowd(&[&polling], 1, || key_set(source.clone(), 1));
    sleep(ms(1_500)).await;
    source.release();
    first.join_all().await;
    assert_eq!(polling.scope(key_set(source.clone(), 1)).await, Ok(1));
    store.inject_next(1, Fault::Error);
    assert_eq!(polling.scope(key_set(source.clone(), 2)).await, Ok(2));
    assert_eq!((poller.join_all().await, source.loads()), (vec![Ok(1)], 2));
}

#[tokio::test(start_paused = true)]
async fn a_load_whose_fill_is_slow_is_not_the_reload_of_a_newer_value() {
    let (store, source) = (SlowStore::new(), Source::default());
    let slow = node(store.clone()).build().await.unwrap();
    let other = node(store.records.clone()).build().await.unwrap();
    source.hold(1);
    let first = crowd(&[&slow], 1, || key_set(source.clone(), 1));
    fill_slowly(&store, &source).await;
    assert_eq!(other.scope(key_set(source.clone(), 2)).await, Ok(2));
    source.write();
    assert_eq!(slow.scope(key_set(source.clone(), 3)).await, Ok(3));
    assert_eq!(first.join_all().await, [Ok(1)]);
}

#[tokio::test(start_paused = true)]
async fn nor_of_a_value_that_a_reload_has_removed() {
    #[cacheable("token", reload_if = |&it| it == rejected, store_if = |&it| it != 2)]
    async fn token(source: Source, rejected: u64) -> Result<u64, Down> {
        source.load().await
    }
    let (store, source) = (SlowStore::new(), Source::default());
    let slow = node(store.clone()).build().await.unwrap();
    let other = node(store.records.clone()).build().await.unwrap();
    source.hold(1);
    let first = crowd(&[&slow], 1, || token(source.clone(), 0));
    fill_slowly(&store, &source).await;
    assert_eq!(other.scope(token(source.clone(), 1)).await, Ok(2));
    source.write();
    assert_eq!(slow.scope(token(source.clone(), 1)).await, Ok(3));
    assert_eq!(first.join_all().await, [Ok(1)]);
}

/// On the paused clock, so that all have looked again before the load ends. One that had not would
/// find the new value, and judge it.
#[tokio::test(start_paused = true)]
async fn callers_that_have_rejected_an_entry_take_the_value_of_one_load_as_it_is() {
    let store = SlowStore::new();
    let alone = CacheService::builder().build().await.unwrap();
    let plain = node(store.clone()).build().await.unwrap();
    let tiered = node(store).local_tier(true).build().await.unwrap();
    for nodes in [&[&alone][..], &[&plain, &tiered]] {
        let source = Source::default();
        nodes[0].scope(key_set(source.clone(), 1)).await.unwrap();
        source.hold(1);
        let callers = crowd(nodes, 20, || key_set(source.clone(), 9));
        sleep(ms(500)).await;
        source.release();
        assert!(callers.join_all().await.iter().all(|set| *set == Ok(1)));
        assert_eq!(source.loads(), 2);
    }
}
