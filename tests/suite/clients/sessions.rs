//! `touch`, `set_if_present`, and `set_if_absent` where nothing is stored.

use std::time::SystemTime;

use cachekit::store::{LayeredStore, Store, Write};
use cachekit::testing::ManualClock;
use cachekit::{ErrorKind, MokaStore, Options, bypass, deferred, in_transaction};

use super::crowd;
use crate::support::{GatedStore, node, secs};

scenarios! {
    async fn no_session_comes_back_from_its_logout(d) {
        for id in 0..200 {
            let key = format!("session:{id}");
            d.a.set(&key, id, secs(60)).await.unwrap();
            let extend = async {
                match id % 2 {
                    0 => d.a.touch(&key, secs(600)).await,
                    _ => d.a.set_if_present(&key, id, secs(600)).await,
                }
            };
            let log_out = async {
                for _ in 0..id / 2 % 5 {
                    d.b.has("a round trip").await.unwrap();
                }
                d.b.delete(&key).await
            };
            let (extended, logged_out) = tokio::join!(extend, log_out);
            extended.and(logged_out).unwrap();
        }
        assert_eq!(d.a.keys("session:*").await.unwrap(), [""; 0]);
    }

    async fn a_touch_moves_the_expiry_either_way_and_keeps_the_rest(d) {
        d.a.set("key", 1, Options::new().ttl(secs(60)).tags(["tag"])).await.unwrap();
        let built = || d.a.wrap_value("built", None, || async { (d.a.has("key").await.unwrap(), d.source.load().await.ok()) });
        built().await;
        d.advance(50);
        assert!(d.b.touch("key", secs(600)).await.unwrap());
        d.advance(500);
        assert_eq!((d.a.get("key").await.unwrap(), built().await), (Some(1), (true, Some(1))));
        assert_eq!((d.a.inspect("key").await.unwrap().unwrap().tags, d.source.loads()), (vec!["tag".into()], 1));

        assert!(d.b.touch("key", secs(2)).await.unwrap());
        d.settle().await;
        d.advance(2);
        assert_eq!(d.a.get::<i32>("key").await.unwrap(), None);
        assert!(d.a.touch("built", secs(0)).await.unwrap() && !d.b.has("built").await.unwrap());
    }

    async fn neither_brings_back_what_has_gone(d) {
        let options = || Options::new().ttl(secs(60)).stale_if_error(secs(600)).tags(["tag"]);
        for way in ["never there", "expiry", "key", "tag", "prefix"] {
            if way != "never there" {
                d.a.set("key", 1, options()).await.unwrap();
                assert!(d.a.touch("key", secs(70)).await.unwrap());
            }
            match way {
                "key" => d.b.delete("key").await.unwrap(),
                "tag" => d.b.invalidate_tags(["tag"]).await.unwrap(),
                "prefix" => d.b.delete_prefix("k").await.unwrap(),
                _ => d.advance(70),
            }
            let touched = d.a.touch("key", secs(60)).await.unwrap();
            let replaced = d.a.set_if_present("key", 2, options()).await.unwrap();
            assert_eq!([touched, replaced, d.a.has("key").await.unwrap()], [false; 3], "{way}");
        }
    }

    async fn a_touch_gives_an_idle_entry_a_new_ttl_and_leaves_it_idle(d) {
        for key in ["used", "unused"] {
            d.a.set(key, 1, Options::new().idle(secs(100)).ttl(secs(150))).await.unwrap();
            assert!(d.a.touch(key, secs(300)).await.unwrap());
        }
        for is_there in [true, true, true, false] {
            d.advance(80);
            assert_eq!(d.b.get::<i32>("used").await.unwrap().is_some(), is_there);
        }
        assert!(!d.a.has("unused").await.unwrap());
    }

    async fn set_if_present_is_a_write_to_everybody(d) {
        let built = || d.b.wrap("built", None, || d.b.get::<i32>("key"));
        d.a.set("key", 1, secs(60)).await.unwrap();
        assert_eq!((d.b.get("key").await.unwrap(), built().await.unwrap()), (Some(1), Some(1)));
        assert!(d.a.set_if_present("key", 2, secs(600)).await.unwrap());
        d.settle().await;
        d.advance(100);
        assert_eq!((d.b.get("key").await.unwrap(), built().await.unwrap()), (Some(2), Some(2)));

        assert!(d.a.set_if_present("key", 3, secs(0)).await.unwrap());
        assert!(!d.a.has("key").await.unwrap());
    }

    async fn local_entries_are_reached_through_a_group(d) {
        let [a, b] = [&d.a, &d.b].map(|node| node.group("local").defaults(Options::new().local()));
        assert!(!a.set_if_present("key", 0, None).await.unwrap());
        a.set("key", 1, secs(60)).await.unwrap();
        assert!(a.set_if_present("key", 2, secs(60)).await.unwrap() && a.touch("key", secs(600)).await.unwrap());
        d.advance(100);
        assert_eq!(a.get("key").await.unwrap(), Some(2));
        b.delete("key").await.unwrap();
        d.a_hears_b().await;
        assert!(!a.touch("key", secs(600)).await.unwrap());
    }

    async fn a_crowd_that_extends_one_session_all_succeed(d) {
        d.a.set("session", 0, secs(60)).await.unwrap();
        let extend = || async {
            let cache = cachekit::CacheService::global();
            let touched = cache.touch("session", secs(600)).await.unwrap();
            touched && cache.set_if_present("session", 1, secs(300)).await.unwrap()
        };
        assert_eq!(crowd(&[&d.a, &d.b], 50, extend).join_all().await, [true; 100]);
        assert_eq!(d.b.get("session").await.unwrap(), Some(1));
    }

    async fn in_a_transaction_set_if_present_waits_for_its_end(d) {
        d.a.set_many([("kept", 1), ("gone", 1), ("evicted", 1)], None).await.unwrap();
        deferred(async {
            for (key, is_there) in [("kept", true), ("gone", true), ("absent", false)] {
                assert_eq!(d.a.set_if_present(key, 2, None).await.unwrap(), is_there);
            }
            let other = d.b.clone();
            tokio::spawn(async move { other.delete("gone").await.unwrap() }).await.unwrap();
        })
        .await;
        assert!(in_transaction(d.a.set_if_present("evicted", 2, None)).await.unwrap());
        let values = d.a.get_many(["kept", "gone", "absent", "evicted"]).await.unwrap();
        assert_eq!(values, [Some(2), None, None, None]);
    }

    async fn a_cache_that_is_off_answers_as_an_empty_one(d) {
        let answers = async || {
            let is_won = d.a.set_if_absent("lock", 2, secs(60)).await.unwrap();
            let is_touched = d.a.touch("lock", secs(60)).await.unwrap();
            [is_won, is_touched, d.a.set_if_present("session", 2, None).await.unwrap()]
        };
        for is_switched_off in [true, false] {
            d.a.set_many([("lock", 1), ("session", 1)], None).await.unwrap();
            d.a.set_enabled(!is_switched_off);
            let answered = if is_switched_off { answers().await } else { bypass(answers()).await };
            d.a.set_enabled(true);
            assert_eq!(answered, [true, false, false]);
            assert_eq!(d.a.get_many(["lock", "session"]).await.unwrap(), [Some(1), None]);
        }
    }

    async fn set_if_absent_with_a_ttl_of_zero_says_whether_the_key_was_free(d) {
        d.a.set("taken", 1, None).await.unwrap();
        assert!(d.a.set_if_absent("free", 2, secs(0)).await.unwrap());
        assert!(!d.a.set_if_absent("taken", 2, secs(0)).await.unwrap());
    }
}

