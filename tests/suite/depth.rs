//! Values that are nested so deeply that a recursive pass over them would overflow the stack.

use std::collections::HashMap;

use cachekit::codec::{Codec, MessagePack};
use cachekit::store::{MokaStore, Store, Write};
use cachekit::{BoxError, CacheService, ErrorKind, cache_put, cacheable, cacheable_many};
use serde::de::DeserializeSeed;
use serde::{Deserialize, Serialize};

use crate::support::node;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Link {
    id: u64,
    next: Option<Box<Link>>,
}

impl Link {
    fn chain(length: u64) -> Self {
        (1..length).fold(Self { id: 1, next: None }, |next, id| Self {
            id: id + 1,
            next: Some(Box::new(next)),
        })
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
enum Term {
    End,
    Not(Box<Term>),
}

impl Term {
    fn nested(depth: usize) -> Self {
        (0..depth).fold(Self::End, |term, _| Self::Not(Box::new(term)))
    }
}

#[cacheable("chain:{length}")]
async fn chain(length: u64) -> Link {
    Link::chain(length)
}

#[cacheable_many("chain:{lengths}")]
async fn chains(lengths: &[u64]) -> HashMap<u64, Link> {
    lengths.iter().map(|&length| (length, Link::chain(length))).collect()
}

#[cache_put("chain:1")]
async fn save(length: u64) -> Link {
    Link::chain(length)
}

#[cacheable("argument:{link:hash}")]
async fn length_of(link: &Link) -> u64 {
    link.id
}

scenarios! {
    async fn a_deep_value_is_returned_and_not_stored(d) {
        let calls = async {
            assert_eq!(chain(10_000).await.id, 10_000);
            assert_eq!(chains(&[1, 100, 10_000]).await[&10_000].id, 10_000);
            assert_eq!(save(10_000).await.id, 10_000);
        };
        d.a.scope(calls).await;
        let refused = d.a.set("set", Link::chain(10_000), None).await.unwrap_err();
        assert!(refused.kind() == ErrorKind::TooLarge && refused.to_string().contains("nested"));
        assert_eq!((d.a.keys("*").await.unwrap(), d.a.stats().oversized), (vec!["chain:100".into()], 4));
    }

    async fn a_deep_argument_gives_the_right_answer(d) {
        for length in [10_000, 10_001] {
            assert_eq!(d.a.scope(length_of(&Link::chain(length))).await, length);
        }
    }
}

#[tokio::test]
async fn verifying_a_value_that_has_grown_deep_returns_it() {
    let cache = CacheService::builder().verify(1.0).build().await.unwrap();
    cache.set("chain:10000", Link::chain(1), None).await.unwrap();
    assert_eq!(cache.scope(chain(10_000)).await.id, 10_000);
}

/// A user's codec with no limit of its own.
struct Unlimited;

impl Codec for Unlimited {
    fn name(&self) -> &str {
        "unlimited"
    }

    fn encode<T: Serialize + ?Sized>(&self, value: &T) -> Result<Vec<u8>, BoxError> {
        Ok(serde_json::to_vec(value)?)
    }

    fn decode<'de, S: DeserializeSeed<'de>>(
        &self,
        bytes: &'de [u8],
        seed: S,
    ) -> Result<S::Value, BoxError> {
        let mut deserializer = serde_json::Deserializer::from_slice(bytes);
        deserializer.disable_recursion_limit();
        Ok(seed.deserialize(&mut deserializer)?)
    }
}

#[tokio::test]
async fn a_deep_enum_is_stored_up_to_the_limit_in_process_and_never_past_it() {
    let on_a_store = || node(MokaStore::new());
    for (builder, deepest) in [
        (CacheService::builder(), 511),
        (on_a_store().codec(MessagePack::new()), 200),
        (on_a_store().codec(Unlimited), 200),
    ] {
        let cache = builder.build().await.unwrap();
        for depth in [deepest, 512, 3_000] {
            let key = depth.to_string();
            cache.wrap_value(&key, None, || async { Term::nested(depth) }).await;
            let found = cache.get::<Term>(&key).await.unwrap();
            assert!(found == (depth == deepest).then(|| Term::nested(depth)), "{depth}");
        }
    }
}

async fn assert_a_deep_record_is_a_miss(codec: impl Codec, [open, end, close]: [&[u8]; 3]) {
    let store = MokaStore::new();
    let cache = node(store.clone()).codec(codec).build().await.unwrap();
    cache.set("key", Term::End, None).await.unwrap();
    let record = store.read(&["cachekit:key".into()]).await.unwrap().remove(0).unwrap();
    let head = &record[..record.len() - end.len() - 4];
    for (depth, is_hit) in [(100, true), (100_000, false)] {
        let payload = [&open.repeat(depth), end, &close.repeat(depth)].concat();
        let record = [head, &(payload.len() as u32).to_be_bytes(), &payload].concat();
        store.write(&[Write::put("cachekit:key", record, None)]).await.unwrap();
        assert_eq!(cache.get::<Term>("key").await.unwrap().is_some(), is_hit);
        assert_eq!(cache.get::<serde_json::Value>("key").await.unwrap().is_some(), is_hit);
    }
}

#[tokio::test]
async fn a_deep_record_is_a_miss_in_any_codec() {
    let json: [&[u8]; 3] = [b"{\"Not\":", b"\"End\"", b"}"];
    assert_a_deep_record_is_a_miss(cachekit::codec::Json::new(), json).await;
    assert_a_deep_record_is_a_miss(MessagePack::new(), [b"\x81\xa3Not", b"\xa3End", b""]).await;
    assert_a_deep_record_is_a_miss(Unlimited, json).await;
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
enum Tree {
    Leaf,
    Named { name: String, weight: f64, left: Box<Tree>, right: Box<Tree> },
    Pair(u64, Box<Tree>),
    Many(Vec<Tree>),
    Keyed(HashMap<String, Tree>),
    Maybe(Option<Box<Tree>>),
}

#[tokio::test]
async fn the_deepest_values_of_each_kind_fit_on_the_stack() {
    type Wrap = fn(Box<Tree>) -> Tree;
    let kinds: [(Wrap, usize); 5] = [
        (
            |left| Tree::Named { name: String::new(), weight: 0.5, left, right: Tree::Leaf.into() },
            511,
        ),
        (|tree| Tree::Pair(1, tree), 511),
        (|tree| Tree::Many(vec![*tree]), 255),
        (|tree| Tree::Keyed([(String::new(), *tree)].into()), 255),
        (|tree| Tree::Maybe(Some(tree)), 255),
    ];
    let on_a_store = || node(MokaStore::new());
    for builder in
        [on_a_store(), on_a_store().codec(MessagePack::new()), on_a_store().codec(Unlimited)]
    {
        let cache = builder.build().await.unwrap();
        for (wrap, depth) in kinds {
            let nested = |depth| (0..depth).fold(Tree::Leaf, |tree, _| wrap(tree.into()));
            cache.set("key", nested(60), None).await.unwrap();
            assert!(cache.get("key").await.unwrap() == Some(nested(60)));

            for depth in (100..depth).step_by(25).chain([depth]) {
                let _ = cache.set("key", nested(depth), None).await;
                assert!(
                    cache.get::<Tree>("key").await.unwrap().is_none_or(|it| it == nested(depth))
                );
            }
            assert!(cache.set("key", nested(depth + 1), None).await.is_err());
        }
    }
}

macro_rules! wide {
    ($($variant:ident)*) => {
        /// In a debug build, each level of it takes the stack of all its variants.
        #[derive(Clone, PartialEq, Serialize, Deserialize)]
        enum Wide {
            End,
            $($variant { name: String, id: u64, note: Option<String>, left: Box<Wide>, right: Box<Wide> },)*
        }
    };
}

wide!(A B C D E F G H I J K L M N O P Q R S T);

#[tokio::test]
async fn a_large_enum_is_returned_at_any_depth() {
    let wrap = |left: Wide, id| Wide::T {
        name: String::new(),
        id,
        note: None,
        left: left.into(),
        right: Wide::End.into(),
    };
    let on_a_store = || node(MokaStore::new());
    for builder in [CacheService::builder(), on_a_store(), on_a_store().codec(MessagePack::new())] {
        let cache = builder.build().await.unwrap();
        for depth in (10..200).step_by(10).chain([500, 3_000]) {
            let load = || async { (1..=depth).fold(Wide::End, wrap) };
            let value = cache.wrap_value(depth.to_string(), None, load).await;
            assert!(matches!(value, Wide::T { id, .. } if id == depth));
        }
        assert!(cache.has("10").await.unwrap() && !cache.has("3000").await.unwrap());
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Bulky {
    numbers: [[u64; 32]; 8],
    next: Option<Box<Bulky>>,
}

/// JSON's own limit lets it through, and decoding it takes far more stack than encoding it.
#[tokio::test]
async fn a_chain_of_large_structs_is_returned_and_is_a_miss() {
    let link =
        |next: Option<Bulky>, _| Some(Bulky { numbers: [[0; 32]; 8], next: next.map(Box::new) });
    let (cache, chain) =
        (node(MokaStore::new()).build().await.unwrap(), || (0..100).fold(None, link));
    assert!(cache.wrap_value("loaded", None, || async { chain() }).await.is_some());
    cache.set("set", chain(), None).await.unwrap();
    assert!(cache.get_many::<Bulky>(["loaded", "set"]).await.unwrap().iter().all(Option::is_none));
}
