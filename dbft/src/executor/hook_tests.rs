//! The optional methods of `Service` that replicas call, and what `State` offers for long work.

use bytes::Bytes;
use rota_core::{ClusterVersion, Refusal, Role};

use crate::backup::{Entries, Piece};
use crate::request::{ADMINISTRATION, Action, ItemName, MAX_REQUESTS, Outcome, Request};
use crate::service::{BackupFilter, Rejection, Service, Services, State};
use crate::workbench::Workbench;

const LETTERS: &[u8] = &[State::COUNTED_PREFIX];
const AFTER_LETTERS: &[u8] = &[State::COUNTED_PREFIX + 1];

/// Stores numbered letters, and shreds them in slices. It provides none of the optional methods but `wake`.
struct Mailbox;

impl Service for Mailbox {
    fn execute(&self, state: &mut State, operation: &[u8]) -> Result<Vec<u8>, Rejection> {
        match operation {
            _ if state.get("shredding").is_some() => return Err(state.defer()),
            b"shred" => {
                state.put("shredding", "")?;
                state.declare_room_made();
                state.ask_for_slice();
            }
            letters => {
                let first = state.get("next").map_or(0, |next| next[0]);
                for (letter, number) in letters.iter().zip(first..) {
                    state.put([State::COUNTED_PREFIX, number], vec![*letter])?;
                    state.put("next", vec![number + 1])?;
                }
            }
        }
        Ok(Vec::new())
    }

    /// How many letters there are, and the next one's number.
    fn query(&self, state: &State, _: &[u8]) -> Result<Vec<u8>, Rejection> {
        let next = state.get("next").map_or(0, |next| next[0]);
        Ok(vec![state.count(LETTERS, AFTER_LETTERS) as u8, next])
    }

    fn wake(&self, state: &mut State) -> Result<(), Rejection> {
        let mut slice = state.slice();
        for (key, letter) in state.counted_range(b"", None).collect::<Vec<_>>() {
            if slice.is_spent() {
                state.ask_for_slice();
                return Ok(());
            }
            slice.spend(letter.len());
            state.delete(key)?;
        }
        state.delete("shredding")
    }
}

/// A [`Mailbox`] that provides them.
struct Hooked;

impl Service for Hooked {
    fn execute(&self, state: &mut State, operation: &[u8]) -> Result<Vec<u8>, Rejection> {
        Mailbox.execute(state, operation)
    }

    fn query(&self, state: &State, query: &[u8]) -> Result<Vec<u8>, Rejection> {
        Mailbox.query(state, query)
    }

    fn wake(&self, state: &mut State) -> Result<(), Rejection> {
        Mailbox.wake(state)
    }

    fn works_in_slices(&self) -> bool {
        true
    }

    fn may_add_data(&self, operation: &[u8]) -> bool {
        assert_ne!(operation, b"panic");
        operation != b"shred"
    }

    fn weight(&self, operation: &[u8]) -> usize {
        assert_ne!(operation, b"panic");
        operation.len()
    }

    /// Leaves out the counter, and each letter that repeats the one before.
    fn backup_filter(&self) -> Option<BackupFilter> {
        let mut last = None;
        Some(Box::new(move |key, letter| {
            key != b"next" && last.replace(letter[0]) != Some(letter[0])
        }))
    }

    fn before_restore(&self, state: &State) -> u64 {
        state.get("next").map_or(0, |next| next[0].into())
    }

    fn after_restore(&self, state: &mut State, next: u64) -> Result<(), Rejection> {
        match state.get("forged") {
            Some(_) => Err(Rejection::new("forged")),
            None => state.put("next", vec![next as u8]),
        }
    }
}

/// One of each, plain first, holding these letters.
fn mailboxes(letters: &[u8]) -> [Workbench; 2] {
    let version = ClusterVersion::V2;
    [Workbench::of(version, "mail", Mailbox), Workbench::of(version, "mail", Hooked)].map(
        |mut bench| {
            assert_eq!(bench.execute(letters.to_vec()), done(&[]));
            bench
        },
    )
}

fn done(reply: &[u8]) -> Outcome {
    Outcome::Done(Bytes::copy_from_slice(reply))
}

