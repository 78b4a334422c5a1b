//! `idle`.

use std::collections::HashMap;

use cachekit::testing::ManualClock;
use cachekit::{MokaStore, Options, cacheable, cacheable_many};

use crate::support::{GatedStore, Source, ms, node, secs};

#[cacheable("client", idle = 100, ttl = 1000, tags = ["clients"])]
async fn client(source: &Source) -> u64 {
    cachekit::depends_on(["settings"]);
    source.load().await.unwrap()
}

scenarios! {
    async fn it_lives_while_it_is_used_and_no_longer(d) {
        for node in [&d.a, &d.b, &d.a, &d.a] {
            node.scope(client(&d.source)).await;
            d.advance(99);
        }
        assert_eq!((d.source.loads(), d.b.has("client").await.unwrap()), (1, true));
        d.advance(1);
        d.a.scope(client(&d.source)).await;
        assert_eq!(d.source.loads(), 2);
    }

    async fn its_ttl_still_bounds_it(d) {
        for second in (0..1500).step_by(5) {
            d.a.scope(client(&d.source)).await;
            assert_eq!(d.source.loads(), 1 + second / 1000, "at {second} s");
            d.advance(5);
        }
    }

    async fn any_reader_uses_it_and_looking_at_it_does_not(d) {
        d.a.set("session", 7, Options::new().idle(secs(100))).await.unwrap();
        for _ in 0..5 {
            d.advance(80);
            assert_eq!(d.b.get("session").await.unwrap(), Some(7));
        }
        d.advance(80);
        assert_eq!(d.a.inspect("session").await.unwrap().unwrap().ttl, Some(secs(20)));
        assert!(d.a.has("session").await.unwrap());
        d.advance(20);
        assert_eq!(d.b.get::<i32>("session").await.unwrap(), None);
    }

    async fn an_eviction_ends_it_however_often_it_was_renewed(d) {
        for (version, name) in (1..).zip(["client", "clients", "settings", "none"]) {
            for _ in 0..3 {
                assert_eq!(d.a.scope(client(&d.source)).await, version, "before evicting {name}");
                d.advance(50);
            }
            d.source.write();
            match name {
                "clients" => d.b.invalidate_tags([name]).await.unwrap(),
                _ => d.b.delete(name).await.unwrap(),
            }
            d.settle().await;
        }
    }

    async fn a_batch_uses_the_entries_that_it_asks_for(d) {
        #[cacheable_many("square:{ids}", idle = 100)]
        async fn squares(ids: &[u64]) -> HashMap<u64, u64> {
            ids.iter().map(|&id| (id, id * id)).collect()
        }
        for ids in [&[1, 2, 3][..], &[1, 2]] {
            d.a.scope(squares(ids)).await;
            d.advance(80);
        }
        assert_eq!(d.a.keys("square:*").await.unwrap(), ["square:1", "square:2"]);
    }

    async fn a_stale_window_follows_it_and_renews_nothing(d) {
        let options = || Options::new().idle(secs(100)).stale_if_error(secs(50));
        let call = || d.a.wrap("key", options(), || d.source.load());
        call().await.unwrap();
        d.source.set_down(true);
        for (seconds, is_served) in [(90, true), (140, true), (11, false)] {
            d.advance(seconds);
            assert_eq!(call().await.is_ok(), is_served, "{seconds}");
        }
    }

    async fn zero_stores_nothing(d) {
        d.a.set("key", 1, Options::new().idle(secs(0))).await.unwrap();
        assert!(!d.a.has("key").await.unwrap());
    }
}

#[tokio::test]
async fn in_process_it_ends_less_than_a_thousandth_early_and_reaches_its_ttl() {
    let clock = ManualClock::new();
    let cache = cachekit::CacheService::builder().clock(clock.clone()).build().await.unwrap();
    cache.set("session", 7, Options::new().idle(secs(100)).ttl(ms(100_250))).await.unwrap();
    // The last read is written down although it adds only 50 ms.
    for (pause, left) in [(99, 99_901), (1, 100_000), (100, 100_000), (100, 99_950)] {
        clock.advance(ms(pause));
        assert_eq!(cache.get("session").await.unwrap(), Some(7));
        assert_eq!(cache.inspect("session").await.unwrap().unwrap().ttl, Some(ms(left)));
    }
}

