//! How much of a trace a small cache answers.

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::Context;
use cachekit::{CacheService, cacheable};

use crate::rounds::block_on;
use crate::workload::{read_trace, zipf};

#[cacheable("item:{id}")]
async fn item(id: u64) -> u64 {
    id
}

pub(crate) fn run(traces: &[PathBuf]) -> anyhow::Result<()> {
    println!("\nHit ratio, with room for a share of the distinct keys");
    for path in traces {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        measure(&name, &read_trace(path)?, [1, 10])?;
    }
    measure("one loop", &Vec::from_iter((0..60_000).map(|turn| turn % 1_000)), [20, 70])?;
    measure("loops in turn", &loops_in_turn(), [1, 3])?;
    measure("loops at once", &loops_at_once(), [1, 10])?;
    measure("scans", &scans(), [1, 10])
}

/// Six phases. Each scans 2,000 new keys, and then goes 30 times round 600 others.
fn loops_in_turn() -> Vec<u64> {
    let phase = |first: u64| {
        let looping = (0..18_000).map(move |turn| first + turn % 600);
        (first + 600..first + 2_600).chain(looping)
    };
    (0..6).flat_map(|number| phase(number * 2_600)).collect()
}

/// Loops of 90, 1,300 and 3,000 keys, mixed with reads of 2,000 keys by their popularity.
fn loops_at_once() -> Vec<u64> {
    let mut loops = [2_000..2_090, 3_000..4_300, 5_000..8_000].map(Iterator::cycle);
    let mut random = fastrand::Rng::with_seed(1);
    let read = |popular| match random.u8(..10) {
        0..4 => loops[0].next(),
        4..6 => loops[1].next(),
        6 => loops[2].next(),
        _ => Some(popular),
    };
    zipf(2_000, 60_000, 0).into_iter().filter_map(read).collect()
}

/// After each 2,500 reads of 3,000 keys by their popularity, a scan of 500 that never come again.
fn scans() -> Vec<u64> {
    let then_scan =
        |(reads, first): (&[u64], u64)| [reads, &Vec::from_iter(first..first + 500)].concat();
    zipf(3_000, 100_000, 0).chunks(2_500).zip((3_000..).step_by(500)).flat_map(then_scan).collect()
}

fn measure(name: &str, trace: &[u64], percentages: [usize; 2]) -> anyhow::Result<()> {
    let distinct = trace.iter().collect::<HashSet<_>>().len();
    for percent in percentages {
        let capacity =
            NonZeroUsize::new(distinct * percent / 100).context("the trace is too short")?;
        let [ours, moka, lru] =
            [ours(trace, capacity)?, moka(trace, capacity), lru(trace, capacity)]
                .map(|hits| hits as f64 * 100.0 / trace.len() as f64);
        println!(
            "  {name:<16} {percent:>2}%   cachekit {ours:.1}%   moka {moka:.1}%   LRU {lru:.1}%"
        );
    }
    Ok(())
}

fn ours(trace: &[u64], capacity: NonZeroUsize) -> anyhow::Result<usize> {
    block_on(async {
        let cache = CacheService::builder().max_entries(capacity.get() as u64).build().await?;
        cache.install();
        for &id in trace {
            item(id).await;
        }
        Ok(cache.stats().hits as usize)
    })
}

/// Its upkeep runs after each insert; otherwise it holds more than its capacity.
fn moka(trace: &[u64], capacity: NonZeroUsize) -> usize {
    let cache = moka::sync::Cache::new(capacity.get() as u64);
    let is_hit = |&&id: &&u64| {
        let is_hit = cache.get(&id).is_some();
        if !is_hit {
            cache.insert(id, ());
            cache.run_pending_tasks();
        }
        is_hit
    };
    trace.iter().filter(is_hit).count()
}

fn lru(trace: &[u64], capacity: NonZeroUsize) -> usize {
    let mut cache = lru::LruCache::new(capacity);
    trace.iter().filter(|&&id| cache.put(id, ()).is_some()).count()
}
