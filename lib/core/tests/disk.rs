//! Encoding, and reads over unsynced writes.

#![allow(clippy::unwrap_used)]

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use rota_core::codec::{self, DecodeError};
use rota_core::fixtures::SeededEntropy;
use rota_core::{Batch, Disk, DiskScope, MemoryStore, Store, StoreError, Table};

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
