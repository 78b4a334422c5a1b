//! A key is hashed by its own type's equality, and anchors by no other.

use super::*;

fn text(value: &str) -> [(&str, Option<&str>); 1] {
    [("text", Some(value))]
}

server_tests! {
    async fn citext_anchors_only_as_citext_on_postgres() {
        let (_server, node) = site(
            "CREATE EXTENSION citext; CREATE TABLE t (id int PRIMARY KEY, loose citext UNIQUE, exact text UNIQUE);
             INSERT INTO t VALUES (1, 'Ada', 'Ada'), (2, 'Bo', 'Bo')",
        ).await;
        let other_row = ["UPDATE t SET id = id + 2 WHERE exact = 'Bo'"];
        let own_row = ["UPDATE t SET id = id + 2 WHERE exact = 'Ada'"];
        node.check("SELECT id FROM t WHERE loose = $1::citext", &text("ADA"), &other_row, &own_row).await;
        node.check("SELECT id FROM t WHERE loose = 'aDA'", &[], &other_row, &own_row).await;
        node.check("SELECT id FROM t WHERE loose = $1", &text("Ada"), &[], &own_row).await;
        node.check("SELECT id FROM t WHERE exact::citext = $1", &[("citext", Some("ADA"))], &[], &own_row).await;
        node.check("SELECT a.id FROM t a JOIN t b ON a.loose = upper(b.exact)::citext WHERE b.exact = $1", &text("Ada"), &[], &own_row).await;

        // The filter is exact, but the group that it keeps was made without regard to case.
        let grouped = "WITH g AS MATERIALIZED (SELECT exact::citext AS name, count(*) AS n FROM t GROUP BY 1) SELECT n FROM g WHERE name::text = $1";
        node.check(grouped, &text("Ada"), &[], &["INSERT INTO t VALUES (100, 'x', 'ADA')"]).await;
        assert_eq!(
            node.words("SELECT id FROM t WHERE loose = $1").await,
            "t(id, loose) in all rows\n  hint: loose is compared in another type or collation; it goes by row if the other side is citext"
        );
    }

    async fn numbers_of_any_width_and_scale_find_their_rows_on_postgres() {
        let (_server, node) = site(
            "CREATE TABLE t (small int2 UNIQUE, exact numeric UNIQUE, n int); INSERT INTO t VALUES (-1, 1.50, 0), (2, 2.0, 0)",
        ).await;
        let [first, second] = [["UPDATE t SET n = n + 1 WHERE small = -1"], ["UPDATE t SET n = n + 1 WHERE small = 2"]];
        node.check("SELECT n FROM t WHERE small = $1", &[("int8", Some("-1"))], &second, &first).await;
        node.check("SELECT n FROM t WHERE small = $1", &[("int8", Some("5000000000"))], &first, &[]).await;
        node.check("SELECT n FROM t WHERE exact = $1", &[("numeric", Some("1.5"))], &second, &first).await;
        node.check("SELECT n FROM t WHERE exact = $1", &[("int4", Some("2"))], &first, &second).await;
        node.check("SELECT n FROM t WHERE exact = 1.5", &[], &second, &first).await;
        node.check("SELECT n FROM t WHERE exact = 0.15e1", &[], &[], &first).await;
        node.check("SELECT n FROM t WHERE small = ANY ('{-1, 7}')", &[], &second, &first).await;
        // One text with other types is another statement. Here it is the column that is cast.
        node.check("SELECT n FROM t WHERE small = $1", &[("numeric", Some("2.00"))], &[], &second).await;
        node.check("SELECT n FROM t WHERE exact = $1", &[("float8", Some("2"))], &[], &second).await;
        node.check("SELECT exact FROM t WHERE small = 2", &[], &first, &["UPDATE t SET exact = 2.000 WHERE small = 2"]).await;
    }

    async fn a_value_that_no_item_could_be_does_not_fail_the_key_query_on_postgres() {
        let (_server, node) = site(
            "CREATE DOMAIN positive AS int NOT NULL CHECK (VALUE > 0); CREATE TABLE u (id int PRIMARY KEY, n int);
             CREATE TABLE t (id int, plain int[], checked positive[]); INSERT INTO t VALUES (1, '{1}', '{1}'); INSERT INTO u VALUES (1, 0), (2, 0)",
        ).await;
        for column in ["plain", "checked"] {
            let sql = format!("SELECT n FROM t JOIN u USING (id) WHERE $1 = ANY ({column})");
            node.check(&sql, &[("int8", Some("-5000000000"))], &["UPDATE u SET n = n + 1"], &[]).await;
            node.check(&sql, &[("int8", Some("1"))], &["UPDATE u SET n = n + 1 WHERE id = 2"], &["UPDATE u SET n = n + 1"]).await;
        }
        assert_eq!(node.words("SELECT n FROM u WHERE id = $1::positive").await, "u(n) where id = $1");
    }

    async fn a_date_is_no_timestamp_on_postgres() {
        let (_server, node) = site(
            "CREATE TABLE t (day date UNIQUE, at timestamp UNIQUE, n int);
             INSERT INTO t VALUES ('1999-12-31', '1999-12-31', 0), ('2024-01-02', '2024-01-02', 0)",
        ).await;
        let [first, second] = [["UPDATE t SET n = n + 1 WHERE day < '2000-01-01'"], ["UPDATE t SET n = n + 1 WHERE day > '2000-01-01'"]];
        node.check("SELECT n FROM t WHERE day = '1999-12-31'", &[], &second, &first).await;
        node.check("SELECT n FROM t WHERE at = $1", &[("timestamp", Some("1999-12-31"))], &second, &first).await;
        node.check("SELECT n FROM t WHERE day = $1", &[("timestamp", Some("1999-12-31"))], &[], &first).await;
        node.check("SELECT n FROM t WHERE at = $1", &[("date", Some("1999-12-31"))], &[], &first).await;
    }

    async fn a_collation_anchors_only_its_own_column_from_version_15_on_postgres() {
        let (_server, node) = site(
            "CREATE COLLATION loose (provider = icu, locale = '@colStrength=primary', deterministic = false);
             CREATE TABLE t (loose text COLLATE loose UNIQUE, exact text UNIQUE, n int); CREATE INDEX ON t (lower(exact));
             INSERT INTO t VALUES ('Éa', 'Éa', 0), ('b', 'b', 0)",
        ).await;
        let [first, second] = [["UPDATE t SET n = n + 1 WHERE exact <> 'b'"], ["UPDATE t SET n = n + 1 WHERE exact = 'b'"]];
        node.check("SELECT n FROM t WHERE loose = $1", &text("eA"), &second, &first).await;
        node.check("SELECT n FROM t WHERE lower(exact) = lower($1)", &text("éA"), &second, &first).await;
        node.check("SELECT n FROM t WHERE exact = $1 COLLATE loose", &text("eA"), &[], &first).await;
        node.check("SELECT n FROM t WHERE lower(exact COLLATE \"C\") = $1", &text("Éa"), &[], &first).await;
        node.check("SELECT n FROM t WHERE loose = ($1::name COLLATE loose)", &text("eA"), &[], &first).await;
        node.write("CREATE TABLE names (key name COLLATE loose PRIMARY KEY); INSERT INTO t VALUES ('c', 'EA', 0)").await;
        node.install_again().await;
        node.check("SELECT * FROM names WHERE key = $1", &text("a"), &[], &["INSERT INTO names VALUES ('A')"]).await;
        let joined = "SELECT b.n FROM t a JOIN t b ON b.exact = a.loose WHERE a.loose = $1";
        node.check(joined, &text("ea"), &[], &["UPDATE t SET n = 9 WHERE exact = 'EA'"]).await;
    }

    async fn null_keys_and_empty_arrays_on_postgres() {
        let (_server, node) = site(BLOG).await;
        let boss = "SELECT b.name FROM users u LEFT JOIN users b ON b.id = u.boss WHERE u.id = $1";
        let changes = ["UPDATE users SET boss = 3 WHERE id = 1", "UPDATE users SET boss = NULL WHERE id = 1"];
        node.check(boss, ONE, &["UPDATE users SET name = 'x' WHERE id = 3"], &changes).await;
        let orphans = ["INSERT INTO users VALUES (4, 'di', '', NULL)"];
        node.check("SELECT id FROM users WHERE boss IS NOT DISTINCT FROM $1", &[("int4", None)], &[], &orphans).await;

        let optional = "SELECT title FROM articles WHERE $1 IS NULL OR author_id = $1";
        node.check(optional, ONE, &["UPDATE articles SET title = 'x' WHERE id = 2"], &["UPDATE articles SET title = 'x' WHERE id = 1"]).await;
        node.check(optional, &[("int4", None)], &[], &["UPDATE articles SET title = 'y' WHERE id = 2"]).await;

        let (none, second) = (&[("text[]", Some("{}"))], ["UPDATE articles SET rank = rank + 1 WHERE id = 2"]);
        let untagged = ["UPDATE articles SET rank = rank + 1 WHERE id = 3"];
        node.check("SELECT rank FROM articles WHERE tags @> $1", &[("text[]", Some("{b}"))], &untagged, &second).await;
        node.check("SELECT rank FROM articles WHERE tags @> $1", none, &[], &untagged).await;
        let filtered = "SELECT rank FROM articles WHERE tags @> ARRAY(SELECT tag FROM unnest($1) AS tag WHERE tag <> 'b')";
        node.check(filtered, &[("text[]", Some("{b}"))], &[], &untagged).await;
        node.check("SELECT rank FROM articles WHERE tags <@ $1", none, &[], &untagged).await;
        node.check("SELECT rank FROM articles WHERE tags && $1", none, &second, &[]).await;
        node.check("SELECT rank FROM articles WHERE $1 = ANY (tags)", &text("b"), &untagged, &["UPDATE articles SET tags = '{{b,NULL}}' WHERE id = 3"]).await;
        node.check("SELECT rank FROM articles WHERE id <> ALL ($1)", &[("int4[]", Some("{}"))], &[], &second).await;
        // It has no row to depend on, but still goes with its table.
        node.check("SELECT * FROM likes WHERE article_id = ANY ($1)", &[("int4[]", Some("{}"))], &["DELETE FROM likes"], &["DROP TABLE likes"]).await;
    }

    async fn a_type_without_a_hash_is_read_but_is_no_key_on_postgres() {
        let (_server, node) = site(
            "CREATE TABLE t (id int PRIMARY KEY, price money UNIQUE, bits varbit UNIQUE, spot point, doc json, spots point[]);
             INSERT INTO t VALUES (1, 1, '01', '(1,1)', '{}', '{\"(1,1)\"}')",
        ).await;
        let changes = ["UPDATE t SET spot = '(1,1.0000001)'", "UPDATE t SET doc = '{ }'", "UPDATE t SET spots = '{}'"];
        node.check("SELECT spot, doc, spots FROM t WHERE id = $1", ONE, &["UPDATE t SET price = 2, doc = doc"], &changes).await;
        node.check("SELECT id FROM t WHERE bits = $1", &[("varbit", Some("01"))], &[], &["UPDATE t SET bits = '1'"]).await;
        node.check("SELECT id FROM t WHERE price = $1", &[("money", Some("2"))], &[], &["UPDATE t SET price = 3"]).await;
    }

    async fn an_enum_has_other_hashes_after_a_restore_on_postgres() {
        let (server, redis) = (server::postgres(), server::redis());
        psql(&server, "CREATE DATABASE shop");
        let url = server.url.replace("/postgres", "/shop").replacen("shop:", "postgres:", 1);
        let schema = "CREATE TYPE state AS ENUM ('new', 'paid'); CREATE TABLE orders (gone int, id int, state state);
            ALTER TABLE orders DROP gone; CREATE INDEX ON orders (state); INSERT INTO orders VALUES (1, 'new')";
        Client::connect(&url).await.execute(schema).await.unwrap();
        all_tables(&url).install().await.unwrap();
        let start = async || Node::start(&url, &all_tables(&url), CacheService::connect(&redis.url).await.unwrap()).await;
        let (node, sql) = (start().await, "SELECT id FROM orders WHERE state = 'new'");
        let call = node.client.call(sql, &[]).await;
        let before = node.store(&call).await;
        drop(node);

        let dump = server::output_of(std::process::Command::new("pg_dump").args(["--inserts", "--no-comments", &url]));
        psql(&server, "DROP DATABASE shop WITH (FORCE)");
        psql(&server, "CREATE DATABASE shop");
        let dump = Vec::from_iter(dump.lines().filter(|line| !line.starts_with('\\'))).join("\n");
        Client::connect(&url).await.execute(&dump).await.unwrap();

        let node = start().await;
        assert!(!node.is_cached(&call).await);
        assert_ne!(node.store(&call).await, before);
        node.check(sql, &[], &["INSERT INTO orders VALUES (2, 'paid')"], &["INSERT INTO orders VALUES (3, 'new')"]).await;
    }
}
