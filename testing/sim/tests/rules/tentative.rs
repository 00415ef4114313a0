//! Tentative replies, and writes after a quiet spell.

use std::time::Duration;

use bytes::Bytes;
use rota_core::{ClusterVersion, Digest, Refusal, Role, Verified, codec, fixtures};
use rota_dbft::backup::Provenance;
use rota_dbft::{
    Action, Bundle, Command, GroupMessage, ItemName, Outcome, Request, RequestId, instance_id,
};
use rota_hotstuff::{Block, CatchUp, Claim, Instance, Message as Consensus, Position, Qc, View};
use rota_kv::{Delete, Keys, Operation, Put, Query, Reply, Txn};
use rota_node::backup::BackupEntry;
use rota_node::{Call, Failure, Message};
use rota_sim::workload::keys;
use rota_sim::{Host, Verdict};

use crate::stage::{A_WHILE, Stage, Tap, is_replies, steady};

/// Long enough for a few rounds, and too short for any timeout.
const A_MOMENT: Duration = Duration::from_millis(80);
const ROUND_TRIP: Duration = Duration::from_millis(50);

fn body(message: &Message) -> Option<&GroupMessage> {
    match message {
        Message::Dbft(message) => Some(&message.body),
        _ => None,
    }
}

fn consensus(message: &Message) -> Option<&Consensus> {
    match body(message)? {
        GroupMessage::Consensus { message, .. } => Some(message),
        _ => None,
    }
}

fn proposal(message: &Message) -> Option<&Block> {
    match consensus(message)? {
        Consensus::Proposal(block) => Some(block),
        _ => None,
    }
}

/// Whether it proposes an empty block, without which the block before does not commit.
fn is_filler(message: &Message) -> bool {
    proposal(message).is_some_and(|block| block.payload.is_empty())
}

fn increment() -> Call {
    keys::execute(0, &Operation::Increment { key: "n".into(), by: 1 })
}

fn list() -> Call {
    keys::query(0, &Query::Range(rota_kv::Range::new(Keys::prefix(""))))
}

/// The replies on the tap, each with its sender and the block that it names.
fn replies(tap: &Tap) -> Vec<(Host, Option<Digest>, rota_dbft::Reply)> {
    let messages = tap.collect(|from, _, message| {
        let (block, replies) = body(message)?.replies()?;
        Some(replies.iter().map(|reply| (from, block, reply.clone())).collect::<Vec<_>>())
    });
    messages.concat()
}

impl Stage {
    /// One key has been written, and all has committed.
    fn warm() -> Self {
        let mut stage = Self::with(4, steady());
        stage.increment().unwrap();
        stage.pass(A_MOMENT);
        stage
    }

    fn pass(&mut self, time: Duration) {
        self.world.run_for(time).unwrap();
    }

    fn tell(&mut self, from: Host, to: Host, body: GroupMessage) {
        let message = rota_dbft::Message { group: self.group().id, body };
        self.world.inject(from, to, Message::Dbft(message));
    }

    /// Sends `to` the admin's bundle of one request, which has this `number`.
    fn send_bundle(&mut self, to: &[Host], number: u64, serial: u64, action: Action) {
        let author = fixtures::author(&self.world.genesis, self.admin, Role::Admin);
        let id = RequestId { session: [number as u8; 12], number };
        let requests = vec![Request { id, name: ItemName::new("kv", &keys::name(0)), action }];
        let bundle =
            Bundle { group: self.group().id, credential: author.credential, serial, requests };
        let bundle = Verified::sign(&author.key, author.cluster, bundle).into_signed();
        let command = codec::pack(&Command::Bundle(Box::new(bundle)));
        to.iter().for_each(|&to| self.tell(self.admin, to, GroupMessage::Order(command.clone())));
    }

