//! The seeded scenarios.

use std::collections::BTreeMap;

use rota_sim::Scenario;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn totals(scenario: Scenario, seeds: std::ops::Range<u64>) -> BTreeMap<&'static str, usize> {
    let mut totals = BTreeMap::new();
    let mut violations = Vec::new();
    scenario.run_each(seeds, |seed, verdict| {
        match verdict {
            Ok(report) => report.counts.into_iter().for_each(|(what, count)| {
                *totals.entry(what).or_default() += count;
            }),
            Err(violation) => violations.push(format!("{scenario:?}, seed {seed}: {violation}")),
        }
        violations.is_empty()
    });
    assert!(violations.is_empty(), "{violations:#?}");
    totals
}

#[test]
fn three_hundred_storms_hold_and_take_every_rare_path() {
    for (what, count) in totals(Scenario::Storm, 0..300) {
        assert!(count > 0, "no seed had any {what}");
    }
}

#[test]
fn strong_tables_never_go_back_and_eventual_ones_converge_among_false_proxies_and_split_writes() {
    let totals = totals(Scenario::Tables, 0..42);
    for what in
        ["calls on rows", "tricks of a proxy", "faulty clients' tricks", "joins", "removals"]
    {
        assert!(totals[what] > 0, "no seed had any {what}");
    }
}

#[test]
fn storms_hold_through_upgrades_rollbacks_and_a_raise() {
    let totals = totals(Scenario::Upgrade, 0..42);
    assert!(totals["raises in mid-storm"] > 21, "{totals:?}");
    for what in [
        "rollbacks",
        "rollbacks refused",
        "nodes that slept through a raise",
        "tricks with versions",
    ] {
        assert!(totals[what] > 0, "no seed had any {what}");
    }
}

#[test]
fn writes_last_and_deletes_stay_through_storms_that_outlast_the_grace() {
    let totals = totals(Scenario::Tombstones, 0..24);
    for what in ["calls on aging items", "hoarded and denied items", "one-way cuts", "removals"] {
        assert!(totals[what] > 0, "no seed had any {what}");
    }
}

#[test]
fn storms_hold_when_leases_run_out_and_nodes_crash_as_they_speak() {
    let totals = totals(Scenario::Sieve, 0..24);
    assert!(totals["sieves"] > 0 && totals["ambushes"] > 0, "{totals:?}");
}

#[test]
fn no_counterfeit_is_obeyed_and_recoveries_end() {
    let totals = totals(Scenario::Operators, 0..24);
    for what in ["counterfeit certificates", "proactive recoveries"] {
        assert!(totals[what] > 0, "no seed had any {what}");
    }
}

#[test]
fn services_answer_in_a_storm_as_they_do_alone() {
    let totals = totals(Scenario::Services, 0..24);
    let others = ["calls on leases", "calls on an archive", "calls on watched keys"];
    for what in ["calls on volumes", "transactions"].into_iter().chain(others) {
        assert!(totals[what] > 24 * 10, "there were few {what}: {totals:?}");
    }
}

#[test]
fn liars_that_move_for_a_hundred_epochs_learn_shares_and_never_the_key() {
    let totals = totals(Scenario::Century, 0..2);
    assert!(
        totals["epochs"] >= 200 && totals["shares that liars know, too few for the key"] > 0,
        "{totals:?}"
    );
}

#[cfg(feature = "attested")]
#[test]
fn attested_reads_are_right_in_both_states_through_the_switch_and_through_a_handover() {
    let totals = totals(Scenario::Attested, 0..8);
    assert!(totals["attested calls"] > 8 * 40 && totals["false attestations"] > 0, "{totals:?}");
}

#[test]
fn no_honest_node_serves_a_scoped_client_outside_its_scopes_though_f_members_collude() {
    let totals = totals(Scenario::Scopes, 0..4);
    for what in ["rows served", "rows refused", rota_sim::adversary::Colluder::DEEDS] {
        assert!(totals[what] > 4 * 100, "there were few {what}: {totals:?}");
    }
}

#[test]
fn a_hostile_domain_never_passes_a_cap_or_learns_the_key() {
    let totals = totals(Scenario::Domains, 0..16);
    for what in [
        "lies of the hostile domain",
        "committees with an inactive seat",
        "shares that liars know, too few for the key",
        "joins",
        "removals",
    ] {
        assert!(totals[what] > 0, "no seed had any {what}");
    }
}

#[test]
fn a_client_whose_lease_has_run_out_accepts_nothing_from_a_former_group() {
    assert!(totals(Scenario::FormerGroup, 0..4)["removals"] >= 4);
}

#[test]
fn a_seed_run_twice_gives_the_same_trace() {
    let trace = |seed| Scenario::Storm.run(seed).map(|report| report.trace);
    assert!(trace(1).is_ok());
    assert_eq!(trace(1), trace(1));
    assert_ne!(trace(1), trace(2));
}
