//! Against the thesis's figures, and against sums that can be done by hand.

#![allow(clippy::unwrap_used)]

use std::time::Duration;

use rota_core::{Pool, Settings};
use rota_plan::{BadSheet, Churn, Deployment, Threat, Trace};

const HOUR: Duration = Duration::from_hours(1);

fn deployment(nodes: u64, gigabytes: u64, days: u32, availability: f64) -> Deployment {
    let churn = Churn { evict_after: 12 * HOUR, lifetime: days * 24 * HOUR, availability };
    Deployment { nodes, data_bytes: gigabytes * 1_000_000_000, churn, unavailability: 1e-4 }
}

fn is_near(value: f64, wanted: f64) -> bool {
    (value / wanted - 1.0).abs() < 0.005
}

#[test]
fn bandwidth_is_that_of_section_8_1_2() {
    let kbps = |gigabytes, days| deployment(1, gigabytes, days, 1.0).bandwidth_kbps(1.0);
    assert!(is_near(kbps(10, 7), 264.6));
    for (gigabytes, days) in [(1, 2), (10, 20), (50, 100)] {
        assert!(is_near(kbps(gigabytes, days), 92.6), "the days that keep it under 100 kbps");
    }
}

/// §8.3.1: PlanetLab is above 97%, Farsite above 85%, and Overnet under 50% past 11 hours.
#[test]
fn probe_intervals_are_those_of_table_9_1() {
    let table = [
        ([0.99, 0.98, 0.975], [3.0, 6.0, 9.0]),
        ([0.96, 0.93, 0.91], [2.0, 4.0, 6.0]),
        ([0.6, 0.48, 0.45], [0.75, 1.1, 1.5]),
    ];
    for (availabilities, hours) in table {
        let interval = |at: usize| {
            let churn = Churn {
                evict_after: 6 * HOUR * (at as u32 + 1),
                lifetime: HOUR,
                availability: availabilities[at],
            };
            churn.probe_interval().div_duration_f64(HOUR)
        };
        assert!((0..3).all(|at| (interval(at) - hours[at]).abs() < 0.01), "{availabilities:?}");
    }
}

#[test]
fn redundancy_follows_equations_8_2_and_8_4() {
    let at = |availability| deployment(1, 1, 1, availability);
    assert_eq!([1.0, 0.99, 0.9, 0.85, 0.5].map(|up| at(up).replicas()), [1, 2, 4, 5, 14]);
    assert!(is_near(at(0.85).coding_factor(), 2.015) && is_near(at(0.5).coding_factor(), 5.207));
    assert_eq!(at(1.0).coding_factor(), 1.0);
}

#[test]
fn the_advice_is_the_smallest_size_that_meets_both_targets() {
    let advise = |nodes, availability, hostile| {
        deployment(nodes, 1, 365, availability).advise(Threat { hostile, risk: 1e-6 })
    };
    // Two or more of four are down for 5.9e-4 of the time, and three of seven for 3.4e-5.
    let honest = advise(100, 0.99, 0.0).unwrap();
    assert!(honest.group.faults == 2 && is_near(honest.group.unavailability, 3.396e-5));
    assert!(Settings::default().with(&honest.settings).silence_until_inactive() == 12 * HOUR);
    // Only a size that tolerates all three is safe among so few.
    let small = advise(100, 1.0, 0.03).unwrap();
    assert_eq!((small.group.faults, small.committee.faults, small.group.risk), (3, 3, 0.0));
    let large = advise(100_000, 1.0, 0.01).unwrap();
    assert!(large.group.is_safe && large.committee.is_safe && large.group.faults > 6);
    assert!(advise(3, 1.0, 0.0).is_none());
}

#[test]
fn the_risk_is_that_of_every_group_of_a_year() {
    // Both of two hostile nodes are among four of 100,000 with the chance 4·3 / (100,000·99,999).
    let mut plan = deployment(100_000, 1, 1, 1.0);
    plan.churn.lifetime = 8766 * HOUR;
    let group = plan.advise(Threat { hostile: 2e-5, risk: 0.5 }).unwrap().group;
    assert!(group.faults == 1 && is_near(group.risk, 1.2e-9 * (100_000.0 + 200_000.0 * 5.0)));
}

#[test]
fn targets_that_are_out_of_reach_are_not_called_met() {
    let advise = |nodes, availability, hostile| {
        deployment(nodes, 1, 7, availability).advise(Threat { hostile, risk: 1e-6 }).unwrap().group
    };
    let flaky = advise(10_000, 0.85, 0.001);
    assert!(flaky.faults == 16 && flaky.is_safe && !flaky.is_available);
    assert_eq!([0.07, 0.08].map(|hostile| advise(10_000, 0.99, hostile).faults), [16, 16]);
    assert!(!advise(10, 1.0, 0.5).is_safe && !advise(10, 1.0, 1.0).is_safe);
}

const SESSIONS: &str = "node,up,down\na,0,7200\na,10800,36000\nb,0,14400\nc,0,\n";

fn figures(text: impl AsRef<[u8]>) -> Result<[(f64, f64, u64); 3], BadSheet> {
    let trace = Trace::parse(text.as_ref())?;
    Ok([HOUR / 2, 2 * HOUR, 9 * HOUR].map(|delay| trace.observe(delay)).map(|seen| {
        (seen.churn.availability, seen.churn.lifetime.div_duration_f64(HOUR), seen.leaves)
    }))
}

