//! What is checked: an annotated service, and plain cache-aside as the control.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use cachekit::store::Write;
use cachekit::{CacheService, Store, cache_put, cacheable, cacheable_many, untracked};

use super::{Ledger, Subject};

/// An item's group gives it its prefix and its tag.
pub(super) fn group(id: u64) -> u64 {
    id / 8
}

/// How a load or a write behaves. The seeded caller decides.
#[derive(Clone, Copy)]
pub(super) struct Luck {
    pub(super) pause: Option<Duration>,
    pub(super) fails: bool,
}

impl Luck {
    async fn pass<T>(self, value: T) -> T {
        match self.pause {
            Some(pause) => tokio::time::sleep(pause).await,
            None => tokio::task::yield_now().await,
        }
        value
    }
}

#[derive(Debug)]
pub(super) struct DatabaseDown;

#[derive(Clone)]
pub(super) struct Items {
    pub(super) cache: CacheService,
    pub(super) ledger: Arc<Ledger>,
    pub(super) subject: Subject,
}

impl Items {
    async fn load(&self, id: u64, luck: Luck) -> Result<u64, DatabaseDown> {
        luck.pass(if luck.fails { Err(DatabaseDown) } else { Ok(self.ledger.read(id)) }).await
    }

    #[cacheable("item:{group}:{id}", tags = ["group:{group}"], ttl = 60, cache = self.cache)]
    pub(super) async fn get(&self, group: u64, id: u64, luck: Luck) -> Result<u64, DatabaseDown> {
        self.load(id, luck).await
    }

    #[cacheable("item:{group}:{id}", tags = ["group:{group}"], ttl = "8ms", refresh_after = "4ms", stale_if_error = 60, cache = self.cache)]
    pub(super) async fn get_refreshing(
        &self,
        group: u64,
        id: u64,
        luck: Luck,
    ) -> Result<u64, DatabaseDown> {
        self.load(id, luck).await
    }

    #[cacheable(
        "item:{group}:{id}", tags = ["group:{group}"], cache = self.cache,
        ttl = "8ms", refresh_after = "4ms", background, soft_timeout = "1ms", stale_if_error = 60,
    )]
    pub(super) async fn get_in_background(
        &self,
        group: u64,
        id: u64,
        luck: Luck,
    ) -> Result<u64, DatabaseDown> {
        self.load(id, luck).await
    }

    #[cacheable_many("item:{group}:{ids}", tags = ["group:{group}"], ttl = 60, cache = self.cache)]
    pub(super) async fn get_many(&self, group: u64, ids: &[u64], luck: Luck) -> HashMap<u64, u64> {
        luck.pass(ids.iter().map(|&id| (id, self.ledger.read(id))).collect()).await
    }

    /// An odd item is read past the cache, and named afterwards.
    #[cacheable("page:{id}", ttl = 60, cache = self.cache, skip(luck, group))]
    async fn page(&self, group: u64, id: u64, luck: Luck) -> Result<u64, DatabaseDown> {
        if id.is_multiple_of(2) {
            return luck.pass(self.get(group, id, luck).await).await;
        }
        let version = self.load(id, luck).await;
        cachekit::depends_on([format!("item:{group}:{id}"), format!("group:{group}")]);
        version
    }

    /// No writer evicts this or the page.
    #[cacheable("site:{id}", ttl = 60, cache = self.cache, skip(luck, group))]
    pub(super) async fn site(&self, group: u64, id: u64, luck: Luck) -> Result<u64, DatabaseDown> {
        let page = self.page(group, id, luck);
        let version =
            if self.subject == Subject::Untracked { untracked(page).await } else { page.await };
        luck.pass(version).await
    }

    #[cache_put("item:{group}:{id}", tags = ["group:{group}"], ttl = 60, cache = self.cache)]
    pub(super) async fn put(&self, group: u64, id: u64, luck: Luck) -> u64 {
        luck.pass(self.ledger.write(id)).await
    }

    /// Its key mentions the result, so it counts as known only once the body has run.
    #[cache_put(
        key = { let _ = result; format!("item:{group}:{id}") },
        tags = ["group:{group}"], ttl = 60, cache = self.cache,
    )]
    pub(super) async fn put_late(&self, group: u64, id: u64, luck: Luck) -> u64 {
        luck.pass(self.ledger.write(id)).await
    }
}

pub(super) struct CacheAside {
    pub(super) store: Arc<dyn Store>,
    pub(super) ledger: Arc<Ledger>,
}

impl CacheAside {
    pub(super) async fn get(&self, id: u64, luck: Luck) -> u64 {
        let key = format!("control:{id}");
        if let [Some(bytes)] = &self.store.read(std::slice::from_ref(&key)).await.unwrap()[..] {
            return u64::from_le_bytes(bytes[..].try_into().unwrap());
        }
        let version = luck.pass(self.ledger.read(id)).await;
        self.store
            .write(&[Write::put(key, version.to_le_bytes().into(), Some(Duration::from_secs(60)))])
            .await
            .unwrap();
        version
    }

    pub(super) async fn evict(&self, id: u64) {
        self.store.write(&[Write::delete(format!("control:{id}"))]).await.unwrap();
    }
}
