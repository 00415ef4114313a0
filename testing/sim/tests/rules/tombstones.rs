//! Tombstones are collected, and what they deleted stays deleted.

use std::time::Duration;

use rota_core::Consistency::Strong;
use rota_core::{Epoch, Role, Setting, Settings, fixtures};
use rota_dbqs::table::{self, Cell, Columns, Row};
use rota_dbqs::{
    Action, Call as Storage, Count, Found, Message as Dbqs, Part, Record, Reply, Want,
};
use rota_node::{Answer, Call, Message};
use rota_sim::Host;
use rota_sim::adversary::{Act, Adversary};
use rota_sim::workload::bytes;

use crate::stage::{Stage, columns, is_anti_entropy, row, steady};

pub const GRACE: Duration = Duration::from_secs(8);

/// With an object and a row on all four nodes.
pub fn stocked() -> Stage {
    let mut stage = Stage::with(4, Settings { tombstone_grace: GRACE, ..steady() });
    stage.policy(&[]);
    stage.put(1).unwrap();
    stage.put_column(stage.admin, Strong, "a", 1).unwrap();
    stage.world.run_for(Duration::from_secs(1)).unwrap();
    stage
}

pub fn delete_and_collect(stage: &mut Stage, nodes: std::ops::Range<Host>) {
    stage.call(Call::Dbqs(Storage::PutObject(stage.object(), None))).unwrap();
    stage.on_row(stage.admin, table::Call::delete_row(row(Strong))).unwrap();
    stage.world.run_for(GRACE - Duration::from_secs(1)).unwrap();
    assert!(nodes.clone().all(|node| stage.items(node).len() == 2), "a tombstone went early");
    stage.world.run_for(GRACE).unwrap();
    assert!(nodes.clone().all(|node| stage.items(node).is_empty()), "a tombstone stayed");
}

#[track_caller]
fn assert_deleted(stage: &mut Stage) {
    assert_eq!((stage.get(), stage.get_row(stage.admin, Strong)), (Ok(None), Ok(Vec::new())));
}

#[test]
fn a_replica_that_missed_a_delete_brings_nothing_back_and_drops_its_copy() {
    let mut stage = stocked();
    stage.world.crash(0);
    delete_and_collect(&mut stage, 1..4);
    stage.restart(1..4);
    stage.lose(|_, _, message| is_anti_entropy(message));
    stage.world.start(0);
    stage.world.crash(1);
    assert_deleted(&mut stage);

    stage.world.start(1);
    stage.calm_down();
    stage.wait();
    assert!((0..4).all(|node| stage.items(node).is_empty()));
}

/// Ignores deletes, and offers what it has kept to everyone.
pub struct Hoarder(pub Vec<Record>);

impl Adversary for Hoarder {
    fn receive(&mut self, from: Host, message: Message, act: &mut Act) -> Option<Message> {
        let kept = |key| self.0.iter().find(|item| item.key() == key).cloned();
        let answer = match &message {
            &Message::Dbqs(Dbqs::Pull { id, group, source, want }) => {
                let listing = |item: &Record| rota_dbqs::Listing {
                    key: item.key(),
                    version_tag: item.version_tag(),
                    bytes: 8,
                };
                let part = match want {
                    Want::Survey(_) => Part::Listings(self.0.iter().map(listing).collect()),
                    Want::Record(key) | Want::Unless(key, _) => Part::Record(kept(key)),
                };
                Dbqs::Pulled { id, group, source, horizon: Default::default(), part }
            }
            Message::Dbqs(Dbqs::Requests(requests)) => {
                let reply = |request: &rota_dbqs::Request| match request.action {
                    Action::Read(key) => match kept(key)? {
                        Record::Row(row) => Some((request.id, Reply::Row(row, Default::default()))),
                        item => Some((request.id, Reply::Record(item))),
                    },
                    _ => Some((request.id, Reply::Stored)),
                };
                Dbqs::Replies(requests.iter().filter_map(reply).collect())
            }
            _ => return Some(message),
        };
        act.send(from, Message::Dbqs(answer));
        None
    }
}

#[test]
fn a_liar_that_kept_a_deleted_value_gets_it_to_no_reader_replica_or_newcomer() {
    let mut stage = stocked();
    let reader = stage.world.add_client(Role::Reader).unwrap();
    let kept: Vec<_> =
        rota_dbqs::stored_records(&rota_core::Disk::new(stage.world.store(0))).collect();
    stage.world.corrupt(0, "hoarding", Box::new(Hoarder(kept.clone())));
    delete_and_collect(&mut stage, 1..4);
    // A longer grace makes the values young again.
    stage.submit(rota_core::Grant::Set {
        serial: 1,
        settings: vec![Setting::TombstoneGrace(100 * GRACE)],
    });
    for node in 1..4 {
        stage.replace(node);
        stage.calm_down();
        for item in kept.clone() {
            let key = item.key();
            stage.tell_group(
                reader,
                key,
                if let Record::Row(row) = item { Action::Repair(row) } else { Action::Write(item) },
            );
        }
        assert_deleted(&mut stage);
    }
    stage.wait();
    assert!(stage.world.nodes().skip(1).all(|node| stage.items(node).is_empty()));
}

/// Says that it holds nothing, and has reconciled everything.
pub struct Denier;

impl Adversary for Denier {
    fn send(&mut self, _: Host, mut message: Message, _: &mut Act) -> Option<Message> {
        let all = rota_core::Stamp(u64::MAX);
        match &mut message {
            Message::Dbqs(Dbqs::Pulled { horizon, part, .. }) => {
                (*horizon, *part) = (all, Part::Listings(Vec::new()))
            }
            Message::Dbqs(Dbqs::Replies(replies)) => {
                replies.iter_mut().for_each(|(_, reply)| *reply = Reply::Absent(all))
            }
            _ => {}
        }
        Some(message)
    }
}

