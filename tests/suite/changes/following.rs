//! The follower: its position, its connection, and `catch_up`.

use axum::Router;
use axum::routing::get;
use cachekit::changes::PostgresChanges;
use cachekit::http::CatchUpLayer;
use cachekit::store::MokaStore;
use cachekit::testing::{Fault, FaultyStore};
use cachekit::{CacheService, ErrorKind, Options};
use cachekit_tests::Proxy;
use cachekit_tests::server::{self, psql};
use futures_util::future::try_join_all;

use super::{Followed, USERS, crash, gone, session, store, users};
use crate::http::send;
use crate::support::{Logs, eventually, ms, node, secs};

server_tests! {
    async fn every_follower_hears_every_change_through_pgbouncer_on_postgres() {
        let (server, _) = users().await;
        let (bouncer, shared) = (server::pgbouncer(&server), MokaStore::new());
        let changes = PostgresChanges::new(&bouncer.url).table("users", ["user:{id}"]);
        changes.uninstall().await.unwrap();
        changes.install().await.unwrap();

        let mut caches = vec![CacheService::default(), CacheService::default()];
        for namespace in ["a", "a", "b"] {
            caches.push(node(shared.clone()).namespace(namespace).build().await.unwrap());
        }
        let _feeds = try_join_all(caches.iter().map(|cache| changes.follow(cache))).await.unwrap();
        for cache in &caches {
            store(cache, &USERS).await;
        }
        psql(&server, "DELETE FROM users WHERE id = 2");
        for cache in &caches {
            eventually("it is evicted unasked", async || gone(cache, &USERS).await == ["user:2"]).await;
        }
    }

    async fn on_a_store_a_follower_goes_on_where_the_last_one_stopped_on_postgres() {
        let (server, changes) = users().await;
        let cache = node(MokaStore::new()).build().await.unwrap();
        store(&cache, &USERS).await;
        let followed = Followed::start(&changes, cache.clone()).await;
        assert_eq!(gone(&cache, &USERS).await, USERS[..3], "there was no position");
        followed.evicted(&USERS, &server, "DELETE FROM users WHERE id = 1").await;
        let logs = Logs::capture();
        drop(followed.feed.clone());
        assert_eq!(logs.count(&["a feed was dropped"]), 0);
        drop(followed);
        assert_eq!(logs.count(&["a feed was dropped"]), 1);
        eventually("it has stopped", async || cache.stats().feed_lag.is_none()).await;

        store(&cache, &USERS).await;
        cache.set("user:local", 0, Options::new().local()).await.unwrap();
        psql(&server, "DELETE FROM users WHERE id = 2");
        let _followed = Followed::start(&changes, cache.clone()).await;
        assert_eq!(gone(&cache, &USERS).await, ["user:2"]);
        assert_eq!(cache.stats().local_entries, 0);
    }

    async fn the_position_stays_behind_an_eviction_that_failed_on_postgres() {
        let ((server, changes), records) = (users().await, MokaStore::new());
        let faulty = FaultyStore::new(records.clone());
        let followed = Followed::start(&changes, node(faulty.clone()).build().await.unwrap()).await;
        store(&followed.cache, &USERS).await;
        faulty.inject(Fault::Error);
        psql(&server, "DELETE FROM users WHERE id = 1");
        assert_eq!(followed.feed.catch_up().await.unwrap_err().kind(), ErrorKind::Unavailable);
        drop(followed);

        let next = Followed::start(&changes, node(records).build().await.unwrap()).await;
        assert_eq!(gone(&next.cache, &USERS).await, ["user:1"]);
    }

    async fn a_follower_reconnects_and_says_how_far_behind_it_is_on_postgres() {
        let ((mut server, changes), logs) = (users().await, Logs::capture());
        let followed = Followed::in_process(&changes).await;
        let others = "FROM pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()";
        store(&followed.cache, &USERS).await;
        psql(&server, &format!("DELETE FROM users WHERE id = 1; SELECT pg_terminate_backend(pid) {others}"));
        eventually("they have ended", async || server.log().matches("administrator command").count() >= 2).await;
        followed.feed.catch_up().await.unwrap();
        assert_eq!(gone(&followed.cache, &USERS).await, ["user:1"]);

        server.kill();
        let error = followed.feed.catch_up().await.unwrap_err();
        assert!(error.to_string().starts_with("the database is unavailable"), "{error}");
        assert_eq!(logs.count(&["WARN", "not being evicted", "lag="]), 1);
        eventually("the lag shows", async || followed.cache.stats().feed_lag > Some(secs(1))).await;

        // Commits that had been read may have been lost.
        server.restart();
        eventually("it is back", async || followed.feed.catch_up().await.is_ok()).await;
        assert_eq!(gone(&followed.cache, &USERS).await, USERS[..3]);
    }

    async fn recovery_from_a_crash_counts_as_a_restart_from_version_15_on_postgres() {
        let (server, changes) = users().await;
        let followed = Followed::in_process(&changes).await;
        store(&followed.cache, &USERS).await;
        crash(&server).await;
        psql(&server, &"BEGIN; SELECT pg_current_xact_id(); COMMIT;".repeat(50));
        eventually("it has caught up", async || followed.feed.catch_up().await.is_ok()).await;
        assert_eq!(gone(&followed.cache, &USERS).await, USERS[..3]);
    }

    async fn a_log_that_is_emptied_under_a_poll_loses_nothing_on_postgres() {
        let (server, changes) = users().await;
        let (followed, admin) = (Followed::in_process(&changes).await, session(&server).await);
        store(&followed.cache, &USERS).await;
        psql(&server, "DELETE FROM users WHERE id = 1");
        admin.batch_execute("BEGIN; TRUNCATE cachekit_changes").await.unwrap();
        let commit = async {
            let waiting = "SELECT count(*) FROM pg_locks WHERE NOT granted";
            eventually("the poll waits", async || psql(&server, waiting) != "0").await;
            admin.batch_execute("COMMIT").await.unwrap();
        };
        tokio::join!(eventually("it has caught up", async || followed.feed.catch_up().await.is_ok()), commit);
        assert_eq!(gone(&followed.cache, &USERS).await, USERS[..3]);
    }

    async fn callers_of_catch_up_share_their_queries_on_postgres() {
        let (server, _) = users().await;
        let proxy = Proxy::to(server.port);
        let url = server.url.replace(&server.port.to_string(), &proxy.port.to_string());
        let followed = Followed::in_process(&PostgresChanges::new(url).table("users", ["user:{id}"])).await;
        proxy.hold_replies();
        let before = proxy.round_trips();
        try_join_all((0..1_000).map(|_| followed.feed.catch_up())).await.unwrap();
        assert!(proxy.round_trips() - before < 20);
    }

    async fn the_layer_holds_back_the_answers_to_unsafe_requests_on_postgres() {
        let (server, changes) = users().await;
        let Followed { cache, feed } = Followed::in_process(&changes).await;
        let app = |layer| Router::new().route("/", get(async || "read").post(async || "written")).layer(layer);
        store(&cache, &USERS).await;
        psql(&server, "DELETE FROM users WHERE id = 1");

        let patient = app(CatchUpLayer::new(feed.clone()).max_wait(secs(60)));
        send(&patient, "GET /", &[]).await;
        assert!(gone(&cache, &USERS).await.is_empty());
        send(&patient, "POST /", &[]).await;
        assert_eq!(gone(&cache, &USERS).await, ["user:1"]);

        let blocker = session(&server).await;
        blocker.batch_execute("BEGIN; LOCK cachekit_changes").await.unwrap();
        psql(&server, "SELECT pg_current_xact_id()");
        let hurried = app(CatchUpLayer::new(feed).max_wait(ms(10)));
        assert_eq!(send(&hurried, "POST /", &[]).await.body, "written");
    }
}