async fn gated() -> (cachekit::CacheService, GatedStore, ManualClock) {
    let (store, clock) = (GatedStore::new(&MokaStore::new()), ManualClock::new());
    let cache = node(store.clone()).clock(clock.clone()).build().await.unwrap();
    cache.set("session", 7, Options::new().idle(secs(100))).await.unwrap();
    (cache, store, clock)
}

#[tokio::test]
async fn a_hot_key_is_written_ten_times_in_a_period() {
    let (cache, store, clock) = gated().await;
    let before = store.write_gate.loads();
    for _ in 0..2000 {
        clock.advance(ms(100));
        assert_eq!(cache.get("session").await.unwrap(), Some(7));
    }
    assert_eq!(store.write_gate.loads() - before, 20);
}

#[tokio::test]
async fn a_cached_call_renews_it_with_one_write() {
    for local_tier in [false, true] {
        let (_, store, clock) = gated().await;
        let cache = node(store.clone()).clock(clock.clone()).local_tier(local_tier);
        let (cache, before) = (cache.build().await.unwrap(), store.write_gate.loads());
        for renewals in 1..4 {
            clock.advance(secs(80));
            assert_eq!(cache.wrap_value("session", None, || async { 0 }).await, 7);
            assert_eq!(store.write_gate.loads() - before, renewals, "local tier: {local_tier}");
        }
    }
}

#[tokio::test]
async fn one_of_a_crowd_renews_it_and_revives_nothing() {
    let (cache, store, clock) = gated().await;
    let before = store.write_gate.loads();
    clock.advance(secs(50));
    store.write_gate.hold(1);
    let meanwhile = async {
        store.write_gate.loads_reach(before + 1).await;
        assert_eq!(
            (cache.get("session").await.unwrap(), store.write_gate.loads()),
            (Some(7), before + 1)
        );
        cache.delete("session").await.unwrap();
        store.write_gate.release();
    };
    assert_eq!(tokio::join!(cache.get("session"), meanwhile).0.unwrap(), Some(7));
    assert!(!cache.has("session").await.unwrap());
}

#[tokio::test]
async fn a_late_renewal_does_not_undo_a_touch() {
    let (cache, store, clock) = gated().await;
    let before = store.write_gate.loads();
    clock.advance(secs(50));
    store.write_gate.hold(1);
    let meanwhile = async {
        store.write_gate.loads_reach(before + 1).await;
        assert!(cache.touch("session", secs(5)).await.unwrap());
        store.write_gate.release();
    };
    tokio::join!(cache.get::<i32>("session"), meanwhile).0.unwrap();
    assert_eq!(cache.inspect("session").await.unwrap().unwrap().ttl, Some(secs(5)));
}

#[tokio::test]
async fn a_renewal_that_fails_costs_no_hit() {
    let (cache, store, clock) = gated().await;
    clock.advance(secs(50));
    store.write_gate.set_down(true);
    assert_eq!(cache.get("session").await.unwrap(), Some(7));
}

/// Its store drops records by the paused clock.
#[tokio::test(start_paused = true)]
async fn the_records_of_its_names_last_as_long_as_it_does() {
    let (clock, source) = (ManualClock::new(), Source::default());
    let store = cachekit_tests::simulation::healthy_store();
    let cache = node(store).clock(clock.clone()).build().await.unwrap();
    cache.set("touched", 1, Options::new().ttl(secs(100)).tags(["tag"])).await.unwrap();
    for _ in 0..10 {
        cache.scope(client(&source)).await;
        assert!(cache.touch("touched", secs(100)).await.unwrap());
        clock.advance(secs(80));
        tokio::time::sleep(secs(80)).await;
    }
    assert_eq!(source.loads(), 1);
}
