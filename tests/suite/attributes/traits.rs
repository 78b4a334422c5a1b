//! Traits, and other attributes.

use std::sync::Arc;

use async_trait::async_trait;
use cachekit::{CacheService, cache_evict, cache_put, cacheable, cacheable_many};

use super::{assert_send, keys, loads};
use crate::support::{Down, Logs};

#[derive(Clone)]
struct Service {
    base: u64,
}

trait Native: Sync {
    async fn implemented(&self, id: u64) -> Result<u64, Down>;

    #[cacheable("provided:{id}")]
    async fn provided(&self, id: u64) -> Result<u64, Down> {
        Ok(self.implemented(id).await? + 1)
    }

    #[cacheable("desugared:{id}")]
    fn desugared(&self, id: u64) -> impl Future<Output = u64> + Send {
        async { 4 }
    }
}

impl Native for Service {
    #[cacheable("implemented:{self.base}:{id}")]
    async fn implemented(&self, id: u64) -> Result<u64, Down> {
        Ok(self.base + id)
    }
}

#[async_trait]
trait Boxed: Send + Sync {
    async fn find(&self, name: &str, pair: (u64, u64), _: u8) -> Result<u64, Down>;
    async fn find_soon(&self, name: &str, id: u64) -> Result<u64, Down>;
    async fn find_all(&self, ids: &[u64]) -> std::collections::HashMap<u64, u64>;
    async fn save(self: Arc<Self>, id: u64) -> u64;

    #[cache_evict(prefix = "find:")]
    async fn forget(&self) {}

    #[cacheable("owned", store_if = |text| *text != format!("{prefix}!"), skip(prefix))]
    async fn exclaim(&self, prefix: String) -> String {
        format!("{prefix}!")
    }
}

#[async_trait]
impl Boxed for Service {
    #[cacheable("find:{self.base}:{0}:{left}", when = self.base > 0, store_if = |sum| *sum > left, skip(right))]
    async fn find(&self, name: &str, (left, right): (u64, u64), _: u8) -> Result<u64, Down> {
        Ok(self.base + name.len() as u64 + left + right)
    }

    #[cacheable("soon:{name}", refresh_after = 60, background, skip(id))]
    async fn find_soon(&self, name: &str, mut id: u64) -> Result<u64, Down> {
        id += self.base;
        Ok(name.len() as u64 + id)
    }

    #[cacheable_many("saved:{ids}")]
    async fn find_all(&self, ids: &[u64]) -> std::collections::HashMap<u64, u64> {
        ids.iter().map(|&id| (id, self.base)).collect()
    }

    #[cache_put("saved:{id}")]
    #[cache_evict("soon:a")]
    #[tracing::instrument(skip(self))]
    async fn save(self: Arc<Self>, id: u64) -> u64 {
        self.base * id
    }
}

scoped_tests! {
    async fn native_trait_methods_work() {
        let service = Service { base: 10 };
        assert_eq!([service.provided(1).await, service.provided(1).await], [Ok(12), Ok(12)]);
        assert_eq!(assert_send(service.desugared(2)).await, 4);
        assert_eq!(
            (keys().await, loads()),
            (vec!["desugared:2".into(), "implemented:10:1".into(), "provided:1".into()], 3)
        );
    }

    async fn async_trait_methods_work() {
        let service: Arc<dyn Boxed> = Arc::new(Service { base: 10 });
        assert_eq!(
            [service.find("a", (2, 3), 0).await, service.find("a", (2, 9), 0).await],
            [Ok(16), Ok(16)]
        );
        assert_eq!(service.find_soon("a", 1).await, Ok(12));
        assert_eq!(keys().await, ["find:10:a:2", "soon:a"]);
        service.forget().await;
        assert_eq!(service.exclaim("a".into()).await, "a!");
        assert_eq!(service.clone().save(2).await, 20);
        assert_eq!(service.find_all(&[1, 2]).await, [(1, 10), (2, 20)].into());
        assert_eq!(keys().await, ["saved:1", "saved:2"]);
    }

    async fn the_order_beside_instrument_decides_whether_hits_are_traced() {
        #[cacheable("a")]
        #[tracing::instrument]
        async fn every_call() -> u8 {
            1
        }
        #[tracing::instrument]
        #[cacheable("b")]
        async fn only_loads() -> u8 {
            2
        }
        let logs = Logs::capture();
        for _ in 0..3 {
            assert_eq!([every_call().await, only_loads().await], [1, 2]);
        }
        assert_eq!(
            [logs.count(&["every_call: suite", "new"]), logs.count(&["only_loads: suite", "new"])],
            [3, 1]
        );
    }

    async fn the_first_cacheable_written_is_asked_first() {
        #[cacheable("outer")]
        #[cacheable("inner")]
        async fn layered() -> u8 {
            1
        }
        assert_eq!([layered().await, layered().await], [1, 1]);
        let templates = CacheService::global().stats().templates;
        assert_eq!(
            [templates["outer"].hits, templates["inner"].hits, templates["inner"].loads],
            [1, 0, 1]
        );
    }

    async fn stacked_attributes_all_apply() {
        #[cache_put("by-id:{id}")]
        #[cache_put("by-double:{result}")]
        #[cache_evict("a")]
        #[cache_evict("b")]
        async fn save(id: u64) -> u64 {
            id * 2
        }
        CacheService::global().set_many([("a", 0), ("b", 0)], None).await.unwrap();
        assert_eq!(save(2).await, 4);
        assert_eq!(keys().await, ["by-double:4", "by-id:2"]);
    }
}
