use std::sync::Arc;

use rota_core::{Disk, Refusal, Role, fixtures};

use super::{ExecContext, Executor};
use crate::request::{Action, Command, ItemName, Outcome};
use crate::service::{Rejection, Service, Services, State};
use crate::state::{Forest, layout};
use crate::workbench::Workbench;

/// Counts its operations, and then does what the operation says.
struct Counter;

impl Service for Counter {
    fn execute(&self, state: &mut State, operation: &[u8]) -> Result<Vec<u8>, Rejection> {
        let count = self.query(state, b"")?[0] + 1;
        state.put("count", vec![count])?;
        match operation {
            b"reject" => Err(Rejection::new("no")),
            b"panic" => panic!("a bug"),
            b"long" => Ok(vec![count; 5 << 20]),
            b"too long" => Ok(vec![count; 7 << 20]),
            b"too much" => (0..=64u8)
                .try_for_each(|key| state.put([key], vec![0; 1 << 20]))
                .map(|()| Vec::new()),
            b"many" => (0..=u8::MAX).try_for_each(|key| state.put([key], "")).map(|()| Vec::new()),
            b"log" => (0..40)
                .try_for_each(|n| state.put([layout::LOG, n], vec![count; 99]))
                .map(|()| Vec::new()),
            _ => Ok(vec![count]),
        }
    }

    fn query(&self, state: &State, _: &[u8]) -> Result<Vec<u8>, Rejection> {
        Ok(state.get("count").map_or(vec![0], Vec::from))
    }
}

fn bench() -> Workbench {
    let mut services = Services::default();
    services.add("counter", Counter);
    Workbench::new("counter", services)
}

fn count(count: u8) -> Outcome {
    Outcome::Done(vec![count].into())
}

#[test]
fn a_repeated_request_gets_its_first_reply_until_it_is_too_old_and_never_runs_again() {
    let mut bench = bench();
    let request = bench.operation("");
    assert_eq!(bench.order(9, &request), count(1));
    for others in 1..40 {
        bench.execute("");
        assert_eq!(bench.order(9, &request), if others < 16 { count(1) } else { Outcome::Unknown });
    }
    assert_eq!(bench.query(""), count(40));
    assert_eq!(bench.entries(), 16 + 2, "the table of calls is bounded");
}

#[test]
fn one_caller_cannot_spoil_anothers_requests() {
    let mut bench = bench();
    let victims = bench.operation("");
    let boast = bench.request(Action::Execute { seen: u64::MAX, operation: Default::default() });
    assert_eq!(bench.order(8, &boast), Outcome::Unknown);
    assert_eq!(bench.order(8, &victims), count(1));
    (0..8).for_each(|_| drop(bench.execute("long")));
    assert_eq!(bench.order(9, &victims), count(10));
}

#[test]
fn a_long_reply_is_forgotten_before_its_call_is() {
    let mut bench = bench();
    let request = bench.operation("long");
    let reply = bench.order(9, &request);
    assert!(bench.order(9, &request) == reply);
    (0..4).for_each(|_| drop(bench.execute("long")));
    assert_eq!(bench.order(9, &request), Outcome::Unknown);
    assert_eq!(bench.query(""), count(5));
}

#[test]
fn an_operation_that_fails_changes_nothing() {
    let mut bench = bench();
    for (operation, cause) in
        [("reject", "no"), ("panic", "failed"), ("too long", "6 MiB"), ("too much", "64 MiB")]
    {
        assert!(
            matches!(bench.execute(operation), Outcome::Rejected(message) if message.contains(cause))
        );
        assert_eq!(bench.query(""), count(0));
    }
    assert_eq!(bench.execute(""), count(1));
}

#[test]
fn nothing_runs_after_a_seal() {
    let mut bench = bench();
    let [before, after] = [(); 2].map(|()| {
        let request = bench.operation("");
        bench.bundle(9, 9, Role::Writer, &request)
    });
    assert_eq!(bench.block(&[before, Command::Seal, after.clone()]).replies.len(), 1);
    assert!(bench.block(&[after]).replies.is_empty());
}

#[test]
fn requests_past_a_budget_for_replies_do_not_run_and_hold_up_no_other_client() {
    let mut bench = bench();
    let calls = [1, 1, 2, 2, 3, 4, 5].map(|flooder| (flooder, "long"));
    let calls = [&calls[..], &[(9, ""), (9, "long"), (9, "")]].concat();
    let bundle = |(client, operation)| {
        let request = bench.operation(operation);
        bench.bundle(client, client, Role::Writer, &request)
    };
    let bundles: Vec<_> = calls.into_iter().map(bundle).collect();
    let replies = bench.block(&bundles).replies.into_iter().flat_map(|(_, replies)| replies);
    let ran: Vec<_> = replies.map(|reply| u8::from(reply.outcome != Outcome::NotYet)).collect();
    assert_eq!(ran, [1, 0, 1, 0, 1, 1, 1, 1, 1, 0]);
    assert_eq!(bench.query(""), count(7));
}

