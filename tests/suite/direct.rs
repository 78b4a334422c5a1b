//! The methods of `CacheService` and `Group`.

use std::collections::HashMap;

use cachekit::{ErrorKind, Options};
use tokio::task::JoinSet;

use crate::support::{Down, secs};

scenarios! {
    async fn what_is_set_is_read_until_deleted(d) {
        d.a.set_many([("a", 1), ("b", 2), ("c", 3), ("a", 4)], secs(60)).await.unwrap();
        assert_eq!(
            d.b.get_many::<u8>(["a", "x", "b", "a"]).await.unwrap(),
            [Some(4), None, Some(2), Some(4)]
        );
        d.a.delete_many(["a", "b", "a", "x"]).await.unwrap();
        d.settle().await;
        assert_eq!([d.b.has("a").await.unwrap(), d.b.has("c").await.unwrap()], [false, true]);
        assert_eq!(d.b.get_many::<u8>([""; 0]).await.unwrap(), []);
    }

    async fn a_set_with_a_ttl_of_zero_evicts(d) {
        d.a.set("key", 1, None).await.unwrap();
        d.a.set("key", 2, secs(0)).await.unwrap();
        assert!(!d.b.has("key").await.unwrap());
    }

    async fn one_of_many_callers_sets_an_absent_key(d) {
        let attempt = |(value, node): (u8, cachekit::CacheService)| async move {
            node.set_if_absent("key", value, secs(60)).await.unwrap().then_some(value)
        };
        let attempts: JoinSet<_> =
            (0..20).zip([d.a.clone(), d.b.clone()].into_iter().cycle()).map(attempt).collect();
        let winners: Vec<_> = attempts.join_all().await.into_iter().flatten().collect();
        assert_eq!(winners, [d.a.get::<u8>("key").await.unwrap().unwrap()]);
        d.advance(61);
        assert!(d.b.set_if_absent("key", 0, None).await.unwrap());
    }

    async fn keys_and_inspect_describe_the_entries(d) {
        d.a.set("user:1:posts", "four", Options::new().ttl(secs(60)).tags(["b", "a"]))
            .await
            .unwrap();
        d.a.set_many([("user:22:posts", 0), ("user:1", 0), ("[user]", 0)], None).await.unwrap();
        d.advance(10);
        let info = d.b.inspect("user:1:posts").await.unwrap().unwrap();
        assert_eq!(
            (info.size, info.ttl, info.tags),
            (6, Some(secs(50)), vec!["a".into(), "b".into()])
        );
        assert_eq!(d.b.keys("user:*:posts").await.unwrap(), ["user:1:posts", "user:22:posts"]);
        assert_eq!(d.b.keys("user:?").await.unwrap(), ["user:1"]);
        assert_eq!(d.b.keys("[user]").await.unwrap(), ["[user]"]);
        d.a.invalidate_tags(["a"]).await.unwrap();
        assert_eq!(d.b.keys("*posts").await.unwrap(), ["user:22:posts"]);
    }

    async fn a_prefix_is_literal(d) {
        d.a.set_many(["a*b", "axb", "a[x]", "a\\x", "a?"].map(|key| (key, 0)), None).await.unwrap();
        for prefix in ["a*", "a[x", "a\\", "a?"] {
            d.a.delete_prefix(prefix).await.unwrap();
        }
        assert_eq!(d.b.keys("*").await.unwrap(), ["axb"]);
    }

    async fn a_group_has_its_own_prefix_and_defaults_and_clears_alone(d) {
        let users = d.a.group("user").defaults(Options::new().ttl(secs(60)).tags(["people"]));
        d.a.set("users", 0, None).await.unwrap();
        users.set("1", 10, None).await.unwrap();
        assert_eq!(users.wrap("2", secs(5), || async { Ok::<_, Down>(20) }).await, Ok(20));
        let load = |ids: Vec<u8>| async move {
            Ok::<_, Down>(ids.into_iter().map(|id| (id, 0)).collect())
        };
        assert_eq!(
            users.wrap_many([1, 2, 3], None, load).await,
            Ok(HashMap::from([(1, 10), (2, 20), (3, 0)]))
        );
        for (key, ttl) in [("user:1", 60), ("user:2", 5)] {
            let info = d.b.inspect(key).await.unwrap().unwrap();
            assert_eq!((info.ttl, info.tags), (Some(secs(ttl)), vec!["people".into()]));
        }
        users.delete("3").await.unwrap();
        assert_eq!(users.keys("*").await.unwrap(), ["1", "2"]);
        users.clear().await.unwrap();
        assert_eq!(d.b.keys("*").await.unwrap(), ["users"]);
    }

    async fn long_keys_work_up_to_the_limit(d) {
        let (long, too_long) = ("k".repeat(16 << 10), "k".repeat((16 << 10) + 1));
        d.a.set(&long, 1, Options::new().tags([&long])).await.unwrap();
        assert_eq!(d.b.get(&long).await.unwrap(), Some(1));
        d.a.delete_prefix(&long[..5000]).await.unwrap();
        d.settle().await;
        assert_eq!(d.b.get::<u8>(&long).await.unwrap(), None);

        assert_eq!(d.a.set(&too_long, 1, None).await.unwrap_err().kind(), ErrorKind::TooLarge);
        assert_eq!(d.a.wrap_value(&too_long, None, || async { 2 }).await, 2);
        assert_eq!(d.a.stats().oversized, 2);
    }
}

#[test]
fn the_direct_futures_can_be_spawned() {
    fn spawnable(_: impl Future + Send) {}
    let cache = cachekit::CacheService::default();
    let keys = vec!["a".to_owned()];
    spawnable(async {
        let _ = cache.get_many::<u8>(keys.iter().map(|key| key.as_str())).await;
        let _ = cache.set_many(keys.iter().map(|key| (key, 1)), None).await;
        let _ = cache.invalidate_tags(&keys).await;
        let _ = cache
            .wrap_many(
                [1],
                |id| format!("{id}"),
                None,
                |_| async { Err::<HashMap<u8, u8>, _>(Down) },
            )
            .await;
        let _ = (
            cache.keys("*").await,
            cache.set_if_absent("a", 1, None).await,
            cache.shutdown().await,
        );
        let _ = cachekit::deferred(cache.clear()).await;
        let _ = cachekit::CacheService::from_env().await;
    });
    assert_eq!(cache.stats().misses, 0, "nothing runs until it is polled");
}
