//! What a feed cannot vouch for is not served.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use cachekit::changes::PostgresChanges;
use cachekit::testing::{Fault, FaultyStore};
use cachekit::{CacheService, ErrorKind, MokaStore, Options, cacheable};
use cachekit_tests::Proxy;
use cachekit_tests::server::{self, Server, psql};

use super::{Followed, USERS, gone, session, store, url_as, users};
use crate::support::{Down, Logs, Source, eventually, ms, node, secs};

const TABLES: &str = "CREATE SCHEMA live; CREATE SCHEMA next;
    CREATE TABLE live.users (id int); CREATE TABLE next.users (id int); CREATE TABLE posts (author int)";
const SWAP: &str = "ALTER SCHEMA live RENAME TO old; ALTER SCHEMA next RENAME TO live; ALTER SCHEMA old RENAME TO next";

async fn in_schemas(url: impl Fn(&Server) -> String) -> (Server, PostgresChanges, PostgresChanges) {
    let server = server::postgres();
    psql(&server, TABLES);
    let [own, other] = [server.url.clone(), url(&server)].map(|url| {
        PostgresChanges::new(url)
            .table("live.users", ["user:{id}"])
            .table("posts", ["user:{author}:posts"])
    });
    own.install().await.unwrap();
    (server, own, other)
}

/// In process, on a store, and with both tiers.
async fn services() -> [CacheService; 3] {
    let on_store =
        async |has_tier| node(MokaStore::new()).local_tier(has_tier).build().await.unwrap();
    [CacheService::default(), on_store(false).await, on_store(true).await]
}

#[cacheable("user:{id}")]
async fn user(source: &Source, id: u8) -> Result<u64, Down> {
    source.load().await
}

#[cacheable("card:{id}", depends_on = ["theme"])]
async fn card(source: &Source, id: u8) -> Result<u64, Down> {
    user(source, id).await
}

#[cacheable("page:{id}")]
async fn page(source: &Source, id: u8) -> Result<u64, Down> {
    card(source, id).await
}

#[cacheable("badge:{id}", tags = ["user:{id}"])]
async fn badge(source: &Source, id: u8) -> Result<u64, Down> {
    source.load().await
}

#[cacheable("user:{id}:posts", depends_on = ["theme", "language"])]
async fn posts(source: &Source, id: u8) -> Result<u64, Down> {
    source.load().await
}

/// How many loads the second call of `page`, `badge` and `posts` each takes.
async fn repeated_loads(cache: &CacheService) -> [u64; 3] {
    let sources: [Source; 3] = Default::default();
    let call_all = async || {
        let [first, second, third] = &sources;
        assert!(
            [page(first, 1).await, badge(second, 1).await, posts(third, 1).await]
                .iter()
                .all(Result::is_ok)
        );
        sources.each_ref().map(Source::loads)
    };
    let (before, after) = (cache.scope(call_all()).await, cache.scope(call_all()).await);
    [0, 1, 2].map(|index| after[index] - before[index])
}

/// Carries a Unix socket's connections, and stops reading replies at the first large one once it is told to.
fn freezing_relay(server: &Server, is_armed: Arc<AtomicBool>) -> u16 {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let socket = server.folder().join(format!(".s.PGSQL.{}", server.port));
    let port = listener.local_addr().unwrap().port();
    std::thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            let (mut backend, is_armed) = (UnixStream::connect(&socket).unwrap(), is_armed.clone());
            let (mut from, mut to) = (client.try_clone().unwrap(), backend.try_clone().unwrap());
            std::thread::spawn(move || std::io::copy(&mut from, &mut to));
            std::thread::spawn(move || {
                let mut buffer = [0; 8192];
                while let Ok(count @ 1..) = backend.read(&mut buffer) {
                    if count == buffer.len() && is_armed.load(SeqCst)
                        || client.write_all(&buffer[..count]).is_err()
                    {
                        break;
                    }
                }
            });
        }
    });
    port
}

