//! What an operator is told that a cluster tolerates and survives.

#![allow(clippy::unwrap_used)]

use rota_core::{Config, Header, MobileModel, Settings, fixtures};
use rota_node::{Margin, Tolerance, concerns};

/// With `f_ms=auto`, and domains of these sizes.
fn founded(sizes: &[usize], is_on: bool, settings: Settings) -> Config {
    let domains: Vec<_> = (0..sizes.len()).flat_map(|n| vec![n; sizes[n]]).collect();
    let mut genesis = fixtures::labelled_genesis(&domains, settings, 0);
    genesis.size_committee(&[]).unwrap();
    if is_on { genesis.with_domains_on().unwrap() } else { genesis }.config()
}

fn said(config: &Config) -> String {
    let all = concerns(config, &Default::default(), &Default::default());
    all.into_iter().map(|concern| concern.what).collect::<Vec<_>>().join("\n")
}

#[test]
fn a_domain_is_tolerated_only_with_domains_on_and_every_cap_kept() {
    let usual = Settings::default();
    let on = founded(&[3; 4], true, usual);
    assert_eq!((Tolerance::of(&on), said(&on)), (Tolerance { nodes: 1, domains: 1 }, "".into()));
    let small = founded(&[1; 9], true, Settings { f: 2, ..usual });
    assert_eq!(Tolerance::of(&small), Tolerance { nodes: 2, domains: 2 });

    let off = founded(&[3; 4], false, usual);
    // The first seven founders have three of one domain.
    let header = Header { committee: off.header().committee.clone(), ..on.header().clone() };
    let past_the_cap = Config::assemble(header, on.body().clone());
    for (config, why) in [
        (off, "domains=off"),
        (founded(&[3; 3], false, usual), "the domains, 3 in all, cannot fill 7 places"),
        (past_the_cap, "some groups or the committee have yet"),
    ] {
        assert_eq!(Tolerance::of(&config).domains, 0);
        assert!(said(&config).contains(&format!("no whole domain is tolerated: {why}")), "{why}");
    }
}

#[test]
fn a_mode_that_needs_more_domains_than_there_are_is_named() {
    let config = founded(&[2; 4], true, Settings::default());
    let settings = Settings { mobile_model: MobileModel::Cum, mobile_f: 2, ..*config.settings() };
    let config =
        Config::assemble(Header { settings, ..config.header().clone() }, config.body().clone());
    assert!(said(&config).contains("no whole domain is tolerated by registers"));
}

#[test]
fn a_domain_whose_members_hold_twice_the_average_is_named() {
    let said = |sizes| said(&founded(sizes, true, Settings::default()));
    assert_eq!(said(&[3, 3, 3, 2]), "");
    assert_eq!(
        said(&[3, 3, 3, 1]),
        "the domain org3 carries far more than its share: its active members each hold 100% of the \
         data, 2.5 times the average"
    );
}

#[test]
fn the_committees_margin_counts_silent_seats_and_only_the_spares_that_the_caps_allow() {
    let margin = |sizes, is_on, silent: &[usize]| {
        let silent = silent.iter().map(|&n| fixtures::member(n).key).collect();
        let Margin { at_once, in_turn } =
            Margin::of(&founded(sizes, is_on, Settings::default()), &silent);
        (at_once, in_turn)
    };
    assert_eq!(margin(&[4], false, &[]), (1, 1));
    assert_eq!(margin(&[12], false, &[]), (2, 7));
    assert_eq!(margin(&[12], false, &[0, 11]), (1, 5));
    assert_eq!(margin(&[12], false, &[0, 1, 2]), (0, 0));
    // Five seats are left without one domain and two members of another, and four with one loss more.
    assert_eq!(margin(&[3; 4], true, &[]), (2, 5));
    assert_eq!(margin(&[5, 1, 1, 1], true, &[]), (1, 1));
}
