//! Joins, subqueries and the rest of a statement's structure.

use super::*;

server_tests! {
    async fn a_join_depends_on_its_own_rows_and_columns_on_postgres() {
        let (_server, node) = site(BLOG).await;
        let harmless = ["UPDATE users SET name = 'x' WHERE id = 2", "UPDATE users SET bio = 'x'", "UPDATE articles SET rank = 9, title = title"];
        let changing = ["UPDATE users SET name = 'y' WHERE id = 1", "UPDATE articles SET author_id = 3", "UPDATE users SET name = 'z' WHERE id = 3"];
        node.check(BYLINE, ONE, &harmless, &changing).await;
        assert_eq!(node.words(BYLINE).await, "articles(author_id, title) where id = $1\nusers(name) where id = articles.author_id");

        let chain = "SELECT c.name FROM users a JOIN users b ON b.id = a.boss JOIN users c ON c.id = b.boss WHERE a.id = 3";
        node.check(chain, &[], &["UPDATE users SET name = 'v' WHERE id > 1"], &["UPDATE users SET name = 'w' WHERE id = 1"]).await;
    }

    async fn rows_that_are_absent_or_only_counted_on_postgres() {
        let (_server, node) = site(BLOG).await;
        node.check(NAME, &[("int4", Some("9"))], &["INSERT INTO users VALUES (8)"], &["INSERT INTO users VALUES (9)", "DELETE FROM users WHERE id = 9"]).await;
        node.check("SELECT count(*) FROM users", &[], &["UPDATE users SET name = 'x'"], &["DELETE FROM users WHERE id = 8"]).await;
        let unliked = "SELECT id FROM articles a WHERE author_id = $1 AND NOT EXISTS (SELECT * FROM likes WHERE article_id = a.id)";
        let harmless = ["INSERT INTO likes VALUES (3, 1)", "UPDATE likes SET user_id = 7 WHERE article_id = 1"];
        node.check(unliked, ONE, &harmless, &["DELETE FROM likes WHERE article_id = 1", "INSERT INTO likes VALUES (1, 1)"]).await;
    }

    async fn a_whole_row_reads_every_column_and_a_view_only_those_used_on_postgres() {
        let (_server, node) = site(&format!("{BLOG}; CREATE VIEW cards AS SELECT *, (SELECT count(*) FROM likes) FROM users")).await;
        let changing = ["UPDATE users SET bio = 'x'", "ALTER TABLE users ADD age int", "UPDATE users SET age = 1"];
        node.check("SELECT to_jsonb(u) FROM users u WHERE id = $1", ONE, &["UPDATE users SET bio = 'x' WHERE id = 2"], &changing).await;
        node.check("SELECT c::text FROM cards c WHERE id = $1", ONE, &[], &["UPDATE users SET bio = 'y'", "DELETE FROM likes"]).await;
        assert_eq!(node.words("SELECT name FROM cards WHERE id = $1").await, "users(name) where id = $1");
    }

    async fn a_recursive_query_depends_on_all_that_it_could_reach_on_postgres() {
        let (_server, node) = site(BLOG).await;
        let team = "WITH RECURSIVE team AS (SELECT id FROM users WHERE id = $1 UNION SELECT u.id FROM users u JOIN team ON boss = team.id)
            SELECT * FROM team";
        node.check(team, ONE, &["UPDATE users SET name = 'x'"], &["INSERT INTO users VALUES (4, 'di', '', 3)"]).await;
    }

    async fn what_a_page_only_shows_depends_on_the_rows_returned_on_postgres() {
        let (_server, node) = site(BLOG).await;
        let page = "SELECT a.id, title, author_id, name, (SELECT count(*) FROM likes WHERE article_id = a.id)
            FROM articles a JOIN users u ON u.id = author_id ORDER BY rank LIMIT 1";
        let edits = |id| [
            format!("UPDATE articles SET title = 'x' WHERE id = {id}"),
            format!("UPDATE users SET name = 'x' WHERE id = {id}"),
            format!("INSERT INTO likes VALUES ({id}, 9)"),
        ];
        let (of_second, of_first) = (edits(2), edits(1));
        node.check(page, &[], &of_second.each_ref().map(String::as_str), &of_first.each_ref().map(String::as_str)).await;
        node.check(page, &[], &[], &["UPDATE articles SET rank = 0 WHERE id = 3"]).await;
    }

    async fn each_form_of_anchor_in_words_on_postgres() {
        let (_server, node) = site(BLOG).await;
        for (sql, words) in [
            ("SELECT 1", "no table"),
            ("TABLE likes", "likes(article_id, user_id) in all rows"),
            ("SELECT FROM users WHERE id IN (1, $1 + 1) OR boss = ANY ($2)", "users where id in (1, int4pl($1, 1)) or boss in $2"),
            ("SELECT FROM users WHERE id = $1 OR name = $2", "users(id, name) in all rows\n  hint: an index on users (name) would narrow this down"),
            ("SELECT FROM users WHERE $1::int IS NULL OR id = $1", "users where id = $1\nand more rows in a call where $1 is NULL"),
            ("SELECT FROM unnest($1::int[]) AS n JOIN users ON id = n", "users where id in $1"),
            ("SELECT FROM users WHERE id = (SELECT author_id FROM articles WHERE 'it''s' = ANY (tags))",
                "articles(author_id) where tags has 'it''s'\nusers where id = articles.author_id"),
            ("SELECT FROM users u WHERE EXISTS (SELECT FROM likes WHERE article_id = $1 AND user_id = u.id)",
                "likes(user_id) where article_id = $1\nusers where id = likes.user_id"),
            ("SELECT FROM users LEFT JOIN articles ON author_id = users.id AND users.id = $1",
                "users(id) in all rows\narticles(author_id) in all rows"),
        ] {
            assert_eq!(node.words(sql).await, words, "{sql}");
        }
    }

    async fn all_common_syntax_is_known_on_postgres() {
        let (_server, node) = site(&format!(
            "{BLOG}; CREATE DOMAIN positive AS int CHECK (VALUE > 0); CREATE TYPE pair AS (a int, b text); CREATE EXTENSION pg_trgm"
        )).await;
        for sql in [
            "SELECT CASE id WHEN 1 THEN 'a' ELSE name END, coalesce(name, ''), nullif(id, 1), greatest(id, 2) FROM users; -- done",
            "SELECT (id, name) < (2, 'a'), name IS DISTINCT FROM bio, (id > 1) IS TRUE, name COLLATE \"C\" LIKE 'a%' FROM users",
            "SELECT tags[1], tags[1:2], (ROW(id, title)::pair).b, id::positive, tags::varchar(2)[], id::text::int8 FROM articles",
            "SELECT jsonb_agg(u ORDER BY id) FILTER (WHERE id > 1), count(DISTINCT name), mode() WITHIN GROUP (ORDER BY id) FROM users u",
            "SELECT grouping(id), id, name FROM users GROUP BY CUBE (id, name) HAVING count(*) > 0",
            "SELECT rank() OVER w, sum(id) OVER (ORDER BY id RANGE 1 PRECEDING) FROM users WINDOW w AS (PARTITION BY boss)",
            "(SELECT id FROM users EXCEPT SELECT id FROM articles) ORDER BY 1 OFFSET 1 FETCH FIRST 1 ROW WITH TIES",
            "SELECT * FROM articles NATURAL JOIN users, LATERAL unnest(tags) WITH ORDINALITY LIMIT 0",
            "SELECT make_interval(days => id), format('%s', id), name || id, extract(year FROM date '2020-01-01'), trim(name) FROM users",
            "SELECT to_date('2020', 'YYYY'), date_trunc('day', '2020-01-01'::timestamptz, 'UTC')",
            "SELECT similarity(name, 'a'), to_tsvector('english', bio) @@ websearch_to_tsquery('a'), current_database() FROM users",
            "SELECT to_char('2020-01-01 00:00+01'::timestamptz AT TIME ZONE 'UTC', 'YYYY'), (id, boss) IN (SELECT 1, 2) FROM users",
            "WITH \"a b\" AS MATERIALIZED (VALUES (1), (2)) SELECT column1 AS \":x\", 1 AS \"<>\", 2 AS \"{(\\\" FROM \"a b\"",
        ] {
            node.store(&node.client.call(sql, &[]).await).await;
        }
    }

    async fn partitions_are_read_and_written_directly_or_through_their_parent_on_postgres() {
        let (_server, node) = site(
            "CREATE TABLE t (id int PRIMARY KEY, n int) PARTITION BY RANGE (id);
             CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10);
             CREATE TABLE high (n int, id int NOT NULL); ALTER TABLE t ATTACH PARTITION high FOR VALUES FROM (10) TO (20);
             INSERT INTO t VALUES (1, 0), (11, 0), (12, 0)",
        ).await;
        let harmless = ["UPDATE high SET n = n + 1 WHERE id = 12"];
        node.check("SELECT n FROM t WHERE id = 11", &[], &harmless, &["UPDATE high SET n = 5", "UPDATE t SET id = 2 WHERE id = 11"]).await;
        node.check("SELECT n FROM high WHERE id = 11", &[], &harmless, &["UPDATE t SET id = 11 WHERE id = 2"]).await;
        node.check("TABLE low", &[], &[], &["TRUNCATE low", "INSERT INTO t VALUES (1)"]).await;
        let changing = [
            "CREATE TABLE more AS SELECT 21 AS id, 0 AS n; ALTER TABLE more ALTER id SET NOT NULL; ALTER TABLE t ATTACH PARTITION more DEFAULT",
            "INSERT INTO more VALUES (22)",
            "TRUNCATE low",
            "ALTER TABLE t DETACH PARTITION high",
            "DROP TABLE more",
        ];
        node.check("SELECT count(*) FROM t", &[], &[], &changing).await;

        node.write("ALTER TABLE low DISABLE TRIGGER USER").await;
        assert_eq!(node.refusal("TABLE t", &[]).await, Refusal::FaultyTrigger("the trigger on low is disabled or altered".into()));
        node.install_again().await;
        node.check("TABLE t", &[], &[], &["INSERT INTO low VALUES (1)"]).await;
    }
}
