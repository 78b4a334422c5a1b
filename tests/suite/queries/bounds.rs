//! What is too large is refused quickly, or widens.

use cachekit_sql::__private::Statement;

use super::*;

server_tests! {
    async fn a_huge_or_deep_statement_costs_little_on_postgres() {
        let (server, node) = site(BLOG).await;
        let before = server.log().len();
        let long = format!("SELECT FROM users WHERE id IN (0{})", ",1".repeat(500_000));
        assert_eq!(node.refusal(&long, &[]).await, Refusal::TooLong);
        let deep = format!("{}SELECT 1{}", "SELECT * FROM (".repeat(1000), ") t".repeat(1000));
        assert_eq!(node.refusal(&deep, &[]).await, Refusal::TooComplex);
        let joined = format!("SELECT FROM users{}", " NATURAL JOIN likes".repeat(65));
        assert_eq!(node.refusal(&joined, &[]).await, Refusal::TooComplex);
        assert_eq!(server.log().len(), before);

        // These nest with no parentheses.
        for [start, step, end] in [["SELECT 1", " + 1", ""], ["SELECT ", "NOT ", "true"], ["SELECT 1", " UNION SELECT 1", ""]] {
            assert_eq!(node.refusal(&format!("{start}{}{end}", step.repeat(1000)), &[]).await, Refusal::TooComplex);
        }
        assert!(server.log().len() - before < 5_000_000);
        let long_name = format!("SELECT 1 AS \"{}\"", ")".repeat(63));
        assert!(matches!(node.refusal(&long_name, &[]).await, Refusal::Unknown(_)));

        // The deepest that is taken fits on the stack.
        let sql = format!("SELECT name FROM users WHERE id = $1{}", " + 0".repeat(120));
        node.check(&sql, ONE, &["UPDATE users SET name = 'x' WHERE id = 2"], &["UPDATE users SET name = 'x'"]).await;
    }

    async fn endless_distinct_statements_stop_being_analysed_on_postgres() {
        let (server, node) = site(BLOG).await;
        let known = node.client.call(NAME, ONE).await;
        node.store(&known).await;
        let (list, session, mut analysed) = (",1".repeat(6000), &node.client.session, 0);
        for number in 0..cachekit_tests::scaled(20_000, 1_000_000) {
            let sql = format!("SELECT {number} IN (0{})", if analysed == number { &list } else { "" });
            match node.analyser.key_query(Statement { sql: &sql, types: &[], nulls: &[], session }).await {
                Ok(_) => analysed += 1,
                Err(refusal) => assert_eq!(refusal, Refusal::TooManyStatements),
            }
        }
        assert!((10..100).contains(&analysed) && server.log().len() < 35_000_000, "{analysed}, {}", server.log().len());

        // One that was stored is still analysed again after a migration.
        node.check(NAME, ONE, &[], &["ALTER TABLE users ALTER name TYPE text USING name || 'x'", "UPDATE users SET name = 'y'"]).await;
    }

    async fn too_many_rows_widen_to_the_table_and_its_columns_on_postgres() {
        let (_server, node) = site(&format!(
            "{BLOG}; INSERT INTO users SELECT n, 'user', '', 1 FROM generate_series(10, 3000) AS n;
             INSERT INTO articles VALUES (4, 3000, 'last'); INSERT INTO likes SELECT 3, n FROM generate_series(10, 3000) AS n"
        )).await;
        let harmless = ["UPDATE users SET bio = bio || 'x'"];
        let ids = format!("{{{}}}", Vec::from_iter((2000..=3000).map(|id| id.to_string())).join(","));
        let by_list = "SELECT title FROM users u JOIN articles ON author_id = u.id WHERE u.id = ANY ($1)";
        node.check(by_list, &[("int4[]", Some(&ids))], &harmless, &["UPDATE articles SET title = 'x' WHERE id = 4"]).await;
        let by_chain = "SELECT title FROM likes JOIN users u ON u.id = user_id JOIN articles ON author_id = u.id WHERE article_id = 3";
        node.check(by_chain, &[], &harmless, &["UPDATE articles SET title = 'y' WHERE id = 4"]).await;
        // Few values, but from more rows than are looked at.
        node.write("UPDATE users SET boss = 2 WHERE id = 3000").await;
        let by_few = "SELECT DISTINCT b.name FROM users a JOIN users b ON b.id = a.boss WHERE a.boss IN (1, 2)";
        node.check(by_few, &[], &harmless, &["UPDATE users SET name = 'x' WHERE id = 2"]).await;
        node.check("SELECT id, name FROM users ORDER BY id LIMIT 5000", &[], &harmless, &["UPDATE users SET name = 'y' WHERE id = 3000"]).await;

        let many = Vec::from_iter((0..20).map(|n| format!("SELECT id FROM users WHERE id = ANY ($1) OR id = {n} AND name = 'a{n}'")));
        let few_ids = format!("{{{}}}", Vec::from_iter((0..250).map(|id| id.to_string())).join(","));
        assert!(node.store(&node.client.call(&many.join(" UNION "), &[("int4[]", Some(&few_ids))]).await).await.len() < 1100);
    }

    async fn past_a_tables_shapes_a_read_depends_on_all_its_columns_on_postgres() {
        let columns = Vec::from_iter((0..70).map(|n| format!("c{n} int"))).join(", ");
        let (server, node) = site(&format!("CREATE TABLE t (id int PRIMARY KEY, {columns}); INSERT INTO t VALUES (1), (2)")).await;
        let read = |n: u8| format!("SELECT c{n} FROM t WHERE id = $1");
        for n in 0..69 {
            node.store(&node.client.call(&read(n), ONE).await).await;
        }
        node.check(&read(69), ONE, &["UPDATE t SET c69 = 1 WHERE id = 2"], &["UPDATE t SET c69 = 1"]).await;
        node.check(&read(0), ONE, &["UPDATE t SET c1 = 1"], &["UPDATE t SET c0 = 1"]).await;
        assert_eq!(psql(&server, "SELECT count(*) FROM cachekit_shapes"), "130");
    }
}