    /// Has the leader alone get a QC for a block with `txn`, and then cuts it off from its group. Returns the leader.
    fn certify_at_the_leader_alone(&mut self, txn: Txn) -> Host {
        let leader = self.replicas()[0];
        let (_, seen) = keys::reply(self.call(list()).unwrap()).unwrap();
        let tap = self.lose(move |from, to, message| match consensus(message) {
            Some(Consensus::Proposal(block)) => block.payload.is_empty(),
            Some(Consensus::Vote { .. }) => to != leader,
            other => other.is_some() && [from, to].contains(&leader),
        });
        let action = Action::Execute { seen, operation: codec::pack(&Operation::Txn(txn)) };
        self.send_bundle(&[leader], 0, Bundle::TENTATIVE, action);
        self.pass(A_MOMENT);
        let mut replies = replies(&tap).into_iter().filter(|(_, block, _)| block.is_some());
        assert!(
            matches!(replies.next(), Some((_, _, it)) if matches!(it.outcome, Outcome::Done(_)))
        );
        assert!(replies.next().is_none());
        leader
    }

    fn cut_off(&mut self, replica: Host) -> Tap {
        let admin = self.admin;
        self.lose(move |from, to, message| {
            body(message).is_some() && [from, to].contains(&replica) && ![from, to].contains(&admin)
        })
    }

    /// What a salvage of `host` has of the keyspace: where it is from, its sequence number, and its entries.
    fn salvaged(&self, host: Host) -> (Provenance, u64, Vec<(Bytes, Bytes)>) {
        let (mut provenance, mut sequence, mut entries) = (None, 0, Vec::new());
        let take = |entry| {
            match entry {
                BackupEntry::Provenance(it) => provenance = Some(it),
                BackupEntry::Item(head) => sequence = head.sequence,
                BackupEntry::Entries(some) => entries.extend(some.0),
                _ => {}
            }
            Verdict::Ok(())
        };
        self.world.node(host).unwrap().salvage(0, take).unwrap();
        (provenance.unwrap(), sequence, entries)
    }
}

#[test]
fn a_write_takes_four_message_delays_even_after_a_quiet_spell() {
    let mut stage = Stage::warm();
    let hosts = 0..stage.world.hosts();
    for (from, to) in hosts.clone().flat_map(|from| hosts.clone().map(move |to| (from, to))) {
        stage.world.delay(from, to, ROUND_TRIP / 2);
    }
    // The replicas have to notice how far apart they have moved.
    stage.fill(0..12);
    for quiet in [0, 0, 10, 40, 1000, 20_000] {
        stage.pass(Duration::from_millis(quiet));
        let began = stage.world.now();
        stage.increment().unwrap();
        let took = stage.world.now() - began;
        assert!(took >= 2 * ROUND_TRIP && took < ROUND_TRIP * 23 / 10, "{took:?} after {quiet} ms");
    }
}

#[test]
fn nearby_replicas_take_one_block_for_each_write_and_commit_the_last_soon_after() {
    let mut stage = Stage::warm();
    stage.fill(0..10);
    let (follower, tap) = (stage.replicas()[1], stage.lose(|_, _, _| false));
    let fillers = || tap.count(|_, to, message| to == follower && is_filler(message));
    stage.fill(10..60);
    let while_busy = fillers();
    assert!(while_busy < 10, "{while_busy} of 50 writes had a block to commit them");
    stage.pass(Duration::from_millis(20));
    assert!(fillers() > while_busy);
    assert_eq!(replies(&tap).len(), 4 * 50, "nobody replies again on the commit");
}

#[test]
fn at_version_1_no_reply_is_tentative() {
    let mut stage = Stage::at_version(ClusterVersion::V1, 4, steady());
    let tap = stage.lose(|_, _, _| false);
    stage.fill(0..5);
    let action = Action::Execute { seen: 0, operation: Bytes::new() };
    stage.send_bundle(&stage.replicas(), 0, Bundle::TENTATIVE, action);
    stage.pass(A_MOMENT);
    assert!(replies(&tap).iter().all(|(_, block, _)| block.is_none()));
    assert_eq!(stage.world.counted("tentative blocks"), 0);
}

/// Begins a write whose true replies are all lost, and has members send these in their place.
fn result_from(forged: &[(u8, Outcome)]) -> Option<Result<(), Failure>> {
    let mut stage = Stage::warm();
    let tap = stage.lose(|_, _, message| is_replies(message));
    let call = stage.world.begin(stage.admin, increment(), A_WHILE);
    stage.pass(A_MOMENT);
    let (.., reply) = replies(&tap).remove(0);
    for (from, (block, outcome)) in stage.replicas().into_iter().zip(forged) {
        let replies = vec![rota_dbft::Reply { outcome: outcome.clone(), ..reply.clone() }];
        let body = match block {
            0 => GroupMessage::Replies(replies),
            _ => GroupMessage::BlockReplies { block: Digest([*block; 32]), replies },
        };
        stage.tell(from, stage.admin, body);
    }
    stage.pass(A_MOMENT);
    stage.world.take_result(stage.admin, call).map(|result| result.map(drop))
}

