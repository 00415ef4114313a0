//! Encoding, and reads over unsynced writes.

#![allow(clippy::unwrap_used)]

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use rota_core::codec::{self, DecodeError};
use rota_core::fixtures::{ColdStore, SeededEntropy};
use rota_core::{
    Batch, Disk, DiskScope, Fetch, MemoryStore, Misses, PublicKey, Store, StoreError, Table,
};

#[test]
fn decoding_refuses_other_formats_trailing_bytes_and_huge_lengths() {
    assert_eq!(codec::unpack::<u8>(&[1, 7]), Ok(7));
    assert_eq!(codec::unpack::<u8>(&[2, 7]), Err(DecodeError::UnknownFormat(2)));
    assert_eq!(codec::unpack::<u8>(&[1, 7, 0]), Err(DecodeError::Malformed));
    assert_eq!(codec::unpack::<u8>(&[]), Err(DecodeError::Malformed));
    let exabytes = [1, 253, 0, 0, 0, 0, 0, 0, 0, 0x7f];
    assert_eq!(codec::unpack::<Bytes>(&exabytes), Err(DecodeError::Malformed));
    assert_eq!(codec::unpack::<Vec<String>>(&exabytes), Err(DecodeError::Malformed));
}

#[test]
fn reads_see_every_write_whatever_stage_its_sync_is_in() {
    let store = Arc::new(MemoryStore::default());
    let (mut disk, mut model, mut syncing) = (Disk::new(store.clone()), BTreeMap::new(), None);
    let mut entropy = SeededEntropy::boxed(0);
    for step in 0..5000u32 {
        let [action, key, last, limit] = entropy.array().map(|byte| byte % 32);
        match action {
            0 => syncing = syncing.or_else(|| disk.start_sync()),
            1 => syncing.iter().for_each(|batch| store.commit(batch).unwrap()),
            2 if syncing.is_some() => {
                store.commit(&syncing.take().unwrap()).unwrap();
                disk.finish_sync();
            }
            3..18 => {
                disk.put(Table::Index, &[key], &step);
                model.insert(vec![key], step);
            }
            _ => {
                disk.delete(Table::Index, &[key]);
                model.remove(&vec![key]);
            }
        }
        assert_eq!(disk.get(Table::Index, &[last]), model.get(&vec![last]).copied());
        let expected = model.clone().into_iter().filter(|(k, _)| (key..=last).contains(&k[0]));
        let found =
            disk.scan::<u32>(Table::Index, &[key][..]..=&[last][..], usize::from(limit % 6));
        assert_eq!(found, expected.take(usize::from(limit % 6)).collect::<Vec<_>>());
    }
}

#[test]
fn nothing_is_written_after_a_bad_read() {
    let (store, mut batch) = (Arc::new(MemoryStore::default()), Batch::default());
    batch.write(Table::Meta, b"key", Some(Bytes::from_static(b"\x01garbage")));
    store.commit(&batch).unwrap();
    let mut disk = Disk::new(store);
    assert_eq!(disk.get::<u32>(Table::Meta, b"key"), None);
    assert!(matches!(disk.failure(), Some(StoreError::Damaged(_))));
    disk.put(Table::Meta, b"key", &0u32);
    assert!(disk.start_sync().is_none());
}

