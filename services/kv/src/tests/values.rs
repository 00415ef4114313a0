//! Large values at version 2: each is stored once, for as long as it can be read, and nobody can tell.

use bytes::Bytes;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rota_dbft::Command;
use rota_dbft::backup::{Entries, Piece};

use super::*;

const LARGE_BYTES: usize = 2100;
const KEYS: u8 = 80;

impl Kv {
    /// The entries of a backup, by key.
    pub(super) fn backed_up(&self) -> Vec<(Bytes, Bytes)> {
        let entries = self.0.backup().into_iter().flat_map(|piece| match piece {
            Piece::Entries(Entries(entries)) => entries,
            _ => Vec::new(),
        });
        let mut entries: Vec<_> = entries.collect();
        entries.sort();
        entries
    }
}

/// Keys are few, so a transaction often writes one twice. Its deletes are long enough to be swept.
fn some_txn(rng: &mut ChaCha8Rng) -> Txn {
    let first = rng.random_range(0..KEYS);
    (0..rng.random_range(1..5)).fold(Txn::new(), |txn, _| {
        let key = [first + rng.random_range(0..2)];
        let value = vec![rng.random(); if rng.random_bool(0.7) { LARGE_BYTES } else { 1 }];
        match rng.random_range(0..14) {
            0 => txn.then(Delete::new(Keys::one(key)).with_previous()),
            1 => txn.then(Delete::new(Keys::starting_at([first / 4]))),
            2 => txn.then(Put::new(key, "").keep_value()),
            3 => txn.when(Compare::value(Keys::one(key), Relation::Greater, value)),
            4 => (0..25).fold(txn, |txn, n| txn.then(Put::new([first / 2 + n], value.clone()))),
            _ => txn.then(Put::new(key, value).with_previous()),
        }
    })
}

#[test]
fn every_answer_and_backup_is_that_of_version_1_while_history_is_trimmed() {
    for seed in 0..2 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let [mut old, mut new] = [ClusterVersion::V1; 2].map(Kv::at);
        for kv in [&mut old, &mut new] {
            kv.execute(Operation::Retain(Retention::new(20, u64::MAX))).unwrap();
        }
        let mut revision = 1;
        for step in 0..400 {
            if step == 30 {
                new.0.commit(&[Command::Raise(ClusterVersion::V2)]);
            }
            let txn = some_txn(&mut rng);
            let result = old.txn(txn.clone());
            assert!(new.txn(txn) == result, "seed {seed}, step {step}");
            new.0.run_slices();
            revision = result.map_or(revision, |result| result.revision);

            let past = revision.saturating_sub(rng.random_range(0..20)).max(1);
            let range =
                Range::new(Keys::starting_at([rng.random_range(0..KEYS)])).limit(8).at(past);
            for range in [range.clone().keys_only(), range] {
                assert!(new.page(range.clone()) == old.page(range), "seed {seed}, step {step}");
            }
            let [old, new] =
                [&mut old, &mut new].map(|it| it.changes(Keys::prefix(""), past, 0, true));
            assert!(new == old, "seed {seed}, step {step}");
        }
        // The two trim at different paces, so their counters differ. Only version 2 has writers, which a slot has in
        // place of its event's index. The rest of each slot has to be the same, as release 1 decodes it.
        type Release1Slot = (u64, u32, Option<(Bytes, u64, u64, Option<LeaseId>)>);
        let slots = |kv: &Kv| {
            let entries = kv.backed_up().into_iter().filter(|(key, _)| !b"mNWX".contains(&key[0]));
            Vec::from_iter(entries.map(|(key, slot)| {
                let (revision, _, record): Release1Slot = codec::unpack(&slot).unwrap();
                (key, revision, record)
            }))
        };
        assert!(slots(&new) == slots(&old) && !slots(&old).is_empty(), "seed {seed}");
        assert_eq!(new.0.failure(), None);
    }
}

#[test]
fn a_value_is_stored_once_and_goes_with_the_event_that_has_replaced_it() {
    let (mut kv, mut rng) = (Kv::new(), ChaCha8Rng::seed_from_u64(0));
    kv.execute(Operation::Retain(Retention::new(1, u64::MAX))).unwrap();
    for _ in 0..100 {
        let _ = kv.txn(some_txn(&mut rng));
    }
    assert!(kv.0.stored(b"v").len() > 100);
    kv.run(Delete::new(Keys::prefix("")));
    kv.0.run_slices();
    // These push all else out of the tail that every compaction spares.
    for _ in 0..20 {
        kv.run((0..100).fold(Txn::new(), |txn, n| txn.then(Put::new([n], ""))));
    }
    kv.0.run_slices();
    assert_eq!(kv.0.stored(b"v").len(), 0);

    let mut kv = Kv::new();
    (0..10).for_each(|n| _ = kv.run(Put::new("key", vec![n; 100_000])));
    let bytes: usize = kv.0.stored(b"").iter().map(Bytes::len).sum();
    assert_eq!(bytes / 100_000, 10);
}

#[test]
fn version_1_takes_a_value_that_is_apart_for_undecodable_as_release_1_does() {
    let mut kv = Kv::new();
    kv.run(Put::new("key", vec![0; LARGE_BYTES]));
    let slot = kv.0.stored(b"kkey").remove(0);

    let mut kv = Kv::at(ClusterVersion::V1);
    assert!(matches!(kv.0.restore(&[("kkey", slot)]), Outcome::Done(_)));
    assert_eq!(kv.list(all().keys_only()), [""; 0]);
    // At version 2 the slot decodes, and its value is missing.
    kv.0.commit(&[Command::Raise(ClusterVersion::V2)]);
    let outcome = kv.0.query(codec::pack(&Query::Get("key".into())));
    assert!(matches!(outcome, Outcome::Rejected(why) if why.contains("cannot be decoded")));
    assert_eq!(kv.0.failure(), None);
}

#[test]
fn a_sweep_that_copies_large_values_is_cut_by_their_bytes() {
    let mut kv = Kv::new();
    kv.run((0..40).fold(Txn::new(), |txn, n| txn.then(Put::new([0, n], ""))));
    (0..64).for_each(|n| _ = kv.run(Put::new([1, n], vec![n; 400_000])));
    let overwrites = (0..64).fold(Txn::new(), |txn, n| txn.then(Put::new([1, n], "")));
    let stored = |kv: &Kv| kv.0.stored(b"").iter().map(Bytes::len).sum::<usize>();
    let mut sizes = vec![stored(&kv)];
    kv.run(overwrites.then(Delete::new(Keys::prefix(""))));
    while kv.0.run_slice() {
        sizes.push(stored(&kv));
    }
    assert!(stored(&kv) > sizes[0] + 25_000_000, "nothing was copied");
    assert!(sizes.windows(2).all(|pair| pair[1] < pair[0] + 10_000_000), "{sizes:?}");
    assert_eq!(kv.list(all()), [""; 0]);
}
