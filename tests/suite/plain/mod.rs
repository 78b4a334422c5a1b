//! Functions that are not async.

mod attributes;
mod stores;
mod threads;

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use cachekit::{CacheService, block_on, cache_evict, cacheable};

/// A database of one row.
#[derive(Default)]
struct Row {
    writes: AtomicU64,
    loads: AtomicU64,
}

impl Row {
    /// Its version, from 1.
    fn load(&self) -> u64 {
        self.loads.fetch_add(1, SeqCst);
        self.writes.load(SeqCst) + 1
    }

    fn write(&self) -> u64 {
        self.writes.fetch_add(1, SeqCst) + 2
    }

    fn loads(&self) -> u64 {
        self.loads.load(SeqCst)
    }
}

#[cacheable("row", cache = cache)]
fn read(cache: &CacheService, row: &Row) -> u64 {
    row.load()
}

#[cacheable("row", cache = cache)]
async fn read_async(cache: &CacheService, row: &Row) -> u64 {
    row.load()
}

#[cacheable("page", cache = cache)]
async fn page(cache: &CacheService, row: &Row) -> u64 {
    read(cache, row)
}

#[cache_evict("row", cache = cache)]
fn write(cache: &CacheService, row: &Row) {
    row.write();
}

fn in_scope<R>(cache: &CacheService, work: impl FnOnce() -> R) -> R {
    block_on(cache.scope(async { work() }))
}
