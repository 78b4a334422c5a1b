//! Every way to change a row.

use cachekit::changes::PostgresChanges;
use cachekit::{Options, depends_on};
use cachekit_tests::server::{self, psql};

use super::{Followed, USERS, gone, session, store, users};
use crate::support::service_on;

server_tests! {
    async fn a_change_evicts_the_old_rows_names_and_the_new_on_postgres() {
        let (server, changes) = users().await;
        let followed = Followed::in_process(&changes).await;
        for (sql, evicted) in [
            ("UPDATE users SET name = 'x' WHERE id = 1", &["user:1"][..]),
            ("DELETE FROM users WHERE id = 2", &["user:2"]),
            ("UPDATE users SET id = 2 WHERE id = 3", &["user:2", "user:3"]),
            ("INSERT INTO users VALUES (1), (3) ON CONFLICT DO NOTHING", &["user:3"]),
            ("BEGIN; DELETE FROM users; ROLLBACK", &[]),
            (
                "BEGIN; SAVEPOINT a; DELETE FROM users; ROLLBACK TO a; DELETE FROM users WHERE id = 1; COMMIT",
                &["user:1"],
            ),
            ("SET session_replication_role = replica; INSERT INTO users VALUES (1)", &["user:1"]),
            (
                "CREATE ROLE writer; GRANT SELECT, UPDATE ON users TO writer; SET ROLE writer;
                 CREATE TEMP TABLE cachekit_changes (rule bigint, rows text); SET search_path = pg_temp;
                 UPDATE public.users SET name = 'y' WHERE id = 2",
                &["user:2"],
            ),
        ] {
            assert_eq!(followed.evicted(&USERS, &server, sql).await, evicted, "{sql}");
        }
        assert_eq!(followed.cache.stats().feed_widenings, 0);
    }

    async fn columns_narrow_the_updates_that_count_on_postgres() {
        let (server, _) = users().await;
        let changes = PostgresChanges::new(&server.url)
            .columns("users", ["bio"], ["bio:{id}"])
            .columns("users", ["name"], ["names"])
            .columns("users", [""; 0], ["count"]);
        changes.install().await.unwrap();
        let (followed, keys) = (Followed::in_process(&changes).await, ["bio:1", "names", "count"]);
        for (sql, evicted) in [
            ("UPDATE users SET bio = '{}' WHERE id = 1", &["bio:1"][..]),
            ("UPDATE users SET bio = '{}', name = name WHERE id = 1", &[]),
            ("UPDATE users SET name = 'user' || 4 - id", &["names"]),
            ("UPDATE users SET id = 9 WHERE id = 1", &["bio:1"]),
            ("INSERT INTO users VALUES (1)", &keys),
        ] {
            assert_eq!(followed.evicted(&keys, &server, sql).await, evicted, "{sql}");
        }
    }

    async fn a_transaction_that_commits_late_is_evicted_then_on_postgres() {
        let (server, changes) = users().await;
        let (followed, late) = (Followed::in_process(&changes).await, session(&server).await);
        late.batch_execute("BEGIN; DELETE FROM users WHERE id = 1").await.unwrap();
        assert_eq!(followed.evicted(&USERS, &server, "DELETE FROM users WHERE id = 2").await, ["user:2"]);
        assert_eq!(followed.evicted(&USERS, &server, "DELETE FROM users WHERE id = 3").await, ["user:3"]);

        store(&followed.cache, &USERS).await;
        late.batch_execute("COMMIT").await.unwrap();
        followed.feed.catch_up().await.unwrap();
        assert_eq!(gone(&followed.cache, &USERS).await, ["user:1"]);
    }

    async fn partitions_and_heirs_count_as_their_table_on_postgres() {
        let server = server::postgres();
        psql(
            &server,
            "CREATE TABLE users (id int) PARTITION BY LIST (id);
             CREATE TABLE first PARTITION OF users FOR VALUES IN (1);
             CREATE TABLE loose (id int); INSERT INTO loose VALUES (3);
             CREATE TABLE people (id int); CREATE TABLE staff () INHERITS (people)",
        );
        let changes = PostgresChanges::new(&server.url).table("users", ["user:{id}"]).table("people", ["user:{id}"]);
        changes.install().await.unwrap();
        let (followed, all) = (Followed::in_process(&changes).await, &USERS[..3]);
        for (sql, evicted) in [
            ("INSERT INTO staff VALUES (3)", &["user:3"][..]),
            ("INSERT INTO first VALUES (1)", &["user:1"]),
            ("CREATE TABLE second PARTITION OF users FOR VALUES IN (2)", all),
            ("UPDATE users SET id = 2", &["user:1", "user:2"]),
            ("SET session_replication_role = replica; INSERT INTO second VALUES (2)", &["user:2"]),
            ("TRUNCATE second", all),
            ("ALTER TABLE users ATTACH PARTITION loose FOR VALUES IN (3)", all),
            ("ALTER TABLE users DETACH PARTITION loose", all),
            ("DROP TABLE first", all),
        ] {
            assert_eq!(followed.evicted(&USERS, &server, sql).await, evicted, "{sql}");
        }
    }

    async fn what_fires_no_trigger_evicts_all_that_could_be_named_on_redis_and_on_postgres() {
        let ((server, changes), redis) = (users().await, server::redis());
        for url in ["memory://", "moka://", &redis.url] {
            let Followed { cache, feed } = Followed::start(&changes, service_on(url).await).await;
            let trigger = psql(&server, "SELECT tgname FROM pg_trigger WHERE tgrelid = 'users'::regclass");
            for sql in [
                "TRUNCATE users".to_owned(),
                "ALTER TABLE users ALTER name TYPE text USING upper(name)".to_owned(),
                "INSERT INTO users VALUES (1); TRUNCATE cachekit_changes".to_owned(),
                format!("ALTER TABLE users DISABLE TRIGGER {trigger}; DELETE FROM users; ALTER TABLE users ENABLE ALWAYS TRIGGER {trigger}"),
            ] {
                store(&cache, &["user:1"]).await;
                cache.set("tagged", 0, Options::new().tags(["user:2"])).await.unwrap();
                cache.set("other", 0, Options::new().tags(["other"])).await.unwrap();
                cache.wrap_value("built", None, async || { depends_on(["user:3"]); 0_u8 }).await;
                let widenings = cache.stats().feed_widenings;

                psql(&server, &sql);
                feed.catch_up().await.unwrap();
                let keys = ["user:1", "tagged", "built", "other"];
                assert_eq!(gone(&cache, &keys).await, keys[..3], "{url}: {sql}");
                assert_eq!(cache.stats().feed_widenings, widenings + 1);
            }
        }
    }

    async fn a_statement_of_very_many_rows_is_widened_on_postgres() {
        let (server, changes) = users().await;
        let followed = Followed::in_process(&changes).await;
        let insert = |from, to| format!("INSERT INTO users SELECT generate_series({from}, {to})");
        let keys = ["user:1", "user:10", "other"];
        assert_eq!(followed.evicted(&keys, &server, &insert(10, 5_000)).await, ["user:10"]);
        assert_eq!(followed.evicted(&keys, &server, &insert(10_000, 70_000)).await, keys[..2]);
        assert_eq!(followed.cache.stats().feed_widenings, 1);
    }

    async fn no_value_and_no_migration_makes_a_write_fail_on_postgres() {
        let (server, _) = users().await;
        let changes = PostgresChanges::new(&server.url).table("users", ["name:{name}", "user:{id}"]);
        changes.install().await.unwrap();
        let followed = Followed::in_process(&changes).await;
        let rename = |length| format!("UPDATE users SET name = repeat('é', {length}) WHERE id = 1");
        assert_eq!(followed.evicted(&USERS, &server, &rename(20_000)).await, ["user:1"]);
        assert_eq!(followed.evicted(&USERS, &server, &rename(2_000_000)).await, USERS[..3]);

        store(&followed.cache, &USERS).await;
        psql(&server, "ALTER TABLE users RENAME name TO title; UPDATE users SET title = 'x'");
        let error = followed.feed.catch_up().await.unwrap_err().to_string();
        assert!(error.contains(r#"has no column "name""#), "{error}");
        assert_eq!(gone(&followed.cache, &USERS).await, USERS[..3]);
    }

    async fn a_session_that_outlives_a_change_of_type_still_names_its_rows_on_postgres() {
        let (server, _) = users().await;
        let changes = PostgresChanges::new(&server.url).columns("users", ["name"], ["user:{id}"]);
        changes.install().await.unwrap();
        let (followed, writer) = (Followed::in_process(&changes).await, session(&server).await);
        let writes = "DELETE FROM users WHERE id = 1; INSERT INTO users VALUES (1);
                      UPDATE users SET name = md5(name) WHERE id = 2; UPDATE users SET bio = '1'";
        writer.batch_execute(writes).await.unwrap();
        followed.evicted(&USERS, &server, "ALTER TABLE users ALTER id TYPE bigint").await;

        store(&followed.cache, &USERS).await;
        writer.batch_execute(writes).await.unwrap();
        followed.feed.catch_up().await.unwrap();
        assert_eq!(gone(&followed.cache, &USERS).await, USERS[..2]);
    }

    async fn a_partition_goes_as_soon_as_it_begins_to_be_detached_from_version_14_on_postgres() {
        let server = server::postgres();
        psql(&server, "CREATE TABLE users (id int) PARTITION BY LIST (id); CREATE TABLE first PARTITION OF users FOR VALUES IN (1)");
        let changes = PostgresChanges::new(&server.url).table("users", ["user:{id}"]);
        changes.install().await.unwrap();
        let (followed, reader, admin) = (Followed::in_process(&changes).await, session(&server).await, session(&server).await);
        store(&followed.cache, &USERS).await;
        reader.batch_execute("BEGIN; SELECT FROM users").await.unwrap();
        admin.batch_execute("SET lock_timeout = 10").await.unwrap();
        admin.batch_execute("ALTER TABLE users DETACH PARTITION first CONCURRENTLY").await.unwrap_err();
        followed.feed.catch_up().await.unwrap();
        assert_eq!(gone(&followed.cache, &USERS).await, USERS[..3]);
    }

    async fn bytes_that_are_not_text_do_not_stop_the_feed_on_postgres() {
        let mut server = server::postgres();
        let provider = if server::has_icu() { "LOCALE_PROVIDER libc" } else { "" };
        psql(&server, &format!("CREATE DATABASE raw ENCODING SQL_ASCII {provider} TEMPLATE template0"));
        server.url = server.url.replace(&format!("{}/postgres", server.port), &format!("{}/raw", server.port));
        psql(&server, "CREATE TABLE users (name text)");
        let changes = PostgresChanges::new(&server.url).table("users", ["user:{name}"]);
        changes.install().await.unwrap();
        let followed = Followed::in_process(&changes).await;
        assert_eq!(followed.evicted(&USERS, &server, r"INSERT INTO users VALUES (E'\xff')").await, USERS[..3]);
        assert_eq!(followed.evicted(&USERS, &server, "INSERT INTO users VALUES (1)").await, ["user:1"]);
    }
}
