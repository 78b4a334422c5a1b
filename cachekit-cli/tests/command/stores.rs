use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::time::Duration;

use cachekit::codec::MessagePack;
use cachekit::{Builder, CacheService, Options};
use cachekit_tests::server::{self, redis_cli};
use cachekit_tests::{eventually, scaled};
use serde_json::json;

use crate::{Ran, cachekit, run};

const HOSTILE: &str = "evil:\u{1b}[2J\n\u{9b}\u{202e}";

fn service(url: &str) -> Builder {
    CacheService::builder().url(url).namespace("shop").store_timeout(Duration::from_secs(20))
}

fn on(url: &str, arguments: &[&str]) -> Command {
    let mut command = cachekit(arguments);
    command.envs([("CACHE_URL", url), ("CACHE_NAMESPACE", "shop"), ("CACHE_ENABLED", "off")]);
    command
}

/// The service's own tasks go on meanwhile, on the runtime's other thread.
async fn tour(url: &str) {
    let ran = |arguments: &[&str]| -> Ran { run(&mut on(url, arguments)) };
    let cache = service(url)
        .local_tier(true)
        .local_ttl(Duration::MAX)
        .codec(MessagePack::new())
        .compress_above(50)
        .build()
        .await
        .unwrap();
    let neighbour = service(url).namespace("shop2").build().await.unwrap();
    neighbour.set("user:1", 1, None).await.unwrap();
    let options = Options::new().ttl(Duration::from_secs(5430)).tags(["org:5"]).version(3);
    cache.set("user:1", (BTreeMap::from([(7, "x".repeat(200))]), f64::NAN), options).await.unwrap();
    cache
        .set_many([("user:2", "two"), ("order:1", "one"), (HOSTILE, HOSTILE)], None)
        .await
        .unwrap();

    assert_eq!(ran(&["get", "user:1"]).json(), json!([{ "7": "x".repeat(200) }, "NaN"]));
    assert_eq!(ran(&["get", HOSTILE, "--json"]).json(), HOSTILE);
    ran(&["get", "user:3"]).fails(1, "no entry \"user:3\"");

    let table = ran(&["list"]).succeeds();
    assert!(
        table.lines().count() == 5
            && table.contains("1h 30m  org:5")
            && table.contains(r"evil:\u{1b}[2J\n"),
        "{table}"
    );
    assert_eq!(
        ran(&["list", "ord?r:*", "--json"]).json(),
        json!({ "key": "order:1", "bytes": 4, "ttl_ms": null, "tags": [], "version": 0 })
    );
    let stats = ran(&["stats", "--json"]).json();
    assert_eq!(
        (&stats["entries"], &stats["prefixes"][0]["prefix"], &stats["prefixes"][0]["entries"]),
        (&json!(4), &json!("user:"), &json!(2))
    );
    assert!(ran(&["stats"]).succeeds().contains("(total)"));
    let doctor = ran(&["doctor", "--json"]).json();
    assert!(
        doctor["checks"].as_array().unwrap().iter().take(4).all(|check| check["status"] == "ok"),
        "{doctor}"
    );

    let mut watch = on(url, &["watch", "--json"])
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    assert!(
        BufReader::new(watch.stderr.take().unwrap())
            .lines()
            .next()
            .unwrap()
            .unwrap()
            .starts_with("watching")
    );
    assert_eq!(cache.get::<String>("user:2").await.unwrap().unwrap(), "two");
    assert_eq!(
        ran(&["del", "user:2", "--tag", "org:5", "--prefix", "order:"]).succeeds(),
        "evicted key user:2\nevicted prefix order:\nevicted tag org:5\n"
    );
    eventually("the service's copy goes", async || {
        cache.get::<String>("user:2").await.unwrap().is_none()
    })
    .await;
    let heard = BufReader::new(watch.stdout.take().unwrap())
        .lines()
        .map(|line| serde_json::from_str::<serde_json::Value>(&line.unwrap()).unwrap());
    assert_eq!(
        Vec::from_iter(heard.take(3).map(|event| event["target"].clone())),
        ["user:2", "order:", "org:5"]
    );
    ran(&["del", "user:2"]).fails(1, "no entry");
    ran(&["del", "user:2"]).fails(1, "entries that depend on a key are evicted");
    ran(&["del", "user:auth0|5f7c"]).fails(1, "may be \"user:auth0%7C5f7c\"");
    assert!(watch.wait().unwrap().success(), "its pipe has closed");

    ran(&["del", "--prefix", "evil*"]).fails(1, "no key starts with \"evil*\"");
    ran(&["del", "--prefix", "evil%"]).fails(1, "`%` is plain text");
    ran(&["del", "--tag", "a,b"]).fails(0, "one name with ','");
    ran(&["del", "--prefix", "order:"]).fails(0, "nothing matched");
    assert_eq!(
        ran(&["del", "--prefix", "order:", "--json"]).json()["unmatched"],
        json!(["order:"])
    );
    for command in [&["flush", "-y"][..], &["del", "--tag", "org:5"], &["list"]] {
        ran(&[&["--namespace", "shpo"], command].concat()).fails(0, "\"shpo\" at ");
    }

    ran(&["flush"]).fails(2, "--yes");
    ran(&["del", "--prefix", ""]).fails(2, "--yes");
    assert_eq!(cache.keys("*").await.unwrap(), [HOSTILE]);
    assert_eq!(ran(&["flush", "--yes", "--json"]).json(), json!({ "flushed": "shop" }));
    assert_eq!(
        (cache.keys("*").await.unwrap().len(), neighbour.has("user:1").await.unwrap()),
        (0, true)
    );

    cache.wrap_value("page", None, async || cachekit::depends_on(["user:1"])).await;
    assert_eq!(ran(&["list", "--json"]).json()["dependencies"], json!(["user:1"]));
    assert!(ran(&["list"]).succeeds().contains("(depends on user:1)"));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs a server"]
async fn every_command_works_on_redis() {
    let server = server::redis_with(&["--requirepass", "hunter2"]);
    let url = server.url.replace("://", "://:hunter2@");
    tour(&url).await;
    assert!(run(&mut on(&url, &["doctor"])).succeeds().contains("maxmemory is not set"));
    let refused = run(&mut on(&server.url, &["doctor"]));
    assert!(refused.code == 2 && refused.out.contains("rejected the credentials"), "{refused:?}");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs a server"]
async fn every_command_works_on_postgres() {
    tour(&server::postgres().url).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs a server"]
async fn every_command_works_on_mongodb() {
    tour(&server::mongodb().url).await;
}

#[cfg(feature = "etcd")]
#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs a server"]
async fn every_command_works_on_etcd() {
    let server = server::etcd();
    tour(&server.url).await;
    assert!(run(&mut on(&server.url, &["doctor"])).succeeds().contains("never been compacted"));
}

#[tokio::test]
#[ignore = "needs a server"]
async fn what_the_store_cannot_do_is_said_on_memcached() {
    let server = server::memcached();
    let ran = |arguments: &[&str]| run(&mut on(&server.url, arguments));
    service(&server.url).build().await.unwrap().set("key", 1, None).await.unwrap();
    ran(&["list"]).fails(2, "cannot list keys");
    ran(&["watch"]).fails(2, "no backplane");
    ran(&["del", "--prefix", "other"]).fails(2, "whole namespace");
    assert!(ran(&["doctor"]).succeeds().contains("warning listing"));
    assert_eq!(ran(&["get", "key"]).json(), 1);
    ran(&["flush", "-y"]).succeeds();
    ran(&["get", "key"]).fails(1, "no entry");
}

#[tokio::test]
#[ignore = "needs a server"]
async fn flush_asks_first_at_a_terminal_on_redis() {
    let server = server::redis();
    let cache = service(&server.url).build().await.unwrap();
    cache.set("key", 1, None).await.unwrap();
    for (answer, is_kept) in [("\n", true), ("y\n", false)] {
        let flush = format!(
            "'{}' --url {} --namespace shop flush",
            env!("CARGO_BIN_EXE_cachekit"),
            server.url
        );
        let mut terminal = Command::new("script")
            .args(["-qec", &flush, "/dev/null"])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        terminal.stdin.as_mut().unwrap().write_all(answer.as_bytes()).unwrap();
        assert!(
            String::from_utf8_lossy(&terminal.wait_with_output().unwrap().stdout).contains("[y/N]")
        );
        assert_eq!(cache.has("key").await.unwrap(), is_kept);
    }
}

/// The most memory that the command has held, in KiB, as last seen while it ran.
fn peak_memory(command: &mut Command) -> u64 {
    let (mut child, mut peak) = (command.spawn().unwrap(), 0);
    while child.try_wait().unwrap().is_none() {
        let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
        peak = status
            .split("VmHWM:")
            .nth(1)
            .map_or(peak, |rest| rest.split_whitespace().next().unwrap().parse().unwrap());
        std::thread::sleep(Duration::from_millis(5));
    }
    assert!(child.wait().unwrap().success());
    peak
}

#[tokio::test]
#[ignore = "needs a server"]
async fn list_and_flush_take_no_more_memory_for_many_keys_on_redis() {
    const COPY: &str = "local record = redis.call('GET', 'shop:0') for id = 1, ARGV[1] - 1 do \
                        redis.call('SET', 'shop:' .. id, record) end";
    let server = server::redis();
    let mut peaks = Vec::new();
    for keys in [20_000, scaled(150_000, 1_000_000)] {
        service(&server.url).build().await.unwrap().set("0", 1, None).await.unwrap();
        redis_cli(&server, &["EVAL", COPY, "0", &keys.to_string()]);
        let listing = tempfile::NamedTempFile::new().unwrap();
        peaks.push([
            peak_memory(on(&server.url, &["list"]).stdout(listing.reopen().unwrap())),
            peak_memory(on(&server.url, &["flush", "-y"]).stdout(Stdio::null())),
        ]);
        assert_eq!(
            (BufReader::new(listing).lines().count(), redis_cli(&server, &["DBSIZE"])),
            (keys + 1, "0".to_owned())
        );
    }
    assert!(peaks[0].iter().zip(&peaks[1]).all(|(few, many)| *many < few + 4096), "{peaks:?} KiB");
}

#[test]
#[ignore = "needs a server"]
fn libpqs_variables_fill_in_the_url_on_postgres() {
    let server = server::postgres();
    let port = server.port.to_string();
    let variables = [
        ("PGPORT", &*port),
        ("PGUSER", "cache"),
        ("PGPASSWORD", "secret"),
        ("PGDATABASE", "postgres"),
    ];
    run(on("postgres://127.0.0.1", &["list"]).envs(variables)).succeeds();
    run(on(&server.url, &["list"]).envs([("PGPASSWORD", "hunter2"), ("PGDATABASE", "other")]))
        .succeeds();
    run(on(&server.url, &["list"]).env("PGSSLMODE", "require")).fails(2, "TLS");
}

#[test]
#[ignore = "needs a server"]
fn doctor_fails_without_cas_on_memcached() {
    let doctor = run(&mut on(&server::memcached_with(&["-C"]).url, &["doctor"]));
    assert!(doctor.code == 2 && doctor.out.contains("without -C"), "{doctor:?}");
}

#[cfg(feature = "disk")]
#[test]
fn a_foreign_file_or_a_mistyped_path_is_left_as_it_is() {
    let folder = tempfile::tempdir().unwrap();
    let (foreign, missing) =
        (folder.path().join("foreign.redb"), folder.path().join("no/cache.redb"));
    let database = redb::Database::create(&foreign).unwrap();
    let transaction = database.begin_write().unwrap();
    transaction.open_table(redb::TableDefinition::<u8, u8>::new("orders")).unwrap();
    transaction.commit().unwrap();
    drop(database);
    let before = std::fs::read(&foreign).unwrap();

    let list =
        |path: &std::path::Path| run(&mut on(&format!("file://{}", path.display()), &["list"]));
    list(&foreign).fails(2, "another program's");
    list(&missing).fails(2, "no cache at");
    assert!(std::fs::read(&foreign).unwrap() == before && !folder.path().join("no").exists());

    let examined = run(&mut on(&format!("file://{}", missing.display()), &["doctor"]));
    assert!(examined.succeeds().contains("there was no cache at this path"));
}

#[tokio::test]
#[ignore = "needs a server"]
async fn a_key_and_a_tag_are_evicted_without_the_right_to_scan_on_redis() {
    let server = server::redis();
    let cache = service(&server.url).build().await.unwrap();
    cache.set_many([("a", 1), ("b", 2)], Options::new().tags(["tag"])).await.unwrap();
    redis_cli(&server, &["ACL", "SETUSER", "default", "-scan"]);
    run(&mut on(&server.url, &["del", "a", "--tag", "tag"])).succeeds();
    assert_eq!(cache.get_many::<u8>(["a", "b"]).await.unwrap(), [None, None]);
}