#[test]
fn a_longer_delay_gives_longer_lifetimes_and_lower_availability() {
    assert_eq!(
        figures(SESSIONS),
        Ok([(23.0 / 24.0, 12.0, 2), (23.0 / 26.0, 26.0, 1), (23.0 / 30.0, 30.0, 0)])
    );
}

#[test]
fn nodes_that_take_each_others_places_are_one_member() {
    let trace = Trace::parse(b"node,up,down\na,0,50000\nb,50000,100000").unwrap();
    assert_eq!(trace.observe(HOUR).members, 1.036);
}

#[test]
fn a_sheet_reads_the_same_however_it_was_saved() {
    let dates = "Down;Node;Up\n2026-03-01 02:00;a;2026-03-01\n2026-03-01T11:00:00+01:00;A;2026/03/01 03:00:00\n\
        2026-03-01T04:00:00Z;b;2026-03-01 00:00:00 UTC\n;c;2026-03-01";
    let utf16: Vec<_> = format!("\u{feff}{SESSIONS}")
        .replace(',', "\t")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    for text in [
        format!("\u{feff}{}", SESSIONS.replace('\n', "\r\n")),
        format!("Uptimes, March\n\n{}\n,,\n# the end", SESSIONS.replace(',', " , ")),
        format!("{SESSIONS}{SESSIONS}a,100.0,200"),
        format!("{SESSIONS}Total,10800,57600"),
        dates.into(),
    ] {
        assert_eq!(figures(&text), figures(SESSIONS), "{text}");
    }
    assert_eq!(figures(utf16), figures(SESSIONS));
}

#[test]
fn what_might_be_misread_is_refused_with_its_line() {
    for (row, cause) in [
        ("d,0,36.000", "ambiguous"),
        ("d,46082.25,46082.5", "ambiguous"),
        ("d,01/02/2026,", "no time"),
        ("d,1700000000000,", "milliseconds"),
        ("d,2026-03-01,", "mixed"),
        ("d,9,8", "before"),
        ("a,7300,", "again later"),
        ("#1,1,2", "comment"),
        ("d,1,2,\"note\ne,1,2", "quote"),
        ("d,1.77E+09,", "exponent"),
        ("d\x1b[0m,1,2", "control"),
        (",1,2", "needs its node"),
    ] {
        let message = figures(format!("{SESSIONS}{row}")).unwrap_err().to_string();
        assert!(message.contains("line 6") && message.contains(cause), "{row}: {message}");
    }
    assert_eq!(figures("a,0,1"), Err(BadSheet::NoHeader));
    assert_eq!(figures("node,up,down"), Err(BadSheet::NeverUp));
}

/// With no churn, so that an epoch lasts ten minutes.
fn steady(nodes: u64) -> Deployment {
    deployment(nodes, 1, 10_000_000, 1.0)
}

#[test]
fn two_liars_of_twenty_share_a_committee_of_four_within_hours() {
    // Both are among the four with the chance 4·3 / (20·19), and 6 of the other 19 places are near one.
    assert!(is_near(steady(20).committee_takeover(1), 600.0 * 380.0 / 12.0));
    assert!(is_near(steady(20).group_takeover(1), 6.0 / 19.0));
    assert_eq!(steady(5).group_takeover(1), 1.0);
}

#[test]
fn a_capped_draw_has_the_chances_that_counting_gives() {
    let across = |sizes: &[usize]| {
        let domains = Pool::of_sizes(sizes.to_vec());
        let plan = steady(domains.members() as u64);
        plan.across(&domains, &plan.advise_across(&domains, Threat { hostile: 0.0, risk: 1.0 })?)
    };
    let epochs = |sizes: &[usize]| across(sizes).unwrap().takeover_seconds.unwrap() / 600.0;
    // Each of four domains always has a seat. Of n equal ones, two have seats with the chance 4·3 / (n·(n−1)).
    assert!(is_near(epochs(&[3; 4]), 1.0) && is_near(epochs(&[1, 1, 1, 500]), 1.0));
    assert!(is_near(epochs(&[1; 20]), 380.0 / 12.0) && is_near(epochs(&[1000; 10]), 90.0 / 12.0));

    let uneven = across(&[3, 3, 3, 1]).unwrap();
    assert!(uneven.tolerated == 1 && is_near(uneven.heaviest, 2.5));
    // Two or three of its three are among four of ten in 70 of 210 draws.
    assert!(is_near(uneven.uncapped_takeover_seconds.unwrap(), 1800.0));
    assert!(across(&[1; 20]).unwrap().uncapped_takeover_seconds.is_none());
    assert!(across(&[9, 9, 9]).is_none());
}

#[test]
fn the_advice_keeps_to_sizes_that_the_domains_can_fill() {
    let (plan, threat) = (steady(23), Threat { hostile: 0.1, risk: 1e-6 });
    assert_eq!(plan.advise(threat).unwrap().committee.faults, 3);
    let capped = plan.advise_across(&Pool::of_sizes(vec![20, 1, 1, 1]), threat).unwrap().committee;
    assert!(capped.faults == 1 && !capped.is_safe);
}
