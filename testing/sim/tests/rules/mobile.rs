//! The registers' bounds, against agents that move.

use rota_core::MobileModel::{Cam, Cum};
use rota_core::MobileTerms;
use rota_sim::Scenario;
use rota_sim::agents::{TIMINGS, terms, withstand};

/// With whatever threshold for replies.
fn fails_with(replicas: usize, terms: MobileTerms) -> bool {
    (1..=replicas).all(|replies| {
        (0..4).any(|seed| withstand(MobileTerms { replicas, replies, ..terms }, seed).is_err())
    })
}

#[test]
fn every_read_is_regular_in_both_models_at_each_timing_with_one_agent_and_with_two() {
    for seed in 0..4 * TIMINGS.len() as u64 {
        let verdict = Scenario::Mobile.run(seed);
        let counts = verdict.unwrap_or_else(|violation| panic!("seed {seed}: {violation}")).counts;
        assert!(counts.iter().all(|&(_, count)| count >= 10), "seed {seed}: {counts:?}");
    }
}

#[test]
fn each_size_is_the_smallest_that_holds() {
    let sizes = |model| TIMINGS.map(|timing| terms(model, 1, timing).replicas);
    assert_eq!(
        (sizes(Cam), sizes(Cum)),
        ([6, 6, 6, 6, 5, 5, 5, 5, 4], [7, 7, 6, 6, 6, 6, 5, 5, 5])
    );
    for (model, timing) in
        [Cam, Cum].into_iter().flat_map(|model| TIMINGS.map(|timing| (model, timing)))
    {
        let terms = terms(model, 1, timing);
        assert!(fails_with(terms.replicas - 1, terms), "{model:?} at {timing}");
    }
}

#[test]
fn the_papers_4f_plus_1_unaware_servers_fail_if_agents_move_every_two_and_a_half_delays() {
    assert!(fails_with(5, terms(Cum, 1, 25)));
}

/// Its first figure counts k from 0, where its table counts from 1.
#[test]
fn the_papers_lower_sizes_fail() {
    for (model, timing, replicas) in [(Cam, 25, 4), (Cam, 15, 5), (Cum, 25, 3), (Cum, 15, 5)] {
        assert!(fails_with(replicas, terms(model, 1, timing)), "{model:?} at {timing}");
    }
}