#[test]
fn values_older_than_the_grace_outlast_handovers_beside_a_liar_that_denies_them() {
    let mut stage = stocked();
    stage.world.corrupt(0, "denials", Box::new(Denier));
    stage.world.run_for(2 * GRACE).unwrap();
    for node in 1..4 {
        stage.replace(node);
        stage.calm_down();
        assert_eq!(
            (stage.get(), stage.get_row(stage.admin, Strong)),
            (Ok(Some(bytes(1))), Ok(columns(&[("a", 1)])))
        );
    }
    assert!(stage.world.nodes().skip(4).all(|node| stage.items(node).len() == 2));
}

#[test]
fn a_replica_that_slept_through_a_write_and_its_grace_is_repaired_for_a_read() {
    let mut stage = stocked();
    stage.world.crash(0);
    stage.put(2).unwrap();
    stage.put_column(stage.admin, Strong, "b", 2).unwrap();
    stage.world.run_for(2 * GRACE).unwrap();
    stage.lose(|_, _, message| {
        matches!(message, Message::Dbqs(Dbqs::Pull { want: Want::Survey(_), .. }))
    });
    stage.world.start(0);
    stage.world.crash(1);
    assert_eq!(
        (stage.get(), stage.get_row(stage.admin, Strong)),
        (Ok(Some(bytes(2))), Ok(columns(&[("a", 1), ("b", 2)])))
    );
}

#[test]
fn an_object_that_is_written_after_its_tombstone_has_gone_outranks_all_that_it_was() {
    let mut stage = stocked();
    let copy = |stage: &mut Stage| match stage
        .call(Call::Dbqs(Storage::CopyObject(stage.object().key())))
    {
        Ok(Answer::Found(Found::Object(item))) => item.version(),
        other => panic!("{other:?}"),
    };
    (2..5).for_each(|value| stage.put(value).unwrap());
    let before = copy(&mut stage);
    delete_and_collect(&mut stage, 0..4);
    stage.put(5).unwrap();
    assert!(copy(&mut stage) > before);
}

#[test]
fn a_backdated_write_or_delete_gets_in_neither_from_its_writer_nor_from_a_liar() {
    for value in [None, Some(bytes(2))] {
        let mut stage = stocked();
        let (long_ago, admin) = (stage.world.date(), stage.admin);
        stage.world.run_for(2 * GRACE).unwrap();
        let author = fixtures::author(&stage.world.genesis, admin, Role::Admin);
        let cells = Columns(vec![("a".into(), Cell { stamp: long_ago, value: value.clone() })]);
        let count = Count { epoch: Epoch::FIRST, counter: long_ago.0 };
        let writes = vec![
            Record::Row(Box::new(Row::signed(&author, stage.config().epoch(), row(Strong), cells))),
            Record::object(&author, stage.object(), count, value),
        ];
        stage.world.corrupt(0, "hoarding", Box::new(Hoarder(writes.clone())));
        for write in writes {
            stage.tell_group(admin, write.key(), Action::Write(write));
        }
        stage.world.delay(1, admin, Duration::from_millis(20));
        stage.wait();
        assert_eq!(
            (stage.get(), stage.get_row(admin, Strong)),
            (Ok(Some(bytes(1))), Ok(columns(&[("a", 1)])))
        );
    }
}

#[test]
fn a_member_that_finishes_its_handover_late_denies_nothing_that_was_written_since() {
    let mut stage = stocked();
    stage.lose(|from, _, message| from == 1 && is_anti_entropy(message));
    stage.world.crash(0);
    stage.replace(3);
    stage.put_column(stage.admin, Strong, "b", 2).unwrap();
    let written = stage.world.date();
    stage.world.run_for(2 * GRACE).unwrap();
    assert!(!stage.config().body().handovers.is_empty());

    // It reconciles with the predecessor, and never with its own group.
    let tap = stage.lose(|from, _, message| {
        from == 0
            && matches!(message, Message::Dbqs(Dbqs::Pull { group, source, .. }) if group == source)
    });
    stage.world.start(0);
    stage.wait();
    assert!(!stage.config().body().handovers.is_empty(), "it has reported the arc");
    stage.tell_group(stage.admin, row(Strong).key(), Action::Read(row(Strong).key()));
    let horizons = tap.collect(|from, _, message| match message {
        Message::Dbqs(Dbqs::Replies(replies)) if from == 0 => match replies[..] {
            [(_, Reply::Row(_, horizon))] => Some(horizon),
            _ => None,
        },
        _ => None,
    });
    assert!(horizons.into_iter().max().unwrap() < written);
}

#[test]
fn anti_entropy_fetches_what_only_the_slowest_member_has() {
    let mut stage = stocked();
    let write = stage.signed_by(stage.admin, stage.world.date(), 2);
    stage.lose(|_, to, message| to != 0 && matches!(message, Message::Dbqs(Dbqs::Requests(_))));
    (1..4).for_each(|node| stage.world.delay(0, node, Duration::from_millis(100)));
    stage.tell_group(stage.admin, row(Strong).key(), Action::Write(Record::Row(write.clone())));
    stage.world.run_for(2 * GRACE).unwrap();
    let expected = Some(write.into_columns());
    assert!(
        (0..4)
            .all(|node| rota_sim::workload::rows::stored(&stage.world, node, &row(Strong))
                == expected)
    );
}