#[test]
fn any_flipped_bit_and_any_misplaced_record_is_damage_to_a_read_and_to_a_scrub() {
    let mut disk = Disk::new(Arc::new(MemoryStore::default()));
    (0..=u8::MAX).for_each(|key| disk.put(Table::Index, &[key, 0], &u32::from(key)));
    let written = disk.start_sync().unwrap();
    let record = |key| written.iter().nth(key).unwrap().2.unwrap().to_vec();
    let flipped = (0..8 * record(0).len()).map(|bit| {
        let mut record = record(bit);
        record[bit / 8] ^= 1 << (bit % 8);
        (bit as u8, Some(record))
    });
    for (key, replacement) in flipped.chain([(255, Some(record(254))), (0, None)]) {
        let (store, mut batch) = (Arc::new(MemoryStore::default()), (*written).clone());
        let is_damaged = replacement.is_some();
        replacement.into_iter().for_each(|r| batch.write(Table::Index, &[key, 0], Some(r.into())));
        store.commit(&batch).unwrap();
        let disk = Disk::new(store.clone());
        assert_eq!(disk.get::<u32>(Table::Index, &[key, 0]).is_none(), is_damaged);
        assert_eq!(matches!(disk.failure(), Some(StoreError::Damaged(_))), is_damaged);
        let mut scrub = rota_core::Scrub::starting_at(key.wrapping_mul(7));
        let mut steps = std::iter::from_fn(|| (!scrub.is_done()).then(|| scrub.step(&*store)));
        assert_eq!(steps.any(|step| step.is_err()), is_damaged);
    }
}

fn in_scope<T>(disk: &mut Disk, scope: DiskScope, work: impl FnOnce(&mut Disk) -> T) -> T {
    Disk::scoped(disk, |disk| disk, scope, work)
}

#[test]
fn the_annex_has_records_of_its_own_under_the_same_keys() {
    let mut disk = Disk::new(Arc::new(MemoryStore::default()));
    disk.put(Table::Index, b"key", &1u8);
    in_scope(&mut disk, DiskScope::Annex, |disk| {
        assert_eq!(disk.get::<u8>(Table::Index, b"key"), None);
        disk.put(Table::Index, b"key", &2u8);
    });
    let read = |table| disk.get::<u8>(table, b"key");
    assert_eq!([read(Table::Index), read(Table::AnnexIndex)], [Some(1), Some(2)]);
}

#[test]
fn nothing_reaches_past_its_scope() {
    let own = DiskScope::Record(b"own");
    let is_allowed = |scope, work: fn(&mut Disk)| {
        let new = || Disk::new(Arc::new(MemoryStore::default()));
        std::panic::catch_unwind(|| in_scope(&mut new(), scope, work)).is_ok()
    };
    assert!(is_allowed(own, |disk| disk.put(Table::Meta, b"own", &1u8)));
    assert!(!is_allowed(own, |disk| disk.delete(Table::Meta, b"other")));
    assert!(!is_allowed(own, |disk| drop(disk.keys(Table::Meta, b"own"))));
    assert!(!is_allowed(DiskScope::Annex, |disk| _ = disk.get::<u8>(Table::Secrets, b"share")));
    assert!(!is_allowed(DiskScope::Annex, |disk| disk.drop_damaged(Table::Log)));
    assert!(!is_allowed(DiskScope::Annex, |disk| in_scope(disk, DiskScope::Whole, |_| ())));
}

/// Its result is `None` if it has missed.
fn attempt(disk: &Disk, key: u8, misses: &mut Misses) -> Option<Option<u32>> {
    disk.attempt(Some(misses), || disk.get(Table::Values, &[key]))
}

#[test]
fn an_attempt_misses_or_sees_the_latest_write_however_jobs_and_syncs_interleave() {
    let store = Arc::new(ColdStore::default());
    let (mut disk, mut model, mut syncing) = (Disk::new(store.clone()), BTreeMap::new(), None);
    let (mut entropy, mut done, mut found) = (SeededEntropy::boxed(0), Vec::new(), 0);
    for step in 0..20_000u32 {
        let [action, key, other] = entropy.array().map(|byte| byte % 12);
        let mut misses = Misses::default();
        match action {
            0 => disk.put(
                Table::Values,
                &[key],
                model.entry(key).and_modify(|it| *it = step).or_insert(step),
            ),
            1 if other < 4 => {
                model.remove(&key).into_iter().for_each(|_| disk.delete(Table::Values, &[key]))
            }
            2 | 3 => match syncing.take() {
                None => syncing = disk.start_sync(),
                Some(batch) => store.commit(&batch).map(|()| disk.finish_sync()).unwrap(),
            },
            4 => done.extend(disk.start_fetch().map(Fetch::run)),
            5 if !done.is_empty() => {
                drop(disk.finish_fetch(done.remove(usize::from(key) % done.len())))
            }
            6 => disk.forget_fetched(),
            _ => match attempt(&disk, key, &mut misses) {
                Some(value) => {
                    assert_eq!(value, model.get(&key).copied(), "step {step}");
                    found += usize::from(disk.has_fetched());
                }
                None => {
                    disk.attempt(Some(&mut misses), || disk.read_ahead(Table::Values, &[other]));
                    disk.fetch(PublicKey([key; 32]), misses, 1 << 20);
                }
            },
        }
    }
    assert!(found > 1000, "{found}");
}

