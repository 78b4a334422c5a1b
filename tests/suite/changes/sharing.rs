//! Followers on one store.

use cachekit::store::{LayeredStore, MokaStore, Store};
use cachekit::testing::{Fault, FaultyStore};
use cachekit::{CacheService, Options};
use cachekit_tests::server::{Cluster, Setup, psql, redis_cli};
use futures_util::future::try_join_all;

use super::{Followed, USERS, gone, store, users};
use crate::support::{eventually, ms, node, secs};

fn evicted_by_feeds<'a>(nodes: impl IntoIterator<Item = &'a CacheService>) -> u64 {
    let own = |node: &CacheService| Some(node.stats().templates.get("(changes)")?.evictions);
    nodes.into_iter().filter_map(own).sum()
}

server_tests! {
    async fn ten_nodes_of_a_cluster_evict_each_change_about_once_on_redis_and_on_postgres() {
        let ((server, changes), cluster) = (users().await, Cluster::start());
        let builder = CacheService::builder().url(&cluster.url).store_timeout(secs(20)).local_tier(true);
        let nodes = try_join_all((0..10).map(|_| builder.clone().build())).await.unwrap();
        let feeds = try_join_all(nodes.iter().map(|node| changes.follow(node))).await.unwrap();
        let before = evicted_by_feeds(&nodes);

        for round in 0..10 {
            let (node, feed) = (&nodes[round], &feeds[round]);
            store(node, &USERS).await;
            assert!(gone(node, &USERS).await.is_empty());
            psql(&server, "UPDATE users SET name = random() WHERE id < 3");
            match round % 3 {
                0 => eventually("it is evicted unasked", async || gone(node, &USERS).await.len() == 2).await,
                1 => feed.catch_up().await.unwrap(),
                _ => drop(try_join_all(feeds.iter().map(|feed| feed.catch_up())).await.unwrap()),
            }
            assert_eq!(gone(node, &USERS).await, USERS[..2]);
            // Nobody else then has this round's changes left to evict in process.
            try_join_all(feeds.iter().map(|feed| feed.catch_up())).await.unwrap();
        }
        // Each name is a key and a tag.
        let evicted = evicted_by_feeds(&nodes) - before;
        assert!((40..=48).contains(&evicted), "{evicted} evictions for 20 names");
    }

    async fn a_dead_primary_costs_the_others_no_hit_and_no_eviction_on_redis_and_on_postgres() {
        let options = &["--cluster-require-full-coverage", "no"];
        let ((server, changes), mut cluster) = (users().await, Cluster::with(Setup { options, tls: None }));
        let cache = CacheService::builder().url(&cluster.url).store_timeout(secs(20)).build().await.unwrap();
        let feed = changes.follow(&cache).await.unwrap();
        let owner_of = |key: &str| cluster.owner_of(&format!("cachekit:{key}"));
        let victim = owner_of("user:1");
        let mut healthy = (100..).map(|id| (id, format!("user:{id}"))).filter(|(_, key)| owner_of(key) != victim);
        let [(_, bystander), (id, later)] = [(); 2].map(|()| healthy.next().unwrap());
        let holder = owner_of(&later);
        store(&cache, &[&bystander, &later]).await;

        cluster.nodes[victim].kill();
        psql(&server, "DELETE FROM users WHERE id = 1");
        feed.catch_up().await.unwrap_err();
        let before = evicted_by_feeds([&cache]);
        psql(&server, &format!("INSERT INTO users (id, name) VALUES ({id}, 'later')"));
        feed.catch_up().await.unwrap_err();

        assert_eq!(redis_cli(&cluster.nodes[holder], &["EXISTS", &format!("cachekit:{later}")]).trim(), "0");
        assert_eq!(evicted_by_feeds([&cache]) - before, 2);
        assert!(cache.has(&bystander).await.unwrap());
    }

    async fn a_node_that_stands_by_vouches_for_its_own_entries_and_takes_over_on_postgres() {
        let ((server, changes), shared) = (users().await, MokaStore::new());
        let deaf = || node(shared.clone()).local_tier(true).backplane(MokaStore::new().backplane().unwrap()).build();
        let active = Followed::start(&changes, deaf().await.unwrap()).await;
        let standby = Followed::start(&changes, deaf().await.unwrap()).await;
        store(&active.cache, &USERS).await;
        assert!(gone(&standby.cache, &USERS).await.is_empty());
        let local = Options::new().local().tags(["user:1"]);
        assert_eq!(standby.cache.wrap_value("own", local.clone(), async || 1).await, 1);

        psql(&server, "DELETE FROM users WHERE id = 1");
        active.feed.catch_up().await.unwrap();
        standby.feed.catch_up().await.unwrap();
        assert_eq!(gone(&standby.cache, &USERS).await, ["user:1"]);
        assert_eq!(standby.cache.wrap_value("own", local, async || 2).await, 2);
        assert_eq!(evicted_by_feeds([&standby.cache]), 0);

        let _feed = changes.clone().poll_interval(ms(5)).follow(&standby.cache).await.unwrap();
        drop(active);
        psql(&server, "DELETE FROM users WHERE id = 2");
        eventually("it takes over", async || gone(&standby.cache, &USERS).await == USERS[..2]).await;
    }

    async fn a_catch_up_waits_for_the_node_that_evicts_a_truncated_table_on_postgres() {
        let ((server, changes), shared) = (users().await, MokaStore::new());
        let link = FaultyStore::new(shared.clone());
        let slow = Followed::start(&changes, node(link.clone()).build().await.unwrap()).await;
        let cache = node(shared).build().await.unwrap();
        let feed = changes.clone().poll_interval(ms(5)).follow(&cache).await.unwrap();
        slow.feed.catch_up().await.unwrap();
        feed.catch_up().await.unwrap();
        store(&cache, &USERS).await;
        let own = async |value: u8| cache.wrap_value("user:4", Options::new().local(), async || value).await;
        own(1).await;

        psql(&server, "TRUNCATE users");
        link.inject(Fault::Delay(ms(100)));
        let meanwhile = async {
            // Its own polls have passed the commit by then, and the other node has the claim.
            tokio::time::sleep(ms(350)).await;
            feed.catch_up().await.unwrap();
            assert_eq!((gone(&cache, &USERS).await, own(2).await), (USERS[..3].to_vec(), 2));
        };
        tokio::join!(slow.feed.catch_up(), meanwhile).0.unwrap();
    }

    async fn it_does_not_wait_for_a_node_that_is_always_a_truncation_behind_on_postgres() {
        let ((server, changes), shared) = (users().await, MokaStore::new());
        let link = FaultyStore::new(shared.clone());
        let slow = Followed::start(&changes, node(link.clone()).build().await.unwrap()).await;
        // Its claims take the longer, so it never wins one.
        let own_link = FaultyStore::new(shared);
        let own = Followed::start(&changes, node(own_link.clone()).build().await.unwrap()).await;
        link.inject(Fault::Delay(ms(40)));
        own_link.inject(Fault::Delay(ms(100)));
        let keep_truncating = async {
            loop {
                psql(&server, "TRUNCATE users");
                tokio::time::sleep(ms(100)).await;
            }
        };
        let keep_evicting = async || loop {
            slow.feed.catch_up().await.unwrap();
        };
        let catch_up = async {
            tokio::time::sleep(ms(300)).await;
            tokio::time::timeout(secs(60), own.feed.catch_up()).await.expect("it starved")
        };
        tokio::select! {
            _ = async { tokio::join!(keep_truncating, keep_evicting(), keep_evicting()) } => unreachable!(),
            caught_up = catch_up => caught_up.unwrap(),
        }
    }

    async fn a_truncation_during_a_long_eviction_does_not_set_every_node_to_work_on_postgres() {
        let ((server, changes), link) = (users().await, FaultyStore::new(MokaStore::new()));
        let mut nodes = Vec::new();
        for _ in 0..5 {
            nodes.push(Followed::start(&changes, node(link.clone()).build().await.unwrap()).await);
        }
        let evicted = || Vec::from_iter(nodes.iter().map(|it| evicted_by_feeds([&it.cache])));
        let before = evicted();
        link.inject(Fault::Delay(ms(250)));
        psql(&server, "TRUNCATE users");
        let meanwhile = async {
            tokio::time::sleep(ms(600)).await;
            psql(&server, "TRUNCATE users");
            try_join_all(nodes[1..].iter().map(|it| it.feed.catch_up())).await
        };
        tokio::try_join!(nodes[0].feed.catch_up(), meanwhile).unwrap();
        let idle = evicted().into_iter().zip(before).filter(|(now, before)| now == before).count();
        assert!(idle >= 2, "{idle} of 5");
    }

    async fn each_node_evicts_its_own_upper_store_on_postgres() {
        let ((server, changes), lower) = (users().await, MokaStore::new());
        let layered = async || node(LayeredStore::new(MokaStore::new(), lower.clone())).build().await.unwrap();
        let nodes = [Followed::start(&changes, layered().await).await, Followed::start(&changes, layered().await).await];
        store(&nodes[0].cache, &USERS).await;
        assert!(gone(&nodes[1].cache, &USERS).await.is_empty());
        psql(&server, "DELETE FROM users WHERE id = 1");
        for Followed { cache, feed } in &nodes {
            feed.catch_up().await.unwrap();
            assert_eq!(gone(cache, &USERS).await, ["user:1"]);
        }
    }
}
