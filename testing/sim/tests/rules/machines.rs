//! The rules of state machines.

use std::time::Duration;

use rota_core::{Disk, Grant, Settings, Table};
use rota_dbft::{Geometry, GroupMessage, Kind, Rejection, Service, State};
use rota_kv::{Delete, Keys, LeaseId, Op, Operation, Put, Query, Reply, Txn};
use rota_node::{Answer, Call, Failure, Health, Message};
use rota_sim::workload::keys;

use crate::stage::{Stage, is_replies, steady};

fn body(message: &Message) -> Option<&GroupMessage> {
    match message {
        Message::Dbft(message) => Some(&message.body),
        _ => None,
    }
}

fn is_fetch(message: &Message) -> bool {
    matches!(body(message), Some(GroupMessage::Fetch { .. }))
}

impl Stage {
    fn leased_key(&mut self, seconds: u64) -> LeaseId {
        let id = LeaseId(1);
        self.kv(keys::execute(
            0,
            &Operation::Grant { id: Some(id), ttl: Duration::from_secs(seconds) },
        ))
        .unwrap();
        self.kv(keys::execute(
            0,
            &Operation::Txn(Txn::new().then(Put::new("leased", "").lease(id))),
        ))
        .unwrap();
        id
    }
}

#[test]
fn idle_groups_send_nothing_while_epochs_pass() {
    let mut stage = Stage::new(6);
    stage.fill(0..20);
    stage.wait();
    let (tap, epoch) = (stage.lose(|_, _, _| false), stage.config().epoch());
    stage.wait();
    assert!(stage.config().epoch() > epoch.next());
    assert_eq!(tap.count(|_, _, message| body(message).is_some()), 0);
}

#[test]
fn an_epoch_that_leaves_a_group_untouched_causes_it_no_consensus_work_and_no_pause() {
    let mut stage = Stage::new(14);
    stage.increment().unwrap();
    stage.wait();
    let (group, config) = (stage.group(), stage.config());
    let mut afar =
        config.members().cycle().skip_while(|member| member.key() != group.id.leader).skip(7);
    let [first, second] = [(); 2].map(|()| afar.next().unwrap().key());

    let tap = stage.lose(|_, _, _| false);
    stage.submit(Grant::Revoke { key: first });
    stage.until(|world| !world.latest().unwrap().lists(first));
    assert!(tap.count(|_, _, message| body(message).is_some()) > 0, "other groups did change");
    assert_eq!(
        tap.count(
            |_, _, message| matches!(message, Message::Dbft(message) if message.group == group.id)
        ),
        0
    );

    // Five messages and six syncs of up to 2 ms each, and two more for a fresh sequence number.
    stage.submit(Grant::Revoke { key: second });
    while stage.config().lists(second) {
        let began = stage.world.now();
        stage.increment().unwrap();
        assert!(
            stage.world.now() - began < Duration::from_millis(40),
            "{:?}",
            stage.world.now() - began
        );
    }
    assert_eq!(stage.group(), group);
}

#[test]
fn a_write_needs_a_quorum_of_replies() {
    let mut stage = Stage::with(4, steady());
    stage.increment().unwrap();
    stage.lose(|from, _, message| from > 1 && is_replies(message));
    assert_eq!(
        stage.increment(),
        Err(Failure::TimedOut { may_have_happened: true, had_lease: true })
    );
    stage.world.heal();
    assert_eq!(stage.increment(), Ok(Reply::Number(3)), "its repeats ran once");
}

#[test]
fn a_read_takes_one_round_and_is_ordered_only_if_the_replies_differ() {
    let mut stage = Stage::with(4, steady());
    let [.., dead, laggard] = stage.replicas()[..] else { panic!() };
    stage.lose(move |_, to, message| to == laggard && body(message).is_some());
    stage.fill(0..1);
    stage.let_commit();
    for (is_dead, is_ordered) in [(false, false), (true, true)] {
        let tap = stage.lose(move |from, _, _| is_dead && from == dead);
        assert_eq!(stage.count_keys(), Ok(1));
        assert_eq!(
            tap.count(|_, _, message| matches!(body(message), Some(GroupMessage::Order(_)))) > 0,
            is_ordered
        );
    }
}

