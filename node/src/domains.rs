//! What an operator should know of a cluster's domains: why none is tolerated, and which carry too
//! much.

use std::collections::BTreeMap;

use rota_core::{Config, Domain, MobileTerms};

use crate::tolerance::Tolerance;

/// A domain is overloaded if each of its members holds this many times the average.
const OVERLOAD: f64 = 2.0;
const NAMED_AT_ONCE: usize = 5;

/// Each thing that is wrong, and its remedy. A cluster without labels has none.
pub(crate) fn troubles(config: &Config) -> Vec<(String, String)> {
    if !config.is_whole() {
        // A part of the ring would be miscounted.
        return Vec::new();
    }
    let mut troubles = Vec::from_iter(unprotected(config));
    if config.header().has_domains() {
        troubles.extend(modes(config));
        troubles.extend(overloaded(config).take(NAMED_AT_ONCE));
    }
    troubles
}

/// Why no whole domain is tolerated, though members have labels.
fn unprotected(config: &Config) -> Option<(String, String)> {
    let (census, largest) = (config.census(), config.settings().largest());
    let (count, unlabelled) = (census.domains().len(), census.unlabelled());
    if count == 0 || Tolerance::of(config).domains > 0 {
        return None;
    }
    let (why, remedy) = if unlabelled > 0 {
        (
            format!("domains=off, and members without a domain: {unlabelled}"),
            "Give each one with `rota authority label`, and then set domains=on",
        )
    } else if !census.fills(largest) {
        let (size, cap) = (largest.size(), largest.faults());
        (
            format!(
                "the domains, {count} in all, cannot fill {size} places with at most {cap} each"
            ),
            if count < 4 {
                "Admit members of further domains: it takes four"
            } else {
                "Admit members to the smallest domains or to another, or lower f and f_ms"
            },
        )
    } else if !config.header().has_domains() {
        ("domains=off".into(), "Sign domains=on with `rota authority set`, and submit that")
    } else {
        (
            "some groups or the committee have yet to come within the caps".into(),
            "Wait for the handovers and the next epoch, and stop no node meanwhile",
        )
    };
    Some((format!("no whole domain is tolerated: {why}"), remedy.into()))
}

/// The modes whose replicas the domains are too few for, though they do for groups and committee.
fn modes(config: &Config) -> impl Iterator<Item = (String, String)> {
    let (census, settings) = (config.census(), config.settings());
    let attestors = settings.attested().map(|it| ("attested storage", it.faults(), it.size()));
    let keepers = MobileTerms::of(settings).map(|it| ("registers", it.agents, it.replicas));
    let short = (attestors.into_iter().chain(keepers)).filter(|&(_, cap, size)| {
        census.places(cap, size) < size && census.fills(settings.largest())
    });
    short.map(|(mode, cap, size)| {
        let what = format!(
            "no whole domain is tolerated by {mode}: the domains cannot fill {size} places with at most {cap} each"
        );
        (what, "Admit members to the smallest domains or to another".into())
    })
}

/// The caps give a small domain as many places as a large one, so its members hold more.
fn overloaded(config: &Config) -> impl Iterator<Item = (String, String)> {
    let (ring, mut held) = (&config.body().ring, BTreeMap::<&Domain, f64>::new());
    for group in config.groups() {
        for domain in group.keys().filter_map(|key| ring.domain(key)) {
            *held.entry(domain).or_default() += group.arc.share();
        }
    }
    let average = config.settings().group().size() as f64 / ring.active() as f64;
    config.census().domains().filter(|(_, count)| count.active > 0).filter_map(
        move |(domain, count)| {
            let each = held.get(domain)? / count.active as f64;
            let what = format!(
                "the domain {domain} carries far more than its share: its active members each hold \
             {:.0}% of the data, {:.1} times the average",
                100.0 * each,
                each / average
            );
            let remedy = format!("Admit more members to {domain}, or give those larger disks");
            // Exactly twice counts, however the arcs' shares have been rounded.
            (each / average >= OVERLOAD - 1e-6).then_some((what, remedy))
        },
    )
}
