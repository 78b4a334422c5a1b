//! The follower's part.

use super::*;
use crate::support::{eventually, ms};

async fn on_store(database: &Server, store: &Server) -> Node {
    all_tables(&database.url).install().await.unwrap();
    Node::start(
        &database.url,
        &all_tables(&database.url),
        CacheService::connect(&store.url).await.unwrap(),
    )
    .await
}

server_tests! {
    async fn they_run_beside_hand_written_names_on_postgres() {
        let server = server::postgres();
        psql(&server, BLOG);
        let by_hand = PostgresChanges::new(&server.url).table("users", ["user:{id}"]);
        let both = by_hand.clone().all_tables();
        both.install().await.unwrap();
        let node = Node::start(&server.url, &both, CacheService::default()).await;
        node.cache.set_many([("user:1", 0), ("user:2", 0)], None).await.unwrap();
        node.check(NAME, ONE, &[], &["UPDATE users SET name = 'x' WHERE id = 1"]).await;
        assert_eq!(node.cache.get_many::<u8>(["user:1", "user:2"]).await.unwrap(), [None, Some(0)]);

        let error = Analyser::new(by_hand.follow(&node.cache).await.unwrap()).await.unwrap_err();
        assert!(error.to_string().contains("`all_tables`"), "{error}");
        drop(node);
        by_hand.uninstall().await.unwrap();
        let node = Node::start(&server.url, &all_tables(&server.url), CacheService::default()).await;
        node.check(NAME, ONE, &[], &["UPDATE users SET name = 'y'"]).await;
    }

    async fn any_node_evicts_what_another_stored_and_a_restart_only_what_changed_on_redis_on_postgres() {
        let (server, redis) = (server::postgres(), server::redis());
        psql(&server, BLOG);
        let (reader, other) = (on_store(&server, &redis).await, on_store(&server, &redis).await);
        let mut calls = Vec::new();
        for id in ["1", "2", "3"] {
            calls.push(reader.client.call(NAME, &[("int4", Some(id))]).await);
            reader.store(calls.last().unwrap()).await;
        }
        let cached = async |node: &Node| futures_util::future::join_all(calls.iter().map(|call| node.is_cached(call))).await;
        other.write("UPDATE users SET name = 'x' WHERE id = 1").await;
        assert_eq!(cached(&reader).await, [false, true, true]);

        drop((reader, other));
        psql(&server, "UPDATE users SET name = 'x' WHERE id = 2");
        assert_eq!(cached(&on_store(&server, &redis).await).await, [false, false, true]);
        psql(&server, "TRUNCATE users CASCADE");
        assert_eq!(cached(&on_store(&server, &redis).await).await, [false; 3]);
    }

    async fn a_bulk_write_or_a_truncate_evicts_one_table_on_a_store_that_cannot_list_on_memcached_on_postgres() {
        let (server, memcached) = (server::postgres(), server::memcached());
        psql(&server, BLOG);
        let node = on_store(&server, &memcached).await;
        let bulk = "INSERT INTO likes SELECT n, 9 FROM generate_series(1, 51000) AS n";
        let name = node.client.call(NAME, ONE).await;
        node.store(&name).await;
        node.check("SELECT count(*) FROM likes WHERE article_id = $1", ONE, &[], &[bulk, "TRUNCATE likes"]).await;
        assert!(node.is_cached(&name).await);
        assert_eq!(node.cache.stats().feed_widenings, 2);
    }

    async fn a_crash_that_empties_an_unlogged_table_evicts_its_readers_on_postgres() {
        let (server, node) = site("CREATE UNLOGGED TABLE t (id int); INSERT INTO t VALUES (1); CHECKPOINT").await;
        let call = node.client.call("TABLE t", &[]).await;
        node.store(&call).await;
        crate::changes::crash(&server).await;
        eventually("it has caught up", async || node.feed.catch_up().await.is_ok()).await;
        assert!(!node.is_cached(&call).await);
    }

    async fn what_is_derived_is_not_served_while_the_feed_is_behind_on_postgres() {
        let server = server::postgres();
        psql(&server, BLOG);
        let proxy = cachekit_tests::Proxy::to(server.port);
        let url = server.url.replace(&server.port.to_string(), &proxy.port.to_string());
        let changes = PostgresChanges::new(url).all_tables().table("likes", ["likes"]);
        changes.install().await.unwrap();
        let node = Node::start(&server.url, &changes.poll_interval(ms(25)), CacheService::default()).await;
        let call = node.client.call(NAME, ONE).await;
        node.store(&call).await;
        node.cache.set("likes", 0, None).await.unwrap();

        proxy.redirect(server::free_port());
        proxy.cut();
        eventually("the default lag has passed", async || !node.is_cached(&call).await).await;
        assert!(node.cache.stats().feed_lag > Some(secs(4)) && node.cache.has("likes").await.unwrap());
        proxy.redirect(server.port);
        eventually("it has caught up", async || node.is_cached(&call).await).await;
        // The analysis has lost its connection too.
        node.check(BYLINE, ONE, &[], &["UPDATE users SET name = 'x'"]).await;
    }
}
