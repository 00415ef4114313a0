//! A key that has been revoked, or whose credential has run out, writes nothing more.

use std::time::Duration;

use rota_core::Consistency::Strong;
use rota_core::{
    Author, CertificateBody, Epoch, Grant, Role, Settings, VerifiedCertificate, fixtures,
};
use rota_dbft::GroupMessage;
use rota_dbqs::table::{Cell, Columns, Row};
use rota_dbqs::{
    Action, Call as Storage, Chunk, Count, Message as Dbqs, ObjectName, Record, Request,
};
use rota_kv::{Changes, Cursor, Keys, Operation, Put, Query, Txn};
use rota_node::{Answer, Call, Message};
use rota_sim::Host;
use rota_sim::adversary::Colluder;
use rota_sim::workload::{bytes, keys};

use crate::stage::{A_WHILE, Stage, is_anti_entropy, row, steady};

pub fn object_of(writer: Host) -> ObjectName {
    ObjectName::new("own".into(), [fixtures::member(writer).key].into()).unwrap()
}

impl Stage {
    fn revoke(&mut self, key: rota_core::PublicKey) {
        self.submit(Grant::Revoke { key });
        self.wait();
    }

    /// Whether a new reader's watch, which waits while `change` runs, is told of the next write.
    pub fn is_watch_answered_after(&mut self, change: impl FnOnce(&mut Self, Host)) -> bool {
        let reader = self.world.add_client(Role::Reader).unwrap();
        self.increment().unwrap();
        self.let_commit();
        let from = Cursor { revision: 3, index: 0 };
        let watch = Changes { keys: Keys::prefix(""), from, through: 0, is_resumed: true };
        let call = keys::query(0, &Query::Changes(watch));
        self.world.call(reader, call, Duration::from_millis(500)).unwrap().unwrap_err();
        change(self, reader);
        let tap = self.lose(|_, _, _| false);
        self.increment().unwrap();
        self.let_commit();
        tap.count(|_, to, it| to == reader && matches!(it, Message::Dbft(_))) > 0
    }
}

#[test]
fn no_client_gets_in_what_a_revoked_or_expired_key_signs_for_an_earlier_epoch() {
    for is_revoked in [true, false] {
        let mut stage = Stage::with(4, steady());
        let writer = stage.world.add_client(Role::Writer).unwrap();
        stage.policy(&[writer]);
        let epoch = stage.config().epoch();
        let mut author = fixtures::author(&stage.world.genesis, writer, Role::Writer);
        if !is_revoked {
            let brief = CertificateBody { last_epoch: Some(epoch), ..author.credential.body };
            let credential =
                VerifiedCertificate::sign(&fixtures::authority(), author.cluster, brief);
            author = Author { credential: credential.into_signed(), ..author };
        }
        stage.revoke(fixtures::member(if is_revoked { writer } else { 99 }).key);

        let (stamp, value) = (stage.world.date(), Some(bytes(1)));
        let count = Count { epoch: Epoch::FIRST, counter: stamp.0 };
        let cells = Columns(vec![("a".into(), Cell { stamp, value: value.clone() })]);
        for item in [
            Record::object(&author, object_of(writer), count, value),
            Record::Row(Box::new(Row::signed(&author, epoch, row(Strong), cells))),
            Record::chunk(&author, Chunk::new(bytes(1))),
        ] {
            let key = item.key();
            let action =
                if let Record::Row(row) = item { Action::Repair(row) } else { Action::Write(item) };
            stage.tell_group(stage.admin, key, action);
        }
        stage.wait();
        assert!((0..4).all(|node| stage.items(node).is_empty()), "is_revoked: {is_revoked}");
    }
}

#[test]
fn a_member_that_has_missed_a_revocation_takes_no_write_once_its_lease_has_run_out() {
    let lease = Duration::from_secs(2);
    let mut stage = Stage::with(4, Settings { lease, ..steady() });
    let writer = stage.world.add_client(Role::Writer).unwrap();
    let author = fixtures::author(&stage.world.genesis, writer, Role::Writer);
    stage.wait();
    stage.world.partition(&[3, writer]);
    stage.revoke(author.key.public());
    stage.world.run_for(lease).unwrap();

    let count = Count { epoch: Epoch::FIRST, counter: stage.world.date().0 };
    for item in [
        Record::object(&author, object_of(writer), count, Some(bytes(1))),
        Record::chunk(&author, Chunk::new(bytes(1))),
    ] {
        let group = stage.world.node(3).unwrap().config().unwrap().group_for(item.key()).unwrap();
        let request = Request { id: 0, group: group.id, action: Action::Write(item) };
        stage.world.inject(writer, 3, Message::Dbqs(Dbqs::Requests(vec![request])));
    }
    stage.wait();
    stage.calm_down();
    assert!((0..4).all(|node| stage.items(node).is_empty()));
}

