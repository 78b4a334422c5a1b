//! Redis as it is deployed: behind proxies and sentinels, with limited users and other settings.

use cachekit::testing::check_store;
use cachekit::{CacheService, ErrorKind, Options};
use cachekit_tests::Certificates;
use cachekit_tests::server::{
    self, Cluster, Replicated, Server, Setup, free_port, redis_calls, redis_cli,
};

use super::{assert_refused, assert_tier_follows, assert_works, count_keys, tiered, warns};
use crate::support::{Logs, eventually, secs, service_on};

/// An imitation, which gives every command the same answer.
#[cfg(feature = "servers")]
#[tokio::test]
async fn a_server_that_calls_itself_a_proxy_must_be_named_one() {
    use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("redis://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let (commands, mut answers) = socket.into_split();
            let mut lines = BufReader::new(commands).lines();
            while let Ok(Some(line)) = lines.next_line().await {
                if line.starts_with('*') {
                    let _ = answers.write_all(b"*2\r\n+server\r\n+some-redis-proxy\r\n").await;
                }
            }
        }
    });
    assert_refused(&url, ErrorKind::Config, "proxy=true").await;
}

/// Uses every command that cachekit has.
async fn assert_needs_no_other_right(url: &str, servers: &[Server]) {
    let manual = include_str!("../../../docs/servers.md");
    let rule = manual.split("ACL SETUSER").nth(1).unwrap().split("```").next().unwrap();
    let rule: Vec<_> = ["ACL", "SETUSER"].into_iter().chain(rule.split_whitespace()).collect();
    for server in servers {
        assert_eq!(redis_cli(server, &rule), "OK");
    }
    let url = url.replace("://", "://app:secret@");
    let cache = service_on(&url).await;
    assert_tier_follows(&tiered(&url).await, &cache).await;
    let outer =
        async || cache.wrap_value("inner", Options::new().tags(["tag"]), || async { 1 }).await;
    cache.wrap_value("outer", None, outer).await;
    cache.invalidate_tags(["tag"]).await.unwrap();
    cache.clear().await.unwrap();
    assert_eq!(cache.stats().store_errors, 0);
    for server in servers {
        assert_eq!(redis_cli(server, &["ACL", "LOG"]), "");
    }
}

