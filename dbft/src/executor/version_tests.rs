//! Raises, and records that do not decode.

use bytes::Bytes;
use rota_core::{ClusterVersion, Role, StoreError, codec};

use crate::request::{Action, Command, Outcome, item_key};
use crate::service::{Rejection, Service, State};
use crate::state::layout::{self, CLOCKS, Part};
use crate::workbench::Workbench;

const UNKNOWN: Bytes = Bytes::from_static(b"\x02 a later shape");

/// Adds up numbers, and counts its operations in a second record that a restore reads.
struct Sum;

fn load(state: &State, key: &str) -> u64 {
    let decode =
        |record: Bytes| codec::unpack(&record).map_err(|_| state.report_undecodable()).ok();
    state.get(key).and_then(decode).unwrap_or(0)
}

impl Service for Sum {
    fn execute(&self, state: &mut State, operation: &[u8]) -> Result<Vec<u8>, Rejection> {
        let number: u64 = codec::unpack(operation)?;
        state.put("sum", codec::pack(&(load(state, "sum") + number)))?;
        state.put("count", codec::pack(&(load(state, "count") + 1)))?;
        Ok(Vec::new())
    }

    fn query(&self, state: &State, _: &[u8]) -> Result<Vec<u8>, Rejection> {
        Ok(load(state, "sum").to_string().into())
    }

    fn before_restore(&self, state: &State) -> u64 {
        load(state, "count")
    }

    fn after_restore(&self, state: &mut State, count: u64) -> Result<(), Rejection> {
        state.put("count", codec::pack(&load(state, "count").max(count)))
    }
}

fn started() -> Workbench {
    let mut bench = Workbench::of(ClusterVersion::V1, "sum", Sum);
    assert!(matches!(add(&mut bench), Outcome::Done(_)));
    bench
}

fn add(bench: &mut Workbench) -> Outcome {
    bench.execute(codec::pack(&1u64))
}

fn has_stopped(bench: &Workbench) -> bool {
    matches!(bench.failure(), Some(StoreError::Newer(_)))
}

#[test]
fn a_raise_takes_effect_after_its_block_with_a_checkpoint_and_never_goes_back() {
    let mut bench = started();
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
    let mut bench = started();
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
fn a_record_of_the_framework_or_a_service_that_does_not_decode_stops_the_node() {
    let item = item_key("sum", "item");
    for key in [
        layout::key(item, Part::Meta, &[]),
        layout::key(item, Part::Data, b"count"),
        layout::key(item, Part::Data, b"sum"),
        layout::of_item(CLOCKS, item),
    ] {
        let mut bench = started();
        bench.executor.overwrite(key.clone(), UNKNOWN);
        assert!(!has_stopped(&bench));
        bench.tick(&[0]);
        add(&mut bench);
        assert!(has_stopped(&bench), "{key:?}");
    }
}

#[test]
fn a_committed_command_that_does_not_decode_stops_the_node() {
    for (payload, stops) in
        [(Bytes::new(), false), (UNKNOWN, true), (codec::pack(&vec![UNKNOWN]), true)]
    {
        let mut bench = started();
        bench.execute_payload(&payload);
        assert_eq!(has_stopped(&bench), stops);
    }
}

#[test]
fn bytes_from_a_client_or_a_backup_stop_no_node() {
    let mut bench = started();
    for (operation, as_release_1_answers) in [
        (UNKNOWN, "format 2 is unknown to this version of Rota"),
        (Bytes::from_static(b"\x01\xff"), "the bytes are malformed"),
    ] {
        assert_eq!(bench.execute(operation), Outcome::Rejected(as_release_1_answers.into()));
    }
    // Another service's item may have anything under the key that a restore reads.
    bench.overwrite(b"count", UNKNOWN);
    assert!(matches!(bench.restore(&[("sum", UNKNOWN)]), Outcome::Done(_)));
    assert_eq!(bench.query(""), Outcome::Done("0".into()), "as release 1 answers");

    bench.block(&[Command::Raise(ClusterVersion::V2)]);
    for outcome in [bench.query(""), add(&mut bench), bench.restore(&[("count", UNKNOWN)])] {
        assert!(matches!(outcome, Outcome::Rejected(why) if why.contains("cannot be decoded")));
    }
    assert!(matches!(bench.restore(&[]), Outcome::Done(_)));
    assert!(matches!(add(&mut bench), Outcome::Done(_)));
    assert_eq!(bench.failure(), None);
}