#[test]
fn a_request_that_is_repeated_across_a_handover_runs_once() {
    let mut stage = Stage::with(4, steady());
    stage.increment().unwrap();
    stage.lose(|_, _, message| is_replies(message));
    let call = keys::execute(0, &Operation::Increment { key: "n".into(), by: 1 });
    let id = stage.world.begin(stage.admin, call, Duration::from_mins(2));
    for founder in 0..4 {
        stage.replace(founder);
    }
    stage.calm_down();
    stage.wait();
    let answer = stage.world.take_result(stage.admin, id).unwrap().unwrap();
    assert_eq!(
        (keys::reply(answer).unwrap().0, stage.increment()),
        (Ok(Reply::Number(2)), Ok(Reply::Number(3)))
    );
}

#[test]
fn successors_wait_for_a_quorum_that_has_executed_the_seal() {
    let mut stage = Stage::with(4, steady());
    stage.fill(0..3);
    stage.lose(|from, _, message| from < 2 && matches!(message, Message::Dbft(message) if matches!(message.body, GroupMessage::Attest { .. }) && message.follows_the_end()));
    // Nodes 2 and 3 hear only each other's signatures, and 0 and 1 are no quorum of a successor.
    stage.replace(0);
    stage.wait();
    assert!(stage.count_keys().is_err());
    stage.calm_down();
    assert_eq!(stage.count_keys(), Ok(3));
}

#[test]
fn those_that_stay_serve_at_once_and_the_newcomer_catches_up_from_its_own_group() {
    let mut stage = Stage::with(4, steady());
    stage.fill(0..60);
    stage.lose(|_, _, message| is_fetch(message));
    let newcomer = stage.replace(0);
    stage.fill(60..120);
    stage.until(|world| world.health(0) == Some(Health::Left));
    assert_eq!(stage.world.health(newcomer), Some(Health::CatchingUp));

    stage.world.crash(0);
    stage.world.heal();
    for key in 120.. {
        stage.fill(key..key + 1);
        if stage.world.health(newcomer) == Some(Health::Ready) {
            stage.world.crash(1);
            return assert_eq!(stage.count_keys(), Ok(key as usize + 1));
        }
        assert!(key < 1000, "the newcomer never catches up under writes");
    }
}

#[test]
fn the_log_is_truncated_and_a_replica_that_is_behind_it_fetches_the_state() {
    let mut stage = Stage::with(4, steady());
    let [_, other, _, laggard] = stage.replicas()[..] else { panic!() };
    stage.world.crash(laggard);
    let sizes = [0..60, 60..240].map(|keys| {
        for key in keys {
            stage.fill(key..key + 1);
            stage.let_commit();
        }
        stage.wait();
        [Table::Log, Table::Blocks]
            .map(|table| Disk::new(stage.world.store(other)).keys(table, b"").len())
    });
    assert_eq!(sizes[0], sizes[1]);
    let tap = stage.lose(|_, _, _| false);
    stage.world.start(laggard);
    stage.until(|world| world.health(laggard) == Some(Health::Ready));
    assert!(tap.count(|from, _, message| from == laggard && is_fetch(message)) > 0);
    stage.world.crash(other);
    assert_eq!(stage.count_keys(), Ok(240));
}

#[test]
fn a_node_that_a_source_has_tampered_with_is_not_taken() {
    let mut stage = Stage::with(4, steady());
    stage.fill(0..40);
    let tap = stage.lose(|_, _, message| matches!(body(message), Some(GroupMessage::Nodes { .. })));
    let newcomer = stage.replace(0);
    let mut tampered = 0;
    for _ in 0..100 {
        stage.world.run_for(Duration::from_millis(50)).unwrap();
        for (from, mut message) in tap.collect(|from, _, message| Some((from, message.clone()))) {
            if let Message::Dbft(rota_dbft::Message {
                body: GroupMessage::Nodes { nodes, .. },
                ..
            }) = &mut message
            {
                stage.world.impersonate(from);
                for node in nodes {
                    *node = [&node[..node.len() - 1], &[!node[node.len() - 1]]].concat().into();
                    tampered += 1;
                }
                stage.world.inject(from, newcomer, message);
            }
        }
    }
    assert!(
        tampered > 0 && Disk::new(stage.world.store(newcomer)).keys(Table::Nodes, b"").is_empty()
    );
    stage.calm_down();
}

/// Adds its own number, which should be the same on every node.
struct Adder(u8);

impl Service for Adder {
    fn execute(&self, item: &mut State, operation: &[u8]) -> Result<Vec<u8>, Rejection> {
        assert!(operation != b"panic", "a bug");
        let sum = self.query(item, b"")?[0] + if operation == b"own" { self.0 } else { 1 };
        item.put("sum", vec![sum]).map(|()| vec![sum])
    }

