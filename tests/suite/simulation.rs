//! Short runs of the simulation. docs/development.md has the long one.

use cachekit_tests::scaled;
use cachekit_tests::simulation::{Defect, Promise, Report, Scenario, run};

const OPERATIONS: u64 = 3_000;

fn run_all(seeds: u64) -> Vec<Report> {
    (0..seeds).map(|seed| run(Scenario::from_seed(seed), OPERATIONS)).collect()
}

fn is_broken(promise: Promise, scenario: Scenario) -> bool {
    run(scenario, OPERATIONS).violations.iter().any(|found| found.promise == promise)
}

#[test]
fn the_seven_promises_hold_and_a_seed_replays_its_run_exactly() {
    let reports = run_all(scaled(16, 40));
    for (first, replay) in reports.iter().zip(run_all(6)) {
        assert_eq!(first.digest, replay.digest);
    }
    assert_ne!(reports[0].digest, reports[1].digest);

    let report = reports.into_iter().fold(Report::default(), Report::plus);
    assert!(report.violations.is_empty(), "{report}");
    let is_telling =
        report.calm_calls > report.operations / 3 && report.possible_hits > report.operations / 5;
    assert!(is_telling, "the run proved too little: {report}");
}

#[test]
fn a_store_that_breaks_its_contract_is_caught() {
    for (defect, promise) in [
        (Defect::IgnoresConditions, Promise::EvictedMeansGone),
        (Defect::SkipsJournal, Promise::EvictedMeansGone),
        (Defect::DeletesTooMuch, Promise::NeverMuchWorseThanNoCache),
    ] {
        let mut scenarios = (0..4).map(|seed| Scenario::from_seed(seed).with_defect(defect));
        assert!(scenarios.any(|scenario| is_broken(promise, scenario)), "{defect:?}");
    }
}

#[test]
fn without_tracking_there_are_stale_reads() {
    let mut scenarios = (0..2).map(|seed| Scenario::from_seed(seed).without_tracking());
    assert!(scenarios.any(|scenario| is_broken(Promise::EvictedMeansGone, scenario)));
}
