//! `all_tables`, `tables` and `except`.

use cachekit::ErrorKind;

use super::*;
use crate::support::{Logs, eventually};

fn keyed_tables(server: &Server) -> String {
    psql(
        server,
        "SELECT string_agg(tgrelid::regclass::text, ' ' ORDER BY tgrelid::regclass::text) FROM pg_trigger WHERE tgname ~ '^cachekit_keys_'",
    )
}

fn functions(server: &Server) -> String {
    psql(server, "SELECT count(*) FROM pg_proc WHERE proname ~ '^cachekit'")
}

server_tests! {
    async fn the_three_calls_choose_the_tables_on_postgres() {
        let (server, logs) = (server::postgres(), Logs::capture());
        psql(&server, &format!("{BLOG}; CREATE SCHEMA shop; CREATE TABLE shop.orders (id int); CREATE TABLE shop.carts (id int)"));
        // A store in the same database is left alone.
        CacheService::connect(&server.url).await.unwrap().set("key", 1, None).await.unwrap();
        let changes = || PostgresChanges::new(&server.url);

        changes().tables(["users"]).install().await.unwrap();
        assert_eq!(keyed_tables(&server), "users");
        changes().all_tables().tables(["shop.orders"]).install().await.unwrap();
        assert_eq!(keyed_tables(&server), "articles likes shop.orders users");
        changes().all_tables().except(["likes", "jobz"]).install().await.unwrap();
        assert_eq!((keyed_tables(&server), functions(&server)), ("articles shop.orders users".into(), "3".into()));
        assert_eq!(logs.count(&["WARN", "`except` names", "jobz"]), 1);

        for (wrong, cause) in [
            (changes().tables(["shop.carts", "User"]), "did you mean \"users\""),
            (changes().tables([""]), "1 to 63 bytes"),
            (changes().tables(["cachekit_shapes"]), "part of the log"),
            (changes().except(["likes"]), "neither is called"),
        ] {
            let error = wrong.install().await.unwrap_err();
            assert!(error.kind() == ErrorKind::Config && error.to_string().contains(cause), "{error}");
        }
        changes().all_tables().uninstall().await.unwrap();
        assert_eq!(keyed_tables(&server), "shop.orders");
        changes().tables(["shop.orders"]).uninstall().await.unwrap();
        assert_eq!(psql(&server, "SELECT count(*) FROM pg_class WHERE relname ~ '^cachekit_(changes|shapes)'"), "0");
        assert_eq!(functions(&server), "0");
    }

    async fn installing_again_changes_and_locks_nothing_on_postgres() {
        let (server, node) = site(&format!("{BLOG}; CREATE INDEX ON users (lower(name)); CREATE TABLE p (id int) PARTITION BY LIST (id); CREATE TABLE q PARTITION OF p DEFAULT")).await;
        let call = node.client.call(NAME, ONE).await;
        node.store(&call).await;
        node.writer.execute("BEGIN; LOCK TABLE users, articles, likes, p").await.unwrap();
        node.install_again().await;
        node.client.execute(&all_tables(&server.url).sql().unwrap().replace('\n', "\r\n")).await.unwrap();
        node.write("ROLLBACK").await;
        assert!(node.is_cached(&call).await);
    }

    async fn install_locks_one_table_at_a_time_and_sql_gives_the_same_on_postgres() {
        let server = server::postgres();
        psql(&server, &format!("{BLOG}; CREATE TABLE ledger (id int, key text, record text, expires date)"));
        let (writer, changes) = (Client::connect(&server.url).await, all_tables(&server.url));
        writer.execute("BEGIN; DELETE FROM likes").await.unwrap();
        let writing = async {
            eventually("it has come to that table", async || keyed_tables(&server) == "articles users").await;
            assert_eq!(psql(&server, "SELECT bool_or(has_function_privilege('public', oid, 'EXECUTE')) FROM pg_proc WHERE proname ~ '^cachekit'"), "f");
            writer.execute("UPDATE users SET name = 'x'; COMMIT").await.unwrap();
        };
        tokio::join!(changes.install(), writing).0.unwrap();
        assert_eq!(keyed_tables(&server), "articles ledger likes users");

        let definitions = "SELECT pg_get_functiondef(oid), proacl, obj_description(oid) FROM pg_proc WHERE proname ~ '^cachekit' ORDER BY 1";
        let installed = psql(&server, definitions);
        changes.uninstall().await.unwrap();
        writer.execute(&changes.sql().unwrap()).await.unwrap();
        assert_eq!((psql(&server, definitions), keyed_tables(&server)), (installed, "articles ledger likes users".into()));
    }

    async fn a_migration_during_install_or_uninstall_leaves_no_table_out_on_postgres() {
        let server = server::postgres();
        psql(
            &server,
            "CREATE ROLE owner; GRANT ALL ON SCHEMA public TO owner; SET ROLE owner;
             CREATE TABLE p (id int) PARTITION BY LIST (id); CREATE TABLE a (); CREATE TABLE b (); CREATE TABLE c ()",
        );
        let (writer, changes) = (Client::connect(&server.url).await, all_tables(&server.url));
        let once_it_waits = async |migration: &str| {
            eventually("it waits", async || psql(&server, "SELECT count(*) FROM pg_locks WHERE NOT granted") == "1").await;
            writer.execute(&format!("{migration}; COMMIT")).await.unwrap();
        };

        writer.execute("SET ROLE owner; BEGIN; LOCK TABLE a").await.unwrap();
        let migration = "CREATE TABLE p1 PARTITION OF p DEFAULT; DROP TABLE a; ALTER TABLE b RENAME TO a; CREATE TABLE d ()";
        tokio::join!(changes.install(), once_it_waits(migration)).0.unwrap();
        assert_eq!(keyed_tables(&server), "a c d p p1");

        writer.execute("BEGIN; LOCK TABLE c").await.unwrap();
        tokio::join!(changes.uninstall(), once_it_waits("ALTER TABLE c RENAME TO z")).0.unwrap();
        assert_eq!((keyed_tables(&server), functions(&server)), (String::new(), "0".into()));
    }

    async fn install_follows_tables_that_are_renamed_dropped_or_attached_on_postgres() {
        let (server, node) = site("CREATE TABLE ev (id int PRIMARY KEY); CREATE TABLE gone (id int)").await;
        node.store(&node.client.call("TABLE gone", &[]).await).await;
        node.write(
            "DROP TABLE gone; ALTER TABLE ev RENAME TO ev_old; CREATE TABLE ev (id int NOT NULL) PARTITION BY RANGE (id);
             ALTER TABLE ev ATTACH PARTITION ev_old DEFAULT",
        ).await;
        node.install_again().await;
        assert_eq!((keyed_tables(&server), functions(&server)), ("ev ev_old".into(), "1".into()));
        assert_eq!(psql(&server, "SELECT count(*) FROM cachekit_shapes"), "0");
        node.check("TABLE ev", &[], &[], &["INSERT INTO ev_old VALUES (1)"]).await;

        node.write("CREATE TABLE ev_new (id int NOT NULL)").await;
        node.install_again().await;
        node.write("ALTER TABLE ev ATTACH PARTITION ev_new FOR VALUES FROM (10) TO (20)").await;
        node.install_again().await;
        assert_eq!((keyed_tables(&server), functions(&server)), ("ev ev_new ev_old".into(), "1".into()));
    }

    async fn a_table_without_a_trigger_stops_no_node_on_postgres() {
        let (server, logs) = (server::postgres(), Logs::capture());
        psql(&server, "CREATE TABLE theirs (id int); CREATE ROLE app LOGIN PASSWORD 'secret'; GRANT ALL ON SCHEMA public TO app");
        let url = server.url.replace("cache:", "app:");
        let error = all_tables(&url).follow(&CacheService::default()).await.unwrap_err();
        assert!(error.to_string().contains("run `install`"), "{error}");

        let node = Node::install(&url).await;
        assert_eq!(logs.count(&["WARN", "does not own public.theirs"]), 2);
        assert_eq!(node.refusal("TABLE theirs", &[]).await, Refusal::NoTrigger("theirs".into()));
        let error = PostgresChanges::new(&url).tables(["theirs"]).install().await.unwrap_err();
        assert!(error.to_string().contains("theirs: permission denied") && error.to_string().contains("owns the table"), "{error}");
        let _feed = PostgresChanges::new(&url).tables(["missing"]).follow(&node.cache).await.unwrap();
    }

    async fn the_functions_and_the_shapes_are_closed_and_unpublished_on_postgres() {
        let server = server::publishing_postgres();
        psql(&server, &format!(
            "{BLOG}; CREATE PUBLICATION everything FOR ALL TABLES; CREATE ROLE writer; GRANT ALL ON users TO writer;
             ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO PUBLIC"
        ));
        let node = Node::install(&server.url).await;
        let open = "SELECT bool_or(has_function_privilege('public', oid, 'EXECUTE')), has_table_privilege('public', 'cachekit_shapes', 'SELECT'),
            (SELECT count(*) FROM pg_publication_tables WHERE tablename ~ '^cachekit') FROM pg_proc WHERE proname ~ '^cachekit'";
        assert_eq!(psql(&server, open), "f|f|0");
        let writes = ["SET ROLE writer; UPDATE users SET name = 'x'; RESET ROLE", "SET session_replication_role = replica; UPDATE users SET name = 'y'"];
        node.check(NAME, ONE, &[], &writes).await;
    }
}