#[test]
fn replies_from_different_blocks_do_not_add_up() {
    let result = |blocks: [u8; 3]| result_from(&blocks.map(|it| (it, Outcome::Done("x".into()))));
    assert_eq!(result([1, 1, 1]), Some(Ok(())));
    assert_eq!(result([1, 1, 2]), None);
    assert_eq!(result([1, 0, 0]), None);
}

#[test]
fn a_refusal_from_a_block_takes_a_quorum() {
    let from =
        |block, members| result_from(&vec![(block, Outcome::Refused(Refusal::DiskFull)); members]);
    let refused = Some(Err(Failure::Refused(Refusal::DiskFull)));
    assert_eq!([from(0, 2), from(1, 2), from(1, 3)], [refused.clone(), None, refused]);
}

#[test]
fn a_block_that_loses_a_view_change_is_never_read_and_leaves_no_trace() {
    let mut stage = Stage::warm();
    stage.fill(0..40);
    stage.pass(A_MOMENT);
    let txn = Txn::new().then(Delete::new(Keys::prefix([0]))).then(Put::new("lost", "value"));
    let leader = stage.certify_at_the_leader_alone(txn);

    let tap = stage.cut_off(leader);
    assert_eq!(stage.count_keys(), Ok(41));
    assert!(replies(&tap).iter().all(|&(from, ..)| from != leader), "its read has to wait");
    // The others commit a rival.
    assert_eq!(stage.increment(), Ok(Reply::Number(2)));
    stage.pass(A_MOMENT);
    // The leader still has the request, and would have it ordered again.
    let admin = stage.admin;
    stage.lose(move |from, _, message| {
        from != admin && matches!(body(message), Some(GroupMessage::Order(_)))
    });
    stage.until(|world| world.counted("tentative blocks undone") == 1);

    // From here on no answer counts without the former leader's. The auditor compares its checkpoints.
    let other = stage.replicas()[3];
    let tap = stage.lose(move |from, _, message| {
        from == other && is_replies(message)
            || from != admin && matches!(body(message), Some(GroupMessage::Order(_)))
    });
    stage.pass(A_MOMENT);
    assert_eq!(stage.count_keys(), Ok(41));
    let is_ordered = |from, message: &Message| {
        from == admin && matches!(body(message), Some(GroupMessage::Order(_)))
    };
    assert_eq!(tap.count(|from, _, message| is_ordered(from, message)), 0);
    stage.fill(100..200);
    assert_eq!(stage.count_keys(), Ok(141));
}

#[test]
fn a_write_whose_block_commits_through_a_view_change_is_answered_and_runs_once() {
    let mut stage = Stage::warm();
    let [leader, next, ..] = stage.replicas()[..] else { panic!() };
    // Only the leader and its successor hear of the QC, so two tentative replies wait for a third.
    let tap = stage.lose(move |from, to, message| match consensus(message) {
        Some(Consensus::Proposal(block)) => from == leader && block.payload.is_empty(),
        Some(Consensus::Vote { position, .. }) => position.view == View::FIRST && to != leader,
        Some(Consensus::Certified(_)) => from == leader && to != next,
        Some(Consensus::CatchUp(_) | Consensus::Behind(_)) => true,
        _ => false,
    });
    assert_eq!(stage.increment(), Ok(Reply::Number(2)));
    assert!(tap.count(|_, _, it| matches!(consensus(it), Some(Consensus::Timeout { .. }))) > 0);
    assert_eq!(stage.increment(), Ok(Reply::Number(3)));
    assert_eq!(stage.world.counted("tentative blocks undone"), 0);
}

