//! Snapshots that real etcds have saved, as they are and after each kind of harm. `testing/fuzz/samples/make` says
//! what is in them.

#![allow(clippy::unwrap_used)]

use std::io::Cursor;
use std::time::Duration;

use rota_etcd_snapshot::{Checksum, Error, KeyValue, Limits, Snapshot};

const LIMITS: Limits =
    Limits { key_bytes: 6, entry_bytes: 5005, revision: 50, index_bytes: 1 << 20 };
const PAGE: usize = 4096;

fn sample(version: &str) -> Vec<u8> {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/../../testing/fuzz/samples");
    std::fs::read(format!("{folder}/etcd-{version}.db")).unwrap()
}

/// Without its checksum, so that an edit reaches the trees.
fn bare() -> Vec<u8> {
    let mut file = sample("3.5.1");
    file.truncate(file.len() - 32);
    file
}

fn open(file: &[u8], checksum: Checksum, limits: Limits) -> Result<Snapshot<Cursor<&[u8]>>, Error> {
    Snapshot::open(Cursor::new(file), checksum, limits)
}

fn entries(file: &[u8], limits: Limits) -> Vec<KeyValue> {
    open(file, Checksum::Optional, limits).unwrap().map(Result::unwrap).collect()
}

#[track_caller]
fn assert_refused(file: &[u8], checksum: Checksum, limits: Limits, cause: &str) {
    let error = open(file, checksum, limits).err().expect("it was accepted").to_string();
    assert!(error.contains(cause), "{error:?} lacks {cause:?}");
}

fn find(file: &[u8], bytes: &[u8]) -> usize {
    file.windows(bytes.len()).position(|window| window == bytes).unwrap()
}

fn edited(mut file: Vec<u8>, at: usize, bytes: &[u8]) -> Vec<u8> {
    file[at..at + bytes.len()].copy_from_slice(bytes);
    file
}

#[test]
fn the_live_keys_come_in_order_with_their_counters_in_one_pass_or_in_many() {
    for file in ["3.4.23", "3.5.1"].map(sample) {
        let snapshot = open(&file, Checksum::Required, LIMITS).unwrap();
        let (summary, leases) = (snapshot.summary(), snapshot.leases().collect::<Vec<_>>());
        assert_eq!((summary.revision, summary.keys, summary.orphans), (50, 32, 0));
        let [(lease, ttl)] = leases[..] else { panic!("{leases:?}") };
        assert_eq!(ttl, Duration::from_hours(1));

        let entry = |key: &str, value: &str, create_revision, mod_revision, version, lease| {
            let (key, value) = (key.to_owned().into(), value.to_owned().into());
            KeyValue { key, value, create_revision, mod_revision, version, lease }
        };
        let mut expected = vec![entry("key/10", "and again", 2, 44, 3, 0)];
        expected.extend(
            (12..40).map(|n| entry(&format!("key/{n}"), &format!("{n:0100}"), n - 8, n - 8, 1, 0)),
        );
        expected.push(entry("key/40", "back", 46, 46, 1, 0));
        expected.push(entry("large", &"0".repeat(5000), 48, 48, 1, 0));
        expected.push(entry("leased", "", 47, 47, 1, lease));
        for index_bytes in [1 << 20, 1000, 0] {
            assert_eq!(entries(&file, Limits { index_bytes, ..LIMITS }), expected, "{index_bytes}");
        }
    }
}

/// The sample's one deleted key is past both of [`LIMITS`], which the test above shows to do no harm.
#[test]
fn a_live_key_past_a_limit_is_named() {
    for (limits, cause) in [
        (Limits { key_bytes: 5, ..LIMITS }, r#"the key "key/10" has 6 bytes"#),
        (
            Limits { entry_bytes: 5004, index_bytes: 0, ..LIMITS },
            r#""large" and its value have 5005"#,
        ),
        (Limits { revision: 49, ..LIMITS }, "the revision 50, and the limit is 49"),
    ] {
        assert_refused(&bare(), Checksum::Optional, limits, cause);
    }
}

#[test]
fn a_cut_is_called_a_cut_and_a_changed_byte_is_called_damage() {
    let file = sample("3.4.23");
    let lengths = (20..file.len()).step_by(97).chain([PAGE, 3 * PAGE + 32, file.len() - 1]);
    for length in lengths {
        for checksum in [Checksum::Required, Checksum::Optional] {
            assert_refused(&file[..length], checksum, LIMITS, "is cut short");
        }
    }
    for at in (0..80).chain(PAGE..PAGE + 80).chain((0..file.len()).rev().step_by(97)) {
        let damaged = edited(file.clone(), at, &[file[at] ^ 1]);
        assert_refused(&damaged, Checksum::Optional, LIMITS, "is damaged");
    }
    assert_refused(&[&file[..], b"\n"].concat(), Checksum::Optional, LIMITS, "stray bytes");
    assert_refused(&bare(), Checksum::Required, LIMITS, "no SHA-256");
    assert_eq!(entries(&[bare(), vec![0; PAGE]].concat(), LIMITS).len(), 32);
}

#[test]
fn another_kind_of_file_is_named() {
    let tar = [edited(vec![0; PAGE], 257, b"ustar"), bare()].concat();
    // The first such bytes are the name of the bucket `key`.
    let other_program = edited(bare(), find(&bare(), b"key"), b"kex");
    for (file, cause) in [
        (&b""[..], "is empty"),
        (b"\x1f\x8b\x08", "gzip"),
        (b"rota backup\n", "a Rota backup"),
        (b"\x08\xf3\x9a\x01\x12\x05", "etcd 2"),
        (&tar, "a tar archive"),
        (b"some words of another program", "no etcd snapshot"),
        (&other_program, "not etcd's"),
    ] {
        assert_refused(file, Checksum::Optional, LIMITS, cause);
    }
}

#[test]
fn a_forged_tree_ends_the_walk() {
    let file = bare();
    let is_branch = |page: &usize| file[page * PAGE + 8..][..2] == [1, 0];
    let branch = (2..file.len() / PAGE).find(is_branch).unwrap();
    let (at, page) = (branch * PAGE, |number: usize| (number as u64).to_le_bytes());
    let first_child = &file[at + 24..at + 32];
    let leaf = usize::from(first_child[0]) * PAGE;
    for (place, bytes, cause) in [
        (at + 24, &page(branch)[..], "pages twice"),
        (at + 40, first_child, "out of order"),
        (at + 24, &page(1), "names page 1,"),
        (at + 24, &[0xff; 8], "names page 18446744073709551615"),
        (at + 10, &[0, 0], "is malformed"),
        (leaf, &page(99), "is malformed"),
        (leaf + 10, &[file[leaf + 10] - 1], "is malformed"),
        (leaf + 12, &[0xff; 4], "is malformed"),
        (leaf + 28, &[0xff; 4], "is malformed"),
        (find(&file, b"\x06key/12\x10") + 8, &[99], "record of a key"),
    ] {
        assert_refused(&edited(file.clone(), place, bytes), Checksum::Optional, LIMITS, cause);
    }
}

#[test]
fn a_key_whose_lease_is_missing_has_none() {
    let file = bare();
    // The last bytes of the record of `leased` are its lease's id, and that field's tag comes before them.
    let id = find(&file, b"\x06leased\x10\x2f\x18\x2f\x20\x01\x30") + 14;
    let file = edited(file.clone(), id, &[file[id] ^ 1]);
    assert_eq!(open(&file, Checksum::Optional, LIMITS).unwrap().summary().orphans, 1);
    assert!(entries(&file, LIMITS).iter().all(|entry| entry.lease == 0));
}
