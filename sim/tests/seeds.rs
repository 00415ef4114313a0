//! The seeded scenarios.

use std::collections::BTreeMap;

use rota_sim::Scenario;

fn totals(scenario: Scenario, seeds: std::ops::Range<u64>) -> BTreeMap<&'static str, usize> {
    let mut totals = BTreeMap::new();
    for (seed, verdict) in scenario.run_all(seeds) {
        let report =
            verdict.unwrap_or_else(|violation| panic!("{scenario:?}, seed {seed}: {violation}"));
        for (what, count) in report.counts {
            *totals.entry(what).or_default() += count;
        }
    }
    totals
}

#[test]
fn five_hundred_seeds_of_churn_and_crashes_are_linearizable() {
    for (what, count) in totals(Scenario::Churn, 0..500) {
        assert!(count > 0, "no seed had any {what}");
    }
}

#[test]
fn a_client_whose_lease_has_run_out_accepts_nothing_from_a_former_group() {
    assert!(totals(Scenario::FormerGroup, 0..4)["removals"] >= 4);
}

#[test]
fn a_seed_run_twice_gives_the_same_trace() {
    let trace = |seed| Scenario::Churn.run(seed).map(|report| report.trace);
    assert!(trace(1).is_ok());
    assert_eq!(trace(1), trace(1));
    assert_ne!(trace(1), trace(2));
}
