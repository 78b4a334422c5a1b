//! What a store would alter is not written to it.

use std::collections::HashMap;

use cachekit::codec::MessagePack;
use cachekit::store::MokaStore;
use cachekit::{CacheService, Options, cache_put, cacheable, cacheable_many};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};

use crate::support::{Logs, node, service_on};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Account {
    #[serde(skip)]
    is_admin: bool,
}

#[cacheable("account", skip(is_admin))]
async fn account(is_admin: bool) -> Result<Option<Account>, ()> {
    Ok(Some(Account { is_admin }))
}

#[cache_put("account")]
async fn put_account(is_admin: bool) -> Account {
    Account { is_admin }
}

#[cacheable_many("account:{ids}")]
async fn accounts(ids: &[u8]) -> HashMap<u8, Account> {
    ids.iter().map(|&id| (id, Account { is_admin: id == 0 })).collect()
}

#[cacheable("lossy", lossy)]
async fn lossy_account() -> Account {
    Account { is_admin: true }
}

#[tokio::test]
async fn a_skipped_field_keeps_its_value_out_of_a_store_and_is_logged_once() {
    let (cache, logs) = (service_on("moka://").await, Logs::capture());
    let calls = async {
        for _ in 0..3 {
            assert_eq!(account(true).await, Ok(Some(Account { is_admin: true })));
        }
        assert_eq!(logs.count(&["WARN", "Account", "serde(skip)", "`lossy`"]), 1);

        put_account(false).await;
        assert!(cache.has("account").await.unwrap());
        put_account(true).await;
        accounts(&[0, 1]).await;
        assert!(lossy_account().await.is_admin && !lossy_account().await.is_admin);
    };
    cache.scope(calls).await;
    assert_eq!(cache.keys("*").await.unwrap(), ["account:1", "lossy"]);
    assert_eq!(cache.stats().codec_errors, 5);

    let in_process = CacheService::default();
    in_process.scope(async { (account(true).await, account(true).await) }).await.0.unwrap();
    assert_eq!((in_process.stats().hits, in_process.stats().codec_errors), (1, 0));
}

async fn assert_refused<T>(value: T, reason: &str)
where
    T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
{
    let (cache, logs) = (service_on("moka://").await, Logs::capture());
    cache.wrap_value("key", None, || async { value }).await;
    assert_eq!(
        (cache.has("key").await.unwrap(), cache.stats().codec_errors),
        (false, 1),
        "{reason}"
    );
    assert_eq!(
        (logs.count(&["WARN", reason, "`local`"]), logs.count(&["73571"])),
        (1, 0),
        "{reason}"
    );
}

#[tokio::test]
async fn the_log_gives_the_reason_and_never_the_data() {
    #[derive(Clone, Serialize, Deserialize)]
    struct Price(#[serde(deserialize_with = "from_cents")] f64);
    fn from_cents<'de, D: Deserializer<'de>>(cents: D) -> Result<f64, D::Error> {
        Ok(f64::deserialize(cents)? / 100.0)
    }
    assert_refused(Price(19.99), "serializes differently").await;

    #[derive(Clone, Serialize, Deserialize)]
    struct Renamed {
        #[serde(rename(serialize = "fullName"))]
        name: String,
    }
    assert_refused(Renamed { name: "73571".into() }, "missing field `name`").await;

    #[derive(Clone, Serialize, Deserialize)]
    struct Flattened {
        #[serde(flatten)]
        counts: HashMap<u32, u32>,
    }
    assert_refused(Flattened { counts: [(73571, 1)].into() }, "invalid type: string, expected u32")
        .await;

    #[derive(Clone, Serialize, Deserialize)]
    struct Picky(#[serde(deserialize_with = "refuse")] u32);
    fn refuse<'de, D: Deserializer<'de>>(number: D) -> Result<u32, D::Error> {
        Err(serde::de::Error::custom(format!("{} is bad", u32::deserialize(number)?)))
    }
    assert_refused(Picky(73571), "its `Deserialize` refuses it").await;

    #[derive(Clone, Serialize, Deserialize)]
    struct Tree {
        children: Vec<Tree>,
    }
    let tree = (0..70).fold(Tree { children: Vec::new() }, |tree, _| Tree { children: vec![tree] });
    assert_refused(tree, "recursion limit exceeded").await;
    assert_refused(HashMap::from([((1, 2), 3)]), "key must be a string").await;
    assert_refused(Some(serde_json::Value::Null), "a `Some` around").await;
}

#[tokio::test]
async fn partial_eq_neither_refuses_a_nan_nor_hides_a_change() {
    #[cacheable("nan")]
    async fn nan() -> Vec<f64> {
        vec![f64::NAN]
    }

    #[derive(Clone, Serialize, Deserialize)]
    struct Entity {
        #[serde(skip_deserializing)]
        name: String,
    }
    impl PartialEq for Entity {
        fn eq(&self, _: &Self) -> bool {
            true
        }
    }
    #[cacheable("entity")]
    async fn entity() -> Entity {
        Entity { name: "Ada".into() }
    }

    let cache = node(MokaStore::new()).codec(MessagePack::new()).build().await.unwrap();
    let value = cache.scope(async { (nan().await, entity().await) }).await.1;
    cache.wrap_value("wrapped", Options::new().lossy(), || async { value }).await;
    assert_eq!(cache.keys("*").await.unwrap(), ["nan", "wrapped"]);
}

#[tokio::test]
async fn a_form_that_follows_the_order_of_a_hash_table_is_stored() {
    #[derive(Clone, Serialize, Deserialize)]
    #[serde(from = "(Vec<u8>, String)", into = "(Vec<u8>, String)")]
    struct Scopes(std::collections::HashSet<u8>);
    impl From<Scopes> for (Vec<u8>, String) {
        fn from(Scopes(set): Scopes) -> Self {
            (set.iter().copied().collect(), set.iter().map(u8::to_string).collect())
        }
    }
    impl From<(Vec<u8>, String)> for Scopes {
        fn from((list, _): (Vec<u8>, String)) -> Self {
            Self(list.into_iter().collect())
        }
    }
    let cache = service_on("moka://").await;
    cache.wrap_value("scopes", None, async || Scopes((0..30).collect())).await;
    assert!(cache.has("scopes").await.unwrap());
}
