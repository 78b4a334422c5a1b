//! Redis over loopback. The client has one thread, which leaves the other core to the server.

use std::cell::Cell;
use std::hint::black_box;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::Context;
use cached::macros::concurrent_cached;
use cached::{AsyncRedisCache, ConcurrentCachedAsync};
use cachekit::{CacheService, cache_evict, cacheable, depends_on};
use cachekit_tests::server::{self, Server};
use redis::AsyncCommands;
use redis::aio::MultiplexedConnection;
use tokio::task::JoinSet;

use crate::rounds::{Contender, block_on, compare, print_row, timed};
use crate::workload::{Operation, RESIDENT_KEYS, User, mix, own_names, read_trace, user, zipf};

const ROUNDS: usize = 15;
const OURS: &str = "#[cacheable]";
const CACHED: &str = "cached's Redis macro";

/// A fill and three hits, after which the server tracks an entry's dependencies.
const WARM_UP_PASSES: usize = 4;

static REDIS_URL: OnceLock<String> = OnceLock::new();

#[cacheable("user:{id}", ttl = 600)]
async fn ours(id: u64) -> User {
    user(id)
}

#[cacheable("dependent:{id}", ttl = 600)]
async fn dependent(id: u64) -> User {
    depends_on(own_names(id));
    user(id)
}

#[cacheable("dependent:{id}", ttl = 600, cache = cache)]
async fn dependent_on(cache: CacheService, id: u64) -> User {
    depends_on(own_names(id));
    user(id)
}

#[concurrent_cached(
    map_error = r#"|error| format!("{error:?}")"#,
    ty = "AsyncRedisCache<u64, User>",
    create = r#"{ AsyncRedisCache::builder("user").ttl(Duration::from_secs(600)).connection_string(REDIS_URL.get().unwrap()).build().await.unwrap() }"#
)]
async fn with_cached(id: u64) -> Result<User, String> {
    Ok(user(id))
}

async fn by_hand(mut connection: MultiplexedConnection, id: u64) -> User {
    let key = format!("raw:{id}");
    if let Some(bytes) = connection.get::<_, Option<Vec<u8>>>(&key).await.unwrap() {
        return serde_json::from_slice(&bytes).unwrap();
    }
    connection.set_ex::<_, _, ()>(key, serde_json::to_vec(&user(id)).unwrap(), 600).await.unwrap();
    user(id)
}

#[cache_evict("user:{id}")]
async fn evict_ours(id: u64) {}

async fn evict_theirs(id: u64) {
    WITH_CACHED.get().unwrap().async_cache_delete(&id).await.unwrap();
}

/// Calls `call` with each of `numbers`, and gives the ns that each took.
fn ask<F: Future + Send>(
    call: impl Fn(u64) -> F + Clone + Send + 'static,
    numbers: Range<u64>,
    in_flight: u64,
) -> f64 {
    let caller = |first| {
        let (call, own) =
            (call.clone(), (numbers.start + first..numbers.end).step_by(in_flight as usize));
        async move {
            for number in own {
                black_box(call(number).await);
            }
        }
    };
    let all = async { (0..in_flight).map(caller).collect::<JoinSet<_>>().join_all().await };
    block_on(timed(all)).as_nanos() as f64 / (numbers.end - numbers.start) as f64
}

/// Each round gets the numbers that follow the last one's.
fn contender<F: Future + Send>(
    name: &'static str,
    in_flight: u64,
    call: impl Fn(u64) -> F + Clone + Send + 'static,
) -> Contender<'static> {
    let (next, calls) = (Cell::new(0), if in_flight == 1 { 2_000 } else { 16_000 });
    let round = move || {
        let first = next.replace(next.get() + calls);
        ask(call.clone(), first..first + calls, in_flight)
    };
    (name, Box::new(round))
}

pub(crate) fn run(traces: &[PathBuf]) -> anyhow::Result<()> {
    let server = server::redis();
    let url = REDIS_URL.get_or_init(|| server.url.clone());
    let cache = block_on(CacheService::connect(url))?;
    cache.install();
    let raw = block_on(redis::Client::open(url.as_str())?.get_multiplexed_async_connection())?;
    let flush = || server::redis_cli(&server, &["FLUSHALL"]);

    let untracked =
        CacheService::builder().url(format!("{url}?tracking=false")).namespace("untracked");
    let untracked = block_on(untracked.build())?;
    hits(&raw, &untracked);
    let loads = [cache.stats().loads, untracked.stats().loads];
    anyhow::ensure!(loads == [2 * RESIDENT_KEYS, RESIDENT_KEYS], "not every call was a hit");
    hot_idle_key(&server)?;
    for in_flight in [1, 64] {
        flush();
        let contenders =
            [contender(OURS, in_flight, ours), contender(CACHED, in_flight, with_cached)];
        compare(&format!("Redis miss, User, {in_flight} in flight"), ROUNDS, &contenders);
        evictions(&cache, &raw, in_flight);
        mixed(in_flight);
    }
    for path in traces {
        flush();
        replay(path)?;
    }
    anyhow::ensure!(cache.stats().store_errors == 0, "a call to the store failed");
    Ok(())
}