    fn query(&self, item: &State, _: &[u8]) -> Result<Vec<u8>, Rejection> {
        Ok(item.get("sum").map_or(vec![0], Vec::from))
    }
}

#[test]
fn a_failing_service_takes_no_node_down_and_a_replica_that_departs_repairs_itself() {
    let mut stage = Stage::with(4, steady());
    for node in 0..4 {
        let mut services = rota_node::bundled_services();
        services.add("adder", Adder(if node == 3 { 100 } else { 1 }));
        stage.world.install(node, services);
    }
    let add = |stage: &mut Stage, operation: &'static str| {
        let call = rota_dbft::Call::new("adder", "item", Kind::Execute, operation.into()).unwrap();
        stage.call(Call::Dbft(call)).map(|answer| {
            if let Answer::Response(response) = answer { response.reply[0] } else { panic!() }
        })
    };
    assert!(matches!(add(&mut stage, "panic"), Err(Failure::Rejected(_))));
    assert_eq!(add(&mut stage, "own"), Ok(1));
    (2..12).for_each(|sum| assert_eq!(add(&mut stage, "one"), Ok(sum)));
    stage.wait();
    // Every quorum now needs the node that went astray.
    stage.world.crash(0);
    assert_eq!(add(&mut stage, "one"), Ok(12));
}

#[test]
fn a_key_lease_that_is_renewed_survives_a_frozen_leader_and_a_long_outage() {
    let mut stage = Stage::with(4, steady());
    let (lease, leader) = (stage.leased_key(2), stage.replicas()[0]);
    stage.world.partition(&[leader]);
    for round in 0..12 {
        stage.kv(keys::execute(0, &Operation::Renew(lease))).unwrap();
        if round == 6 {
            stage.world.partition(&[0, 1]);
            stage.wait();
            stage.world.heal();
        } else {
            stage.world.run_for(Duration::from_millis(600)).unwrap();
        }
    }
    assert_eq!(stage.count_keys(), Ok(1));
}

#[test]
fn a_key_lease_expires_though_its_group_keeps_changing() {
    let mut stage = Stage::with(4, Settings { min_epoch: Duration::from_millis(400), ..steady() });
    stage.leased_key(5);
    let (granted, mut replaced) = (stage.world.now(), 0);
    while stage.count_keys() == Ok(1) {
        stage.replace(stage.replicas()[0]);
        replaced += 1;
        assert!(stage.world.now() - granted < Duration::from_secs(20), "the lease never expires");
    }
    assert_eq!(stage.count_keys(), Ok(0));
    assert!(replaced > 4 && stage.world.now() - granted >= Duration::from_secs(5));
}

#[test]
fn no_call_waits_for_a_timer_while_a_member_is_replaced() {
    let mut stage = Stage::with(4, steady());
    for _ in 0..30 {
        stage.submit(Grant::Revoke { key: stage.config().members().nth(1).unwrap().key() });
        let newcomer = stage.world.admit();
        while stage.world.health(newcomer) != Some(Health::Ready) {
            let began = stage.world.now();
            stage.increment().unwrap();
            assert!(
                stage.world.now() - began < Duration::from_millis(100),
                "{:?}",
                stage.world.now() - began
            );
        }
    }
}

#[test]
fn equal_answers_from_before_a_value_and_from_after_it_do_not_add_up() {
    let mut stage = Stage::with(4, steady());
    let [.., absent, laggard] = stage.replicas()[..] else { panic!() };
    stage.lose(move |_, to, message| to == laggard && body(message).is_some());
    for op in [Put::new("key", "value").into(), Op::from(Delete::new(Keys::one("key")))] {
        stage.kv(keys::execute(0, &Operation::Txn(Txn::new().then(op)))).unwrap();
    }
    stage.let_commit();
    let tap = stage.lose(move |from, _, _| from == absent);
    assert_eq!(stage.kv(keys::query(0, &Query::Get("key".into()))), Ok(Reply::Value(None)));
    assert!(tap.count(|_, _, message| matches!(body(message), Some(GroupMessage::Order(_)))) > 0);
}

