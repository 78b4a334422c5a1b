//! Writes and migrations at awkward moments.

use super::*;

const CARD: &str = "SELECT * FROM cards WHERE id = $1";
const CARDS: &str = "CREATE VIEW cards AS SELECT id, name FROM users";

server_tests! {
    async fn a_write_between_the_two_queries_leaves_nothing_cached_on_postgres() {
        let (_server, node) = site(BLOG).await;
        let call = node.client.call(BYLINE, ONE).await;
        // The key query then finds another author than the query did.
        let write = "UPDATE articles SET author_id = 3 - author_id WHERE id = 1";
        node.load_with(&call, node.write(write)).await.unwrap();
        assert!(!node.is_cached(&call).await);

        node.load_with(&call, async { node.writer.execute(write).await.unwrap() }).await.unwrap();
        node.feed.catch_up().await.unwrap();
        assert!(!node.is_cached(&call).await);
    }

    async fn a_write_from_before_a_shape_that_commits_after_it_evicts_on_postgres() {
        let (_server, node) = site(BLOG).await;
        node.writer.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; UPDATE users SET name = 'x' WHERE id = 1").await.unwrap();
        node.feed.catch_up().await.unwrap();
        node.check(NAME, ONE, &[], &["COMMIT"]).await;
    }

    async fn each_migration_evicts_and_is_then_understood_on_postgres() {
        let (_server, node) = site(&format!("{BLOG}; {CARDS}")).await;
        let replaced = "CREATE OR REPLACE VIEW cards AS SELECT id, title AS name FROM articles";
        let harmless = ["CREATE TABLE unrelated (id serial PRIMARY KEY)", "CREATE TEMP TABLE own (id int)", "TRUNCATE likes", "VACUUM ANALYZE", "CREATE INDEX ON users (name)", "DROP INDEX users_name_idx"];
        node.check(CARD, ONE, &harmless, &[replaced, "UPDATE articles SET title = 'x'"]).await;

        let all = "SELECT to_json(u) FROM users u WHERE id = $1";
        node.write("DROP VIEW cards").await;
        for (migration, write) in [
            ("ALTER TABLE users ADD age int", "UPDATE users SET age = 1"),
            ("ALTER TABLE users ALTER age TYPE numeric(3, 1)", "UPDATE users SET age = 2"),
            ("ALTER TABLE users RENAME bio TO about", "UPDATE users SET about = 'x'"),
            ("ALTER TABLE users DROP about", "UPDATE users SET name = 'x'"),
        ] {
            node.check(all, ONE, &[], &[migration, write]).await;
            node.install_again().await;
            node.check(all, ONE, &["UPDATE users SET name = name || 'x' WHERE id = 2"], &["UPDATE users SET name = name || 'y'"]).await;
        }
        node.check(all, ONE, &[], &["ALTER TABLE users RENAME TO people"]).await;
        node.check("SELECT name FROM people WHERE id = $1", ONE, &["DELETE FROM articles"], &["UPDATE people SET name = 'z'", "DROP TABLE people CASCADE"]).await;
    }

    async fn a_text_search_configuration_that_changes_evicts_on_postgres() {
        let (_server, node) = site("CREATE TEXT SEARCH CONFIGURATION a (COPY = english); CREATE TEXT SEARCH CONFIGURATION b (COPY = simple)").await;
        let changing = [
            "ALTER TEXT SEARCH CONFIGURATION a RENAME TO c; ALTER TEXT SEARCH CONFIGURATION b RENAME TO a",
            "ALTER TEXT SEARCH CONFIGURATION a ALTER MAPPING REPLACE simple WITH english_stem",
        ];
        node.check("SELECT to_tsvector('a', 'running')", &[], &[], &changing).await;
    }

    async fn a_new_index_becomes_a_key_at_install_on_postgres() {
        let (_server, node) = site(BLOG).await;
        let sql = "SELECT bio FROM users WHERE name = 'ada'";
        node.write("CREATE INDEX ON users (name)").await;
        node.check(sql, &[], &[], &["UPDATE users SET bio = 'x'"]).await;
        assert!(node.words(sql).await.ends_with("hint: the trigger does not know of the key name yet; run `install`"));
        node.install_again().await;
        node.check(sql, &[], &["UPDATE users SET bio = 'y' WHERE id = 2"], &["UPDATE users SET bio = 'y'"]).await;
        node.write("DROP INDEX users_name_idx").await;
        node.install_again().await;
        node.check(sql, &[], &[], &["UPDATE users SET bio = 'z'"]).await;
    }

    async fn a_migration_during_a_load_is_seen_before_any_follower_has_on_postgres() {
        let (_server, node) = site(&format!("{BLOG}; {CARDS}; CREATE SCHEMA front; ALTER DATABASE postgres SET search_path = front, public")).await;
        let node = Node::install(&node.url).await;
        let call = node.client.call("SELECT lower(name::varchar), text(id) FROM cards WHERE id = $1", ONE).await;
        for (migration, undoing) in [
            ("CREATE OR REPLACE VIEW public.cards AS SELECT id, bio AS name FROM users", ""),
            ("ALTER TABLE users ADD age int", ""),
            ("ALTER TABLE users RENAME age TO years", ""),
            ("ALTER TABLE users DROP years", ""),
            ("ALTER TABLE users RENAME TO people", "ALTER TABLE people RENAME TO users"),
            ("ALTER TABLE users ENABLE ROW LEVEL SECURITY", "ALTER TABLE users DISABLE ROW LEVEL SECURITY"),
            ("ALTER TABLE users DISABLE TRIGGER USER", ""),
            ("CREATE TABLE heir () INHERITS (users)", "DROP TABLE heir"),
            ("CREATE TABLE front.cards (id int, name text)", "DROP TABLE front.cards"),
            ("CREATE FUNCTION lower(varchar) RETURNS text LANGUAGE sql AS 'SELECT $1'", "DROP FUNCTION lower(varchar)"),
            ("CREATE FUNCTION text(int) RETURNS text LANGUAGE sql AS 'SELECT NULL'", "DROP FUNCTION text(int)"),
            ("TRUNCATE cachekit_shapes", ""),
        ] {
            node.store(&call).await;
            let outcome = node.load_with(&call, async { node.writer.execute(migration).await.unwrap() }).await;
            assert_eq!(outcome, Err(Refusal::SchemaChanged), "{migration}");
            node.write(undoing).await;
            node.install_again().await;

            // And what was stored before it goes.
            if !undoing.is_empty() {
                node.store(&call).await;
                node.write(migration).await;
                assert!(!node.is_cached(&call).await, "{migration}");
                node.write(undoing).await;
            }
        }
    }

    async fn a_key_query_that_a_migration_breaks_is_made_anew_on_postgres() {
        let (_server, node) = site(&format!("{BLOG}; CREATE VIEW bylines AS SELECT a.id, name FROM articles a JOIN users u ON u.id = author_id")).await;
        let call = node.client.call("SELECT name FROM bylines WHERE id = $1", ONE).await;
        node.store(&call).await;
        node.write("ALTER TABLE articles RENAME author_id TO writer_id").await;
        assert!(matches!(node.load(&call).await, Err(Refusal::Failed(_))));
        node.load(&call).await.unwrap();
    }

    async fn a_refusal_is_looked_at_again_once_the_schema_has_changed_on_postgres() {
        let (_server, node) = site(BLOG).await;
        node.write("CREATE TABLE later (id int)").await;
        assert_eq!(node.refusal("TABLE later", &[]).await, Refusal::NoTrigger("later".into()));
        node.install_again().await;
        node.check("TABLE later", &[], &[], &["INSERT INTO later VALUES (1)"]).await;
    }

    async fn an_analysis_gives_way_to_a_lock_and_a_cancelled_one_holds_none_on_postgres() {
        let (server, node) = site(BLOG).await;
        node.writer.execute("BEGIN; LOCK TABLE users").await.unwrap();
        assert!(matches!(node.refusal(NAME, ONE).await, Refusal::Failed(cause) if cause.contains("lock timeout")));

        let call = node.client.call(BYLINE, ONE).await;
        let waiting = "SELECT count(*) FROM pg_locks WHERE NOT granted";
        tokio::select! {
            biased;
            () = crate::support::eventually("it waits", async || psql(&server, waiting) == "1") => {}
            // On a busy machine, it may give way first.
            _ = node.load(&call) => {}
        }
        node.write("LOCK TABLE articles; COMMIT").await;
        node.check("SELECT bio FROM users WHERE id = $1", ONE, &[], &["UPDATE users SET bio = 'x'"]).await;
    }
}
