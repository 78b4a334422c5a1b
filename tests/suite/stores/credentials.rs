//! Passwords that are rotated while the service runs.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use cachekit::changes::PostgresChanges;
use cachekit::store::{Credentials, PostgresStore, RedisStore};
use cachekit::{BoxError, CacheService, ErrorKind, Store};
use cachekit_tests::Proxy;
use cachekit_tests::server::{self, Cluster, Server, psql, redis_cli};
use futures_util::future::join_all;

use super::{assert_tier_follows, through};
use crate::support::{eventually, ms, node, secs};

#[derive(Clone, Default)]
struct Vault(Arc<Mutex<Option<&'static str>>>);

impl Vault {
    fn hold(&self, password: &'static str) {
        *self.0.lock().unwrap() = Some(password);
    }

    fn callback(&self) -> impl Fn() -> std::future::Ready<Result<Credentials, BoxError>> + use<> {
        let vault = self.clone();
        move || {
            let login =
                vault.0.lock().unwrap().map(|password| Credentials::password(password).user("app"));
            std::future::ready(login.ok_or_else(|| "the vault is sealed".into()))
        }
    }
}

/// `rotate` sets the server's password and closes its connections. `opened` counts those made.
async fn assert_outlives_rotation(
    store: impl Store + Clone,
    vault: &Vault,
    rotate: impl Fn(&str),
    opened: impl Fn() -> u64,
) {
    let error = node(store.clone()).build().await.unwrap_err();
    assert!(
        error.kind() == ErrorKind::Unavailable && error.to_string().contains("sealed"),
        "{error}"
    );
    rotate("first");
    vault.hold("first");
    let cache = node(store.clone()).build().await.unwrap();

    rotate("second");
    eventually("it is refused", async || cache.has("key").await.is_err()).await;
    let before = opened();
    for _ in 0..10 {
        join_all((0..20).map(|_| cache.has("key"))).await;
    }
    assert!(opened() - before < 50, "200 calls opened {} connections", opened() - before);

    vault.hold("second");
    eventually("it is back", async || cache.set("key", 1, None).await.is_ok()).await;
    let reader = node(store).local_tier(true).local_ttl(secs(3600)).build().await.unwrap();
    assert_tier_follows(&reader, &cache).await;
}

fn rotate_on_redis(server: &Server, password: &str) {
    redis_cli(
        server,
        &["ACL", "SETUSER", "app", "on", "resetpass", &format!(">{password}"), "~*", "&*", "+@all"],
    );
    redis_cli(server, &["CLIENT", "KILL", "USER", "app"]);
}

server_tests! {
    async fn a_rotated_password_comes_from_the_callback_on_redis() {
        let (server, vault) = (server::redis(), Vault::default());
        let proxy = Proxy::to(server.port);
        let store = RedisStore::new(through(&proxy, &server)).unwrap().credentials(vault.callback());
        assert_outlives_rotation(store, &vault, |password| rotate_on_redis(&server, password), || proxy.opened()).await;
    }

    async fn a_callback_that_is_slower_than_a_dial_may_be_still_logs_in_on_redis() {
        let (server, calls) = (server::redis(), AtomicU64::new(0));
        rotate_on_redis(&server, "secret");
        let store = RedisStore::new(&server.url).unwrap().credentials(move || {
            let delay = secs(5 * calls.fetch_add(1, SeqCst).min(1));
            async move {
                tokio::time::sleep(delay).await;
                Ok(Credentials::password("secret").user("app"))
            }
        });
        let cache = CacheService::builder().store(store).build().await.unwrap();
        rotate_on_redis(&server, "secret");
        eventually("it is back", async || cache.has("key").await.is_ok()).await;
    }

    async fn a_slow_callback_is_called_once_for_a_cluster_and_its_backplane_on_redis() {
        let (cluster, calls) = (Cluster::start(), Arc::new(AtomicU64::new(0)));
        cluster.nodes.iter().for_each(|server| rotate_on_redis(server, "secret"));
        let counted = calls.clone();
        let store = RedisStore::new(&cluster.url).unwrap().credentials(move || {
            counted.fetch_add(1, SeqCst);
            async {
                tokio::time::sleep(ms(1700)).await;
                Ok(Credentials::password("secret").user("app"))
            }
        });
        let _ = CacheService::builder().store(store).local_tier(true).build().await.unwrap();
        assert_eq!(calls.load(SeqCst), 1);
    }

    async fn a_callback_that_panics_is_an_error_on_postgres() {
        let server = server::postgres();
        let callback = || -> std::future::Ready<Result<Credentials, BoxError>> { panic!("no token") };
        let store = PostgresStore::new(&server.url).unwrap().credentials(callback);
        let error = node(store).build().await.unwrap_err().to_string();
        assert!(error.contains("credentials callback") && error.contains("no token"), "{error}");
    }

    async fn a_clusters_rotated_password_comes_from_the_callback_on_redis() {
        let ((cluster, proxies), vault) = (Cluster::behind_proxies(), Vault::default());
        let store = RedisStore::new(&cluster.url).unwrap().credentials(vault.callback());
        let rotate = |password: &str| cluster.nodes.iter().for_each(|node| rotate_on_redis(node, password));
        assert_outlives_rotation(store, &vault, rotate, || proxies.iter().map(Proxy::opened).sum()).await;
    }

    async fn connecting_to_a_cluster_again_at_once_tries_afresh_on_redis() {
        let (cluster, vault) = (Cluster::start(), Vault::default());
        cluster.nodes.iter().for_each(|server| rotate_on_redis(server, "secret"));
        let store = RedisStore::new(&cluster.url).unwrap().credentials(vault.callback());
        assert!(store.connect().await.unwrap_err().to_string().contains("sealed"));
        vault.hold("secret");
        store.connect().await.unwrap();
    }

    async fn connecting_to_a_sentinel_again_at_once_tries_afresh_on_redis() {
        let primary = server::redis();
        let sentinel = server::sentinel(server::Setup::default(), primary.port, 1, "");
        let proxy = Proxy::to(sentinel.port);
        let url = through(&proxy, &sentinel) + "?sentinel_user=nobody&sentinel_password=wrong";
        let store = RedisStore::new(url).unwrap();
        for attempts in 1..=3 {
            assert_eq!(store.connect().await.unwrap_err().kind(), ErrorKind::Auth);
            assert_eq!(proxy.opened(), attempts);
        }
    }

    async fn a_rotated_password_comes_from_the_callback_on_postgres() {
        let (server, vault) = (server::postgres(), Vault::default());
        psql(&server, "CREATE ROLE app SUPERUSER LOGIN; CREATE TABLE users (id int)");
        let proxy = Proxy::to(server.port);
        let url = through(&proxy, &server).replace("cache:secret@", "");
        let rotate = |password: &str| {
            psql(&server, &format!("ALTER ROLE app PASSWORD '{password}'"));
            psql(&server, "SELECT pg_terminate_backend(pid, 20000) FROM pg_stat_activity WHERE usename = 'app'");
        };
        let store = PostgresStore::new(&url).unwrap().credentials(vault.callback());
        assert_outlives_rotation(store, &vault, rotate, || proxy.opened()).await;

        let changes = PostgresChanges::new(url).table("users", ["user:{id}"]).credentials(vault.callback());
        changes.install().await.unwrap();
        let cache = CacheService::builder().build().await.unwrap();
        let feed = changes.follow(&cache).await.unwrap();
        vault.hold("third");
        rotate("third");
        eventually("the feed is back", async || feed.catch_up().await.is_ok()).await;
    }
}
