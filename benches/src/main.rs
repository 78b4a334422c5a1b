//! Measures cachekit beside its peers. docs/performance.md explains the figures.

#[cfg(feature = "stores")]
mod changes;
mod checks;
mod dependencies;
mod expiry;
mod growth;
mod hit_ratio;
mod hits;
mod memory;
mod misses;
#[cfg(feature = "stores")]
mod queries;
mod remote;
mod rounds;
mod stores;
mod workload;

use std::path::PathBuf;

use clap::{Parser, ValueEnum};

/// Measures cachekit beside its peers. Build it with --release.
#[derive(Parser)]
struct Arguments {
    /// What to measure [default: all but stores, changes and queries]
    #[arg(value_enum)]
    benchmarks: Vec<Benchmark>,
    /// An access trace for hit-ratio and redis, one decimal key to a line
    #[arg(long = "trace", value_name = "FILE")]
    traces: Vec<PathBuf>,
    #[arg(long, hide = true)]
    memory_case: Option<memory::Case>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Benchmark {
    Hits,
    Misses,
    Redis,
    HitRatio,
    Memory,
    Growth,
    Expiry,
    Dependencies,
    Checks,
    /// Needs the feature `stores`, and the servers that tests/install provides
    Stores,
    /// Needs the same
    #[cfg(feature = "stores")]
    Changes,
    /// Needs the same
    #[cfg(feature = "stores")]
    Queries,
}

fn main() -> anyhow::Result<()> {
    use Benchmark::{
        Checks, Dependencies, Expiry, Growth, HitRatio, Hits, Memory, Misses, Redis, Stores,
    };

    let Arguments { mut benchmarks, traces, memory_case } = Arguments::parse();
    if let Some(case) = memory_case {
        return memory::measure(case);
    }
    if benchmarks.is_empty() {
        benchmarks =
            vec![Hits, Misses, Redis, HitRatio, Memory, Growth, Expiry, Dependencies, Checks];
    }
    benchmarks.into_iter().try_for_each(|benchmark| match benchmark {
        Hits => hits::run(),
        Misses => misses::run(),
        Redis => remote::run(&traces),
        HitRatio => hit_ratio::run(&traces),
        Memory => memory::run(),
        Growth => growth::run(),
        Expiry => expiry::run(),
        Checks => checks::run(),
        Dependencies => dependencies::run(),
        #[cfg(feature = "stores")]
        Benchmark::Changes => changes::run(),
        #[cfg(feature = "stores")]
        Benchmark::Queries => queries::run(),
        Stores => stores::run().and_then(|()| dependencies::on_every_store()),
    })
}
