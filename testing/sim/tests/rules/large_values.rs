//! A large value travels to each replica once, and comes back from one.

use std::time::Duration;

use bytes::Bytes;
use rota_core::{ClusterVersion, codec};
use rota_dbft::{GroupMessage, Outcome};
use rota_kv::{Operation, Put, Query, Reply, Txn};
use rota_node::Message;
use rota_sim::Host;
use rota_sim::adversary::{Act, Adversary, Liar};
use rota_sim::workload::keys;

use crate::stage::{Stage, Tap, steady};

const VALUE_BYTES: usize = 50_000;

fn value(n: u8) -> Bytes {
    vec![n; VALUE_BYTES].into()
}

fn body(message: &Message) -> Option<&GroupMessage> {
    if let Message::Dbft(message) = message { Some(&message.body) } else { None }
}

fn is_order(message: &Message) -> bool {
    matches!(body(message), Some(GroupMessage::Order(_)))
}

/// How many of the messages that `host` was sent are large enough to hold a value.
fn copies_for(host: Host, tap: &Tap) -> usize {
    tap.count(|_, to, message| to == host && codec::size(message) > VALUE_BYTES)
}

impl Stage {
    #[track_caller]
    fn put_large(&mut self, n: u8) {
        let put = Operation::Txn(Txn::new().then(Put::new("large", value(n))));
        self.kv(keys::execute(0, &put)).unwrap();
    }

    #[track_caller]
    fn assert_large(&mut self, n: u8) {
        let reply = self.kv(keys::query(0, &Query::Get("large".into()))).unwrap();
        assert!(matches!(reply, Reply::Value(Some(entry)) if entry.value == value(n)));
    }
}

#[test]
fn a_follower_gets_a_value_from_its_client_alone_but_for_at_version_1() {
    for (version, copies) in [(ClusterVersion::V1, 10), (ClusterVersion::V2, 5)] {
        let mut stage = Stage::at_version(version, 4, steady());
        stage.increment().unwrap();
        let tap = stage.lose(|_, _, _| false);
        (0..5).for_each(|n| stage.put_large(n));
        for &follower in &stage.replicas()[1..] {
            assert_eq!(copies_for(follower, &tap), copies, "{version:?}");
        }
        stage.assert_large(4);
    }
}

#[test]
fn a_client_that_reaches_too_few_followers_holds_up_one_block_and_not_each() {
    let mut stage = Stage::with(4, steady());
    stage.increment().unwrap();
    let (admin, replicas) = (stage.admin, stage.replicas());
    let unreached = [replicas[2], replicas[3]];
    let tap = stage.lose(move |from, to, message| {
        from == admin && unreached.contains(&to) && is_order(message)
    });
    for n in 0..4 {
        let put = Operation::Txn(Txn::new().then(Put::new("large", value(n))));
        // Two replicas never hear from the client, so it gets no quorum of replies.
        let result = stage.world.call(admin, keys::execute(0, &put), Duration::from_millis(90));
        assert!(result.unwrap().is_err());
    }
    let count = |is_wanted: fn(&GroupMessage) -> bool| {
        tap.count(|_, to, message| to == unreached[0] && body(message).is_some_and(is_wanted))
    };
    assert_eq!(count(|it| matches!(it, GroupMessage::Outline(_))), 1);
    assert_eq!(count(|it| matches!(it, GroupMessage::Commands { .. })), 1);
    stage.world.heal();
    stage.assert_large(3);
}

#[test]
fn a_follower_that_claims_to_lack_commands_does_not_turn_outlines_off() {
    let mut stage = Stage::with(4, steady());
    stage.increment().unwrap();
    let replicas = stage.replicas();
    Liar::FalseOutliner.take_over(replicas[3], &mut stage.world);
    let tap = stage.lose(|_, _, _| false);
    (0..5).for_each(|n| stage.put_large(n));
    assert!(tap.count(|_, _, it| matches!(body(it), Some(GroupMessage::Lacks { .. }))) > 0);
    assert_eq!(copies_for(replicas[1], &tap), 5);
}

#[test]
fn a_command_that_came_in_an_outline_outlasts_a_crash_of_every_replica() {
    let mut stage = Stage::with(4, steady());
    stage.put_large(1);
    let replicas = stage.replicas();
    stage.restart(replicas.clone());
    stage.calm_down();
    // The followers' own copies have to do.
    stage.world.crash(replicas[0]);
    stage.assert_large(1);
}

#[test]
fn a_counterfeit_cannot_stand_for_a_command_that_an_outline_names() {
    let mut stage = Stage::with(4, steady());
    let tap = stage.lose(|_, _, _| false);
    Liar::FalseOutliner.take_over(stage.replicas()[0], &mut stage.world);
    for n in 0..12 {
        stage.put_large(n);
        stage.assert_large(n);
    }
    let is_supply = |message: &Message| matches!(body(message), Some(GroupMessage::Commands { commands, .. }) if commands.len() == 2);
    assert!(tap.count(|_, _, message| is_supply(message)) > 0, "no counterfeit was supplied");
}

#[test]
fn one_member_sends_a_large_reply_but_for_at_version_1() {
    for (version, copies) in [(ClusterVersion::V1, 4), (ClusterVersion::V2, 1)] {
        let mut stage = Stage::at_version(version, 4, steady());
        stage.put_large(1);
        stage.wait();
        let tap = stage.lose(|_, _, _| false);
        stage.assert_large(1);
        stage.wait();
        assert_eq!(copies_for(stage.admin, &tap), copies, "{version:?}");
    }
}

/// Changes the last byte of the value in each large reply, or sends no such reply.
struct BadSender {
    is_silent: bool,
}

impl Adversary for BadSender {
    fn send(&mut self, _: Host, mut message: Message, _: &mut Act) -> Option<Message> {
        if let Message::Dbft(rota_dbft::Message { body: GroupMessage::Replies(replies), .. }) =
            &mut message
            && let [rota_dbft::Reply { outcome: Outcome::Done(reply), .. }] = &mut replies[..]
            && reply.len() > VALUE_BYTES
        {
            let mut spoilt = reply.to_vec();
            spoilt[VALUE_BYTES] ^= 1;
            *reply = spoilt.into();
            return (!self.is_silent).then_some(message);
        }
        Some(message)
    }
}

#[test]
fn a_sender_that_lies_or_is_silent_costs_one_more_round_and_is_then_left_out() {
    for is_silent in [false, true] {
        let mut stage = Stage::with(4, steady());
        stage.put_large(1);
        stage.wait();
        let (admin, liar) = (stage.admin, stage.replicas()[1]);
        stage.world.corrupt(liar, "bad replies", Box::new(BadSender { is_silent }));
        let tap = stage.lose(|_, _, _| false);
        (0..30).for_each(|_| stage.assert_large(1));
        let is_whole_read =
            |message: &Message| matches!(body(message), Some(GroupMessage::Read(_)));
        // Once as the one sender, and once more when all are asked.
        assert_eq!(tap.count(|_, to, message| to == liar && is_whole_read(message)), 2);
        assert_eq!(tap.count(|from, _, message| from == admin && is_order(message)), 0);
    }
}