#[test]
fn only_a_bundle_that_asks_is_answered_before_the_commit() {
    let mut stage = Stage::warm();
    let (all, tap) = (stage.replicas(), stage.lose(|_, _, message| is_filler(message)));
    // The second and the third wait for the first one's QC, and share a block.
    for (number, serial) in [(0, 0), (1, 1), (2, Bundle::TENTATIVE)] {
        let operation = codec::pack(&Operation::Increment { key: "n".into(), by: 1 });
        stage.send_bundle(&all, number, serial, Action::Execute { seen: 1, operation });
    }
    let answered = |tap: &Tap| -> std::collections::BTreeSet<_> {
        replies(tap).iter().map(|(_, block, reply)| (reply.id.number, block.is_some())).collect()
    };
    stage.pass(A_MOMENT);
    assert_eq!(answered(&tap), [(0, false), (2, true)].into());
    let tap = stage.lose(|_, _, _| false);
    stage.wait();
    assert!(answered(&tap).contains(&(1, false)));
}

#[test]
fn a_snapshot_waits_for_its_commit_whatever_its_bundle_asks() {
    let mut stage = Stage::warm();
    let tap = stage.lose(|_, _, message| is_filler(message));
    let action = Action::SnapshotUpTo { readable: ClusterVersion::NEWEST, taken: 0 };
    stage.send_bundle(&stage.replicas(), 0, Bundle::TENTATIVE, action);
    stage.pass(A_MOMENT);
    assert!(replies(&tap).is_empty());
    let tap = stage.lose(|_, _, _| false);
    stage.wait();
    assert!(matches!(replies(&tap)[0].2.outcome, Outcome::Done(_)));
}

#[test]
fn a_read_waits_for_a_write_that_was_acknowledged_before_a_restart() {
    let mut stage = Stage::warm();
    stage.lose(|_, _, message| is_filler(message));
    stage.fill(0..1);
    stage.pass(A_MOMENT);
    stage.lose(|_, _, message| consensus(message).is_some());
    // Once they have timed out, the replicas do not execute the block tentatively again.
    stage.pass(Duration::from_secs(2));
    stage.restart(0..4);
    assert!(matches!(stage.count_keys(), Err(Failure::TimedOut { .. })));
    stage.world.heal();
    stage.wait();
    assert_eq!(stage.count_keys(), Ok(2));
}

#[test]
fn a_read_of_another_item_does_not_wait() {
    let mut stage = Stage::warm();
    let (config, group) = (stage.config(), stage.group().id);
    let is_neighbour = |&n: &usize| {
        config.group_for(rota_dbft::item_key("kv", &keys::name(n))).unwrap().id == group
    };
    let neighbour = (1..).find(is_neighbour).unwrap();
    stage.lose(|_, _, message| is_filler(message));
    stage.fill(0..1);
    let mut is_answered = |call| stage.world.call(stage.admin, call, A_MOMENT).unwrap().is_ok();
    assert!(is_answered(keys::query(neighbour, &Query::Revision)) && !is_answered(list()));
}

/// A faulty leader can get an empty rival certified, and then nobody has any work left that would decide between the two.
#[test]
fn reads_do_not_wait_for_ever_for_a_block_that_nobody_will_commit() {
    let mut stage = Stage::warm();
    let tap = stage.lose(|_, _, message| is_filler(message) || is_replies(message));
    assert!(stage.world.call(stage.admin, increment(), A_MOMENT).unwrap().is_err());
    let block = tap.collect(|_, _, message| proposal(message).cloned()).remove(0);

    let (group, config) = (stage.group(), stage.config());
    let id = instance_id(config.cluster(), group.id);
    let instance = Instance::new(config.cluster(), id, group.keys().collect(), config.version());
    let position = Position { view: View(2), n: 0 };
    let rival = Block { position, payload: Bytes::new(), ..block };
    let (hash, replicas) = (rival.hash(), stage.replicas());
    let vote = |host| instance.sign(&fixtures::key(host), Claim::Vote { position, block: hash });
    let high = Qc {
        position,
        block: hash,
        votes: (0..).zip(replicas.iter().copied().map(vote)).collect(),
    };
    let news = CatchUp { blocks: vec![(rival, high.clone())], has_more: false, high, entry: None };
    stage.lose(|_, _, message| consensus(message).is_some());
    stage.restart(0..4);
    for (&from, &to) in replicas.iter().cycle().skip(1).zip(&replicas) {
        let message = Box::new(Consensus::CatchUp(news.clone()));
        stage.tell(from, to, GroupMessage::Consensus { has_ended: false, message });
    }
    stage.pass(A_MOMENT);
    stage.world.heal();
    stage.wait();
    assert_eq!(stage.count_keys(), Ok(1));
    assert_eq!(stage.increment(), Ok(Reply::Number(2)));
}

