use cachekit::{CacheService, ErrorKind, Options};
use cachekit_tests::server::{self, Cluster, Replicated, redis_calls, redis_cli};
use cachekit_tests::{Certificates, Proxy};
use tokio::task::JoinSet;

use super::{
    assert_recovers, assert_refused, assert_tier_follows, assert_works, count_keys, tiered,
};
use crate::support::{eventually, hear, secs, service_on};

server_tests! {
    async fn passwords_and_acl_users_work_on_redis() {
        let server = server::redis_with(&[
            "--requirepass",
            "p@ss/word",
            "--user",
            "app",
            "on",
            ">secret",
            "~cachekit*",
            "+@all",
            "-@dangerous",
        ]);
        let url = |credentials: &str| format!("redis://{credentials}127.0.0.1:{}", server.port);
        assert_works(&url(":p%40ss%2Fword@")).await;
        for wrong in ["", ":hunter2@", "app:hunter2@"] {
            assert_refused(&url(wrong), ErrorKind::Auth, "rejected the credentials").await;
        }
        // This user may use no channel, which matters only to a local tier.
        assert_works(&url("app:secret@")).await;
        let error = CacheService::builder()
            .url(url("app:secret@"))
            .local_tier(true)
            .build()
            .await
            .unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Auth, "{error}");
    }

    async fn an_eviction_that_is_always_refused_holds_up_no_other_on_redis() {
        let server = server::redis();
        let cache = service_on(&server.url).await;
        cache.set("key", 1, Options::new().tags(["tag"])).await.unwrap();
        assert!(
            redis_cli(&server, &["TTL", "cachekit#tag:tag"]).parse::<i64>().unwrap() > 0,
            "no tag lasts for good"
        );
        redis_cli(&server, &["ACL", "SETUSER", "default", "-scan", "-del"]);
        cache.delete_prefix("other").await.unwrap_err();
        cache.delete("key").await.unwrap_err();
        redis_cli(&server, &["ACL", "SETUSER", "default", "+del"]);
        eventually("the key goes", async || redis_cli(&server, &["EXISTS", "cachekit:key"]) == "0")
            .await;
    }

    async fn databases_keep_their_entries_and_messages_apart_on_redis() {
        let server = server::redis();
        let [first, also_first, second] =
            [1, 1, 2].map(|database| format!("{}/{database}", server.url));
        let (reader, elsewhere) = (tiered(&first).await, service_on(&second).await);
        reader.wrap_value("key", None, || async { 1 }).await;
        assert!(!elsewhere.has("key").await.unwrap());
        elsewhere.clear().await.unwrap();
        hear(&reader, &service_on(&also_first).await).await;
        assert_eq!(reader.stats().local_entries, 1);
    }

    async fn tls_works_and_an_unknown_authority_is_refused_on_redis() {
        let certificates = Certificates::generate();
        let server = server::redis_with_tls(&certificates);
        assert_tier_follows(&tiered(&server.url).await, &service_on(&server.url).await).await;
        let stranger = Certificates::generate();
        assert_refused(
            &format!("rediss://127.0.0.1:{}?{}", server.port, stranger.options()),
            ErrorKind::Unavailable,
            "certificate",
        )
        .await;
    }

    async fn a_prefix_goes_from_all_three_primaries_on_redis() {
        let cluster = Cluster::start();
        let cache = service_on(&cluster.url).await;
        let keys = || {
            (0..6000).map(|id| format!("user:{id}")).chain(["user:{a}".into(), "user:{}".into()])
        };
        cache.set_many(keys().map(|key| (key, 1)), Options::new().tags(["a", "b"])).await.unwrap();
        cache.set("users", 1, None).await.unwrap();
        assert!(cache.get_many::<u8>(keys()).await.unwrap().iter().all(Option::is_some));
        let counts = || cluster.nodes.iter().map(|node| count_keys(node, "cachekit:user:*")).collect::<Vec<_>>();
        assert!(counts().iter().all(|&count| count > 1000));
        cache.delete_prefix("user:").await.unwrap();
        assert_eq!((counts(), cache.keys("*").await.unwrap()), (vec![0; 3], vec!["users".to_owned()]));

        assert_tier_follows(&tiered(&cluster.url).await, &cache).await;
        assert_refused(&cluster.nodes[0].url, ErrorKind::Config, "redis+cluster").await;
        cluster
            .nodes
            .iter()
            .for_each(|node| drop(redis_cli(node, &["CONFIG", "SET", "requirepass", "secret"])));
        assert_refused(&cluster.url.replace("://", "://:hunter2@"), ErrorKind::Auth, "").await;
        assert_refused(&cluster.url, ErrorKind::Auth, "").await;
        assert_works(&cluster.url.replace("://", "://:secret@")).await;
    }

    async fn a_sentinel_failover_is_followed_on_redis() {
        let mut servers = Replicated::start();
        let (reader, writer) =
            (tiered(&servers.url).await, CacheService::connect(&servers.url).await.unwrap());
        assert_refused(
            &servers.url.replace("/cache", "/other"),
            ErrorKind::Config,
            "no primary named",
        )
        .await;
        writer.set("old", 1, None).await.unwrap();
        eventually("it is replicated", async || {
            redis_cli(&servers.replica, &["EXISTS", "cachekit:old"]) == "1"
        })
        .await;
        servers.primary.kill();
        writer.delete("old").await.unwrap_err();
        eventually("the eviction lands", async || writer.stats().pending_evictions == 0).await;
        assert_eq!(redis_cli(&servers.replica, &["EXISTS", "cachekit:old"]), "0");
        eventually("the reader is back", async || reader.has("old").await.is_ok()).await;
        assert_tier_follows(&reader, &writer).await;
    }

    async fn a_primary_that_is_deposed_alive_is_left_on_redis() {
        let servers = Replicated::start();
        let cache = CacheService::connect(&servers.url).await.unwrap();
        redis_cli(&servers.sentinels[0], &["SENTINEL", "failover", "cache"]);
        eventually("the replica is promoted", async || {
            server::is_primary(&servers.replica)
        })
        .await;
        eventually("writes reach it", async || {
            cache.set("new", 1, None).await.is_ok()
                && redis_cli(&servers.replica, &["EXISTS", "cachekit:new"]) == "1"
        })
        .await;
    }

    async fn an_eviction_lands_after_an_idle_connection_was_closed_on_redis() {
        let server = server::redis();
        let cache = service_on(&server.url).await;
        cache.set("key", 1, None).await.unwrap();
        assert_eq!(redis_cli(&server, &["CLIENT", "KILL", "TYPE", "normal"]), "1");
        cache.delete("key").await.unwrap();
        assert_eq!(
            (redis_cli(&server, &["EXISTS", "cachekit:key"]), cache.stats().store_errors),
            ("0".into(), 0)
        );
    }

    async fn a_silent_subscription_clears_the_local_tier_on_redis() {
        let server = server::redis();
        let proxy = Proxy::to(server.port);
        let (reader, writer) = (
            tiered(&format!("redis://127.0.0.1:{}", proxy.port)).await,
            service_on(&server.url).await,
        );
        reader.wrap_value("key", None, || async { 1 }).await;
        assert_eq!(proxy.silence_subscriptions(), 1);
        writer.delete("key").await.unwrap();
        eventually("the tier is cleared", async || reader.stats().local_entries == 0).await;
        assert_eq!(reader.get::<u8>("key").await.unwrap(), None);
        assert_tier_follows(&reader, &writer).await;
    }

    async fn a_full_server_still_evicts_and_flushed_scripts_come_back_on_redis() {
        let server = server::redis();
        let cache = service_on(&server.url).await;
        cache.set("key", 1, None).await.unwrap();
        redis_cli(&server, &["SCRIPT", "FLUSH"]);
        cache.set("key", 2, std::time::Duration::MAX).await.unwrap();
        redis_cli(&server, &["CONFIG", "SET", "maxmemory", "1"]);
        assert_eq!(cache.set("key", 3, None).await.unwrap_err().kind(), ErrorKind::Store);
        assert_eq!(cache.wrap_value("key", None, || async { 4 }).await, 4);
        assert_eq!(cache.stats().breaker, cachekit::BreakerState::Closed);
    }

    async fn a_server_that_fills_up_during_a_load_is_left_with_no_lease_on_redis() {
        let server = server::redis();
        let cache = service_on(&server.url).await;
        let fill_up = || async { redis_cli(&server, &["CONFIG", "SET", "maxmemory", "1"]) };
        assert_eq!(cache.wrap_value("key", None, fill_up).await, "OK");
        assert!(!cache.shutdown().await.incomplete);
        assert_eq!(redis_cli(&server, &["EXISTS", "cachekit:key"]), "0");
    }

    async fn foreign_data_under_our_key_is_a_miss_and_replaced_on_redis() {
        let server = server::redis();
        let cache = service_on(&server.url).await;
        for [command, key, value] in
            [["SET", "text", "foreign"], ["SET", "empty", ""], ["RPUSH", "list", "x"]]
        {
            redis_cli(&server, &[command, &format!("cachekit:{key}"), value]);
            assert_eq!(cache.wrap_value(key, None, || async { 1 }).await, 1);
            assert_eq!(cache.get(key).await.unwrap(), Some(1));
        }
    }

    async fn concurrent_reads_share_commands_and_get_their_own_answers_on_redis() {
        let server = server::redis();
        let cache = service_on(&server.url).await;
        cache.set_many((0..200).step_by(2).map(|id| (id.to_string(), id)), secs(60)).await.unwrap();
        redis_cli(&server, &["CONFIG", "RESETSTAT"]);
        let read = |id: u32| {
            let cache = cache.clone();
            async move {
                assert_eq!(
                    cache.get(id.to_string()).await.unwrap(),
                    id.is_multiple_of(2).then_some(id)
                )
            }
        };
        (0..200).map(read).collect::<JoinSet<_>>().join_all().await;
        let commands = redis_calls(&server, "mget");
        assert!((1..20).contains(&commands), "{commands} commands");
    }

    async fn a_restart_is_outlived_on_redis() {
        assert_recovers(&mut server::redis()).await;
    }

    #[cfg(feature = "servers")]
    async fn the_users_own_client_works_on_redis() {
        let server = server::redis();
        let store = cachekit::RedisStore::from_client(redis::Client::open(&*server.url).unwrap());
        assert_tier_follows(
            &tiered(&server.url).await,
            &crate::support::node(store).build().await.unwrap(),
        )
        .await;
    }
}