server_tests! {
    async fn what_depends_on_a_table_without_its_trigger_is_a_miss_until_install_on_postgres() {
        let (server, changes, _) = in_schemas(|server| server.url.clone()).await;
        let copy = "CREATE TABLE live.copy (LIKE live.users); DROP TABLE live.users; ALTER TABLE live.copy RENAME TO users";
        for cache in services().await {
            let Followed { cache, feed } = Followed::start(&changes, cache).await;
            for mishap in [SWAP, copy, "ALTER TABLE live.users DISABLE TRIGGER ALL"] {
                let logs = Logs::capture();
                psql(&server, "DROP TABLE next.users; CREATE TABLE next.users (id int)");
                feed.catch_up().await.unwrap();
                assert_eq!(repeated_loads(&cache).await, [0, 0, 0], "{mishap}");

                psql(&server, mishap);
                let error = feed.catch_up().await.unwrap_err();
                assert!(error.kind() == ErrorKind::Config && error.to_string().contains("live.users"), "{error}");
                assert_eq!(logs.count(&["WARN", "table=\"live.users\"", "is a miss", "run `install`"]), 1);
                assert_eq!(repeated_loads(&cache).await, [1, 1, 0], "{mishap}");
                assert_eq!([cache.has("page:1").await.unwrap(), cache.has("user:1:posts").await.unwrap()], [false, true]);

                psql(&server, "INSERT INTO posts VALUES (1)");
                feed.catch_up().await.unwrap_err();
                assert!(!cache.has("user:1:posts").await.unwrap());

                changes.install().await.unwrap();
                feed.catch_up().await.unwrap();
                assert_eq!(cache.keys("*").await.unwrap(), [""; 0], "what was stored meanwhile has gone");
            }
        }
    }

    async fn a_swap_evicts_although_both_tables_have_the_trigger_or_it_is_undone_on_postgres() {
        let (server, changes, _) = in_schemas(|server| server.url.clone()).await;
        psql(&server, SWAP);
        changes.install().await.unwrap();
        let followed = Followed::in_process(&changes).await;
        let and_back = "ALTER TABLE live.users RENAME TO away; ALTER TABLE live.away RENAME TO users";
        for sql in [SWAP, &format!("{SWAP}; {SWAP}"), and_back] {
            assert_eq!(followed.evicted(&USERS, &server, sql).await, USERS[..3], "{sql}");
        }
        let harmless = "ANALYZE; CREATE INDEX ON live.users (id); GRANT SELECT ON live.users TO PUBLIC; CREATE TABLE live.more ()";
        assert_eq!(followed.evicted(&USERS, &server, harmless).await, [""; 0]);
    }

    async fn a_schema_that_the_follower_may_not_use_stops_no_other_table_on_postgres() {
        let (server, _, changes) = in_schemas(|server| url_as(server, "reader")).await;
        psql(
            &server,
            "CREATE ROLE reader LOGIN PASSWORD 'secret'; GRANT USAGE ON SCHEMA live TO reader;
             GRANT ALL ON cachekit_changes, cachekit_trimmed, cachekit_followers TO reader",
        );
        let Followed { cache, feed } = Followed::in_process(&changes).await;
        psql(&server, SWAP);
        assert!(feed.catch_up().await.unwrap_err().to_string().contains("grant it USAGE"));
        assert_eq!(repeated_loads(&cache).await, [1, 1, 0]);
    }

    async fn a_recursion_that_needs_no_such_table_runs_each_body_once_on_postgres() {
        #[cacheable("paths:{x}:{y}")]
        fn paths(x: u8, y: u8) -> u64 {
            if x == 0 || y == 0 { 1 } else { paths(x - 1, y).wrapping_add(paths(x, y - 1)) }
        }
        let (server, changes) = users().await;
        let Followed { cache, feed } = Followed::in_process(&changes).await;
        psql(&server, "ALTER TABLE users DISABLE TRIGGER ALL");
        feed.catch_up().await.unwrap_err();
        cache.scope(async { paths(80, 80) }).await;
        assert_eq!(cache.stats().loads, 81 * 81 - 1);
    }

    async fn a_recursion_that_needs_such_a_table_does_not_run_away_on_postgres() {
        #[cacheable("routes:{x}:{y}")]
        async fn routes(x: u8, y: u8) -> u64 {
            if x == 0 || y == 0 {
                cachekit::depends_on(["user:1"]);
                return 1;
            }
            Box::pin(routes(x - 1, y)).await + Box::pin(routes(x, y - 1)).await
        }
        let (server, changes) = users().await;
        for cache in services().await {
            changes.install().await.unwrap();
            let Followed { cache, feed } = Followed::start(&changes, cache).await;
            psql(&server, "ALTER TABLE users DISABLE TRIGGER ALL");
            feed.catch_up().await.unwrap_err();
            for _ in 0..2 {
                assert_eq!(cache.scope(routes(9, 9)).await, 48_620);
            }
            assert!((200..1_000).contains(&cache.stats().loads), "{}", cache.stats().loads);
        }
    }

    async fn neither_an_error_nor_a_value_from_an_outage_is_served_in_doubt_on_postgres() {
        #[cacheable("found:{id}", depends_on = ["user:{id}"], error_ttl = "1h")]
        async fn found(source: &Source, id: u8) -> Result<u64, u8> {
            source.load().await.map_err(|_| id)
        }
        let (server, changes) = users().await;
        let store = FaultyStore::new(MokaStore::new());
        let with_outages = node(store.clone()).outage_ttl(secs(60)).build().await.unwrap();
        for (cache, has_store) in [(CacheService::default(), false), (with_outages.clone(), true)] {
            changes.install().await.unwrap();
            let (followed, source) = (Followed::start(&changes, cache).await, Source::default());
            psql(&server, "ALTER TABLE users DISABLE TRIGGER ALL");
            followed.feed.catch_up().await.unwrap_err();
            for (is_down, expected) in [(true, Err(1)), (false, Ok(1))] {
                source.set_down(is_down);
                assert_eq!(followed.cache.scope(found(&source, 1)).await, expected);
            }

            if !has_store {
                continue;
            }
            store.inject(Fault::Error);
            for version in 1..=2 {
                let lasting = Options::new().ttl(secs(600)).stale_if_error(secs(60));
                assert_eq!(with_outages.wrap("user:1", lasting, || source.load()).await, Ok(version));
                source.write();
            }
        }
    }

    async fn no_node_waits_for_a_value_that_it_could_not_serve_on_postgres() {
        let ((server, changes), shared, source) = (users().await, MokaStore::new(), Source::default());
        let start = async || Followed::start(&changes, node(shared.clone()).max_wait(secs(600)).build().await.unwrap()).await;
        let (a, b) = (start().await, start().await);
        psql(&server, "ALTER TABLE users DISABLE TRIGGER ALL");
        assert!(a.feed.catch_up().await.is_err() && b.feed.catch_up().await.is_err());
        // The key shows it, and then the record's dependency does.
        for key in ["user:1", "card:1"] {
            let body = async || {
                cachekit::depends_on(["user:2"]);
                source.load().await
            };
            if key == "card:1" {
                a.cache.wrap(key, None, body).await.unwrap();
            }
            source.hold(1);
            let before = source.loads();
            let beside = async {
                source.loads_reach(before + 1).await;
                tokio::time::timeout(secs(20), b.cache.wrap(key, None, body)).await.unwrap().unwrap();
                source.release();
            };
            assert_eq!(tokio::join!(a.cache.wrap(key, None, body), beside).0, Ok(1));
        }
    }

    async fn nothing_is_stored_that_is_built_from_a_value_kept_in_doubt_on_postgres() {
        #[cacheable("user:{id}")]
        async fn row(source: &Source, id: u16) -> u64 {
            source.load().await.unwrap()
        }
        let ((server, changes), shared, source) = (users().await, MokaStore::new(), Source::default());
        let (a, b) = (node(shared.clone()).build().await.unwrap(), node(shared).build().await.unwrap());
        let followed = Followed::start(&changes, a.clone()).await;
        psql(&server, "ALTER TABLE users DISABLE TRIGGER ALL");
        followed.feed.catch_up().await.unwrap_err();
        a.scope(a.wrap_value("outer", None, async || {
            for id in 1..=300 {
                row(&source, id).await;
            }
            source.write();
            b.delete("user:300").await.unwrap();
            a.wrap_value("built", None, || row(&source, 300)).await
        }))
        .await;
        assert_ne!(b.get::<u64>("built").await.unwrap(), Some(1));
    }

    async fn a_column_whose_values_change_their_meaning_widens_on_postgres() {
        let (server, changes) = users().await;
        psql(&server, "CREATE TYPE mood AS ENUM ('glad'); CREATE DOMAIN moods AS mood[]; ALTER TABLE users ADD moods moods");
        let mut changes_of_meaning = vec![
            "ALTER SCHEMA public RENAME TO away; ALTER SCHEMA away RENAME TO public",
            "ALTER TYPE mood RENAME VALUE 'glad' TO 'happy'",
            r#"ALTER TABLE users ALTER name TYPE text COLLATE "C""#,
        ];
        if psql(&server, "SHOW server_version_num").as_str() >= "18" {
            psql(&server, "ALTER TABLE users ADD double int GENERATED ALWAYS AS (2 * id) VIRTUAL");
            changes_of_meaning.push("ALTER TABLE users ALTER double SET EXPRESSION AS (3 * id)");
        }
        let followed = Followed::in_process(&changes).await;
        for sql in changes_of_meaning {
            assert_eq!(followed.evicted(&USERS, &server, sql).await, USERS[..3], "{sql}");
        }
    }

    async fn past_max_lag_an_entry_counts_as_expired_until_the_feed_is_back_on_postgres() {
        let (server, _) = users().await;
        for cache in services().await {
            let proxy = Proxy::to(server.port);
            let url = server.url.replace(&server.port.to_string(), &proxy.port.to_string());
            let changes = PostgresChanges::new(url).table("users", ["user:{id}"]).max_lag(secs(1));
            let feed = changes.follow(&cache).await.unwrap();
            let source = Source::default();
            let lasting = || cache.wrap("user:9", Options::new().ttl(secs(600)).stale_if_error(secs(60)), || source.load());
            store(&cache, &USERS).await;
            assert_eq!(lasting().await, Ok(1));

            proxy.redirect(server::free_port());
            proxy.cut();
            psql(&server, "UPDATE users SET name = name || '!' WHERE id = 1");
            eventually("it is behind", async || gone(&cache, &USERS).await == USERS[..3]).await;
            assert!(cache.stats().feed_lag > Some(ms(900)));
            assert_eq!(repeated_loads(&cache).await, [1, 1, 0]);
            source.set_down(true);
            assert_eq!((lasting().await, source.loads(), cache.stats().stale_answers), (Ok(1), 2, 1));

            proxy.redirect(server.port);
            eventually("it is back", async || feed.catch_up().await.is_ok()).await;
            eventually("it vouches again", async || gone(&cache, &USERS).await == ["user:1"]).await;
        }
    }

    async fn max_lag_must_leave_time_for_a_poll_on_postgres() {
        let (_server, changes) = users().await;
        let error = changes.poll_interval(secs(1)).max_lag(secs(1)).follow(&CacheService::default()).await.unwrap_err();
        assert!(error.to_string().contains("at least twice"), "{error}");
    }

    async fn a_follower_that_is_frozen_in_mid_read_holds_no_snapshot_on_postgres() {
        let (server, _) = users().await;
        let is_armed = Arc::new(AtomicBool::new(false));
        let port = freezing_relay(&server, is_armed.clone());
        let url = server.url.replace(&server.port.to_string(), &port.to_string());
        let followed = Followed::in_process(&PostgresChanges::new(url).table("users", ["user:{id}"])).await;
        psql(&server, "INSERT INTO users SELECT generate_series(4, 40000)");
        is_armed.store(true, SeqCst);

        let watcher = session(&server).await;
        let blocked = "SELECT backend_xmin IS NULL AND NOT EXISTS (SELECT FROM pg_locks WHERE pid = it.pid AND relation = 'cachekit_changes'::regclass)
            FROM pg_stat_activity AS it WHERE wait_event = 'ClientWrite' AND clock_timestamp() > query_start + interval '0.5 s'";
        let holds_nothing = async || watcher.query(blocked, &[]).await.unwrap().first().is_some_and(|row| row.get(0));
        tokio::select! {
            outcome = followed.feed.catch_up() => panic!("{outcome:?}"),
            () = eventually("the backend waits, and holds nothing", holds_nothing) => {}
        }
    }
}
