//! The triggers: what they log, and that they fail no write.

use super::*;

fn last_logged(server: &Server) -> String {
    psql(server, "SELECT coalesce(rows, 'NULL') FROM cachekit_changes ORDER BY xid DESC LIMIT 1")
}

server_tests! {
    async fn the_log_the_shapes_and_the_names_keep_their_format_on_postgres() {
        let (server, node) = site(
            "CREATE TABLE users (id int PRIMARY KEY, email text, tags int[], bio text); CREATE INDEX ON users (lower(email))",
        ).await;
        let keys = |one, text, two| format!(r#"[["value","id",{one}],["lower","email",{text}],["items","tags",{two}]]"#);
        let (one, text, two) = ("-3670598878359251099", "3591986179850072272", "3647684041653542165");
        psql(&server, "INSERT INTO users VALUES (1, 'A', '{2}')");
        assert_eq!(last_logged(&server), format!("[null,{}]", keys(one.to_owned(), text.to_owned(), format!("[{two}]"))));
        psql(&server, "UPDATE users SET email = 'a', tags = '{}'");
        let both = keys(format!("{one},{one}"), format!("{text},{text}"), format!("[{two}],[]"));
        assert_eq!(last_logged(&server), format!(r#"[["email","tags"],{both}]"#));

        let names = node.store(&node.client.call("SELECT bio FROM users WHERE id = $1", ONE).await).await;
        assert_eq!(names, ["~sql:postgres:public.users", "~sql:postgres:public.users(bio,id):id=cd0f69c48e731765"]);
        let shapes = [
            r#"1136848031081405398|5264776118212504331|["public.users",null,["bio","id"]]"#,
            r#"1136848031081405398|6233732549927172336|["public.users",["value","id"],["bio","id"]]"#,
        ];
        assert_eq!(psql(&server, "SELECT * FROM cachekit_shapes ORDER BY id"), shapes.join("\n"));
        let trigger = "SELECT tgname, proname, obj_description(p.oid), split_part(prosrc, chr(10), 1) FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid";
        let expected = concat!(
            r#"cachekit_keys_0fc6e542d0359bd6|cachekit_0fc6e542d0359bd6|["public.users", "keys"]|-- cachekit keys 1 "#,
            r#"{"keys": [["value", "id"], ["lower", "email"], ["items", "tags"]], "columns": [["id", "pg_catalog.int4", null], "#,
            r#"["email", "pg_catalog.text", "pg_catalog.\"default\""], ["tags", "pg_catalog._int4", null], "#,
            r#"["bio", "pg_catalog.text", "pg_catalog.\"default\""]]}"#,
        );
        assert_eq!(psql(&server, trigger), expected);
    }

    async fn no_value_fails_a_write_on_postgres() {
        let (server, node) = site(
            "CREATE TABLE t (id int PRIMARY KEY, n numeric UNIQUE, f float8 UNIQUE, word text, doc jsonb, items text[], raw bytea);
             CREATE INDEX ON t USING hash (word); CREATE INDEX ON t USING hash (doc); INSERT INTO t VALUES (1)",
        ).await;
        for change in [
            "n = 'NaN', f = 'NaN'",
            "f = '-0'",
            "f = 0",
            r#"word = E'"\\\n%s'''"#,
            "word = repeat('é', 3000000)",
            "doc = (repeat('[', 5000) || repeat(']', 5000))::jsonb",
            "items = '[-5:-4][1:1]={{a},{NULL}}'",
            "items = array_fill('a'::text, ARRAY[1000000])",
            r"raw = '\x00ff'",
        ] {
            node.check("TABLE t", &[], &[], &[&format!("UPDATE t SET {change}")]).await;
            assert!((10..1000).contains(&last_logged(&server).len()), "{change}");
        }
        // Only those who go by its items lose their precision to a long array.
        node.check("SELECT n FROM t WHERE id = 2", &[], &["UPDATE t SET n = 1"], &[]).await;
        node.check("SELECT n FROM t WHERE 'a' = ANY (items)", &[], &[], &["UPDATE t SET n = 2"]).await;
    }

    async fn a_large_value_is_not_fetched_and_counts_as_changed_on_postgres() {
        let large = |salt| format!("(SELECT string_agg(md5(n || '{salt}'), '') FROM generate_series(1, 3200) AS n)");
        let (server, node) = site(&format!("CREATE TABLE t (id int PRIMARY KEY, n int, body text); INSERT INTO t VALUES (1, 0, {})", large(0))).await;
        let change = format!("UPDATE t SET body = {}", large(1));
        node.check("SELECT n FROM t WHERE id = $1", ONE, &[&change], &["UPDATE t SET n = 1"]).await;
        let changing = [&format!("UPDATE t SET body = {}", large(2)), "UPDATE t SET body = 'short'", &change];
        node.check("SELECT body FROM t WHERE id = $1", ONE, &[], &changing).await;

        let fetched = "SELECT pg_stat_get_xact_blocks_fetched(reltoastrelid) FROM pg_class WHERE relname = 't'";
        assert!(psql(&server, &format!("UPDATE t SET n = 2; {fetched}")).ends_with('0'));
        assert!(!psql(&server, &format!("SELECT md5(body) FROM t; {fetched}")).ends_with("\n0"));
    }

    async fn a_writer_that_stays_connected_outlasts_any_change_of_a_column_on_postgres() {
        let (server, node) = site("CREATE TABLE t (id int PRIMARY KEY, k int UNIQUE, n int); INSERT INTO t VALUES (1, 1, 0), (2, 2, 0)").await;
        let writes = "UPDATE t SET n = n + 1 WHERE id = 2; INSERT INTO t (id) VALUES (3); DELETE FROM t WHERE id = 3";
        let (sql, changing) = ("SELECT n FROM t WHERE id = $1", ["UPDATE t SET n = n + 1"]);
        for retyping in ["int8", "numeric", "text"] {
            node.check(sql, ONE, &[writes], &changing).await;
            node.write(&format!("ALTER TABLE t ALTER k TYPE {retyping}")).await;
        }
        for migration in ["DROP CONSTRAINT t_k_key, ALTER k TYPE json USING to_json(k)", "RENAME k TO j", "DROP j"] {
            node.write(&format!("ALTER TABLE t {migration}; {writes}")).await;
            assert_eq!(last_logged(&server), "NULL");
            node.check(sql, ONE, &[], &changing).await;
        }
        node.install_again().await;
        node.check(sql, ONE, &[writes], &changing).await;
    }

    async fn odd_names_stay_text_on_postgres() {
        let (table, columns) = (r#""a'b""c\ $$ %s é.x""#, [r#""loop""#, r#""logged""#, "\"%1$s\n--\"\"\"", r#""new.id""#, r#""value""#]);
        let definitions = columns.map(|column| format!("{column} text UNIQUE")).join(", ");
        let (_server, node) = site(&format!(
            "CREATE TABLE {table} ({definitions}, item text[]); CREATE TABLE empty ();
             INSERT INTO {table} VALUES ('a', 'a', 'a', 'a', 'a', '{{}}'), ('b', 'b', 'b', 'b', 'b', '{{}}')"
        )).await;
        for column in columns {
            let write = |value| format!("UPDATE {table} SET item = item || ARRAY['x'] WHERE {column} = '{value}'");
            let sql = format!("SELECT t.item FROM {table} s JOIN {table} t USING ({column}) WHERE s.loop IN ('a', E'\\\\''); --')");
            node.check(&sql, &[], &[&write('b')], &[&write('a')]).await;
        }
        node.check("SELECT count(*) FROM empty", &[], &[], &["INSERT INTO empty DEFAULT VALUES"]).await;
    }

    async fn the_widest_table_logs_its_keys_on_postgres() {
        let columns = (0..1600).map(|n| format!("c{n} int2 {}", if n < 60 { "UNIQUE" } else { "" }));
        let (_server, node) = site(&format!("CREATE TABLE t ({}); INSERT INTO t VALUES (1), (2)", Vec::from_iter(columns).join(", "))).await;
        node.check("SELECT c1599 FROM t WHERE c0 = $1", ONE, &["UPDATE t SET c1599 = 1 WHERE c0 = 2"], &["UPDATE t SET c1599 = 1"]).await;
    }

    async fn a_generated_column_changes_with_its_sources_on_postgres() {
        let server = server::postgres();
        let version: u32 = psql(&server, "SHOW server_version_num").parse().unwrap();
        let kind = if version >= 180_000 { "VIRTUAL" } else { "STORED" };
        psql(&server, &format!("CREATE TABLE t (id int PRIMARY KEY, n int, twice int GENERATED ALWAYS AS (2 * n) {kind}); INSERT INTO t VALUES (1, 1), (2, 1)"));
        let (node, sql) = (Node::install(&server.url).await, "SELECT twice FROM t WHERE id = $1");
        node.check(sql, ONE, &["UPDATE t SET n = 2 WHERE id = 2"], &["UPDATE t SET n = 2"]).await;
        if version >= 170_000 {
            node.check(sql, ONE, &[], &["ALTER TABLE t ALTER twice SET EXPRESSION AS (3 * n)"]).await;
        }
    }
}
