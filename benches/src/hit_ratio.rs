//! How much of real traffic a small cache answers.

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::Context;
use cachekit::{CacheService, cacheable};

use crate::rounds::block_on;
use crate::workload::read_trace;

#[cacheable("item:{id}")]
async fn item(id: u64) -> u64 {
    id
}

pub(crate) fn run(traces: &[PathBuf]) -> anyhow::Result<()> {
    println!(
        "\nHit ratio, with room for a share of the distinct keys{}",
        if traces.is_empty() { ": pass --trace FILE" } else { "" }
    );
    for path in traces {
        let trace = read_trace(path)?;
        for percent in [1, 10] {
            let capacity =
                NonZeroUsize::new(trace.iter().collect::<HashSet<_>>().len() * percent / 100)
                    .context("the trace is too short")?;
            let [ours, moka, lru] =
                [ours(&trace, capacity)?, moka(&trace, capacity), lru(&trace, capacity)]
                    .map(|hits| hits as f64 * 100.0 / trace.len() as f64);
            println!(
                "  {:<16} {percent:>2}%   cachekit {ours:.2}%   moka {moka:.2}%   LRU {lru:.2}%",
                path.file_name().unwrap_or_default().display()
            );
        }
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