#[test]
fn a_tentatively_acknowledged_write_outlives_its_group() {
    let mut stage = Stage::warm();
    let (group, leader) = (stage.group().id, stage.replicas()[0]);
    stage.lose(move |from, _, message| from == leader && is_filler(message));
    assert_eq!(stage.increment(), Ok(Reply::Number(2)));
    stage.world.crash(leader);
    stage.replace(leader);
    stage.until(|world| world.latest().unwrap().group(group).is_none());
    stage.wait();
    assert_eq!(stage.increment(), Ok(Reply::Number(3)));
}

#[test]
fn two_salvaged_disks_have_a_write_that_was_acknowledged_and_never_committed() {
    let mut stage = Stage::warm();
    let leader = stage.certify_at_the_leader_alone(Txn::new().then(Put::new("lost", "")));
    let (admin, survivor) = (stage.admin, stage.replicas()[2]);
    // The others change their leader, and then acknowledge a write that they never commit.
    stage.cut_off(leader);
    stage.send_bundle(&stage.replicas()[1..], 1, 0, Action::Sequence);
    stage.pass(Duration::from_secs(2));
    stage.lose(move |from, to, message| {
        is_filler(message)
            || body(message).is_some() && [from, to].contains(&leader) && from != admin
    });
    stage.kv(keys::execute(0, &Operation::Txn(Txn::new().then(Put::new("kept", ""))))).unwrap();
    stage.pass(A_MOMENT);

    let copies = [survivor, leader].map(|host| stage.salvaged(host));
    assert_eq!(copies[0].1, copies[1].1, "their sequence numbers do not tell them apart");
    let entries = Provenance::latest(copies.iter().map(|(it, _, entries)| (entries, *it))).unwrap();
    let has = |name: &str| entries.iter().any(|(key, _)| key.ends_with(name.as_bytes()));
    assert!(has("kept") && !has("lost"));
}

#[test]
fn a_quiet_client_writes_once_however_much_others_have_written_meanwhile() {
    let mut stage = Stage::warm();
    let (other, mut count) = (stage.world.add_client(Role::Writer).unwrap(), 1);
    // Fewer than make a number stale, fewer than are remembered, and more.
    for (others, is_stale) in [(2, false), (12, true), (100, true)] {
        for _ in 0..others {
            stage.world.call(other, increment(), A_WHILE).unwrap().unwrap();
        }
        stage.pass(Duration::from_secs(1));
        let tap = stage.lose(|_, _, _| false);
        count += others + 1;
        assert_eq!(stage.increment(), Ok(Reply::Number(count)));
        assert_eq!(replies(&tap).iter().any(|(.., it)| it.outcome == Outcome::Stale), is_stale);
        assert_eq!(tap.count(|_, _, it| matches!(body(it), Some(GroupMessage::Read(_)))), 0);
    }
}

#[test]
fn a_quiet_clients_write_that_has_run_and_been_forgotten_is_not_made_again() {
    // With many, the sessions of its credential push the client's own out of the item's record.
    for sessions in [0, 5] {
        let mut stage = Stage::warm();
        let (admin, other) = (stage.admin, stage.world.add_client(Role::Writer).unwrap());
        stage.pass(Duration::from_secs(1));
        stage.lose(move |_, to, message| to == admin && is_replies(message));
        let call = stage.world.begin(admin, increment(), Duration::from_mins(1));
        stage.pass(A_MOMENT);
        for session in 0..sessions {
            let operation = codec::pack(&Operation::Increment { key: "other".into(), by: 1 });
            let action = Action::Execute { seen: 2 | 1 << 63, operation };
            stage.send_bundle(&stage.replicas(), session, 0, action);
        }
        for _ in 0..100 {
            stage.world.call(other, increment(), A_WHILE).unwrap().unwrap();
        }
        stage.world.heal();
        stage.wait();
        assert_eq!(
            stage.world.take_result(admin, call).unwrap().map(drop),
            Err(Failure::OutcomeUnknown)
        );
        assert_eq!(stage.increment(), Ok(Reply::Number(103)));
    }
}
