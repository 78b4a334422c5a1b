//! `Config` from a file. The environment is in the tests of the command and of the examples.

use cachekit::{CacheService, Config, ErrorKind};
use serde_json::json;

use crate::support::{Logs, secs};

async fn build(config: serde_json::Value) -> CacheService {
    CacheService::builder().config(serde_json::from_value(config).unwrap()).build().await.unwrap()
}

fn refusal(config: serde_json::Value) -> String {
    serde_json::from_value::<Config>(config).unwrap_err().to_string()
}

#[tokio::test]
async fn it_drops_into_an_applications_own_file() {
    #[derive(serde::Deserialize)]
    struct Settings {
        cache: Config,
    }
    let settings: Settings = toml::from_str(
        "[cache]\nurl = 'moka://'\nnamespace = 'shop:'\nttl = 90\nlocal_tier = true\ncodec = \
         'msgpack'\n",
    )
    .unwrap();
    let cache = CacheService::builder().config(settings.cache).build().await.unwrap();
    cache.wrap_value("key", None, || async { "four".to_owned() }).await;
    let info = cache.inspect("key").await.unwrap().unwrap();
    assert!(
        info.size == 5
            && info.ttl.unwrap() <= secs(90)
            && cache.stats().local_entries == 1
            && format!("{cache:?}").contains("\"shop\"")
    );
}

#[tokio::test]
async fn values_work_as_people_type_them() {
    let ttls = [
        ("60", Some(60)),
        ("60s", Some(60)),
        ("5 min", Some(300)),
        ("1h30m", Some(5400)),
        (" \"2 Hours\"\r", Some(7200)),
        ("1.5h", Some(5400)),
        ("Never", None),
        ("", None),
    ];
    for (text, seconds) in ttls {
        let builder = CacheService::builder().clock(cachekit::testing::ManualClock::new());
        let cache = builder
            .config(serde_json::from_value(json!({ "ttl": text })).unwrap())
            .build()
            .await
            .unwrap();
        cache.set("key", 1, None).await.unwrap();
        assert_eq!(cache.inspect("key").await.unwrap().unwrap().ttl, seconds.map(secs), "{text:?}");
    }
    for (text, enabled) in
        [("TRUE", true), ("off", false), ("'no'", false), ("1\r", true), (" ", true)]
    {
        assert_eq!(build(json!({ "enabled": text })).await.is_enabled(), enabled, "{text:?}");
    }
    for (text, bytes) in
        [("64MB", 64_000_000), ("64 MiB", 64 << 20), ("1.5gb", 1_500_000_000), ("10_000", 10_000)]
    {
        // With room for two entries, each weighs half of the bytes.
        let cache = build(json!({ "max_bytes": text, "max_entries": 2 })).await;
        cache.set("key", 1, None).await.unwrap();
        assert_eq!(cache.stats().local_bytes * 2, bytes, "{text:?}");
    }
}

#[test]
fn what_is_wrong_or_ambiguous_names_the_setting_and_what_it_takes() {
    let cases = [
        ("ttl", json!("0"), "never"),
        ("ttl", json!("5M"), "minutes"),
        ("ttl", json!(-1), "such as 60"),
        ("ttl", json!("1.500s"), "such as 60"),
        ("ttl", json!("1,5h"), "such as 60"),
        ("max_bytes", json!("64M"), "MiB"),
        ("max_bytes", json!("99999999999999GB"), "MiB"),
        ("max_entries", json!("1e6"), "whole number"),
        ("enabled", json!("maybe"), "true or false"),
        ("codec", json!("bincode"), "json"),
        ("url", json!(["a"]), "one value"),
        ("url", json!("user:hunter2@host"), "a URL"),
        ("tll", json!(60), "expected one of url"),
    ];
    for (name, value, accepted) in cases {
        let message = refusal(json!({ name: value }));
        assert!(
            message.contains(name) && message.contains(accepted) && !message.contains("hunter2"),
            "{message}"
        );
    }
    assert!(!refusal(json!("redis://:hunter2@host")).contains("hunter2"));
    assert!(
        !format!(
            "{:?}",
            serde_json::from_value::<Config>(json!({ "url": "redis://:hunter2@host" }))
        )
        .contains("hunter2")
    );
}

#[tokio::test]
async fn the_builder_refuses_settings_that_cannot_work() {
    let builder = CacheService::builder;
    for wrong in [
        builder().max_entries(0),
        builder().max_bytes(0),
        builder().default_ttl(secs(0)),
        builder().namespace(":"),
        builder().backplane_url("moka://"),
    ] {
        assert_eq!(wrong.build().await.unwrap_err().kind(), ErrorKind::Config);
    }
}

#[tokio::test]
async fn an_improbable_value_is_taken_as_written_and_warned_of() {
    let cases = [
        (json!({ "store_timeout": 500 }), Some(["8m 20s", "500ms"])),
        (json!({ "ttl": "'60000'" }), Some(["16h 40m", "60000ms"])),
        (json!({ "max_bytes": 256 }), Some(["as bytes", "256 MiB"])),
        (json!({ "verify": "1" }), Some(["every hit", "100%"])),
        (json!({ "namespace": "shop # prod" }), Some(["shop # prod", "a comment"])),
        (json!({ "namespace": "shop-${STAGE}" }), Some(["${STAGE}", "a variable"])),
        (json!({ "store_timeout": "500s", "ttl": 86400, "max_bytes": "256 bytes" }), None),
        (json!({ "namespace": "'shop # prod'", "verify": "100%", "max_wait": 60 }), None),
    ];
    for (config, said) in cases {
        let logs = Logs::capture();
        drop(build(config.clone()).await);
        let count = logs.count(&[&["WARN"][..], said.as_ref().map_or(&[][..], |it| it)].concat());
        assert_eq!(count, usize::from(said.is_some()), "{config}");
    }
}
