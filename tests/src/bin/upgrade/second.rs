//! Beside the second release, which also has dependencies and feeds.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use cachekit::CacheService;
use cachekit::changes::PostgresChanges;
use cachekit_sql::__private::Analyser;
use cachekit_tests::queries::Client;
use cachekit_tests::server::{self, psql};
use cachekit_tests::{Conversation, block_until};

use crate::lifespans::{self, OldNode};
use crate::{PrefixEvicts, Programs};

const ENTRIES: [&str; 6] = ["key", "tag", "prefix", "declared", "nested", "page"];
const DEPENDENTS: &[&str] = &["declared", "nested", "page"];

/// Each way to evict, and the entries that go.
const EVICTIONS: [(&str, &[&str]); 5] = [
    ("key", &["key", "nested"]),
    ("tag", &["tag", "nested"]),
    ("prefix", &["prefix", "nested"]),
    ("dependency", DEPENDENTS),
    ("write", DEPENDENTS),
];

fn node(program: &Path, arguments: &[&str]) -> Conversation {
    Conversation::with(Command::new(program).arg("node").args(arguments))
}

/// The entries that `node` had to load.
fn missing(node: &mut Conversation) -> Vec<&'static str> {
    loaded_as(node, fastrand::u64(..))
}

/// The entries that hold `label`, which is what `node` stores in those that it lacks.
fn loaded_as(node: &mut Conversation, label: u64) -> Vec<&'static str> {
    let read = node.ask(&format!("read {label}"));
    ENTRIES.into_iter().filter(|entry| read.contains(&format!("{entry}={label}"))).collect()
}

/// One node runs at a time, since a disk store has only one.
pub(crate) fn check(Programs { old, new, .. }: &Programs, url: &str, prefix_evicts: PrefixEvicts) {
    for (writer, other) in [(old, new), (new, old)] {
        missing(&mut node(writer, &[url]));
        for (how, gone) in EVICTIONS {
            let mut evictor = node(other, &[url]);
            assert_eq!(missing(&mut evictor), [""; 0], "what {} stored", writer.display());
            evictor.ask(&format!("evict {how}"));
            drop(evictor);

            let is_all = how == "prefix" && prefix_evicts == PrefixEvicts::Everything;
            let gone = if is_all { &ENTRIES } else { gone };
            assert_eq!(missing(&mut node(writer, &[url])), gone, "{} by {how}", other.display());
        }
        node(other, &[url]).ask("evict key");
        assert_eq!(missing(&mut node(other, &[url])), ["key", "nested"]);
    }

    if !url.starts_with("file:") {
        let reads =
            &|label: &str| node(old, &[url]).ask("read reloaded").contains(&format!("tag={label}"));
        let evict = &|how: &str| drop(node(old, &[url]).ask(&format!("evict {how}")));
        lifespans::check(url, OldNode { key: "key:zoë", reads, evict });
    }
}

pub(crate) fn check_local_tiers(Programs { old, new, .. }: &Programs) {
    for (reader, evictor) in [(old, new), (new, old)] {
        let server = server::redis();
        let mut reader = node(reader, &[&server.url, "tiered"]);
        let mut evictor = node(evictor, &[&server.url]);
        for (how, gone) in EVICTIONS {
            missing(&mut reader);
            evictor.ask(&format!("evict {how}"));
            // One label for all reads: a message may come during one, and `nested` then loads the others.
            let (label, mut found) = (fastrand::u64(..), Vec::new());
            block_until("the copies go", || {
                found = loaded_as(&mut reader, label);
                gone.iter().all(|entry| found.contains(entry))
            });
            assert_eq!(found, gone, "by {how}");
        }
    }
}

pub(crate) fn check_feeds(Programs { old, new, .. }: &Programs) {
    for installers in [[old, new, old], [new, old, new]] {
        let (database, store) = (server::postgres(), server::redis());
        psql(&database, "CREATE TABLE users (id int, name text)");
        let [install, follow] =
            ["install", "follow"].map(|verb| format!("{verb} {}", database.url));
        node(installers[0], &["memory://"]).ask(&install);

        // Both go on following while the others install.
        let mut followers = [old, new].map(|program| node(program, &["memory://"]));
        followers.iter_mut().for_each(|follower| drop(follower.ask(&follow)));
        for installer in &installers[1..] {
            node(installer, &["memory://"]).ask(&install);
            for follower in &mut followers {
                follower.ask("catch-up");
                missing(follower);
                psql(&database, "INSERT INTO users VALUES (7, 'Ada')");
                follower.ask("catch-up");
                assert_eq!(missing(follower), DEPENDENTS);
            }
        }
        let open = "SELECT bool_or(has_function_privilege('public', oid, 'EXECUTE')) \
                    FROM pg_proc WHERE proname LIKE 'cachekit%'";
        assert_eq!(psql(&database, open), "f");

        // On a store, each goes on from the other's position, and so evicts only what has changed.
        let mut nodes = installers.map(|program| node(program, &[&store.url]));
        for (turn, node) in nodes.iter_mut().enumerate() {
            node.ask(&follow);
            assert_eq!(missing(node), if turn == 0 { &ENTRIES } else { DEPENDENTS });
            node.ask("unfollow");
            psql(&database, "INSERT INTO users VALUES (7, 'Ada')");
        }
    }
}

/// That release knows nothing of the triggers that log keys, but shares their log.
pub(crate) async fn check_beside_derived_dependencies(Programs { old, .. }: &Programs) {
    let (database, store) = (server::postgres(), server::redis());
    psql(
        &database,
        "CREATE TABLE users (id int PRIMARY KEY, name text); INSERT INTO users VALUES (7, '')",
    );
    let mut old = node(old, &[&store.url]);
    let changes =
        PostgresChanges::new(&database.url).all_tables().poll_interval(Duration::from_secs(60));
    let (cache, client) =
        (CacheService::connect(&store.url).await.unwrap(), Client::connect(&database.url).await);
    let call = client.call("SELECT name FROM users WHERE id = 7", &[]).await;

    old.ask(&format!("install {}", database.url));
    changes.install().await.unwrap();
    let feed = changes.follow(&cache).await.unwrap();
    let analyser = Analyser::new(feed.clone()).await.unwrap();
    for verbs in [["install", "follow"], ["unfollow", "uninstall"]] {
        verbs.iter().for_each(|verb| drop(old.ask(&format!("{verb} {}", database.url))));
        feed.catch_up().await.unwrap();
        let key_query = analyser.key_query(client.statement(&call)).await.unwrap();
        let load = cache.wrap("name", None, async || {
            let answer = client.run(&call).await.unwrap();
            client.names(&key_query, &call, &answer).await.map(cachekit::depends_on)
        });
        load.await.unwrap();
        missing(&mut old);

        psql(&database, "UPDATE users SET name = name || 'x'");
        if verbs.contains(&"follow") {
            old.ask("catch-up");
            assert_eq!(missing(&mut old), DEPENDENTS);
        }
        assert!(cache.has("name").await.unwrap());
        feed.catch_up().await.unwrap();
        assert!(!cache.has("name").await.unwrap());
        assert_eq!(cache.stats().feed_widenings, 0);
    }
}
