//! Backups beside liars and handovers, what a restore may do, and the fence.

use std::cell::Cell;
use std::rc::Rc;

use rota_core::{
    CertificateBody, ClusterId, Epoch, Grant, Refusal, RingId, Role, Span, VerifiedCertificate,
    fixtures,
};
use rota_dbft::backup::{Piece, Restoration, Snapshot, Walk};
use rota_dbft::{GroupMessage, Kind, Outcome, item_key};
use rota_dbqs::{Call as Storage, Count, Found, ObjectName, Record};
use rota_kv::{self as kv, Changes, Cursor, Keys, Query, Reply};
use rota_node::{Answer, Call, Failure, FenceMessage, Health, Message};
use rota_sim::adversary::Liar;
use rota_sim::workload::{bytes, keys};

use crate::stage::{A_WHILE, Stage, steady};

impl Stage {
    fn order(&mut self, call: rota_dbft::Call) -> bytes::Bytes {
        match self.call(Call::Dbft(call)).unwrap() {
            Answer::Response(response) => response.reply,
            other => panic!("{other:?}"),
        }
    }

    fn snapshot(&mut self) -> Snapshot {
        let call = rota_dbft::Call::by_key(
            item_key("kv", "keyspace 0"),
            Kind::Snapshot(self.config().version()),
            Default::default(),
        );
        rota_core::codec::unpack(&self.order(call)).unwrap()
    }

    fn read(&mut self, snapshot: &Snapshot) -> Vec<Piece> {
        let walk = Walk::new(snapshot, Span::RING, &rota_node::bundled_services());
        self.walk(snapshot, walk.skipping_logs_of(kv::SERVICE)).0
    }

    /// Also returns how many nodes were fetched.
    fn walk(&mut self, snapshot: &Snapshot, mut walk: Walk) -> (Vec<Piece>, usize) {
        let (mut pieces, mut fetched) = (Vec::new(), 0);
        while let Some(wanted) = walk.wanted() {
            let Ok(Answer::Nodes(nodes)) = self.call(Call::Download(snapshot.clone(), wanted))
            else {
                panic!()
            };
            fetched += nodes.len();
            pieces.extend(walk.take(nodes));
        }
        (pieces, fetched)
    }

    /// All but the last step.
    fn begin_restore(&mut self, pieces: Vec<Piece>) -> Restoration {
        let mut pieces = pieces.into_iter();
        let Some(Piece::Item(head)) = pieces.next() else { panic!() };
        let restoration = Restoration::new(head, self.world.now().0.as_nanos() as u64);
        while !self.order(restoration.clear()).is_empty() {}
        for piece in pieces {
            let Piece::Entries(entries) = piece else { panic!("{piece:?}") };
            restoration.append(entries).for_each(|call| drop(self.order(call)));
        }
        restoration
    }

    fn list(&mut self) -> usize {
        let (mut first, mut count) = (Some(0), 0);
        while let Some(span) = first.map(|first| Span { first, last: u64::MAX }) {
            let Ok(Answer::Found(Found::Keys(span, Some(keys)))) =
                self.call(Call::Dbqs(Storage::List(span)))
            else {
                panic!()
            };
            (first, count) = (span.last.checked_add(1), count + keys.chunks.len());
        }
        count
    }
}

#[test]
fn a_snapshot_outlasts_writes_and_a_handover_and_no_liar_can_spoil_it() {
    let mut stage = Stage::with(4, steady());
    let [liar, leaver, ..] = stage.replicas()[..] else { panic!() };
    Liar::PoisonedSource.take_over(liar, &mut stage.world);
    stage.fill(0..40);
    let snapshot = stage.snapshot();
    stage.fill(20..100);
    stage.replace(leaver);
    stage.calm_down();

    let pieces = stage.read(&snapshot);
    let restoration = stage.begin_restore(pieces);
    stage.order(restoration.finish());
    assert_eq!(stage.count_keys(), Ok(40));
}

#[test]
fn a_backup_does_not_fetch_the_history_that_it_leaves_out() {
    let mut stage = Stage::with(4, steady());
    (0..40).for_each(|_| stage.fill(0..20));
    let snapshot = stage.snapshot();
    let [(all, whole), (some, skipping)] = ["another service", kv::SERVICE].map(|service| {
        let walk = Walk::new(&snapshot, Span::RING, &rota_node::bundled_services());
        let (pieces, nodes) = stage.walk(&snapshot, walk.skipping_logs_of(service));
        (nodes, format!("{pieces:?}"))
    });
    assert_eq!(whole, skipping);
    assert!(2 * some < all, "{some} of {all} nodes");
}

#[test]
fn a_half_restored_keyspace_serves_nobody_and_afterwards_every_watch_has_to_start_again() {
    let mut stage = Stage::with(4, steady());
    stage.fill(0..5);
    let snapshot = stage.snapshot();
    stage.fill(5..9);
    let [first, second] = [(); 2].map(|()| stage.read(&snapshot));
    let overtaken = stage.begin_restore(first);
    assert_eq!(
        (stage.count_keys(), stage.increment()),
        (Err(Failure::Restoring), Err(Failure::Restoring))
    );
    // More than the item remembers.
    (0..30).for_each(|_| assert_eq!(stage.increment(), Err(Failure::Restoring)));
    let restoration = stage.begin_restore(second);
    assert!(matches!(stage.call(Call::Dbft(overtaken.finish())), Err(Failure::Rejected(_))));
    stage.order(restoration.finish());

    let Ok(Reply::Number(revision)) = stage.kv(keys::query(0, &Query::Revision)) else { panic!() };
    assert_eq!((revision, stage.count_keys()), (10_000_000_010, Ok(5)));
    for (from, is_resumed) in [(3, false), (7, true), (11, true), (5000, false)] {
        let watch = Changes {
            keys: Keys::prefix(""),
            from: Cursor { revision: from, index: 0 },
            through: 0,
            is_resumed,
        };
        let answer = stage.call(keys::query(0, &Query::Changes(watch))).unwrap();
        assert_eq!(keys::reply(answer).unwrap().0, Err(kv::Error::Compacted(revision as u64)));
    }
}