#[test]
fn requests_that_the_leader_was_never_sent_do_not_depose_it() {
    let mut stage = Stage::with(4, steady());
    let (admin, leader) = (stage.admin, stage.replicas()[0]);
    stage.increment().unwrap();
    let tap = stage
        .lose(move |from, to, message| (from, to) == (admin, leader) && body(message).is_some());
    let put = |key| {
        keys::execute(0, &Operation::Txn(Txn::new().then(Put::new([key], vec![key; 1_200_000]))))
    };
    let calls: Vec<_> =
        (0..4).map(|key| stage.world.begin(admin, put(key), Duration::from_mins(1))).collect();
    stage.wait();
    assert!(calls.into_iter().all(|id| stage.world.take_result(admin, id).unwrap().is_ok()));
    let is_timeout = |message: &Message| matches!(body(message), Some(GroupMessage::Consensus { message, .. }) if matches!(**message, rota_hotstuff::Message::Timeout { .. }));
    assert_eq!(tap.count(|_, _, message| is_timeout(message)), 0);
}

#[test]
fn a_restarted_replica_answers_no_read_until_it_has_replayed_its_log() {
    let mut stage = Stage::with(4, steady());
    stage.world.geometry = Geometry { checkpoint_bytes: 1 << 30, ..Geometry::STANDARD };
    stage.restart(0..4);
    for key in 0..8 {
        let put = Put::new([key], vec![key; 700_000]);
        stage.kv(keys::execute(0, &Operation::Txn(Txn::new().then(put)))).unwrap();
    }
    stage.increment().unwrap();
    stage.wait();
    let tap = stage.lose(|_, _, _| false);
    stage.kv(keys::query(0, &Query::Revision)).unwrap();
    let reads = tap.collect(|_, to, message| {
        (to == 0
            && matches!(body(message), Some(GroupMessage::Read(_) | GroupMessage::DigestRead(_))))
        .then(|| message.clone())
    });
    stage.wait();

    let tap = stage.lose(|_, _, _| false);
    stage.restart([0]);
    stage.world.inject(stage.admin, 0, reads[0].clone());
    stage.wait();
    let sequences = tap.collect(|_, _, message| match body(message)? {
        GroupMessage::Replies(replies) => Some(replies[0].sequence),
        _ => None,
    });
    assert_eq!(sequences, [9]);
}

#[test]
fn a_listing_is_whole_throughout_a_handover() {
    let mut stage = Stage::with(4, steady());
    stage.fill(0..150);
    for founder in 0..4 {
        stage.submit(Grant::Revoke { key: stage.world.member(founder).key });
        stage.world.admit();
        while stage.world.health(founder) != Some(Health::Left) {
            assert_eq!(stage.count_keys(), Ok(150));
        }
    }
}

#[test]
fn a_follower_keeps_up_when_only_its_link_from_the_leader_is_slow() {
    let mut stage = Stage::with(4, steady());
    let [leader, dead, _, follower] = stage.replicas()[..] else { panic!() };
    stage.world.delay(leader, follower, Duration::from_mins(10));
    stage.fill(0..30);
    stage.wait();
    // From here on no answer counts without the follower's.
    stage.lose(move |from, _, message| from == dead && is_replies(message));
    stage.fill(30..40);
    assert_eq!(stage.count_keys(), Ok(40));
}

#[test]
fn the_others_keep_committing_while_a_replica_catches_up_from_far_behind() {
    let mut stage = Stage::with(4, steady());
    let laggard = stage.replicas()[3];
    stage.world.crash(laggard);
    stage.fill(0..400);
    stage.world.start(laggard);
    while stage.world.health(laggard) != Some(Health::Ready) {
        let began = stage.world.now();
        stage.increment().unwrap();
        assert!(stage.world.now() - began < Duration::from_millis(40));
    }
}

#[test]
fn one_members_signature_makes_no_checkpoint() {
    let mut stage = Stage::with(4, steady());
    stage.fill(0..3);
    let (group, [.., liar]) = (stage.group().id, <[_; 4]>::try_from(stage.replicas()).unwrap());
    let (height, block) = (rota_hotstuff::Height(1000), rota_core::Digest([0; 32]));
    let version = stage.config().version();
    let checkpoint =
        rota_dbft::Checkpoint { group, height, block, root: None, is_sealed: false, version };
    let key = rota_core::fixtures::key(liar);
    let signatures = [(key.public(), key.sign(stage.config().cluster(), &checkpoint))].into();
    let attestations = vec![rota_dbft::SignedCheckpoint { checkpoint, signatures }];
    let body = GroupMessage::Attest { attestations, height, asks: false };
    for replica in stage.replicas() {
        let message = rota_dbft::Message { group, body: body.clone() };
        stage.world.inject(liar, replica, Message::Dbft(message));
    }
    stage.wait();
    assert_eq!(stage.count_keys(), Ok(3));
}
