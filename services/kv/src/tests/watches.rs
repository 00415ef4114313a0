//! A waiting watch sleeps through just the writes that cannot change its answer.

use super::*;

fn write(op: impl Into<Op>) -> Operation {
    Operation::Txn(Txn::new().then(op))
}

/// Has a watch on the keys that begin with `w` wait from now on, and runs `operations` until it is woken. Returns how
/// many it has slept through, and whether it then has an answer.
fn watch(kv: &mut Kv, operations: impl IntoIterator<Item = Operation>) -> (usize, bool) {
    let from = Cursor { revision: kv.page(all().limit(1)).unwrap().revision + 1, index: 0 };
    let changes = Changes { keys: Keys::prefix("w"), from, through: 0, is_resumed: true };
    let query = codec::pack(&Query::Changes(changes));
    let operations = operations.into_iter().map(|operation| codec::pack(&operation));
    let slept = kv.0.sleep_through(query.clone(), operations);
    (slept, kv.0.query(query) != Outcome::NotYet)
}

#[test]
fn a_watch_is_woken_by_a_change_to_its_keys_and_by_no_other() {
    let mut kv = Kv::new();
    let lease = kv.grant(10);
    for change in [
        write(Put::new("w", "1")),
        write(Delete::new(Keys::one("w"))),
        write(Put::new("w1", "1").lease(lease)),
        Operation::Revoke(lease),
    ] {
        let others = ["v", "x"].map(|key| write(Put::new(key, "1")));
        assert_eq!(watch(&mut kv, others.into_iter().chain([change])), (2, true));
    }
}

#[test]
fn a_quiet_watch_is_woken_when_it_has_to_move_on_to_stay_ahead_of_compaction() {
    for (bytes, slept) in [(1, 255), (100_000, 10)] {
        let puts = (0..300).map(|n| write(Put::new(format!("a{n}"), vec![0; bytes])));
        assert_eq!(watch(&mut Kv::new(), puts), (slept, true));
    }
    // A deletion writes little, and its event counts with the value that it has replaced.
    let mut kv = Kv::new();
    (0..20).for_each(|n| _ = kv.run(Put::new([n], vec![0; 100_000])));
    let deletes = (0..20).map(|n| write(Delete::new(Keys::one([n]))));
    assert_eq!(watch(&mut kv, deletes), (10, true));
}

#[test]
fn a_quiet_watch_sleeps_through_a_compaction_that_leaves_its_place() {
    let mut kv = Kv::new();
    let revision = (0..9).map(|n| kv.run(Put::new([n], vec![0; 1 << 20]))).last().unwrap() + 2;
    let puts = ["a", "b"].map(|key| write(Put::new(key, "1")));
    let operations = puts.into_iter().chain([Operation::Compact { revision }]);
    assert_eq!(watch(&mut kv, operations), (3, false));
}