server_tests! {
    async fn a_primary_that_becomes_a_replica_is_not_read_on_redis() {
        let server = server::redis();
        let cache = service_on(&server.url).await;
        cache.set("key", 1, None).await.unwrap();
        redis_cli(&server, &["REPLICAOF", "127.0.0.1", &free_port().to_string()]);
        eventually("reads fail", async || cache.has("key").await.is_err()).await;
        assert_eq!(cache.wrap_value("key", None, || async { 2 }).await, 2);
        assert_refused(&server.url, ErrorKind::Unavailable, "is a replica").await;
        redis_cli(&server, &["REPLICAOF", "NO", "ONE"]);
        eventually("reads work", async || cache.has("key").await.is_ok()).await;
    }

    async fn a_sentinel_that_names_a_replica_is_not_believed_on_redis() {
        let (primary, replica) = (server::redis(), server::redis());
        redis_cli(&replica, &["REPLICAOF", "127.0.0.1", &free_port().to_string()]);
        let [stale, current] = [&replica, &primary].map(|named| server::sentinel(Setup::default(), named.port, 2, ""));
        assert_refused(&stale.url, ErrorKind::Unavailable, "is a replica").await;
        assert_works(&stale.url.replace("/cache", &format!(",127.0.0.1:{}/cache", current.port))).await;
        assert_refused(&format!("redis://127.0.0.1:{}", current.port), ErrorKind::Config, "redis+sentinel").await;
    }

    async fn sentinels_work_with_tls_and_with_their_own_login_on_redis() {
        let certificates = Certificates::generate();
        let servers = Replicated::with(Setup { options: &[], tls: Some(&certificates) }, 1);
        assert_tier_follows(&tiered(&servers.url).await, &service_on(&servers.url).await).await;

        let primary = server::redis();
        let users = "user default off\nuser watcher on >secret +sentinel|get-master-addr-by-name";
        let sentinel = server::sentinel(Setup::default(), primary.port, 1, users);
        let login = format!("{}?sentinel_user=watcher&sentinel_password=", sentinel.url);
        assert_works(&format!("{login}secret")).await;
        for wrong in [&format!("{login}hunter2"), &sentinel.url] {
            assert_refused(wrong, ErrorKind::Auth, "").await;
        }
    }

    async fn a_certificate_self_signed_by_openssl_is_pinned_or_knowingly_unchecked_on_redis() {
        let own = Certificates::self_signed_by_openssl();
        let server = Setup { options: &["--tls-auth-clients", "no"], tls: Some(&own) }.start();
        let url = format!("rediss://127.0.0.1:{}", server.port);
        let pinned = |certificates: &Certificates| format!("{url}?ca_file={}", certificates.paths()[0]);
        assert_works(&pinned(&own)).await;
        assert!(!warns(&pinned(&own), "#insecure").await && warns(&format!("{url}#insecure"), "#insecure").await);
        let (logs, unchecked) = (Logs::capture(), format!("{url}#insecure"));
        let _ = CacheService::builder().url("moka://").backplane_url(&unchecked).build().await.unwrap();
        assert_eq!(logs.count(&["WARN", "#insecure"]), 1);
        for refused in [&pinned(&Certificates::self_signed_by_openssl()), &url] {
            assert_refused(refused, ErrorKind::Unavailable, "certificate").await;
        }
    }

    async fn other_forms_of_url_work_on_redis() {
        let (server, cluster) = (server::redis_with(&["--unixsocket", "redis.sock"]), Cluster::start());
        let socket = format!("unix://{}/redis.sock?db=2", server.folder().display());
        assert_tier_follows(&tiered(&socket).await, &service_on(&format!("{}/2?protocol=resp3", server.url)).await).await;
        assert_works(&cluster.url.replace("redis+", "valkey+")).await;
    }

    async fn twemproxy_works_once_it_is_named_a_proxy_on_redis() {
        let shards = [server::redis(), server::redis()];
        let proxy = server::twemproxy(&shards);
        assert_refused(&proxy.url, ErrorKind::Unavailable, "proxy=true").await;

        let url = format!("{}?proxy=true", proxy.url);
        let (cache, keys) = (service_on(&url).await, || (0..40).map(|id| format!("user:{id}")));
        cache.set_many(keys().map(|key| (key, 1)), None).await.unwrap();
        assert_eq!(cache.get_many::<u8>(keys()).await.unwrap(), [Some(1); 40]);
        assert!(shards.iter().all(|shard| count_keys(shard, "cachekit:user:*") > 0));
        cache.delete_prefix("user:").await.unwrap();
        assert_eq!(cache.get_many::<u8>(keys()).await.unwrap(), [None; 40]);
        check_store(cachekit::store::open(&url).await.unwrap()).await.unwrap();
    }

    async fn risky_settings_are_warned_about_on_redis() {
        let server = server::redis_with(&["--maxmemory", "64mb", "--maxmemory-policy", "allkeys-lru"]);
        assert!(!warns(&server.url, "").await);
        redis_cli(&server, &["CONFIG", "SET", "maxmemory-policy", "volatile-lru", "save", "3600 1"]);
        assert!(warns(&server.url, "without a TTL").await && warns(&server.url, "snapshots").await);
    }

    async fn a_server_that_comes_up_late_is_warned_about_too_on_redis() {
        let mut server = server::redis_with(&["--maxmemory", "64mb", "--maxmemory-policy", "volatile-lru"]);
        server.kill();
        let logs = Logs::capture();
        let _cache = CacheService::builder().url(&server.url).start_without_store(true).build().await.unwrap();
        server.restart();
        eventually("it warns", async || logs.count(&["WARN", "without a TTL"]) == 1).await;
    }

    async fn a_user_without_rights_to_the_namespace_is_refused_on_redis() {
        let server = server::redis();
        redis_cli(&server, &["ACL", "SETUSER", "default", "resetkeys", "~shop*"]);
        assert_refused(&server.url, ErrorKind::Store, "cannot read the namespace").await;
        let _ = CacheService::builder().url(&server.url).namespace("shop").build().await.unwrap();
    }

    async fn an_idle_node_waits_for_slow_sentinels_before_it_evicts_on_redis() {
        let mut servers = Replicated::start();
        let idle = service_on(&servers.url).await;
        redis_cli(&servers.sentinels[0], &["SENTINEL", "failover", "cache"]);
        let new_port = servers.replica.port.to_string();
        let names_the_new = |sentinel| redis_cli(sentinel, &["SENTINEL", "get-master-addr-by-name", "cache"]).contains(&new_port);
        eventually("the sentinels agree", async || servers.sentinels.iter().all(names_the_new)).await;
        redis_cli(&servers.replica, &["SET", "cachekit:key", "old"]);
        // By now the node no longer trusts what it last heard.
        tokio::time::sleep(secs(2)).await;

        servers.sentinels.iter().for_each(Server::freeze);
        let thaw = async {
            tokio::time::sleep(secs(1)).await;
            servers.sentinels.iter_mut().for_each(Server::thaw);
        };
        let _ = tokio::join!(idle.delete("key"), thaw);
        eventually("it lands", async || idle.stats().pending_evictions == 0).await;
        assert_eq!(redis_cli(&servers.replica, &["EXISTS", "cachekit:key"]), "0");
    }

    async fn refused_writes_are_retried_with_backoff_on_redis() {
        let server = server::redis_with(&["--min-replicas-to-write", "1"]);
        let cache = service_on(&server.url).await;
        cache.delete("key").await.unwrap_err();
        tokio::time::sleep(secs(2)).await;
        let tries = redis_calls(&server, "evalsha");
        assert!(tries < 20, "{tries} tries");
        redis_cli(&server, &["CONFIG", "SET", "min-replicas-to-write", "0"]);
        eventually("it lands", async || cache.stats().pending_evictions == 0).await;
    }

    async fn it_works_without_publish_or_hello_and_is_refused_without_scripts_on_redis() {
        let server = server::redis_with(&["--rename-command", "PUBLISH", "", "--rename-command", "HELLO", ""]);
        let logs = Logs::capture();
        let cache = tiered(&server.url).await;
        cache.set("key", 1, None).await.unwrap();
        cache.delete("key").await.unwrap();
        assert!(!cache.shutdown().await.incomplete);
        assert_eq!((cache.stats().store_errors, logs.count(&["WARN", "only by its TTL"])), (0, 1));

        redis_cli(&server, &["ACL", "SETUSER", "default", "-@scripting"]);
        assert_refused(&server.url, ErrorKind::Config, "needs EVAL").await;
        let without_lua = server::redis_with(&["--rename-command", "EVAL", ""]);
        assert_refused(&without_lua.url, ErrorKind::Config, "needs EVAL").await;
    }

    async fn the_documented_acl_is_enough_on_redis() {
        let server = [server::redis()];
        assert_needs_no_other_right(&format!("{}/1", server[0].url), &server).await;
    }

    async fn a_cluster_needs_no_more_than_that_acl_on_redis() {
        let cluster = Cluster::start();
        assert_needs_no_other_right(&cluster.url, &cluster.nodes).await;
    }

    async fn a_cluster_that_needs_all_its_primaries_is_warned_of_on_redis() {
        let cluster = Cluster::start();
        assert!(!super::warns(&cluster.url, "cluster-require-full-coverage").await);
        redis_cli(&cluster.nodes[1], &["CONFIG", "SET", "cluster-require-full-coverage", "yes"]);
        assert!(super::warns(&cluster.url, "cluster-require-full-coverage").await);
    }

    async fn heartbeats_come_at_the_interval_that_is_set_on_redis() {
        let server = server::redis();
        let builder = CacheService::builder().url(&server.url).local_tier(true).store_timeout(secs(20));
        let cache = builder.heartbeat_interval(secs(600)).build().await.unwrap();
        cache.wrap_value("key", None, || async { 1 }).await;
        redis_cli(&server, &["CONFIG", "RESETSTAT"]);
        tokio::time::sleep(secs(4)).await;
        assert_eq!(cache.get("key").await.unwrap(), Some(1));
        assert_eq!(["publish", "mget", "hello"].map(|command| redis_calls(&server, command)), [0; 3]);
    }
}
