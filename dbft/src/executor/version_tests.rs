//! Raises, and records that do not decode.

use bytes::Bytes;
use rota_core::{ClusterVersion, Role, StoreError, codec};

use super::RestoreStep;
use crate::kv::{self, Operation, Put, Query, Txn};
use crate::request::{ADMINISTRATION, Action, Command, ItemName, Outcome, Request};
use crate::state::layout::{self, CLOCKS, Part};
use crate::workbench::Workbench;
use crate::{Services, item_key};

const UNKNOWN: Bytes = Bytes::from_static(b"\x02 a later shape");

fn keyspace() -> Workbench {
    let mut bench = Workbench::new(kv::SERVICE, Services::default());
    assert!(matches!(put(&mut bench), Outcome::Done(_)));
    bench
}

fn put(bench: &mut Workbench) -> Outcome {
    bench.execute(codec::pack(&Operation::Txn(Txn::new().then(Put::new("key", "value")))))
}

fn get(bench: &mut Workbench) -> Outcome {
    bench.query(codec::pack(&Query::Get("key".into())))
}

fn has_stopped(bench: &Workbench) -> bool {
    matches!(bench.failure(), Some(StoreError::Newer(_)))
}

fn restore(bench: &mut Workbench, entries: &[(&'static str, Bytes)]) -> Outcome {
    let name = ItemName::new(ADMINISTRATION, &item_key(kv::SERVICE, "item").to_string());
    let entries = entries.iter().map(|(key, value)| (Bytes::from(*key), value.clone())).collect();
    let [.., last] = [
        RestoreStep::Clear { service: kv::SERVICE.into() },
        RestoreStep::Append(entries),
        RestoreStep::Finish { sequence: 0, now: Default::default(), wake: None },
    ]
    .map(|step| {
        let request = Request { name: name.clone(), ..bench.operation(codec::pack(&(7u64, step))) };
        bench.order(9, &request)
    });
    last
}

#[test]
fn a_raise_takes_effect_after_its_block_with_a_checkpoint_and_never_goes_back() {
    let mut bench = keyspace();
    let snapshot = |bench: &mut Workbench, action| {
        let request = bench.request(action);
        bench.bundle(9, 9, Role::Admin, &request)
    };
    let is_rejected = |bench: &mut Workbench, commands: &[Command]| {
        matches!(bench.block(commands).replies[0].1[0].outcome, Outcome::Rejected(_))
    };
    bench.block(&[Command::Raise(ClusterVersion::V2)]);
    let checkpoint = *bench.checkpoints.last().unwrap();
    assert_eq!(
        (checkpoint.height, checkpoint.version),
        (bench.executor.height(), ClusterVersion::V2)
    );
    bench.restart();
    bench.block(&[Command::Raise(ClusterVersion::V1)]);

    let [old, new] =
        [Action::Snapshot, Action::SnapshotUpTo { readable: ClusterVersion::V2, taken: 0 }]
            .map(|action| snapshot(&mut bench, action));
    assert!(is_rejected(&mut bench, &[old]) && !is_rejected(&mut bench, &[new]));
}

#[test]
fn a_request_for_a_snapshot_that_is_ordered_again_forces_no_checkpoint() {
    let mut bench = keyspace();
    bench.block(&[Command::Raise(ClusterVersion::V2)]);
    let [first, second] = [0, 1].map(|taken| {
        let request = bench.request(Action::SnapshotUpTo { readable: ClusterVersion::V2, taken });
        [bench.bundle(9, 9, Role::Admin, &request)]
    });
    for (commands, is_taken) in
        [(&second, false), (&first, true), (&first, false), (&second, true), (&second, false)]
    {
        bench.block(commands);
        let last = bench.checkpoints.last().unwrap().height;
        assert_eq!(last == bench.executor.height(), is_taken);
        if is_taken {
            bench.restart();
        }
    }
}

#[test]
fn a_record_of_the_framework_or_a_keyspace_that_does_not_decode_stops_the_node() {
    let item = item_key(kv::SERVICE, "item");
    for key in [
        layout::key(item, Part::Meta, &[]),
        layout::key(item, Part::Data, b"m"),
        layout::key(item, Part::Data, b"kkey"),
        layout::of_item(CLOCKS, item),
    ] {
        let mut bench = keyspace();
        bench.executor.state.write(key.clone(), Some(UNKNOWN));
        assert!(!has_stopped(&bench));
        bench.tick(&[0]);
        put(&mut bench);
        assert!(has_stopped(&bench), "{key:?}");
    }
}

#[test]
fn a_committed_command_that_does_not_decode_stops_the_node() {
    for (payload, stops) in
        [(Bytes::new(), false), (UNKNOWN, true), (codec::pack(&vec![UNKNOWN]), true)]
    {
        let mut bench = keyspace();
        bench.execute_payload(&payload);
        assert_eq!(has_stopped(&bench), stops);
    }
}

#[test]
fn bytes_from_a_client_or_a_backup_stop_no_node() {
    let mut bench = keyspace();
    for (operation, as_release_1_answers) in [
        (UNKNOWN, "format 2 is unknown to this version of Rota"),
        (Bytes::from_static(b"\x01\xff"), "the bytes are malformed"),
    ] {
        assert_eq!(bench.execute(operation), Outcome::Rejected(as_release_1_answers.into()));
    }
    // Another service's item may have anything under the key of a keyspace's revision.
    let revision = layout::key(item_key(kv::SERVICE, "item"), Part::Data, b"m");
    bench.executor.state.write(revision, Some(UNKNOWN));
    assert!(matches!(restore(&mut bench, &[("kkey", UNKNOWN)]), Outcome::Done(_)));
    let absent = codec::pack(&Ok::<_, kv::Error>(kv::Reply::Value(None)));
    assert_eq!(get(&mut bench), Outcome::Done(absent), "as release 1 answers");

    bench.block(&[Command::Raise(ClusterVersion::V2)]);
    for outcome in [get(&mut bench), put(&mut bench), restore(&mut bench, &[("m", UNKNOWN)])] {
        assert!(matches!(outcome, Outcome::Rejected(why) if why.contains("cannot be decoded")));
    }
    assert!(matches!(restore(&mut bench, &[]), Outcome::Done(_)));
    assert!(matches!(put(&mut bench), Outcome::Done(_)));
    assert_eq!(bench.failure(), None);
}
