//! A running cluster is labelled, and turns domains on.

use std::time::Duration;

use rota_core::{Epoch, Grant, Refusal, Role, Setting, Settings, fixtures};
use rota_ms::{ConfigMessage, Content, Message as Ms};
use rota_node::{Call, Failure, Health, Message};
use rota_sim::adversary::Liar;
use rota_sim::workload::Workload;
use rota_sim::{Host, World};

use crate::stage::{A_WHILE, Stage, steady};

const FOUNDERS: usize = 8;

/// A cluster whose nodes have been given four domains in turn, which are still off.
fn labelled(settings: Settings) -> Stage {
    let mut stage = Stage::with(FOUNDERS, settings);
    for node in 0..FOUNDERS {
        let (key, domain) = (stage.world.member(node).key, fixtures::domain(node % 4));
        stage.submit(Grant::Label { serial: 1 + node as u64, key, domain });
    }
    stage.until(|world| world.latest().unwrap().census().unlabelled() == 0);
    stage
}

fn turn_domains_on(stage: &mut Stage) {
    stage.submit(Grant::Set { serial: 100, settings: vec![Setting::Domains(true)] });
}

fn is_capped(world: &World) -> bool {
    world.latest().unwrap().groups_are_capped()
}

#[test]
fn groups_move_to_their_domains_under_load_and_lies_and_lose_nothing() {
    let mut stage = labelled(Settings { epoch: Duration::from_secs(2), ..steady() });
    Liar::Forger.take_over(0, &mut stage.world);
    let mut workload = Workload::new(&mut stage.world, false).unwrap();
    workload.run_for(&mut stage.world, Duration::from_millis(300)).unwrap();
    turn_domains_on(&mut stage);
    let joiner = stage.world.admit_to(1);
    for _ in 0..600 {
        if is_capped(&stage.world) && stage.config().has_member(stage.world.member(joiner)) {
            break;
        }
        workload.run_for(&mut stage.world, Duration::from_millis(100)).unwrap();
    }
    assert!(is_capped(&stage.world));
    assert!(stage.world.configs().any(|it| it.header().has_domains() && !it.groups_are_capped()));
    assert_eq!(stage.config().domain(stage.world.member(joiner).key), Some(&fixtures::domain(1)));

    // Each reads its labels back from its disk.
    workload.drain(&mut stage.world).unwrap();
    stage.restart(1..FOUNDERS);
    for node in 1..FOUNDERS {
        assert!(stage.world.node(node).unwrap().config().unwrap().header().has_domains());
    }
    stage.calm_down();
    workload.verify(&mut stage.world).unwrap();
}

#[test]
fn release_1s_clients_are_sent_no_labels_and_are_refused_at_once_when_domains_are_on() {
    let mut stage = labelled(steady());
    let tap = stage.lose(|_, _, _| false);
    let [old, new] = [(); 2].map(|()| stage.world.add_client(Role::Reader).unwrap());
    stage.world.make_old_client(old);
    stage.world.begin(old, Call::Status, A_WHILE);
    stage.world.call(new, Call::Status, A_WHILE).unwrap().unwrap();
    // For each Config that the client is sent, whether it has labels.
    let sent = |client: Host| {
        tap.collect(|_, to, message| match message {
            Message::Ms(Ms::Config(ConfigMessage::Update(it))) if to == client => {
                Some(!matches!(it.content, Content::Excerpt(_) | Content::Delta(..)))
            }
            _ => None,
        })
    };
    stage.until(|_| !sent(old).is_empty());
    assert!(!sent(old).contains(&true) && sent(new).contains(&true));

    turn_domains_on(&mut stage);
    stage.until(is_capped);
    let late = stage.world.add_client(Role::Reader).unwrap();
    stage.world.make_old_client(late);
    let began = stage.world.now();
    let refused = stage.world.call(late, Call::Status, A_WHILE).unwrap();
    assert_eq!(refused.map(drop), Err(Failure::Refused(Refusal::Superseded)));
    assert!(stage.world.now() < began + Duration::from_millis(500));
    stage.world.call(new, Call::Status, A_WHILE).unwrap().unwrap();
}

#[test]
fn a_joiner_without_a_domain_is_told_so() {
    let mut world = World::with_domains(0, &[0, 1, 2, 3], steady());
    world
        .run_until("an epoch", |it| it.latest().is_some_and(|it| it.epoch() >= Epoch::FIRST))
        .unwrap();
    let joiner = world.admit();
    let refused = Some(Health::Refused(Refusal::LacksDomain));
    world.run_until("a refusal", |world| world.health(joiner) == refused).unwrap();
}
