//! The registers' bounds, against agents that move.

use std::sync::Arc;
use std::time::Duration;

use rota_core::MobileModel::{Cam, Cum};
use rota_core::{Config, MobileModel, MobileTerms, Settings};
use rota_node::modes::registers;
use rota_node::{Answer, Call, Message, Order};
use rota_sim::Scenario;
use rota_sim::agents::{TIMINGS, terms, withstand};
use rota_sim::workload::bytes;

use crate::stage::{Stage, steady};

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

#[test]
fn a_round_waits_for_each_keeper_of_the_registers_to_mend() {
    for (founders, mobile_model) in
        [(5, MobileModel::Cum), (6, MobileModel::Cum), (4, MobileModel::Cam)]
    {
        let mut stage = Stage::with(
            founders,
            Settings { mobile_model, mobile_period: Duration::from_secs(6), ..steady() },
        );
        let writer = stage.world.member(stage.admin).key;
        stage.call(Call::Registers(registers::Call::Write(writer, "r".into(), bytes(1)))).unwrap();
        stage.recover();
        let read = stage.call(Call::Registers(registers::Call::Read(writer, "r".into())));
        assert!(
            matches!(&read, Ok(Answer::Value(Some(value))) if *value == bytes(1)),
            "{founders}: {read:?}"
        );
    }
}

#[test]
fn a_keeper_that_never_says_that_it_has_mended_holds_a_round_up_only_for_a_while() {
    let second = Duration::from_secs(1);
    let mut stage = Stage::with(
        4,
        Settings { mobile_model: MobileModel::Cam, epoch: second, min_epoch: second, ..steady() },
    );
    stage.lose(|_, to, message| to == 0 && matches!(message, Message::Registers(_)));
    stage.call(Call::Order(Order::Refresh(1))).unwrap();
    stage.until(|world| world.latest().unwrap().body().carry_over.refresh.clean == 1);
    let keeper = |config: &&Arc<Config>| {
        config.body().carry_over.new_keeper.is_some_and(|(id, _)| id == stage.world.member(0))
    };
    assert_eq!(stage.world.configs().filter(keeper).count(), 11);
}
