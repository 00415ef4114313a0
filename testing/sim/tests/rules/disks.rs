//! Disks that are lost, damaged, restored from a snapshot, or full.

use std::time::Duration;

use rota_core::{Disk, Settings, Table};
use rota_node::{Health, MarkMessage, Message};
use rota_sim::workload::bytes;
use rota_sim::{Host, World};

use crate::stage::{Stage, steady};

fn filled(founders: usize) -> Stage {
    let mut stage = Stage::with(founders, steady());
    stage.put(1).unwrap();
    stage.put_chunks(0..30);
    stage.fill(0..30);
    stage.wait();
    stage
}

#[track_caller]
fn assert_whole(stage: &mut Stage, value: u64) {
    assert_eq!((stage.get(), stage.count_keys()), (Ok(Some(bytes(value))), Ok(30)));
    let copies: usize = stage.world.nodes().map(|node| stage.items(node).len()).sum();
    assert_eq!(copies, 4 * 31);
}

fn has_rejoined(world: &World, node: Host) -> bool {
    world.health(node) == Some(Health::Ready)
        && world.latest().unwrap().has_member(world.member(node))
}

#[test]
fn wiping_each_node_in_turn_loses_nothing() {
    for founders in [4, 6] {
        let mut stage = filled(founders);
        for node in 0..founders {
            stage.world.wipe(node);
            stage.world.start(node);
            stage.until(|world| has_rejoined(world, node));
        }
        stage.calm_down();
        assert_whole(&mut stage, 1);
    }
}

#[test]
fn a_scrub_finds_a_flipped_bit_in_any_table_and_the_node_refills() {
    let mut stage = filled(4);
    for table in [
        Table::Meta,
        Table::Log,
        Table::Blocks,
        Table::Index,
        Table::Values,
        Table::Groups,
        Table::Nodes,
    ] {
        stage.fill(0..30);
        stage.wait();
        let (before, keys) =
            (stage.world.member(0), Disk::new(stage.world.store(0)).keys(table, b""));
        stage.world.scrub(0);
        assert_eq!(stage.world.member(0), before);
        stage.world.flip_bit_of(0, table, keys.last().unwrap());
        stage.world.scrub(0);
        assert_ne!(stage.world.member(0), before, "{table:?}");
        stage.calm_down();
        assert_whole(&mut stage, 1);
    }
}

#[test]
fn a_damaged_value_is_never_served() {
    let mut stage = filled(4);
    stage.world.flip_bit_of(0, Table::Values, &stage.object().key().0);
    let tap = stage.lose(|_, _, _| false);
    assert_eq!(stage.get(), Ok(Some(bytes(1))));
    stage.wait();
    let is_reply =
        |message: &Message| matches!(message, Message::Dbqs(rota_dbqs::Message::Replies(_)));
    assert_eq!(tap.count(|from, _, message| from == 0 && is_reply(message)), 0);
    stage.calm_down();
    assert_whole(&mut stage, 1);
}

#[test]
fn a_damaged_share_is_given_up_once_and_for_all() {
    let mut stage = filled(4);
    let share = format!("{}.share", stage.config().epoch());
    stage.world.flip_bit_of(0, Table::Secrets, share.as_bytes());
    stage.restart([0]);
    stage.calm_down();
    assert_eq!(stage.world.counted("flipped bits found"), 1);
    assert_whole(&mut stage, 1);
}

#[test]
fn a_node_that_is_restored_from_a_snapshot_vouches_for_nothing_and_rejoins_anew() {
    let mut stage = filled(4);
    let snapshot = stage.world.snapshot(0);
    stage.put(2).unwrap();
    stage.wait();
    // Its peers remember across their own restarts.
    stage.restart(1..4);
    stage.world.restore(0, snapshot);
    let tap = stage
        .lose(|_, to, message| to == 0 && matches!(message, Message::Mark(MarkMessage::Kept(_))));
    stage.world.start(0);
    assert_eq!((stage.get(), stage.count_keys()), (Ok(Some(bytes(2))), Ok(30)));
    stage.wait();
    assert_eq!(tap.count(|from, _, message| from == 0 && !message.is_urgent()), 0);

    stage.calm_down();
    assert_eq!(stage.world.counted("old snapshots found"), 1);
    assert_whole(&mut stage, 2);
}

#[test]
fn a_write_whose_sync_fails_is_not_acknowledged_and_the_node_resumes_once_there_is_room() {
    let mut stage = filled(4);
    let incarnations = [0, 1].map(|node| stage.world.member(node));
    (0..2).for_each(|node| stage.world.fail_syncs(node, usize::MAX));
    assert!(stage.put(2).is_err());
    for node in 0..2 {
        stage.world.fail_syncs(node, 0);
        stage.world.start(node);
    }
    stage.put(3).unwrap();
    stage.calm_down();
    assert_whole(&mut stage, 3);
    assert_eq!([0, 1].map(|node| stage.world.member(node)), incarnations);
}

#[test]
fn what_was_acknowledged_survives_the_loss_of_every_unsynced_write_on_all_nodes_at_once() {
    let mut stage = Stage::with(4, Settings { inactive_after: 1000, ..Settings::brisk() });
    stage.world.weather().sync = Duration::from_millis(50);
    for round in 0..15 {
        stage.put(round).unwrap();
        stage.restart(0..4);
        stage.fill(round as u32..round as u32 + 1);
        stage.restart(0..4);
        assert_eq!(
            (stage.get(), stage.count_keys()),
            (Ok(Some(bytes(round))), Ok(round as usize + 1))
        );
    }
}

#[test]
fn an_object_keeps_its_head_apart_only_while_it_is_large() {
    let mut stage = Stage::new(4);
    for (size, records) in [(4096, 1), (4097, 2), (5000, 2), (8, 1)] {
        let value = Some(bytes::Bytes::from(vec![7; size]));
        stage
            .call(rota_node::Call::Dbqs(rota_dbqs::Call::PutObject(stage.object(), value.clone())))
            .unwrap();
        stage.wait();
        assert_eq!(stage.get(), Ok(value));
        assert_eq!(Disk::new(stage.world.store(0)).keys(Table::Values, b"").len(), records);
    }
}

#[test]
fn a_leader_whose_proposal_outran_its_disk_may_crash() {
    let mut stage = Stage::new(4);
    stage.increment().unwrap();
    stage.world.weather().sync = std::time::Duration::from_millis(200);
    let (leader, tap) = (stage.replicas()[0], stage.lose(|_, _, _| false));
    let log = |stage: &Stage| {
        Disk::new(stage.world.store(leader))
            .keys(Table::Log, &rota_dbft::instance_id(stage.config().cluster(), stage.group().id).0)
    };
    let before = log(&stage);
    let increment = rota_kv::Operation::Increment { key: "n".into(), by: 1 };
    stage.world.begin(
        stage.admin,
        rota_sim::workload::keys::execute(0, &increment),
        crate::stage::A_WHILE,
    );
    let is_proposal = |message: &Message| matches!(message, Message::Dbft(rota_dbft::Message { body: rota_dbft::GroupMessage::Consensus { message, .. }, .. }) if matches!(**message, rota_hotstuff::Message::Proposal(_)));
    stage.until(|_| tap.count(|_, _, message| is_proposal(message)) > 0);
    assert_eq!(log(&stage), before);
    stage.restart([leader]);
    stage.wait();
    assert_eq!(stage.increment(), Ok(rota_kv::Reply::Number(3)));
}
