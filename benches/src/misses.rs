//! Misses that insert into a full cache, evictions, and a mix of those with hits.

use std::cell::Cell;
use std::hint::black_box;
use std::sync::Arc;
use std::time::Duration;

use cached::ConcurrentCached;
use cached::macros::concurrent_cached;
use cachekit::{CacheService, cache_evict, cacheable};

use crate::rounds::{Contender, block_on, compare, timed};
use crate::workload::{Operation, RESIDENT_KEYS, User, mix, user};

const CALLS: u64 = 50_000;

/// Building a value is the body's cost, and not the cache's.
fn load() -> Arc<User> {
    thread_local!(static USER: Arc<User> = Arc::new(user(7)));
    USER.with(Arc::clone)
}

#[cacheable("user:{id}", ttl = 60)]
async fn ours(id: u64) -> Arc<User> {
    black_box(id);
    load()
}

#[cacheable("plain:{id}", ttl = 60)]
fn ours_plain(id: u64) -> Arc<User> {
    black_box(id);
    load()
}

#[cacheable("seated:{id}", ttl = 60, max_entries = 10_000)]
async fn ours_in_a_room(id: u64) -> Arc<User> {
    black_box(id);
    load()
}

#[cache_evict("user:{id}")]
async fn evict_ours(id: u64) {}

#[concurrent_cached(
    max_size = 10_000,
    ttl_secs = 60,
    key = "String",
    convert = r#"{ format!("user:{id}") }"#
)]
async fn theirs(id: u64) -> Arc<User> {
    black_box(id);
    load()
}

#[concurrent_cached(
    max_size = 10_000,
    ttl_secs = 60,
    key = "String",
    convert = r#"{ format!("plain:{id}") }"#
)]
fn theirs_plain(id: u64) -> Arc<User> {
    black_box(id);
    load()
}

fn evict_theirs(id: u64) {
    THEIRS.get().map(|cache| cache.cache_remove(&format!("user:{id}")));
}

/// Each round gets the numbers that follow the last one's.
fn contender<'a, F: Future>(name: &'static str, call: impl Fn(u64) -> F + 'a) -> Contender<'a> {
    let next = Cell::new(0);
    let round = move || {
        let first = next.replace(next.get() + CALLS);
        let calls = async {
            for id in first..first + CALLS {
                black_box(call(id).await);
            }
        };
        block_on(timed(calls)).as_nanos() as f64 / CALLS as f64
    };
    (name, Box::new(round))
}

/// Each round stores keys, which is not timed, and then evicts them.
fn evictions<'a, R: Future, E: Future>(
    name: &'static str,
    read: impl Fn(u64) -> R + 'a,
    evict: impl Fn(u64) -> E + 'a,
) -> Contender<'a> {
    const KEYS: u64 = RESIDENT_KEYS / 2;
    let pass = async move |_| {
        for id in 0..KEYS {
            read(id).await;
        }
        let evictions = async {
            for id in 0..KEYS {
                evict(id).await;
            }
        };
        timed(evictions).await
    };
    let round = move || {
        let took: Duration = (0..CALLS / KEYS).map(|number| block_on(pass(number))).sum();
        took.as_nanos() as f64 / CALLS as f64
    };
    (name, Box::new(round))
}

pub(crate) fn run() -> anyhow::Result<()> {
    block_on(CacheService::builder().max_entries(RESIDENT_KEYS).build())?.install();
    let moka = moka::future::Cache::builder()
        .max_capacity(RESIDENT_KEYS)
        .time_to_live(Duration::from_secs(60))
        .build();
    let contenders = [
        contender("#[cacheable]", ours),
        contender("#[concurrent_cached], string key", theirs),
        contender("moka get_with", |id| moka.get_with(format!("user:{id}"), async { load() })),
    ];
    compare("Miss and insert at capacity, Arc<User>", 15, &contenders);

    let contenders = [
        contender("#[cacheable]", async |id| ours_plain(id)),
        contender("#[concurrent_cached], string key", async |id| theirs_plain(id)),
    ];
    compare("The same on a function that is not async", 15, &contenders);

    block_on(CacheService::global().clear())?;
    let contenders = [
        evictions("#[cache_evict]", ours, evict_ours),
        evictions("cached's remove, string key", theirs, async |id| evict_theirs(id)),
    ];
    compare("Eviction of a key that has an entry", 15, &contenders);

    let operation = mix();
    let contenders = [
        contender("#[cacheable]", async |number| match operation(number) {
            Operation::Read(id) => drop(ours(id).await),
            Operation::Evict(id) => evict_ours(id).await,
        }),
        contender("#[concurrent_cached], string key", async |number| match operation(number) {
            Operation::Read(id) => drop(theirs(id).await),
            Operation::Evict(id) => evict_theirs(id),
        }),
    ];
    compare("90% hits, 5% misses and 5% evictions in process, Arc<User>", 15, &contenders);

    CacheService::default().install();
    let contenders = [
        contender("#[cacheable]", ours_in_a_room),
        contender("#[concurrent_cached], string key", theirs),
    ];
    compare("A miss at capacity with max_entries, Arc<User>", 15, &contenders);
    Ok(())
}
