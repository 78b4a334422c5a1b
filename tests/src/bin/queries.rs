//! The command for the property test of derived dependencies.

use std::process::ExitCode;

use cachekit_tests::queries::{self, Report};
use cachekit_tests::server::psql;
use clap::Parser;

/// Checks on a PostgreSQL of its own, the first on PATH, that every write which changes an answer evicts it.
#[derive(Parser)]
struct Arguments {
    /// The first seed
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// It goes on to further seeds until so many queries were stored, or an answer is stale
    #[arg(long, default_value_t = 20_000)]
    queries: u64,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let Arguments { seed, queries } = Arguments::parse();
    let (server, mut report) = (queries::server(), Report::default());
    for seed in seed.. {
        queries::run(&server, seed, &mut report).await;
        if report.queries >= queries || !report.stale.is_empty() {
            break;
        }
    }
    report.stale.iter().chain(&report.failures).take(3).for_each(|fault| println!("{fault}"));
    println!("PostgreSQL {}: {report}", psql(&server, "SHOW server_version"));
    if report.stale.is_empty() && report.failures.is_empty() {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    }
}
