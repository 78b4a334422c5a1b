//! Expansions are clean under pedantic lints, and other attributes survive them.

#![deny(clippy::pedantic, missing_docs, unused, unused_qualifications, unused_results)]
#![allow(clippy::unused_async)]

use std::collections::HashMap;

use cachekit::{cache_evict, cache_put, cacheable, cacheable_many, key};

use crate::support::Down;

#[cacheable("one:{id}:{name}", ttl = |value| *value, when = id > 0, tags = ["t:{id}"], store_if = |value| *value > 0)]
async fn one(id: u64, name: &str) -> Result<u64, Down> {
    const BASE: u64 = 1;
    Ok(BASE + id)
}

#[cacheable(
    "soon",
    ttl = 600,
    refresh_after = 60,
    background,
    cron = "0 * * * *",
    local,
    skip(name, id)
)]
async fn soon(name: &str, mut id: usize) -> usize {
    id += name.len();
    id
}

#[cacheable_many("many:{ids}")]
async fn many(mut ids: Vec<u64>) -> HashMap<u64, u64> {
    ids.reverse();
    ids.into_iter().zip(0..).collect()
}

#[cache_put("put:{id}:{result}")]
async fn put(id: u64) -> u64 {
    id
}

#[cache_evict("put:{id}", all)]
async fn evict(id: u64) {}

/// Were these attributes lost, the expectation below would go unmet, which fails the lints.
#[deprecated]
#[cacheable("old")]
#[inline]
async fn old() -> u8 {
    #[expect(unused_variables, reason = "the body's own warnings are kept")]
    let unused = 0;
    1
}

scoped_tests! {
    async fn clean_expansions_run() {
        #[expect(deprecated)]
        let old = old().await;
        evict(1).await;
        assert_eq!(
            (old, one(1, &key!("{old}")).await, soon("a", 1).await, put(3).await),
            (1, Ok(2), 2, 3)
        );
        assert_eq!(many(vec![5, 6]).await, [(6, 0), (5, 1)].into());
    }
}
