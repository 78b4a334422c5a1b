//! How hits and evictions in process change with the number of entries.

use std::hint::black_box;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use cachekit::{CacheService, cacheable};

use crate::rounds::{block_on, percentile, timed};
use crate::workload::zipf;

const GROUPS: u64 = 10;

#[cacheable("group:{group}:{id}", tags = ["group:{group}"])]
async fn item(group: u64, id: u64) -> u64 {
    id
}

async fn ask(ids: impl IntoIterator<Item = u64>) {
    for id in ids {
        black_box(item(id % GROUPS, id).await);
    }
}

/// How long `work` takes, and the slowest hit on another thread meanwhile.
fn beside_hits(entries: u64, work: impl Future) -> (Duration, Duration) {
    let is_done = AtomicBool::new(false);
    let hits = async {
        let mut slowest = Duration::ZERO;
        for id in
            (0..entries).step_by(GROUPS as usize).cycle().take_while(|_| !is_done.load(Relaxed))
        {
            slowest = slowest.max(timed(item(0, id)).await);
        }
        slowest
    };
    std::thread::scope(|scope| {
        let hits = scope.spawn(|| block_on(hits));
        std::thread::sleep(Duration::from_millis(5));
        let took = block_on(timed(work));
        is_done.store(true, Relaxed);
        (took, hits.join().unwrap())
    })
}

pub(crate) fn run() -> anyhow::Result<()> {
    println!("\nGrowth: medians of five; an eviction covers a tenth of the entries");
    for entries in [100_000, 1_000_000] {
        let cache = block_on(CacheService::builder().max_entries(entries * 2).build())?;
        cache.install();
        block_on(ask(0..entries));
        let ids = zipf(entries, 500_000, 0);
        let hit = percentile(
            (0..5).map(|_| block_on(timed(ask(ids.iter().copied()))) / ids.len() as u32).collect(),
            50,
        );
        println!("  {entries} entries: hit {hit:.0?}");
        for kind in ["prefix", "tag"] {
            let evict = |group| {
                block_on(ask(0..entries));
                match kind {
                    "tag" => {
                        beside_hits(entries, cache.invalidate_tags([format!("group:{group}")]))
                    }
                    _ => beside_hits(entries, cache.delete_prefix(format!("group:{group}:"))),
                }
            };
            let (took, slowest): (Vec<_>, Vec<_>) = (1..=5).map(evict).unzip();
            println!(
                "    {kind} eviction {:.1?}, slowest other hit meanwhile {:.1?}",
                percentile(took, 50),
                percentile(slowest, 50)
            );
        }
    }
    Ok(())
}
