//! Short runs of the simulation. docs/development.md has the long one.

use cachekit_tests::simulation::{Defect, Promise, Report, Scenario, Violation, run};

const OPERATIONS: u64 = 3_000;

fn run_all(scenarios: impl Iterator<Item = Scenario>) -> Report {
    scenarios.map(|scenario| run(scenario, OPERATIONS)).fold(Report::default(), Report::plus)
}

#[test]
fn the_seven_promises_hold() {
    let report = run_all((0..40).map(Scenario::from_seed));
    assert!(report.violations.is_empty(), "{report}");
    let is_telling =
        report.calm_calls > report.operations / 3 && report.possible_hits > report.operations / 5;
    assert!(is_telling, "the run proved too little: {report}");
}

#[test]
fn a_seed_replays_its_run_exactly() {
    let digests =
        || Vec::from_iter((0..6).map(|seed| run(Scenario::from_seed(seed), OPERATIONS).digest));
    let first = digests();
    assert_eq!(first, digests());
    assert_ne!(first[0], first[1]);
}

#[test]
fn a_store_that_breaks_its_contract_is_caught() {
    for (defect, promise) in [
        (Defect::IgnoresConditions, Promise::EvictedMeansGone),
        (Defect::DeletesTooMuch, Promise::NeverMuchWorseThanNoCache),
    ] {
        let report = run_all((0..4).map(|seed| Scenario::from_seed(seed).with_defect(defect)));
        assert!(
            report.violations.iter().any(|found| found.promise == promise),
            "{defect:?}: {report}"
        );
    }
}

#[test]
fn without_tracking_there_are_stale_reads() {
    let report = run_all((0..2).map(|seed| Scenario::from_seed(seed).without_tracking()));
    let is_stale = |found: &Violation| found.promise == Promise::EvictedMeansGone;
    assert!(report.violations.iter().any(is_stale), "{report}");
}
