//! The simulation's command.

use std::process::ExitCode;

use cachekit_tests::simulation::{self, Report, Scenario};
use clap::Parser;

/// Runs the deterministic simulation over a range of seeds, and checks the seven promises.
#[derive(Parser)]
struct Arguments {
    /// The first seed
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// How many seeds; with 1, the scenario is printed
    #[arg(long, default_value_t = 1_000)]
    seeds: u64,
    /// The operations for each seed
    #[arg(long, default_value_t = 10_000)]
    operations: u64,
}

fn main() -> ExitCode {
    let Arguments { seed, seeds, operations } = Arguments::parse();
    let run = |seed| simulation::run(Scenario::from_seed(seed), operations);
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let report = std::thread::scope(|scope| {
        let share = |first| (first..seed + seeds).step_by(threads).map(run);
        let workers: Vec<_> = (seed..seed + threads as u64)
            .map(|first| scope.spawn(move || share(first).fold(Report::default(), Report::plus)))
            .collect();
        let reports = workers.into_iter().map(|worker| worker.join().unwrap());
        reports.fold(Report::default(), Report::plus)
    });

    if seeds == 1 {
        println!("{:?}", Scenario::from_seed(seed));
    }
    for violation in report.violations.iter().take(50) {
        println!("{violation}");
    }
    println!("{report}");
    if report.violations.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