#[test]
fn what_a_key_wrote_before_its_revocation_is_written_back_and_handed_over() {
    let mut stage = Stage::with(4, steady());
    let writer = stage.world.add_client(Role::Writer).unwrap();
    let is_survey = |message: &Message| {
        matches!(message, Message::Dbqs(Dbqs::Pull { want: rota_dbqs::Want::Survey(_), .. }))
    };
    stage.lose(move |from, to, message| {
        (from, to) == (writer, 0) && !matches!(message, Message::Ms(_)) || is_anti_entropy(message)
    });
    let put = Call::Dbqs(Storage::PutObject(object_of(writer), Some(bytes(1))));
    stage.world.call(writer, put, A_WHILE).unwrap().unwrap();
    stage.revoke(fixtures::member(writer).key);
    let read = |stage: &mut Stage| {
        let found = stage.call(Call::Dbqs(Storage::GetObject(object_of(writer))));
        assert!(matches!(&found, Ok(Answer::Value(Some(it))) if *it == bytes(1)), "{found:?}");
    };

    // Node 0 has missed it, and every quorum needs node 0.
    assert_eq!(stage.items(0), []);
    stage.lose(move |_, _, message| is_survey(message));
    stage.world.crash(1);
    read(&mut stage);

    stage.world.start(1);
    stage.calm_down();
    for node in 0..3 {
        stage.replace(node);
        stage.calm_down();
    }
    read(&mut stage);
}

/// A put that the writer starts, and gives up long before anybody could vote for it.
fn put_of(writer: Host, stage: &mut Stage) {
    let put = Operation::Txn(Txn::new().then(Put::new("stolen", "value")));
    stage
        .world
        .call(writer, keys::execute(0, &put), Duration::from_millis(100))
        .unwrap()
        .unwrap_err();
}

#[test]
fn a_keyspace_takes_no_write_of_a_revoked_key_from_its_pools_or_from_a_faulty_leader() {
    for is_pooled in [true, false] {
        let mut stage = Stage::with(4, steady());
        let (writer, leader) = (stage.world.add_client(Role::Writer).unwrap(), stage.replicas()[0]);
        stage
            .world
            .call(writer, keys::execute(0, &Operation::Txn(Txn::new())), A_WHILE)
            .unwrap()
            .unwrap();
        stage.let_commit();
        let is_order = |it: &Message| {
            matches!(it, Message::Dbft(rota_dbft::Message { body: GroupMessage::Order(_), .. }))
        };
        let tap = stage.lose(move |from, _, message| match is_pooled {
            true => from != writer && matches!(message, Message::Dbft(_)),
            false => is_order(message),
        });
        put_of(writer, &mut stage);
        stage.revoke(fixtures::member(writer).key);
        stage.world.heal();

        let orders =
            tap.collect(|from, _, it| (from == writer && is_order(it)).then(|| it.clone()));
        if !is_pooled {
            stage.world.corrupt(leader, Colluder::DEEDS, Box::<Colluder>::default());
            stage.world.inject(writer, leader, orders[0].clone());
        }
        stage.increment().unwrap();
        stage.wait();
        assert!(!orders.is_empty() && (is_pooled || stage.world.counted(Colluder::DEEDS) > 1));
        assert_eq!(stage.count_keys(), Ok(1), "is_pooled: {is_pooled}");
    }
}

#[test]
fn a_watch_that_has_waited_since_before_its_revocation_gets_no_answer() {
    for is_revoked in [true, false] {
        let mut stage = Stage::with(4, steady());
        let is_answered = stage.is_watch_answered_after(|stage, reader| {
            // The control revokes another key, and so shows that the watch lasts that long.
            stage.revoke(fixtures::member(reader + usize::from(!is_revoked)).key);
        });
        assert_eq!(is_answered, !is_revoked);
    }
}

#[cfg(all(feature = "attested", feature = "registers"))]
#[test]
fn the_modes_take_no_write_of_a_revoked_key_from_it_or_from_another_writer() {
    use rota_node::modes::{attested, registers};

    let modes = Settings { f_attested: 2, mobile_model: rota_core::MobileModel::Cam, ..steady() };
    let mut stage = Stage::with(7, modes);
    let writer = stage.world.add_client(Role::Writer).unwrap();
    let (author, epoch) =
        (fixtures::author(&stage.world.genesis, writer, Role::Writer), stage.config().epoch());
    let key = author.key.public();
    stage.revoke(key);

    let (name, stamp) = (ObjectName::open("name".into()).unwrap(), stage.world.date());
    let record =
        Record::object(&author, name.clone(), Count { epoch, counter: stamp.0 }, Some(bytes(1)));
    let birth = stage.config().header().attestors.as_ref().unwrap().birth;
    let body = attested::Body::Order { salt: [1; 16], order: attested::Order::Write(record) };
    let order = Message::Attested(Box::new(attested::Message { birth, token: None, body }));
    let (register, value) =
        (registers::Register::new(key, "name"), registers::Value { stamp, bytes: bytes(1) });
    let write = Message::Registers(registers::Message::Write { id: 1, register, value });
    for (from, node) in
        [writer, stage.admin].into_iter().flat_map(|from| (0..7).map(move |node| (from, node)))
    {
        stage.world.forge(from, node, order.clone());
        stage.world.forge(from, node, write.clone());
    }
    stage.wait();
    let attested = stage.call(Call::Attested(attested::Call::Get(name)));
    assert!(
        matches!(&attested, Ok(Answer::Receipt(it)) if it.answer.value.is_none()),
        "{attested:?}"
    );
    let read = stage.call(Call::Registers(registers::Call::Read(key, "name".into())));
    assert!(matches!(read, Ok(Answer::Value(None))), "{read:?}");
}
