//! A flipped bit in any file of a store changes nothing that is read, or is reported as damage.

#![allow(clippy::unwrap_used)]

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use rota_core::fixtures::SeededEntropy;
use rota_core::{Disk, Store, StoreError, Table};
use rota_store::{DiskStore, Engine};

fn open(engine: Engine, dir: &Path) -> Result<Arc<dyn Store>, StoreError> {
    Ok(Arc::new(DiskStore::open(engine, &dir.join("data"), &dir.join("secrets"))?))
}

fn files(dir: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> =
        entries.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect();
    files.sort();
    files
}

fn copy(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for path in fs::read_dir(from).unwrap().map(|entry| entry.unwrap().path()) {
        let target = to.join(path.file_name().unwrap());
        if path.is_dir() { copy(&path, &target) } else { _ = fs::copy(&path, target).unwrap() }
    }
}

/// Records of every size that is stored in its own way.
fn contents(records: u32) -> impl Iterator<Item = (Table, String, Bytes)> {
    let kinds = [(Table::Index, 50), (Table::Nodes, 25_000), (Table::Groups, 40_000)];
    let rare = [(Table::Values, 40_000), (Table::Secrets, 32)];
    let all = kinds.into_iter().cycle().take(records as usize).chain(rare).zip(0..);
    all.map(|((table, size), n)| {
        let mut value = vec![0; size];
        SeededEntropy::boxed(n).fill(&mut value);
        (table, format!("key{n}"), value.into())
    })
}

fn read_back(engine: Engine, dir: &Path, records: u32) -> Result<(), StoreError> {
    let disk = Disk::new(open(engine, dir)?);
    for (table, key, value) in contents(records) {
        let found = disk.get::<Bytes>(table, key.as_bytes());
        disk.failure().cloned().map_or(Ok(()), Err)?;
        assert!(found == Some(value), "{key} is silently wrong");
    }
    Ok(())
}

fn flip_bits(engine: Engine, records: u32, flips_per_file: usize) {
    let (pristine, mut entropy) = (tempfile::tempdir().unwrap(), SeededEntropy::boxed(0));
    let store = open(engine, pristine.path()).unwrap();
    let mut disk = Disk::new(store.clone());
    for (table, key, value) in contents(records) {
        disk.put(table, key.as_bytes(), &value);
        if disk.unsynced_bytes() > 100 * records as usize || table == Table::Secrets {
            store.commit(&disk.start_sync().unwrap()).unwrap();
            disk.finish_sync();
        }
    }
    drop((disk, store));

    let mut reported = 0;
    for file in files(pristine.path()) {
        let (mut bytes, name) = (fs::read(&file).unwrap(), file.strip_prefix(&pristine).unwrap());
        // A journal is longer than what has been written to it.
        let used = bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
        for _ in 0..flips_per_file.min(used) {
            let dir = tempfile::tempdir().unwrap();
            let at = u32::from_le_bytes(entropy.array()) as usize % (8 * used);
            copy(pristine.path(), dir.path());
            bytes[at / 8] ^= 1 << (at % 8);
            fs::write(dir.path().join(name), &bytes).unwrap();
            bytes[at / 8] ^= 1 << (at % 8);
            println!("bit {at} of {}", name.display());
            match read_back(engine, dir.path(), records) {
                Ok(()) => {}
                Err(StoreError::Damaged(_)) => reported += 1,
                Err(other) => panic!("{other}"),
            }
        }
    }
    assert!(reported >= 3 * flips_per_file);
}

#[test]
fn in_fjalls_journal() {
    flip_bits(Engine::Fjall, 12, 6);
}

#[test]
fn in_fjalls_tables() {
    flip_bits(Engine::Fjall, 700, 2);
}

#[test]
fn in_sled() {
    flip_bits(Engine::Sled, 12, 4);
}
