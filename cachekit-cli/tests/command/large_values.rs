//! `stats` and `list` describe entries without fetching their values.

use cachekit::{CacheService, Options};
use cachekit_tests::Proxy;
use cachekit_tests::server::{self, Cluster, Server, redis_cli};
use serde_json::Value;

use crate::{cachekit, run};

const ENTRIES: u64 = 100;

/// The first entry has so many tags that they alone take several kilobytes.
async fn fill(url: &str, bytes: usize) {
    let builder =
        CacheService::builder().url(url).store_timeout(std::time::Duration::from_secs(60));
    let cache = builder.build().await.unwrap();
    for id in 0..ENTRIES {
        let tags = (0..if id == 0 { 500 } else { 1 }).map(|tag| format!("tag:{tag}"));
        let options = Options::new().tags(tags);
        cache.set(format!("blob:{id}"), "x".repeat(bytes - 2), options).await.unwrap();
    }
}

fn assert_described(url: &str, bytes: usize) {
    let ran = |command| {
        run(cachekit(&["--url", url, command, "--json"]).env("CACHE_STORE_TIMEOUT", "60s"))
    };
    let stats = ran("stats").json();
    assert!(stats["entries"] == ENTRIES && stats["bytes"] == ENTRIES * bytes as u64, "{stats}");
    let listed = ran("list").succeeds();
    let listed = listed.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    assert_eq!(listed.map(|entry| entry["tags"].as_array().unwrap().len()).sum::<usize>(), 599);
}

/// `url` leads through the proxies.
fn assert_fetches_little(url: &str, proxies: &[Proxy], bytes: usize) {
    let received = || proxies.iter().map(Proxy::reply_bytes).sum::<u64>();
    let before = received();
    assert_described(url, bytes);
    assert!(received() - before < 500_000, "{} bytes", received() - before);
}

async fn check(server: &Server, bytes: usize) {
    let proxy = Proxy::to(server.port);
    let url = server.url.replace(&server.port.to_string(), &proxy.port.to_string());
    fill(&server.url, bytes).await;
    assert_fetches_little(&url, &[proxy], bytes);
}

#[tokio::test]
#[ignore = "needs a server"]
async fn a_server_that_is_nearly_full_loses_no_key_on_redis() {
    let server = server::redis_with(&["--maxmemory", "32mb", "--maxmemory-policy", "allkeys-lru"]);
    redis_cli(&server, &["LPUSH", "cachekit:foreign", "item"]);
    check(&server, 200_000).await;
    assert!(redis_cli(&server, &["INFO", "stats"]).contains("evicted_keys:0"));
}

#[tokio::test]
#[ignore = "needs a server"]
async fn no_value_is_fetched_from_a_cluster_on_redis() {
    let (cluster, proxies) = Cluster::behind_proxies();
    fill(&cluster.url, 50_000).await;
    assert_fetches_little(&cluster.url, &proxies, 50_000);
}

#[tokio::test]
#[ignore = "needs a server"]
async fn no_value_is_fetched_on_postgres() {
    check(&server::postgres(), 50_000).await;
}

#[tokio::test]
#[ignore = "needs a server"]
async fn a_user_who_may_not_read_a_part_of_a_value_can_still_list_on_redis() {
    let server = server::redis();
    fill(&server.url, 5_000).await;
    redis_cli(&server, &["ACL", "SETUSER", "default", "-getrange"]);
    assert_described(&server.url, 5_000);
}