#[test]
fn a_list_misses_nothing_beside_a_stale_member_and_waits_for_newcomers() {
    let mut stage = Stage::with(4, steady());
    Liar::Stale.take_over(0, &mut stage.world);
    stage.put_chunks(0..30);
    assert_eq!(stage.list(), 30);

    // Two newcomers that have nothing yet and the stale member would make a quorum.
    let is_pull =
        |message: &Message| matches!(message, Message::Dbqs(rota_dbqs::Message::Pull { .. }));
    stage.lose(move |_, _, message| is_pull(message));
    for leaver in [1, 2] {
        stage.submit(Grant::Revoke { key: stage.world.member(leaver).key });
    }
    let joiners = [stage.world.admit(), stage.world.admit()];
    stage.until(|world| {
        // Until they know, the old group may still answer.
        let mut configs = (0..4).filter_map(|founder| world.node(founder)?.config());
        configs.all(|config| joiners.iter().all(|&n| config.has_member(world.member(n))))
    });
    let span = Span::at(RingId(0));
    assert!(matches!(stage.call(Call::Dbqs(Storage::List(span))), Err(Failure::TimedOut { .. })));
}

#[test]
fn an_admin_restores_only_what_a_writer_has_signed_and_only_until_the_writer_writes() {
    let mut stage = Stage::with(4, steady());
    let owner = stage.world.add_client(Role::Writer).unwrap();
    let name = ObjectName::new("object".into(), [stage.world.member(owner).key].into()).unwrap();
    let (genesis, former) = (stage.world.genesis.clone(), ClusterId([1; 32]));
    let restore = |signer, value| {
        let author = rota_core::Author {
            cluster: former,
            ..fixtures::author(&genesis, signer, Role::Writer)
        };
        let count = Count { epoch: Epoch(900), counter: 7 };
        let Record::Object(head, value) =
            Record::object(&author, name.clone(), count, Some(bytes(value)))
        else {
            panic!()
        };
        Call::Dbqs(Storage::RestoreObject(former, head, value))
    };
    let get = |stage: &mut Stage| match stage.call(Call::Dbqs(Storage::GetObject(name.clone()))) {
        Ok(Answer::Value(value)) => value,
        other => panic!("{other:?}"),
    };

    assert!(matches!(stage.call(restore(stage.admin, 1)), Err(Failure::Refused(_))));
    assert!(stage.world.call(owner, restore(owner, 1), A_WHILE).unwrap().is_err());
    assert_eq!(get(&mut stage), None);
    for value in [3, 2] {
        stage.call(restore(owner, value)).unwrap();
        assert_eq!(get(&mut stage), Some(bytes(value)));
    }
    let put = Call::Dbqs(Storage::PutObject(name.clone(), Some(bytes(4))));
    stage.world.call(owner, put, A_WHILE).unwrap().unwrap();
    assert!(matches!(stage.call(restore(owner, 2)), Ok(Answer::Found(Found::Kept))));
    assert_eq!(get(&mut stage), Some(bytes(4)));
}

#[test]
fn only_the_authoritys_fence_stops_a_cluster_and_it_reaches_nodes_that_were_cut_off() {
    let mut stage = Stage::new(5);
    stage.put_chunks(0..10);
    stage.wait();
    let (cluster, held) = (stage.world.genesis.cluster(), stage.items(0));
    let raise = |stage: &mut Stage, signer, grant| {
        let certificate_body =
            CertificateBody { first_epoch: Epoch::GENESIS, last_epoch: None, grant };
        let certificate =
            Box::new(VerifiedCertificate::sign(&signer, cluster, certificate_body).into_signed());
        stage.world.inject(1, 0, Message::Fence(FenceMessage::Raise(certificate)));
        stage.wait();
    };
    raise(&mut stage, fixtures::key(1), Grant::Fence {});
    raise(&mut stage, fixtures::authority(), Grant::Revoke { key: fixtures::member(99).key });
    assert_eq!(stage.world.health(0), Some(Health::Ready));

    stage.world.partition(&[0]);
    raise(&mut stage, fixtures::authority(), Grant::Fence {});
    stage.restart([0]);
    assert_eq!(stage.put(1), Ok(()), "the others have not heard");
    stage.world.heal();
    stage.until(|world| world.nodes().all(|node| world.health(node) == Some(Health::Fenced)));
    assert_eq!(stage.get(), Err(Failure::Refused(Refusal::Fenced)));
    assert_eq!(stage.items(0), held);
}

#[test]
fn a_snapshot_is_taken_again_if_a_reply_that_its_quorum_needs_is_lost() {
    let mut stage = Stage::with(4, steady());
    stage.fill(0..5);
    stage.world.crash(0);
    let losses = Rc::new(Cell::new(0));
    let lost = losses.clone();
    stage.lose(move |from, _, message| {
        let Message::Dbft(rota_dbft::Message { body: GroupMessage::Replies(replies), .. }) =
            message
        else {
            return false;
        };
        from == 1 && matches!(replies[0].outcome, Outcome::Done(_)) && lost.replace(1) == 0
    });
    let snapshot = stage.snapshot();
    assert_eq!(losses.get(), 1);
    assert!(!stage.read(&snapshot).is_empty());
}