#[tokio::test]
async fn an_eviction_between_the_read_and_the_write_wins() {
    for (is_touch, by_tag) in [(true, true), (true, false), (false, true), (false, false)] {
        let (store, options) = (MokaStore::new(), Options::new().ttl(secs(60)).tags(["user"]));
        let gated = GatedStore::new(&store);
        let (a, b) =
            (node(gated.clone()).build().await.unwrap(), node(store).build().await.unwrap());
        // Each of its reads in turn is answered late.
        for free in 0..2 {
            a.set("session", 1, options.clone()).await.unwrap();
            let reads = gated.reads();
            gated.gate.hold_after(free, 1);
            let extend = async {
                match is_touch {
                    true => a.touch("session", secs(600)).await,
                    false => a.set_if_present("session", 2, options.clone()).await,
                }
            };
            let log_out = async {
                gated.gate.loads_reach(reads + free + 1).await;
                let done = if by_tag {
                    b.invalidate_tags(["user"]).await
                } else {
                    b.delete("session").await
                };
                gated.gate.release();
                done
            };
            let (extended, logged_out) = tokio::join!(extend, log_out);
            extended.and(logged_out).unwrap();
            assert!(!b.has("session").await.unwrap(), "{is_touch} {by_tag} {free}");
        }
    }
}