#[test]
fn a_service_that_works_in_slices_is_woken_for_each_and_can_defer_operations_meanwhile() {
    let [mut plain, mut hooked] = mailboxes(&[b'a'; 80]);
    plain.execute("shred");
    plain.run_slices();
    assert_eq!(plain.query(""), done(&[80, 80]), "it is woken only when its time has come");

    hooked.execute("shred");
    let deferred = hooked.operation("b");
    for left in [48, 16, 0] {
        assert_eq!(hooked.order(9, &deferred), Outcome::NotYet);
        assert!(hooked.run_slice());
        assert_eq!(hooked.query(""), done(&[left, 80]));
    }
    assert!(!hooked.run_slice());
    assert_eq!((hooked.order(9, &deferred), hooked.query("")), (done(&[]), done(&[1, 81])));
}

#[test]
fn counts_leave_out_tombstones_and_other_keys_at_either_version() {
    for version in [ClusterVersion::V1, ClusterVersion::V2] {
        let mut bench = Workbench::of(version, "mail", Mailbox);
        (0..20).for_each(|_| drop(bench.execute("abcde")));
        assert!(!bench.checkpoints.is_empty());
        assert_eq!(bench.query(""), done(&[100, 100]));
    }
    let mut bench = Workbench::of(ClusterVersion::V2, "mail", Mailbox);
    let values = [&[1, 7, 7, 0][..], &[1, 7, 7, 1], &[2, 7, 7, 0]];
    bench.restore(&[("ka", values[0].into()), ("kb", values[1].into()), ("kc", values[2].into())]);
    assert_eq!(bench.query(""), done(&[2, 0]));
}

#[test]
fn a_call_that_declares_that_it_makes_room_passes_a_quota() {
    let [mut bench, _] = mailboxes(b"a");
    bench.limits.quota_bytes = Some(1);
    assert_eq!(bench.execute("b"), Outcome::Refused(Refusal::OverQuota));
    assert_eq!(bench.execute("shred"), done(&[]));
}

/// The weight of each one's request, and whether a full disk refuses it.
fn verdicts(operation: &[u8]) -> [(usize, bool); 2] {
    mailboxes(b"").map(|mut bench| {
        let request = bench.operation(operation.to_vec());
        let (command, services) =
            (bench.bundle(9, 9, Role::Writer, &request), bench.context().services);
        (services.weight(&command), services.may_add_data(&request))
    })
}

#[test]
fn a_service_weighs_its_operations_and_says_which_pass_a_full_disk() {
    assert_eq!(verdicts(b"abc"), [(1, true), (3, true)]);
    assert_eq!(verdicts(b"shred"), [(1, true), (5, false)]);
    assert_eq!(verdicts(b""), [(1, true), (1, true)]);
    assert_eq!(verdicts(&[0; 5000]), [(1, true), (MAX_REQUESTS, true)]);
    assert_eq!(verdicts(b"panic"), [(1, true), (1, true)]);
}

#[test]
fn a_full_disk_refuses_restores_and_unknown_services_and_no_query() {
    let [mut bench, _] = mailboxes(b"");
    let (operation, services) = (bench.operation("shred"), Services::default());
    let restore = Request { name: ItemName::new(ADMINISTRATION, "item"), ..operation.clone() };
    let query = bench.request(Action::Query(Bytes::new()));
    assert_eq!(
        [operation, restore, query].map(|it| services.may_add_data(&it)),
        [true, true, false]
    );
}

#[test]
fn a_backup_holds_what_the_services_filter_keeps() {
    let values = mailboxes(b"aab").map(|bench| match &bench.backup()[..] {
        [Piece::Item(_), Piece::Entries(Entries(entries))] => {
            entries.iter().map(|(_, value)| value[0]).collect::<Vec<_>>()
        }
        other => panic!("{other:?}"),
    });
    assert_eq!(values, [&b"aab\x03"[..], b"ab"]);
}

#[test]
fn a_service_carries_a_number_over_a_restore_and_can_refuse_to_finish_it() {
    let [mut plain, mut hooked] = mailboxes(b"abc");
    let backup = [("k\0", "a".into()), ("next", vec![1].into())];
    assert_eq!((plain.restore(&backup), plain.query("")), (done(&[]), done(&[1, 1])));
    assert_eq!((hooked.restore(&backup), hooked.query("")), (done(&[]), done(&[1, 3])));

    // The empty counter makes the next restore's `before_restore` panic, which must not keep it from clearing.
    let forged = hooked.restore(&[("forged", Bytes::new()), ("next", Bytes::new())]);
    assert_eq!(
        (forged, hooked.query("")),
        (Outcome::Rejected("forged".into()), Outcome::Restoring)
    );
    assert_eq!((hooked.restore(&backup), hooked.query("")), (done(&[]), done(&[1, 3])));
}
