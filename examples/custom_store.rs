//! A store of your own: two methods, and the suite that checks them.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Instant;

use cachekit::CacheService;
use cachekit::store::{Store, StoreFuture, Write};

#[derive(Default)]
struct MapStore(Mutex<HashMap<String, Kept>>);

struct Kept {
    record: Vec<u8>,
    expires: Option<Instant>,
}

impl Kept {
    fn live(&self) -> Option<&[u8]> {
        self.expires.is_none_or(|expires| Instant::now() < expires).then_some(&self.record)
    }
}

impl Store for MapStore {
    fn read<'a>(&'a self, keys: &'a [String]) -> StoreFuture<'a, Vec<Option<Vec<u8>>>> {
        Box::pin(async move {
            let map = self.0.lock().unwrap();
            Ok(keys.iter().map(|key| Some(map.get(key)?.live()?.to_vec())).collect())
        })
    }

    fn write<'a>(&'a self, writes: &'a [Write]) -> StoreFuture<'a, Vec<bool>> {
        Box::pin(async move {
            let mut map = self.0.lock().unwrap();
            let apply = |write: &Write| {
                if !write.condition().holds(map.get(write.key()).and_then(Kept::live)) {
                    return false;
                }
                let expires = write.ttl().map(|ttl| Instant::now() + ttl);
                match write.record() {
                    Some(record) => map
                        .insert(write.key().to_owned(), Kept { record: record.to_vec(), expires }),
                    None => map.remove(write.key()),
                };
                true
            };
            Ok(writes.iter().map(apply).collect())
        })
    }
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let cache = CacheService::builder().store(MapStore::default()).build().await?;
    cache.set("answer", 42, None).await?;
    println!("answer: {:?}", cache.get::<i32>("answer").await?);

    cachekit::testing::check_store(MapStore::default()).await?;
    println!("the store conforms");
    Ok(())
}

#[tokio::test]
async fn the_store_conforms() {
    cachekit::testing::check_store(MapStore::default()).await.unwrap();
}