#[tokio::test]
async fn one_that_fails_or_is_cancelled_logs_nobody_out() {
    let store = GatedStore::new(&MokaStore::new());
    let cache = node(store.clone()).build().await.unwrap();
    cache.set("key", 1.0, None).await.unwrap();
    let refused = cache.set_if_present("key", f64::NAN, None).await.unwrap_err();
    assert_eq!(refused.kind(), ErrorKind::Codec);

    let writes = store.write_gate.loads();
    store.write_gate.hold(1);
    tokio::select! {
        _ = cache.set_if_present("key", 2.0, None) => panic!("its write is held"),
        () = store.write_gate.loads_reach(writes + 1) => {}
    }
    assert!(!cache.shutdown().await.incomplete);
    assert_eq!(cache.get("key").await.unwrap(), Some(1.0));
}

#[tokio::test]
async fn a_touch_refuses_only_the_writes_that_would_undo_it() {
    let (store, clock) = (MokaStore::new(), ManualClock::new());
    let gated = GatedStore::new(&store);
    let slow = node(gated.clone()).clock(clock.clone()).build().await.unwrap();
    let quick = node(store).clock(clock.clone()).build().await.unwrap();
    quick.set("session", 1, secs(60)).await.unwrap();
    let reads = gated.reads();
    gated.gate.hold(1);
    let touch = async {
        gated.gate.loads_reach(reads + 1).await;
        assert!(quick.touch("session", secs(30)).await.unwrap());
        gated.gate.release();
    };
    assert!(tokio::join!(slow.set_if_present("session", 2, secs(60)), touch).0.unwrap());
    let with_a_touch = gated.reads() - reads;
    assert!(slow.set_if_present("session", 3, secs(60)).await.unwrap());
    assert_eq!(gated.reads() - reads, 2 * with_a_touch, "it had to try again");

    // The holder of a lock extends it in its last moment, and a rival has seen it expire.
    clock.advance(secs(59));
    let (reads, writes) = (gated.reads(), gated.write_gate.loads());
    gated.write_gate.hold(1);
    let extend = async {
        let is_held = slow.touch("session", secs(60)).await.unwrap();
        gated.gate.release();
        is_held
    };
    let take = async {
        gated.write_gate.loads_reach(writes + 1).await;
        clock.advance(secs(2));
        gated.gate.hold(1);
        let let_the_touch_land = async {
            gated.gate.loads_reach(reads + 2).await;
            gated.write_gate.release();
        };
        tokio::join!(slow.set_if_absent("session", 4, secs(60)), let_the_touch_land).0.unwrap()
    };
    assert_eq!(tokio::join!(extend, take), (true, false));
}

#[tokio::test]
async fn an_expired_copy_in_an_upper_store_does_not_hide_another_nodes_touch() {
    let (lower, clock) =
        (MokaStore::new(), ManualClock::starting_at(SystemTime::now() - secs(100)));
    let layered =
        || node(LayeredStore::new(MokaStore::new(), lower.clone())).clock(clock.clone()).build();
    let (a, b) = (layered().await.unwrap(), layered().await.unwrap());
    a.set("session", 1, secs(60)).await.unwrap();
    assert!(b.touch("session", secs(600)).await.unwrap());
    clock.advance(secs(100));
    assert_eq!(a.get("session").await.unwrap(), Some(1));
}

#[tokio::test]
async fn a_touch_that_comes_too_late_for_a_tag_says_that_the_entry_is_gone() {
    let store = GatedStore::new(&MokaStore::new());
    let cache = node(store.clone()).build().await.unwrap();
    cache.set("session", 1, Options::new().ttl(secs(10)).tags(["owner"])).await.unwrap();
    let before = store.write_gate.loads();
    store.write_gate.hold(2);
    let expire = async {
        store.write_gate.loads_reach(before + 2).await;
        store.store.write(&[Write::delete("cachekit#tag:owner")]).await.unwrap();
        store.write_gate.release();
    };
    assert!(!tokio::join!(cache.touch("session", secs(60)), expire).0.unwrap());
    assert!(!cache.has("session").await.unwrap());
}
