//! What a keyspace makes of the framework's clock, and of records that do not decode.

use bytes::Bytes;
use rota_core::StoreError;
use rota_dbft::Command;

use super::*;

const UNKNOWN: Bytes = Bytes::from_static(b"\x02 a later shape");
const MINUTE: Duration = Duration::from_mins(1);

fn keyspace() -> Workbench {
    let mut bench = Kv::at(ClusterVersion::V1).0;
    assert!(matches!(put(&mut bench), Outcome::Done(_)));
    bench
}

fn put(bench: &mut Workbench) -> Outcome {
    bench.execute(codec::pack(&Operation::Txn(Txn::new().then(Put::new("key", "value")))))
}

fn get(bench: &mut Workbench) -> Outcome {
    bench.query(codec::pack(&Query::Get("key".into())))
}

#[test]
fn a_record_of_a_keyspace_that_does_not_decode_stops_the_node() {
    for key in ["m", "kkey"] {
        let mut bench = keyspace();
        bench.overwrite(key.as_bytes(), UNKNOWN);
        assert_eq!(bench.failure(), None);
        put(&mut bench);
        assert!(matches!(bench.failure(), Some(StoreError::Newer(_))), "{key}");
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
    bench.overwrite(b"m", UNKNOWN);
    assert!(matches!(bench.restore(&[("kkey", UNKNOWN)]), Outcome::Done(_)));
    let absent = codec::pack(&Ok::<_, Error>(Reply::Value(None)));
    assert_eq!(get(&mut bench), Outcome::Done(absent), "as release 1 answers");

    bench.commit(&[Command::Raise(ClusterVersion::V2)]);
    for outcome in [get(&mut bench), put(&mut bench), bench.restore(&[("m", UNKNOWN)])] {
        assert!(matches!(outcome, Outcome::Rejected(why) if why.contains("cannot be decoded")));
    }
    assert!(matches!(bench.restore(&[]), Outcome::Done(_)));
    assert!(matches!(put(&mut bench), Outcome::Done(_)));
    assert_eq!(bench.failure(), None);
}

fn grant(bench: &mut Workbench, id: u64, ttl: Duration) -> Outcome {
    bench.execute(codec::pack(&Operation::Grant { id: Some(LeaseId(id)), ttl }))
}

fn remaining(bench: &mut Workbench) -> Result<Duration, Error> {
    decode(bench.query(codec::pack(&Query::Lease(LeaseId(1))))).map(|reply| match reply {
        Reply::LeaseKeys(lease, _) => lease.remaining,
        other => panic!("{other:?}"),
    })
}

#[test]
fn a_grant_and_a_query_for_the_time_left_wait_for_a_lagging_clock() {
    let mut bench = Kv::new().0;
    grant(&mut bench, 1, 10 * MINUTE);
    bench.commit(&[0, 1].map(|member| bench.witness(member, MINUTE)));
    assert_eq!(bench.query(codec::pack(&Query::Lease(LeaseId(1)))), Outcome::NotYet);
    assert_eq!(grant(&mut bench, 2, MINUTE), Outcome::NotYet);
    bench.commit(&[0, 1, 2].map(|member| bench.witness(member, 2 * MINUTE)));
    assert!(matches!(grant(&mut bench, 2, MINUTE), Outcome::Done(_)));
    assert_eq!(remaining(&mut bench), Ok(7 * MINUTE + State::TICK));
}

#[test]
fn a_lease_of_version_1_ends_on_time_after_the_raise() {
    let mut bench = Kv::at(ClusterVersion::V1).0;
    grant(&mut bench, 1, 3 * State::TICK);
    bench.tick(&[0, 1]);
    let late_ticks = [0, 1].map(|member| bench.witness(member, State::TICK));
    bench.commit(&[Command::Raise(ClusterVersion::V2)]);
    bench.commit(&late_ticks);
    (0..2).for_each(|_| _ = bench.tick(&[0, 1]));
    assert_eq!(remaining(&mut bench), Ok(State::TICK));
    bench.tick(&[0, 1]);
    assert_eq!(remaining(&mut bench), Err(Error::NoLease));
}