#[test]
fn a_record_that_an_attempt_has_missed_is_no_damage_until_it_is_known_to_be_absent() {
    let mut disk = Disk::new(Arc::new(ColdStore::default()));
    let mut misses = Misses::default();
    assert_eq!(disk.attempt(Some(&mut misses), || disk.require::<u32>(Table::Nodes, b"a")), None);
    assert_eq!(disk.failure(), None);
    let ticket = disk.fetch(PublicKey([0; 32]), misses, 1);
    let fetched = disk.start_fetch().unwrap().run();
    assert_eq!(disk.finish_fetch(fetched), [ticket]);
    disk.attempt(Some(&mut Misses::default()), || disk.require::<u32>(Table::Nodes, b"a"));
    assert!(matches!(disk.failure(), Some(StoreError::Damaged(_))));
}

#[test]
fn jobs_are_few_and_small_and_a_flooder_delays_only_itself() {
    let store = Arc::new(ColdStore::default());
    let mut disk = Disk::new(store.clone());
    disk.put(Table::Values, &[0], &Bytes::from(vec![0; 600 << 10]));
    store.commit(&disk.start_sync().unwrap()).unwrap();
    disk.finish_sync();
    let mut order = |owner| {
        let mut misses = Misses::default();
        attempt(&disk, 0, &mut misses);
        disk.fetch(PublicKey([owner; 32]), misses, 1)
    };
    (0..1000).for_each(|_| _ = order(1));
    let last = order(2);
    let mut jobs: Vec<_> = std::iter::from_fn(|| disk.start_fetch()).collect();
    assert_eq!(jobs.len(), 8);
    let tickets = disk.finish_fetch(jobs.remove(0).run());
    assert!(tickets.len() == 2 && tickets.contains(&last), "{tickets:?}");
    let mut filled = tickets.len();
    while let Some(job) = jobs.pop().or_else(|| disk.start_fetch()) {
        filled += disk.finish_fetch(job.run()).len();
    }
    assert_eq!(filled, 1001);
}

#[test]
fn a_reader_of_large_records_gets_fewer_turns_at_the_device() {
    let store = Arc::new(ColdStore::default());
    let mut disk = Disk::new(store.clone());
    disk.put(Table::Values, &[0], &Bytes::from(vec![0; 1 << 20]));
    store.commit(&disk.start_sync().unwrap()).unwrap();
    disk.finish_sync();
    let mut order = |key| {
        let mut misses = Misses::default();
        attempt(&disk, key, &mut misses);
        disk.fetch(PublicKey([key; 32]), misses, 1)
    };
    let (large, small): (Vec<_>, Vec<_>) = (0..500).map(|_| (order(0), order(1))).unzip();
    let mut filled = Vec::new();
    while let Some(job) = disk.start_fetch() {
        filled.extend(disk.finish_fetch(job.run()));
    }
    let until = filled.iter().rposition(|ticket| small.contains(ticket)).unwrap();
    let served = filled[..until].iter().filter(|ticket| large.contains(ticket)).count();
    assert!(served < 10, "{served}");
}
