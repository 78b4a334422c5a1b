//! Counts the ways to write a number as a sum, and remembers its work in a file.
//!
//! ```sh
//! cargo run -p cachekit-memoize -- 20 sums.cache   # computes
//! cargo run -p cachekit-memoize -- 21 sums.cache   # computes only what is new
//! ```

use std::process::ExitCode;

use cachekit::{BoxError, CacheService, block_on, cacheable};

const LARGEST: u32 = 100;

/// The ways to write `total` as a sum of numbers that are at most `largest`.
#[cacheable("sums:{total}:{largest}")]
fn sums(total: u32, largest: u32) -> u64 {
    match (total, largest) {
        (0, _) => 1,
        (_, 0) => 0,
        _ => sums(total - largest, largest.min(total - largest)) + sums(total, largest - 1),
    }
}

fn run() -> Result<(), BoxError> {
    let usage = format!("give a number up to {LARGEST}, and a file to keep the results in");
    let mut arguments = std::env::args().skip(1);
    let total =
        arguments.next().and_then(|total| total.parse().ok()).filter(|&total| total <= LARGEST);
    let (total, file) = total.zip(arguments.next()).ok_or(usage)?;

    let cache = block_on(async {
        let store = cachekit::store::DiskStore::open(file).await?;
        CacheService::builder().store(store).build().await
    })?;
    cache.install();

    println!("{total} is a sum in {} ways", sums(total, total));
    println!("computed {} values", cache.stats().loads);
    block_on(cache.shutdown());
    Ok(())
}

fn main() -> ExitCode {
    run()
        .inspect_err(|error| eprintln!("error: {error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
