//! Beside logical replication, whose subscribers stop at a row of a table that they lack.

use cachekit::CacheService;
use cachekit::changes::PostgresChanges;
use cachekit_tests::server::{self, Server, psql};

use super::{Followed, USERS, crash, gone, session, store, users};
use crate::support::{Logs, eventually, service_on};

const PUBLISH: &str = "CREATE PUBLICATION everything FOR ALL TABLES";

fn published(server: &Server) -> String {
    psql(server, "SELECT string_agg(tablename, ' ' ORDER BY tablename) FROM pg_publication_tables")
}

server_tests! {
    async fn replication_of_all_tables_goes_on_beside_a_feed_and_a_store_on_postgres() {
        let (publisher, subscriber) = (server::publishing_postgres(), server::postgres());
        for server in [&publisher, &subscriber] {
            psql(server, "CREATE TABLE users (id int PRIMARY KEY)");
        }
        psql(&publisher, PUBLISH);
        psql(&subscriber, &format!("CREATE SUBSCRIPTION copy CONNECTION '{}' PUBLICATION everything WITH (copy_data = false)", publisher.url));

        let changes = PostgresChanges::new(&publisher.url).table("users", ["user:{id}"]);
        changes.install().await.unwrap();
        let followed = Followed::start(&changes, service_on(&publisher.url).await).await;
        assert_eq!(followed.evicted(&USERS, &publisher, "INSERT INTO users VALUES (1)").await, ["user:1"]);
        eventually("the row arrives", async || {
            assert!(!subscriber.log().contains("does not exist"), "{}", subscriber.log());
            psql(&subscriber, "SELECT id FROM users") == "1"
        })
        .await;
    }

    async fn a_log_that_is_published_is_warned_of_until_install_can_mend_it_from_version_15_on_postgres() {
        let ((server, changes), logs) = (users().await, Logs::capture());
        psql(&server, PUBLISH);
        let warnings = || logs.count(&["WARN", "publication", "ALTER TABLE cachekit_changes SET UNLOGGED"]);
        let writer = session(&server).await;
        writer.batch_execute("BEGIN; DELETE FROM users WHERE id = 1").await.unwrap();
        changes.install().await.unwrap();
        assert_eq!(warnings(), 1);

        let followed = Followed::in_process(&changes).await;
        store(&followed.cache, &USERS).await;
        writer.batch_execute("COMMIT").await.unwrap();
        changes.install().await.unwrap();
        assert_eq!((published(&server), warnings()), ("users".into(), 2));
        followed.feed.catch_up().await.unwrap();
        assert!(gone(&followed.cache, &USERS).await.contains(&"user:1"));
    }

    async fn a_publication_of_a_schema_takes_in_nothing_of_ours_from_version_15_on_postgres() {
        let (server, changes) = users().await;
        psql(&server, "CREATE PUBLICATION everything FOR TABLES IN SCHEMA public");
        changes.install().await.unwrap();
        let _ = service_on(&server.url).await;
        assert_eq!(published(&server), "users");
    }

    async fn a_lock_on_a_published_table_holds_up_no_start_on_postgres() {
        let (server, changes) = users().await;
        psql(&server, &format!("CREATE TABLE other (id int); {PUBLISH}; CREATE PUBLICATION one FOR TABLE other"));
        let migration = session(&server).await;
        migration.batch_execute("BEGIN; LOCK other").await.unwrap();
        changes.install().await.unwrap();
        let followed = Followed::start(&changes, service_on(&server.url).await).await;
        assert_eq!(followed.evicted(&USERS, &server, "DELETE FROM users WHERE id = 1").await, ["user:1"]);
    }

    async fn a_stores_table_that_is_published_is_warned_of_on_postgres() {
        let (server, logs) = (server::postgres(), Logs::capture());
        let _ = service_on(&server.url).await;
        psql(&server, PUBLISH);
        let _ = service_on(&server.url).await;
        assert_eq!(logs.count(&["WARN", "publication", "SET UNLOGGED"]), 1);
    }

    async fn a_crash_that_empties_an_unlogged_log_loses_no_eviction_on_postgres() {
        let (server, changes) = users().await;
        changes.uninstall().await.unwrap();
        psql(&server, PUBLISH);
        changes.install().await.unwrap();
        let followed = Followed::start(&changes, CacheService::default()).await;
        assert_eq!(followed.evicted(&USERS, &server, "DELETE FROM users WHERE id = 2").await, ["user:2"]);

        psql(&server, "DELETE FROM users WHERE id = 1");
        crash(&server).await;
        assert_eq!(psql(&server, "SELECT count(*) FROM cachekit_changes"), "0");
        eventually("the feed is back", async || followed.feed.catch_up().await.is_ok()).await;
        assert_eq!(gone(&followed.cache, &USERS).await, USERS[..3]);
    }
}
