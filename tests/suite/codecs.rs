use cachekit::BoxError;
use cachekit::codec::{Codec, Json, MessagePack};
use cachekit::store::MokaStore;
use serde::Serialize;
use serde::de::DeserializeSeed;

use crate::support::{User, node, user};

struct Renamed;

impl Codec for Renamed {
    fn name(&self) -> &str {
        "ours"
    }

    fn encode<T: Serialize + ?Sized>(&self, value: &T) -> Result<Vec<u8>, BoxError> {
        Json::new().encode(value)
    }

    fn decode<'de, S: DeserializeSeed<'de>>(
        &self,
        bytes: &'de [u8],
        seed: S,
    ) -> Result<S::Value, BoxError> {
        Json::new().decode(bytes, seed)
    }
}

#[tokio::test]
async fn nodes_with_different_settings_read_each_other() {
    let base = node(MokaStore::new());
    let builders = [
        base.clone(),
        base.clone().codec(MessagePack::new()),
        base.clone().compress_above(100),
        base.codec(MessagePack::new()).compress_above(100),
    ];
    let (users, mut sizes) = ((0..200).map(user).collect::<Vec<_>>(), Vec::new());
    for writer in &builders {
        let writer = writer.clone().build().await.unwrap();
        writer.set("users", users.clone(), None).await.unwrap();
        sizes.push(writer.inspect("users").await.unwrap().unwrap().size);
        for reader in &builders {
            assert_eq!(
                reader
                    .clone()
                    .build()
                    .await
                    .unwrap()
                    .get::<Vec<User>>("users")
                    .await
                    .unwrap()
                    .as_ref(),
                Some(&users)
            );
        }
    }
    assert!(sizes[1] < sizes[0] && sizes[2] < sizes[0] / 2 && sizes[3] < sizes[1] / 2, "{sizes:?}");
}

#[tokio::test]
async fn a_codec_of_the_users_own_is_read_by_the_nodes_that_have_it() {
    let base = node(MokaStore::new());
    base.clone().codec(Renamed).build().await.unwrap().set("key", user(1), None).await.unwrap();
    let (knowing, lacking) = (
        base.clone().codec(Renamed).codec(Json::new()).build().await.unwrap(),
        base.build().await.unwrap(),
    );
    assert_eq!(
        [knowing.get("key").await.unwrap(), lacking.get("key").await.unwrap()],
        [Some(user(1)), None]
    );
    assert_eq!(lacking.stats().codec_errors, 1);
}

#[tokio::test]
async fn messagepack_keeps_what_json_cannot() {
    let cache = node(MokaStore::new()).codec(MessagePack::new()).build().await.unwrap();
    let value = (
        f64::INFINITY,
        std::collections::BTreeMap::from([((1u8, 2u8), std::net::Ipv4Addr::LOCALHOST)]),
        u128::MAX,
    );
    cache.set("key", value.clone(), None).await.unwrap();
    assert_eq!(cache.get("key").await.unwrap(), Some(value));
    assert!(cache.set("key", Some(None::<u8>), None).await.is_err());
}
