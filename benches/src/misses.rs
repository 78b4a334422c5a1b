//! Misses that insert into a full cache.

use std::cell::Cell;
use std::hint::black_box;
use std::time::Duration;

use cachekit::{CacheService, cacheable};

use crate::rounds::{Contender, block_on, compare, timed};
use crate::workload::RESIDENT_KEYS;

const CALLS: u64 = 50_000;

#[cacheable("user:{id}", ttl = 60)]
async fn ours(id: u64) -> u64 {
    id
}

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

pub(crate) fn run() -> anyhow::Result<()> {
    block_on(CacheService::builder().max_entries(RESIDENT_KEYS).build())?.install();
    let moka = moka::future::Cache::builder()
        .max_capacity(RESIDENT_KEYS)
        .time_to_live(Duration::from_secs(60))
        .build();
    let contenders = [
        contender("#[cacheable]", ours),
        contender("moka get_with", |id| moka.get_with(format!("user:{id}"), async move { id })),
    ];
    compare("Miss and insert at capacity, 8-byte value", 15, &contenders);
    Ok(())
}
