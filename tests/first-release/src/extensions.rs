//! A store, a backplane and a codec of the program's own, and the built-in stores' constructors.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use cachekit::codec::Codec;
use cachekit::store::{
    self, Backplane, Condition, DiskStore, EtcdStore, LayeredStore, MemcachedStore, MokaStore,
    MongoStore, Page, PostgresStore, RedisStore, Stamp, Store, StoreFuture, Subscription, Write,
};
use cachekit::testing::{Fault, FaultyStore, Nonconformance, check_store};
use cachekit::{BoxError, CacheService, Error, ErrorKind};
use serde::Serialize;
use serde::de::DeserializeSeed;
use tokio::sync::broadcast;

struct Kept {
    record: Vec<u8>,
    expires: Option<Instant>,
}

#[derive(Default)]
struct Sorted(Mutex<BTreeMap<String, Kept>>);

impl Sorted {
    fn with_live<T: Send + 'static>(
        &self,
        action: impl FnOnce(&mut BTreeMap<String, Kept>) -> T,
    ) -> StoreFuture<'_, T> {
        let mut records = self.0.lock().unwrap();
        records.retain(|_, kept| kept.expires.is_none_or(|expires| Instant::now() < expires));
        Box::pin(std::future::ready(Ok(action(&mut records))))
    }
}

impl Store for Sorted {
    fn read<'a>(&'a self, keys: &'a [String]) -> StoreFuture<'a, Vec<Option<Vec<u8>>>> {
        self.with_live(|all| keys.iter().map(|key| Some(all.get(key)?.record.clone())).collect())
    }

    fn write<'a>(&'a self, writes: &'a [Write]) -> StoreFuture<'a, Vec<bool>> {
        self.with_live(|all| writes.iter().map(|write| apply(all, write)).collect())
    }

    fn can_list(&self) -> bool {
        true
    }

    fn list<'a>(&'a self, prefix: &'a str, _: Option<&'a [u8]>) -> StoreFuture<'a, Page> {
        self.with_live(|all| {
            Page::new(all.keys().filter(|key| key.starts_with(prefix)).cloned().collect(), None)
        })
    }

    fn backplane(&self) -> Option<Arc<dyn Backplane>> {
        None
    }

    fn max_record_bytes(&self) -> usize {
        1 << 20
    }

    fn connect(&self) -> StoreFuture<'_, ()> {
        self.with_live(|_| ())
    }

    fn warnings(&self) -> StoreFuture<'_, Vec<String>> {
        self.with_live(|_| Vec::new())
    }
}

fn apply(all: &mut BTreeMap<String, Kept>, write: &Write) -> bool {
    let holds = write.condition().holds(all.get(write.key()).map(|kept| &kept.record[..]));
    if holds {
        let expires = write.ttl().map(|ttl| Instant::now() + ttl);
        match write.record() {
            Some(record) => all.insert(write.key().into(), Kept { record: record.into(), expires }),
            None => all.remove(write.key()),
        };
    }
    holds
}

/// A backplane for one namespace.
struct Bus(broadcast::Sender<String>);

struct Listener(broadcast::Receiver<String>);

impl Backplane for Bus {
    fn publish<'a>(&'a self, _: &'a str, message: &'a str) -> StoreFuture<'a, ()> {
        let _ = self.0.send(message.to_owned());
        Box::pin(async { Ok(()) })
    }

    fn subscribe<'a>(&'a self, _: &'a str) -> StoreFuture<'a, Box<dyn Subscription>> {
        Box::pin(async { Ok(Box::new(Listener(self.0.subscribe())) as _) })
    }
}

impl Subscription for Listener {
    fn next(&mut self) -> StoreFuture<'_, String> {
        Box::pin(async { self.0.recv().await.map_err(|lost| Error::new(ErrorKind::Store, lost)) })
    }
}

struct Pretty;

impl Codec for Pretty {
    fn name(&self) -> &str {
        "pretty"
    }

    fn encode<T: Serialize + ?Sized>(&self, value: &T) -> Result<Vec<u8>, BoxError> {
        Ok(serde_json::to_vec_pretty(value)?)
    }

    fn decode<'de, S: DeserializeSeed<'de>>(
        &self,
        bytes: &'de [u8],
        seed: S,
    ) -> Result<S::Value, BoxError> {
        Ok(seed.deserialize(&mut serde_json::Deserializer::from_slice(bytes))?)
    }

    fn keeps_non_finite_floats(&self) -> bool {
        false
    }

    fn keeps_nested_options(&self) -> bool {
        false
    }
}

pub(crate) async fn run() -> anyhow::Result<()> {
    let verdict: Result<(), Nonconformance> = check_store(Sorted::default()).await;
    verdict?;

    let record = vec![1; 20];
    let unchanged = Condition::Stamp(Stamp::of(&record));
    let writes = [Write::put("a", record, None), Write::delete("b").only_if(unchanged)];
    assert_eq!(store::open("moka://").await?.write(&writes).await?, [true, false]);

    let layers = LayeredStore::new(MokaStore::new(), Sorted::default());
    let store = FaultyStore::new(layers.upper_ttl(Duration::from_secs(1)));
    let builder = CacheService::builder().store(store.clone()).codec(Pretty).local_tier(true);
    let cache = builder.backplane(Bus(broadcast::channel(64).0)).build().await?;
    cache.set("a", [1, 2], None).await?;
    assert_eq!(cache.get("a").await?, Some([1, 2]));

    for fault in [Fault::Delay(Duration::ZERO), Fault::LostReply, Fault::Hang] {
        store.inject_next(1, fault);
        store.heal();
    }
    store.inject(Fault::Error);
    assert!(cache.has("b").await.is_err() && store.calls() > 0);
    assert_eq!(cache.wrap_value("b", None, || async { 3 }).await, 3);

    // These need only compile.
    let _: fn(redis::Client) -> RedisStore = RedisStore::from_client;
    let _: fn(deadpool_postgres::Pool) -> PostgresStore = PostgresStore::from_pool;
    let _ = async |url: &str| {
        let _ = (RedisStore::new(url)?, EtcdStore::new(url)?, MongoStore::new(url)?);
        let _ = (MemcachedStore::new(url)?, PostgresStore::new(url)?.table("t")?.unlogged(true));
        Ok::<_, Error>(DiskStore::open(url).await?.max_bytes(1 << 20))
    };
    Ok(())
}
