//! Roles, search paths, transactions and proxies.

use super::*;

server_tests! {
    async fn a_session_that_has_changed_stores_nothing_on_postgres() {
        let (_server, node) = site(&format!("{BLOG}; CREATE ROLE other SUPERUSER; CREATE SCHEMA elsewhere")).await;
        let call = node.client.call(NAME, ONE).await;
        for (change, undoing, refusal) in [
            ("SET ROLE other", "RESET ROLE", Refusal::OtherSession),
            ("SET search_path = elsewhere, public", "RESET search_path", Refusal::OtherSession),
            ("SET TimeZone = 'Asia/Tokyo'", "RESET TimeZone", Refusal::OtherSession),
            ("CREATE TEMP TABLE users (id int, name text)", "DROP TABLE pg_temp.users", Refusal::TemporaryTable),
            ("BEGIN; DELETE FROM likes", "ROLLBACK", Refusal::HasWritten),
            ("BEGIN ISOLATION LEVEL REPEATABLE READ", "ROLLBACK", Refusal::OldSnapshot),
        ] {
            node.client.execute(change).await.unwrap();
            assert_eq!(node.load(&call).await, Err(refusal), "{change}");
            node.client.execute(undoing).await.unwrap();
            node.load(&call).await.unwrap();
        }
        node.client.execute("BEGIN").await.unwrap();
        node.load(&call).await.unwrap();
    }

    async fn each_tenants_schema_is_followed_by_itself_on_postgres() {
        let server = server::postgres();
        for tenant in ["one", "two"] {
            psql(&server, &format!("CREATE SCHEMA {tenant}; SET search_path = {tenant}; {BLOG}"));
        }
        let changes = PostgresChanges::new(&server.url).tables(["one.users", "two.users"]);
        changes.install().await.unwrap();
        let mut node = Node::start(&server.url, &changes, CacheService::default()).await;
        for [own, other] in [["one", "two"], ["two", "one"]] {
            node.client.execute(&format!("SET search_path = {own}")).await.unwrap();
            node.client.note_session().await;
            let write = |tenant| format!("UPDATE {tenant}.users SET name = name || 'x'");
            node.check(NAME, ONE, &[&write(other)], &[&write(own)]).await;
        }
    }

    async fn two_databases_on_one_cache_do_not_evict_each_other_on_postgres() {
        let (server, first) = site(BLOG).await;
        psql(&server, "CREATE DATABASE copy");
        let url = format!("{}/copy", server.url.strip_suffix("/postgres").unwrap());
        Client::connect(&url).await.execute(BLOG).await.unwrap();
        all_tables(&url).install().await.unwrap();
        let mut second = Node::start(&url, &all_tables(&url), first.cache.clone()).await;

        let call = first.client.call(NAME, ONE).await;
        first.store(&call).await;
        second.check(NAME, ONE, &[], &["UPDATE users SET name = 'x'", "CREATE VIEW v AS SELECT; TRUNCATE users CASCADE"]).await;
        assert!(first.is_cached(&call).await);

        // Its feed is not this database's.
        second.client = Client::connect(&server.url).await;
        assert_eq!(second.load(&call).await, Err(Refusal::OtherSession));
    }

    async fn a_replica_stores_nothing_on_postgres() {
        let (server, mut node) = site(BLOG).await;
        let call = node.client.call(NAME, ONE).await;
        node.store(&call).await;
        let standby = server::standby(&server);
        node.client = Client::connect(&standby.url).await;
        assert_eq!(node.load(&call).await, Err(Refusal::Replica));
    }

    async fn the_feed_and_the_analysis_go_through_pgbouncer_on_postgres() {
        let server = server::postgres();
        psql(&server, &format!("{BLOG}; CREATE TYPE mood AS ENUM ('ok'); ALTER TABLE users ADD mood mood"));
        let pooler = server::pgbouncer(&server);
        all_tables(&pooler.url).install().await.unwrap();
        let node = Node::start(&server.url, &all_tables(&pooler.url), CacheService::default()).await;
        assert!(matches!(node.refusal("SELECT nothing", &[]).await, Refusal::Invalid(_)));
        let sql = "SELECT name, mood FROM users WHERE id = $1 AND mood IS DISTINCT FROM $2";
        node.check(sql, &[ONE[0], ("mood", Some("ok"))], &["UPDATE users SET bio = 'x'"], &["UPDATE users SET name = 'x'"]).await;

        let left = "SELECT count(*), current_setting('debug_print_rewritten') FROM pg_prepared_statements";
        assert_eq!(psql(&pooler, left), "0|off");
    }

    async fn no_role_need_be_a_superuser_and_a_reader_may_know_only_a_view_on_postgres() {
        let server = server::postgres();
        psql(&server, "CREATE ROLE owner LOGIN PASSWORD 'secret'; CREATE ROLE reader LOGIN PASSWORD 'secret'; GRANT CREATE ON SCHEMA public TO owner");
        let url_as = |role: &str| server.url.replace("cache:", &format!("{role}:"));
        let views = "CREATE VIEW bylines AS SELECT a.id, name FROM articles a JOIN users u ON u.id = author_id; GRANT SELECT ON bylines TO reader";
        Client::connect(&url_as("owner")).await.execute(&format!("{BLOG}; {views}")).await.unwrap();
        let mut node = Node::install(&url_as("owner")).await;
        node.check(BYLINE, ONE, &["UPDATE users SET name = 'x' WHERE id = 2"], &["UPDATE users SET name = 'x'"]).await;

        node.client = Client::connect(&url_as("reader")).await;
        let sql = "SELECT name FROM bylines WHERE id = $1";
        assert_eq!(node.refusal(sql, ONE).await, Refusal::ShapesHidden);
        node.write("GRANT SELECT ON cachekit_shapes TO reader").await;
        node.check(sql, ONE, &["UPDATE articles SET author_id = 3 WHERE id = 2"], &["UPDATE users SET name = 'y'", "REVOKE SELECT ON bylines FROM reader"]).await;
    }
}
