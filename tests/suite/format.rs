//! The stored format. The golden records must stay readable in every release: never change them.

use std::collections::BTreeMap;
use std::time::SystemTime;

use cachekit::codec::MessagePack;
use cachekit::store::{MokaStore, Store, Write};
use cachekit::testing::ManualClock;
use cachekit::{Builder, CacheService, Options};
use proptest::collection::vec;
use proptest::prelude::*;

use crate::support::{User, node, secs, seeded, user};

fn golden() -> BTreeMap<&'static str, Vec<u8>> {
    let bytes = |hex: &str| {
        (0..hex.len())
            .step_by(2)
            .map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap())
            .collect()
    };
    include_str!("../golden/records-v1.txt")
        .lines()
        .map(|line| line.split_once(' ').unwrap())
        .map(|(key, hex)| (key, bytes(hex)))
        .collect()
}

/// On the clock that the golden records were written by.
fn at_golden_time(store: &MokaStore) -> Builder {
    node(store.clone())
        .clock(ManualClock::starting_at(SystemTime::UNIX_EPOCH + secs(1_800_000_000)))
}

pub(crate) async fn service_with_golden_records() -> (MokaStore, CacheService) {
    let store = MokaStore::new();
    store
        .write(
            &golden()
                .into_iter()
                .map(|(key, record)| Write::put(key, record, None))
                .collect::<Vec<_>>(),
        )
        .await
        .unwrap();
    (store.clone(), at_golden_time(&store).build().await.unwrap())
}

#[tokio::test]
async fn version_1_is_read() {
    let (_, cache) = service_with_golden_records().await;
    assert_eq!(
        cache.get_many(["json", "msgpack", "refreshing"]).await.unwrap(),
        [Some(user(7)), Some(user(7)), Some(user(7))]
    );
    assert_eq!(cache.get("lz4").await.unwrap(), Some("a".repeat(40)));
    assert_eq!(
        cache
            .wrap_value("tagged", Options::new().version(2).tags(["org:5"]), || async { user(0) })
            .await,
        user(7)
    );
    assert_eq!(cache.get_many::<User>(["loading", "marker"]).await.unwrap(), [None, None]);
    assert_eq!(
        [
            cache.inspect("json").await.unwrap().unwrap().ttl,
            cache.inspect("msgpack").await.unwrap().unwrap().ttl
        ],
        [Some(secs(60)), None]
    );
    assert_eq!(cache.stats().codec_errors, 0);
}

#[tokio::test]
async fn version_1_is_written() {
    let (store, cache) = service_with_golden_records().await;
    // These record no shape, as the first release does not.
    cache.set("json", user(7), Options::new().ttl(secs(60)).lossy()).await.unwrap();
    cache
        .set(
            "tagged",
            user(7),
            Options::new()
                .ttl(secs(60))
                .stale_if_error(secs(60))
                .version(2)
                .tags(["org:5"])
                .lossy(),
        )
        .await
        .unwrap();
    at_golden_time(&store)
        .codec(MessagePack::new())
        .build()
        .await
        .unwrap()
        .set("msgpack", user(7), Options::new().lossy())
        .await
        .unwrap();
    for key in ["cachekit:json", "cachekit:tagged", "cachekit:msgpack"] {
        let (written, golden) =
            (store.read(&[key.to_owned()]).await.unwrap().remove(0).unwrap(), &golden()[key]);
        assert_eq!((written[0], &written[16..]), (1, &golden[16..]), "{key}");
        assert_ne!(written[..16], golden[..16], "every write has a fresh stamp");
    }
}

#[tokio::test]
async fn a_shape_takes_the_place_of_a_counter() {
    #[derive(serde::Serialize)]
    struct Sparse {
        id: u64,
        name: &'static str,
        #[serde(skip_serializing_if = "Option::is_none")]
        note: Option<u8>,
    }
    let (store, cache) = service_with_golden_records().await;
    cache.set("json", Sparse { id: 7, name: "user 7", note: None }, secs(60)).await.unwrap();
    let written = store.read(&["cachekit:json".to_owned()]).await.unwrap().remove(0).unwrap();
    let shape = [&0xd28e_u128.to_be_bytes()[..], &0x887776aa02f80485_u64.to_be_bytes()].concat();
    assert_eq!(written[16..], [&[2 | 4], &shape[..], &golden()["cachekit:json"][17..]].concat());
}

/// What reading gives with `bytes` under the key. Whatever it is, a load then replaces them.
fn read_over(bytes: Vec<u8>) -> Option<serde_json::Value> {
    tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap().block_on(async {
        let (store, cache) = service_with_golden_records().await;
        store.write(&[Write::put("cachekit:key", bytes, None)]).await.unwrap();
        let value = cache.get("key").await.unwrap();
        cache.inspect("key").await.unwrap();
        cachekit::refresh(cache.wrap_value("key", None, || async { 1 })).await;
        assert_eq!(cache.get("key").await.unwrap(), Some(1));
        value
    })
}

#[test]
fn a_truncated_record_a_newer_format_and_a_compression_bomb_are_misses() {
    let whole = golden()["cachekit:json"].clone();
    assert!(read_over(whole.clone()).is_some());
    let mut bomb = golden()["cachekit:lz4"].clone();
    let size = bomb.len() - 17;
    assert_eq!(bomb[size..size + 4], [42, 0, 0, 0]);
    bomb[size..size + 4].fill(0xff);
    let truncated = (0..whole.len()).map(|length| whole[..length].to_vec());
    for bytes in truncated.chain([[&[2], &whole[1..]].concat(), [&whole[..], b"x"].concat(), bomb])
    {
        assert_eq!(read_over(bytes), None);
    }
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn no_damage_to_a_record_causes_a_panic(mut record in prop::sample::select(Vec::from_iter(golden().into_values())), damage in vec(any::<(prop::sample::Index, u8)>(), 1..4)) {
        for (index, byte) in damage {
            *index.get_mut(&mut record) = byte;
        }
        read_over(record);
    }

    #[test]
    fn foreign_bytes_are_a_miss(bytes in vec(any::<u8>(), 0..200)) {
        prop_assert_eq!(read_over(bytes), None);
    }
}

/// Released nodes see a lease that lapsed long ago, and the value.
#[tokio::test]
async fn an_idle_period_and_its_ttl_take_the_place_of_a_lease() {
    let (store, cache) = service_with_golden_records().await;
    cache
        .set("json", user(7), Options::new().idle(secs(59)).ttl(secs(3600)).lossy())
        .await
        .unwrap();
    let record = store.read(&["cachekit:json".into()]).await.unwrap().remove(0).unwrap();
    let lapses: u64 = (59_000 << 20) | (1 << 18) | 3600;
    let times = [1_800_000_000_000_u64, 1_800_000_059_000, 1_800_000_060_000].map(u64::to_be_bytes);
    let rest = &golden()["cachekit:json"][41..];
    assert_eq!(
        record[16..],
        [&[3][..], &lapses.to_be_bytes(), &[0; 4], times.as_flattened(), rest].concat()
    );
}