fn hits(raw: &MultiplexedConnection, untracked: &CacheService) {
    let ids: Arc<[u64]> = zipf(RESIDENT_KEYS, 1 << 16, 0).into();
    fn reading<F: Future + Send>(
        name: &'static str,
        (ids, in_flight): (&Arc<[u64]>, u64),
        read: impl Fn(u64) -> F + Clone + Send + 'static,
    ) -> Contender<'static> {
        for _ in 0..WARM_UP_PASSES {
            ask(read.clone(), 0..RESIDENT_KEYS, 16);
        }
        let ids = ids.clone();
        contender(name, in_flight, move |number| read(ids[number as usize % ids.len()]))
    }
    for in_flight in [1, 64] {
        let (load, raw, untracked) = ((&ids, in_flight), raw.clone(), untracked.clone());
        let contenders = [
            reading(OURS, load, ours),
            reading(CACHED, load, with_cached),
            reading("redis-rs GET and JSON", load, move |id| by_hand(raw.clone(), id)),
            reading("#[cacheable] with 20 dependencies", load, dependent),
            reading("the same with tracking=false", load, move |id| {
                dependent_on(untracked.clone(), id)
            }),
        ];
        compare(&format!("Redis hit, User, {in_flight} in flight"), ROUNDS, &contenders);
    }
}

/// The server counts the writes.
fn hot_idle_key(server: &Server) -> anyhow::Result<()> {
    #[cacheable("session", idle = 1)]
    async fn session() -> User {
        user(7)
    }
    const HITS: u64 = 100_000;
    let writes = || {
        let info = server::redis_cli(server, &["INFO", "persistence"]);
        let count = info.lines().find_map(|line| line.strip_prefix("rdb_changes_since_last_save:"));
        count.and_then(|count| count.trim().parse::<u64>().ok()).context("no count of writes")
    };
    println!("\nOne hot key on Redis, with an idle period of 1 s");
    for in_flight in [1, 64] {
        block_on(session());
        let before = writes()?;
        ask(|_| session(), 0..HITS, in_flight);
        println!("  {in_flight} in flight: {} writes for {HITS} hits", writes()? - before);
    }
    Ok(())
}

/// A load runs throughout, as in a busy service, so that each eviction has the journal to tell.
fn evictions(cache: &CacheService, raw: &MultiplexedConnection, in_flight: u64) {
    let (cache, raw) = (cache.clone(), raw.clone());
    let endless = async move { cache.wrap_value("slow", None, std::future::pending::<u8>).await };
    let load = block_on(async { tokio::spawn(endless).abort_handle() });
    let delete = move |id| {
        let mut raw = raw.clone();
        async move { raw.del::<_, ()>(format!("raw:{id}")).await.unwrap() }
    };
    let contenders = [
        contender("#[cache_evict]", in_flight, evict_ours),
        contender("redis-rs DEL", in_flight, delete),
    ];
    compare(&format!("Redis eviction by key, {in_flight} in flight"), ROUNDS, &contenders);
    load.abort();
}

fn mixed(in_flight: u64) {
    let (for_ours, for_theirs) = (mix(), mix());
    let ours = move |number| {
        let operation = for_ours(number);
        async move {
            match operation {
                Operation::Read(id) => drop(ours(id).await),
                Operation::Evict(id) => evict_ours(id).await,
            }
        }
    };
    let theirs = move |number| {
        let operation = for_theirs(number);
        async move {
            match operation {
                Operation::Read(id) => drop(with_cached(id).await),
                Operation::Evict(id) => evict_theirs(id).await,
            }
        }
    };
    let contenders = [contender(OURS, in_flight, ours), contender(CACHED, in_flight, theirs)];
    let title = format!("90% hits, 5% misses and 5% evictions on Redis, {in_flight} in flight");
    compare(&title, ROUNDS, &contenders);
}

/// The whole trace from an empty cache, in parts that the contenders take turns at.
fn replay(path: &Path) -> anyhow::Result<()> {
    const IN_FLIGHT: u64 = 64;
    const PART: usize = 10_000;
    let (trace, mut totals) = (read_trace(path)?, [0.0; 2]);
    for part in trace.chunks(PART) {
        let (numbers, ids) = (0..part.len() as u64, Arc::<[u64]>::from(part));
        let id = move |number| ids[number as usize];
        let (same_id, share) = (id.clone(), part.len() as f64 / trace.len() as f64);
        totals[0] += share * ask(move |number| ours(id(number)), numbers.clone(), IN_FLIGHT);
        totals[1] += share * ask(move |number| with_cached(same_id(number)), numbers, IN_FLIGHT);
    }
    println!(
        "\n{} replayed on Redis, {IN_FLIGHT} in flight",
        path.file_name().unwrap_or_default().display()
    );
    for (name, nanos) in [OURS, CACHED].into_iter().zip(totals) {
        print_row(name, nanos, OURS, nanos / totals[0]);
    }
    Ok(())
}