#[test]
fn a_leader_that_replays_a_clients_old_bundle_does_not_stop_its_new_one() {
    let mut bench = bench();
    let [old, new] = ["long", ""].map(|operation| {
        let request = bench.operation(operation);
        bench.bundle(9, 9, Role::Writer, &request)
    });
    bench.block(std::slice::from_ref(&old));
    let replies = bench.block(&[old.clone(), old.clone(), old, new]).replies;
    let outcomes: Vec<_> =
        replies.into_iter().map(|(_, replies)| replies[0].outcome.clone()).collect();
    assert_eq!(outcomes[2..], [Outcome::NotYet, count(2)]);
}

#[test]
fn a_call_that_was_over_its_quota_never_runs_when_it_is_replayed() {
    let mut bench = bench();
    bench.execute("reject");
    bench.limits.quota_bytes = Some(1);
    let (request, refused) = (bench.operation(""), Outcome::Refused(rota_core::Refusal::OverQuota));
    assert_eq!(bench.order(9, &request), refused);
    bench.limits.quota_bytes = None;
    assert_eq!((bench.order(9, &request), bench.execute("")), (refused, count(1)));
}

/// A replica that starts from a checkpoint does not know how long the others take to write it.
#[test]
fn a_checkpoint_is_due_however_long_the_last_one_takes_to_write() {
    let heights = |first| {
        let mut bench = bench();
        bench.execute(first);
        (0..23).for_each(|_| drop(bench.execute("")));
        bench.checkpoints.iter().map(|checkpoint| checkpoint.height.0).collect::<Vec<_>>()
    };
    assert_eq!([heights(""), heights("many")], [[5, 10, 15, 20]; 2]);
}

#[test]
fn the_requests_of_one_bundle_see_each_other_on_each_of_their_items() {
    let mut bench = bench();
    let [first, second, third, mut elsewhere] = [""; 4].map(|operation| bench.operation(operation));
    elsewhere.name = ItemName::new("counter", "another");
    let read = bench.request(Action::Query(Default::default()));
    let mut command = bench.bundle(9, 9, Role::Writer, &first);
    let Command::Bundle(bundle) = &mut command else { panic!() };
    bundle.body.requests.extend([second, first, read, elsewhere, third]);
    assert_eq!(bench.query(""), count(0));
    let replies = bench.block(&[command]).replies.remove(0).1;
    let replies: Vec<_> = replies.into_iter().map(|it| (it.outcome, it.sequence)).collect();
    let expected = [(1, 1), (2, 2), (1, 2), (2, 2), (1, 1), (3, 3)];
    assert_eq!(replies, expected.map(|(counted, sequence)| (count(counted), sequence)));
    let read = bench.request(Action::Sequence);
    assert_eq!(bench.read(&read).sequence, 3);
}

#[test]
fn refused_calls_start_no_item_however_many_come_together() {
    let mut bench = bench();
    bench.limits.quota_bytes = Some(1000);
    let [first, second] = [""; 2].map(|operation| bench.operation(operation));
    let mut command = bench.bundle(9, 9, Role::Writer, &first);
    let Command::Bundle(bundle) = &mut command else { panic!() };
    bundle.body.requests.push(second);
    let replies = bench.block(&[command]).replies.remove(0).1;
    assert!(replies.iter().all(|reply| reply.outcome == Outcome::Refused(Refusal::OverQuota)));
    assert_eq!(bench.entries(), 0);
}

/// The one that goes on is still writing the checkpoint when its logs are first due.
#[test]
fn a_replica_that_starts_from_a_checkpoint_comes_to_the_same_next_one() {
    let [steady, restarted] = [false, true].map(|restarts| {
        let mut bench = bench();
        for operation in ["", "", "", "", "many"] {
            bench.execute(operation);
        }
        if restarts {
            bench.restart();
        }
        assert_eq!(bench.checkpoints.len(), usize::from(restarts));
        for operation in ["log", "log", "", ""].repeat(4) {
            bench.execute(operation);
        }
        bench.checkpoints
    });
    assert!(steady.len() >= 3 && steady == restarted, "{steady:?} and {restarted:?}");
}

#[test]
fn a_seal_writes_a_few_slices_a_turn_and_completes_the_checkpoint_before_it_first() {
    let mut bench = bench();
    for operation in ["", "", "", "", "many"] {
        bench.execute(operation);
    }
    assert_eq!((bench.checkpoints.len(), bench.held_turns), (0, 0));
    bench.block(&[Command::Seal]);
    let taken: Vec<_> = bench.checkpoints.iter().map(|it| (it.height.0, it.is_sealed)).collect();
    assert_eq!(taken, [(5, false), (6, true)]);
    assert!(bench.held_turns >= 5, "{}", bench.held_turns);
}

#[test]
fn an_item_that_a_read_has_missed_is_not_remembered_as_absent() {
    let mut bench = bench();
    while bench.checkpoints.iter().all(|checkpoint| checkpoint.root.is_none()) {
        bench.execute("");
    }
    let request = bench.request(Action::Sequence);
    let executor = Executor::at(*bench.checkpoints.last().unwrap(), bench.group.clone());
    let read = |context| executor.read(fixtures::member(9).key, &request, context).reply.sequence;
    let disk = Disk::new(Arc::new(fixtures::ColdStore::default()));
    let cold = ExecContext { forest: &Forest::open(&disk), disk: &disk, ..bench.context() };
    assert_eq!(disk.attempt(Some(&mut Default::default()), || read(cold)), None);
    assert!(read(bench.context()) > 0);
}
