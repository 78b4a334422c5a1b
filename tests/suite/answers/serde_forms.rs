//! Under any of serde's attributes, a hit on a store equals what was loaded.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt::Debug;

use cachekit::codec::MessagePack;
use cachekit::store::MokaStore;
use cachekit::{CacheService, cacheable};
use fastrand::Rng;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::support::node;

#[cacheable("value", skip(value))]
async fn through<T>(value: T) -> T
where
    T: Serialize + DeserializeOwned + PartialEq + Clone + Send + Sync + 'static,
{
    value
}

/// How many of the values are stored.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Stored {
    All,
    Some,
    None,
}

/// With JSON, and then with MessagePack.
async fn stored<T>(mut generate: impl FnMut(&mut Rng) -> T) -> [Stored; 2]
where
    T: Serialize + DeserializeOwned + PartialEq + Debug + Clone + Send + Sync + 'static,
{
    const CASES: u64 = 60;

    let mut outcome = Vec::new();
    for builder in [node(MokaStore::new()), node(MokaStore::new()).codec(MessagePack::new())] {
        let (cache, mut random): (CacheService, _) =
            (builder.build().await.unwrap(), Rng::with_seed(15));
        for _ in 0..CASES {
            let value = generate(&mut random);
            cache.delete("value").await.unwrap();
            for _ in 0..2 {
                assert_eq!(cache.scope(through(value.clone())).await, value);
            }
        }
        outcome.push(match cache.stats().hits {
            0 => Stored::None,
            CASES => Stored::All,
            _ => Stored::Some,
        });
    }
    [outcome[0], outcome[1]]
}

fn maybe(random: &mut Rng) -> Option<u8> {
    random.bool().then(|| random.u8(..2))
}

fn text(random: &mut Rng) -> String {
    (0..random.usize(..4)).map(|_| random.char(..)).collect()
}

macro_rules! types {
    ($($item:item)*) => {$(#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)] $item)*};
}

types! {
    struct Skip { #[serde(skip)] field: Option<u8> }
    struct SkipSerializing { #[serde(skip_serializing)] field: Option<u8> }
    struct SkipIf { #[serde(skip_serializing_if = "Option::is_none")] field: Option<u8> }
    struct SkipIfOtherDefault { #[serde(default = "seven", skip_serializing_if = "Option::is_none")] field: Option<u8> }
    struct Defaulted { #[serde(default)] field: Option<u8> }
    struct Flatten { id: u8, #[serde(flatten)] rest: BTreeMap<String, u8> }
    struct FlattenOptional { #[serde(flatten)] inner: Option<SkipIf> }
    #[serde(untagged)] enum Untagged { Small(u8), Large(u64), Text(String) }
    #[serde(tag = "kind")] enum Tagged { Unit, Fields { field: Option<u8> }, Wide { number: u128 } }
    #[serde(tag = "kind", content = "content")] enum Adjacent { Unit, Text(String) }
    #[serde(rename_all = "camelCase")] struct Rename { long_name: u8, #[serde(rename = "x")] other: u8 }
    struct RenameOneWay { #[serde(rename(deserialize = "x"))] field: Option<u8> }
    struct With { #[serde(with = "as_whole_seconds")] millis: u32 }
}

fn seven() -> Option<u8> {
    Some(7)
}

mod as_whole_seconds {
    use serde::{Deserialize, Deserializer, Serializer};

    pub(super) fn serialize<S: Serializer>(millis: &u32, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_u32(millis / 1_000)
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(seconds: D) -> Result<u32, D::Error> {
        Ok(u32::deserialize(seconds)? * 1_000)
    }
}

const ALL: [Stored; 2] = [Stored::All; 2];
const SOME: [Stored; 2] = [Stored::Some; 2];

#[tokio::test]
async fn a_value_comes_back_equal_or_is_not_stored() {
    assert_eq!(stored(|r| Skip { field: maybe(r) }).await, SOME);
    assert_eq!(stored(|r| SkipSerializing { field: maybe(r) }).await, SOME);
    assert_eq!(stored(|r| SkipIf { field: maybe(r) }).await, ALL);
    assert_eq!(stored(|r| SkipIfOtherDefault { field: maybe(r) }).await, SOME);
    assert_eq!(stored(|r| Defaulted { field: maybe(r) }).await, ALL);
    assert_eq!(stored(|r| Flatten { id: 0, rest: [(text(r), 1)].into() }).await, ALL);
    assert_eq!(
        stored(|_| Flatten { id: 0, rest: [("id".into(), 1)].into() }).await,
        [Stored::None; 2]
    );
    assert_eq!(
        stored(|r| FlattenOptional { inner: r.bool().then(|| SkipIf { field: maybe(r) }) }).await,
        SOME
    );
    assert_eq!(stored(|r| Untagged::Large(r.u64(..512))).await, SOME);
    assert_eq!(
        stored(|r| if r.bool() { Untagged::Small(r.u8(..)) } else { Untagged::Text(text(r)) })
            .await,
        ALL
    );
    assert_eq!(
        stored(|r| if r.bool() { Tagged::Unit } else { Tagged::Fields { field: maybe(r) } }).await,
        ALL
    );
    assert_eq!(stored(|r| Tagged::Wide { number: r.u128(..) }).await, [Stored::None; 2]);
    assert_eq!(
        stored(|r| if r.bool() { Adjacent::Unit } else { Adjacent::Text(text(r)) }).await,
        ALL
    );
    assert_eq!(stored(|r| Rename { long_name: r.u8(..), other: r.u8(..) }).await, ALL);
    assert_eq!(stored(|r| RenameOneWay { field: maybe(r) }).await, SOME);
    assert_eq!(stored(|r| With { millis: 500 * r.u32(..9) }).await, SOME);
    assert_eq!(
        stored(|r| vec![(text(r), HashMap::from([(r.u8(..), Skip { field: maybe(r) })]))]).await,
        SOME
    );
}

#[tokio::test]
async fn common_types_are_all_stored() {
    let seconds = |random: &mut Rng| random.i64(-2_000_000_000..4_000_000_000);
    let nanos = |random: &mut Rng| random.u32(..1_000_000_000);
    let instant = |random: &mut Rng| {
        chrono::DateTime::from_timestamp(seconds(random), nanos(random)).unwrap()
    };
    let offset = chrono::FixedOffset::east_opt(5 * 3600 + 1800).unwrap();
    assert_eq!(
        stored(|r| (instant(r), instant(r).naive_utc(), instant(r).with_timezone(&offset))).await,
        ALL
    );

    let instant =
        |random: &mut Rng| jiff::Timestamp::new(seconds(random), nanos(random) as i32).unwrap();
    assert_eq!(
        stored(|r| (instant(r), instant(r).to_zoned_datetime(jiff::tz::TimeZone::UTC))).await,
        ALL
    );
    assert_eq!(stored(|r| uuid::Uuid::from_u128(r.u128(..))).await, ALL);
    assert_eq!(stored(|r| rust_decimal::Decimal::new(r.i64(..), r.u32(..20))).await, ALL);
    assert_eq!(stored(|r| bytes::Bytes::from(text(r))).await, ALL);
    assert_eq!(
        stored(|r| serde_json::json!({ text(r): [r.i64(..), r.f64(), null, { "a": r.u64(..) }] }))
            .await,
        ALL
    );
    assert_eq!(stored(|r| HashSet::<u64>::from_iter((0..9).map(|_| r.u64(..)))).await, ALL);
    assert_eq!(
        stored(|r| HashMap::<u64, f32>::from_iter((0..9).map(|_| (r.u64(..), r.f32())))).await,
        ALL
    );
}
