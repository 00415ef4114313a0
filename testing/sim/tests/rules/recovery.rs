//! Proactive recovery.

use std::time::Duration;

use rota_core::Settings;
use rota_ms::{Claim, EpochMessage, Operation};
use rota_node::{Call, Message, Order};
use rota_sim::adversary::Liar;
use rota_sim::workload::Workload;

use crate::stage::{A_WHILE, Stage, is_anti_entropy, steady};

impl Stage {
    pub fn recover(&mut self) {
        self.call(Call::Order(Order::Refresh(1))).unwrap();
        self.until(|world| world.latest().unwrap().body().carry_over.refresh.clean == 1);
        self.calm_down();
    }

    pub fn recoveries(&self) -> usize {
        self.world.counted("proactive recoveries")
    }
}

/// No Config may have two members out at once.
fn round_under_load(stage: &mut Stage) {
    let (first, mut workload) = (stage.config(), Workload::new(&mut stage.world, false).unwrap());
    stage.call(Call::Order(Order::Refresh(1))).unwrap();
    while stage.config().body().carry_over.refresh.clean == 0 {
        workload.run_for(&mut stage.world, Duration::from_millis(5)).unwrap();
        let (config, world) = (stage.config(), &stage.world);
        let is_out = |&node: &usize| {
            !config.has_member(world.member(node))
                || !config.member(world.member(node).key).unwrap().active
        };
        assert!(world.nodes().filter(is_out).count() <= 1);
        assert!(world.now().0 < Duration::from_mins(2), "{}", world.describe());
    }
    workload.drain(&mut stage.world).unwrap();
    stage.calm_down();
    workload.verify(&mut stage.world).unwrap();
    assert!(first.members().all(|member| !stage.config().has_member(member.contact.id)));
    assert_eq!(stage.recoveries(), first.size());
}

#[test]
fn a_round_under_load_gives_every_node_a_new_incarnation_and_loses_nothing() {
    round_under_load(&mut Stage::with(4, steady()));
}

#[test]
fn with_a_spare_a_round_does_not_need_a_liars_help() {
    let mut stage = Stage::with(5, steady());
    Liar::PoisonedSource.take_over(0, &mut stage.world);
    // Like a liar that few seats have met, it is not suspended.
    stage.lose(|_, _, message| {
        let Message::Ms(rota_ms::Message::InEpoch(_, EpochMessage::Submit(it))) = message else {
            return false;
        };
        matches!(it.body.operation, Operation::Witness(Claim::Lied(_)))
    });
    round_under_load(&mut stage);
    let configs: Vec<_> = stage.world.configs().cloned().collect();
    for config in configs {
        let released =
            config.body().carry_over.refresh.turn().filter(|turn| turn.released.is_some());
        let mut groups = config.groups().chain(config.ended_groups().cloned());
        assert!(
            released.is_none_or(|turn| !groups.any(|group| group.members.contains(&turn.member)))
        );
    }
}

#[test]
fn a_member_that_has_stepped_out_keeps_its_store_until_its_handovers_settle() {
    let mut stage = Stage::with(5, Settings { epoch: Duration::from_secs(2), ..steady() });
    stage.lose(|_, _, message| is_anti_entropy(message));
    stage.call(Call::Order(Order::Refresh(1))).unwrap();
    stage.world.run_for(2 * A_WHILE).unwrap();
    let config = stage.config();
    let turn = config.body().carry_over.refresh.turn().unwrap();
    assert!(turn.steps_out && config.header().seat(turn.member.key).is_none());
    assert_eq!((turn.released, stage.recoveries()), (None, 0));
    stage.world.heal();
    stage.until(|world| world.counted("proactive recoveries") > 0);
}

#[test]
fn no_node_gives_up_its_store_while_another_is_missing() {
    let mut stage = Stage::with(4, Settings { epoch: Duration::from_secs(2), ..steady() });
    stage.world.crash(3);
    stage.wait();
    stage.call(Call::Order(Order::Refresh(1))).unwrap();
    stage.world.run_for(2 * A_WHILE).unwrap();
    assert_eq!(stage.recoveries(), 0);
    stage.world.start(3);
    stage.until(|world| world.counted("proactive recoveries") == 4);
}

#[test]
fn the_schedule_begins_a_round_and_a_repeated_order_does_not() {
    let mut stage = Stage::with(4, Settings { recover_every: Duration::from_secs(40), ..steady() });
    stage.world.run_for(Duration::from_secs(35)).unwrap();
    assert_eq!(stage.recoveries(), 0);
    stage.world.run_for(Duration::from_secs(30)).unwrap();
    stage.call(Call::Order(Order::Refresh(1))).unwrap();
    stage.wait();
    assert_eq!(stage.recoveries(), 4);
}

#[test]
fn a_node_keeps_its_store_if_another_dies_as_its_turn_begins() {
    for founders in [4, 5] {
        let mut stage = Stage::with(
            founders,
            Settings { min_epoch: Duration::from_secs(2), ..Settings::brisk() },
        );
        stage.call(Call::Order(Order::Refresh(1))).unwrap();
        stage.until(|world| world.latest().unwrap().body().carry_over.refresh.turn().is_some());
        let turn = stage.config().body().carry_over.refresh.turn().unwrap();
        let other =
            stage.world.nodes().find(|&node| stage.world.member(node) != turn.member).unwrap();
        stage.world.crash(other);
        stage.until(|world| {
            !world.latest().unwrap().member(world.member(other).key).unwrap().active
        });
        stage.until(|world| world.latest().unwrap().body().carry_over.refresh.turn() != Some(turn));
        stage.wait();
        assert_eq!(stage.recoveries(), 0, "{founders}");
        stage.put(1).unwrap();
    }
}
