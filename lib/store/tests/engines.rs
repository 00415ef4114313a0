//! One suite for both engines.

#![allow(clippy::unwrap_used)]

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::task::Poll;

use bytes::Bytes;
use rota_core::fixtures::SeededEntropy;
use rota_core::{Batch, MemoryStore, Store, StoreError, Table};
use rota_store::{DiskStore, Engine};

const TABLES: [Table; 5] = [Table::Meta, Table::Nodes, Table::Index, Table::Values, Table::Secrets];
const LARGE: usize = 100_000;
/// If enough come together.
const PACKED: usize = 8_000;

fn each_engine(test: impl Fn(&dyn Fn() -> DiskStore, &Path)) {
    for engine in Engine::ALL {
        let dir = tempfile::tempdir().unwrap();
        // sled's threads let go of its lock a moment after it is dropped.
        let open = || {
            let attempts = std::iter::repeat_with(|| {
                DiskStore::open(engine, &dir.path().join("data"), &dir.path().join("secrets"))
            });
            attempts.take(10_000).find_map(Result::ok).unwrap()
        };
        test(&open, dir.path());
    }
}

fn write(store: &dyn Store, table: Table, key: &[u8], value: Option<Vec<u8>>) {
    let mut batch = Batch::default();
    batch.write(table, key, value.map(Bytes::from));
    store.commit(&batch).unwrap();
}

fn value_files(dir: &Path) -> Vec<PathBuf> {
    fs::read_dir(dir.join("data/values/0")).unwrap().map(|entry| entry.unwrap().path()).collect()
}

#[test]
fn a_store_behaves_as_a_map_across_reopening() {
    each_engine(|open, _| {
        let (model, mut entropy) = (MemoryStore::default(), SeededEntropy::boxed(0));
        for _ in 0..4 {
            let store = open();
            for _ in 0..10 {
                let mut batch = Batch::default();
                for _ in 0..12 {
                    let [table, key, size, fill] = entropy.array::<4>();
                    let size = [None, Some(0), Some(100), Some(PACKED), Some(LARGE)]
                        [usize::from(size % 5)];
                    let value = size.map(|size| vec![fill; size].into());
                    batch.write(
                        TABLES[usize::from(table % 5)],
                        &[b'a' + key % 8; 32][..1 + 31 * usize::from(key % 2)],
                        value,
                    );
                }
                for table in TABLES {
                    for (keys, limit) in
                        [(&b""[..]..=&b"z"[..], usize::MAX), (&b"b"[..]..=&b"f"[..], 3)]
                    {
                        assert_eq!(
                            store.scan(table, keys.clone(), limit),
                            model.scan(table, keys, limit)
                        );
                    }
                    for key in [&b"c"[..], &[b'b'; 32], &[b'd'; 32], &[b'f'; 32]] {
                        assert_eq!(store.get(table, key), model.get(table, key));
                    }
                }
                store.commit(&batch).unwrap();
                model.commit(&batch).unwrap();
            }
        }
    });
}

#[test]
fn a_large_value_gives_its_space_back() {
    each_engine(|open, dir| {
        let store = open();
        for (value, files) in
            [(Some(LARGE), 1), (Some(LARGE), 1), (Some(1), 0), (Some(LARGE), 1), (None, 0)]
        {
            write(&store, Table::Values, b"key", value.map(|size| vec![1; size]));
            assert_eq!(value_files(dir).len(), files);
        }
    });
}

#[test]
fn a_large_value_of_any_length_reads_back_from_the_device_and_from_the_cache() {
    each_engine(|open, _| {
        let store = open();
        for size in [40_951, 40_952, 40_953, 40_960, 1 << 20, 33_000] {
            let mut value = vec![0; size];
            SeededEntropy::boxed(0).fill(&mut value[..size - 9]);
            write(&store, Table::Values, b"key", Some(value.clone()));
            for _ in 0..2 {
                assert!(store.get(Table::Values, b"key") == Ok(Some(value.clone().into())));
            }
        }
    });
}

#[test]
fn a_file_that_is_cut_short_is_damage() {
    each_engine(|open, dir| {
        let store = open();
        write(&store, Table::Values, b"key", Some(vec![1; LARGE]));
        for length in [LARGE as u64 + 8, 8192, 7, 0] {
            fs::File::options()
                .write(true)
                .open(&value_files(dir)[0])
                .unwrap()
                .set_len(length)
                .unwrap();
            assert!(matches!(store.get(Table::Values, b"key"), Err(StoreError::Damaged(_))));
        }
    });
}

#[test]
fn opening_removes_the_files_that_a_crash_left_over() {
    each_engine(|open, dir| {
        let store = open();
        write(&store, Table::Values, b"key", Some(vec![1; LARGE]));
        write(&store, Table::Values, b"key", Some(vec![2; LARGE]));
        drop(store);
        // One that was let go but not yet removed, and one whose commit never came.
        for leftover in ["data/values/0/0", "data/values/0/2", "secrets/.unfinished"] {
            fs::write(dir.join(leftover), "leftover").unwrap();
        }
        assert_eq!(open().get(Table::Values, b"key"), Ok(Some(vec![2; LARGE].into())));
        assert_eq!(value_files(dir), [dir.join("data/values/0/1")]);
        assert!(!dir.join("secrets/.unfinished").exists());
    });
}

#[test]
fn fjalls_lock_file_may_be_lost() {
    let dir = tempfile::tempdir().unwrap();
    let (data, secrets) = (dir.path().join("data"), dir.path().join("secrets"));
    let open = || DiskStore::open(Engine::Fjall, &data, &secrets).unwrap();
    write(&open(), Table::Meta, b"key", Some(b"value".into()));
    fs::remove_file(data.join("fjall/lock")).unwrap();
    assert_eq!(open().get(Table::Meta, b"key"), Ok(Some("value".into())));
}

#[test]
fn a_missing_file_is_damage_and_not_absence() {
    each_engine(|open, dir| {
        let store = open();
        write(&store, Table::Values, b"key", Some(vec![1; LARGE]));
        fs::remove_file(&value_files(dir)[0]).unwrap();
        assert!(matches!(store.get(Table::Values, b"key"), Err(StoreError::Damaged(_))));
    });
}

#[test]
#[cfg(target_os = "linux")]
fn values_whose_pages_are_gone_read_back_whether_or_not_they_are_expected() {
    each_engine(|open, dir| {
        let store = open();
        write_nodes(&store, 0..100, true);
        for is_expected in [false, true] {
            for pack in fs::read_dir(dir.join("data/packs")).unwrap() {
                let pack = fs::File::open(pack.unwrap().path()).unwrap();
                rustix::fs::fadvise(pack, 0, None, rustix::fs::Advice::DontNeed).unwrap();
            }
            if is_expected {
                let keys: Vec<_> = (50..150).map(digest).collect();
                store.prefetch(Table::Nodes, &mut keys.iter().map(Vec::as_slice));
            }
            for number in (0..150).rev() {
                assert!(
                    store.get(Table::Nodes, &digest(number))
                        == Ok((number < 100).then(|| node(number)))
                );
            }
        }
    });
}

#[test]
#[cfg(target_os = "linux")]
fn a_read_that_must_not_wait_gives_the_value_or_gives_up() {
    each_engine(|open, dir| {
        let store = open();
        write_nodes(&store, 0..100, true);
        write(&store, Table::Values, b"large", Some(vec![1; LARGE]));
        assert_eq!(store.try_get(Table::Values, b"large"), Ok(Poll::Pending));
        let try_get = |number| store.try_get(Table::Nodes, &digest(number)).unwrap();
        let pack = fs::File::open(dir.join("data/packs/0")).unwrap();
        let is_cached = || {
            let (byte, flags) = (&mut [0], rustix::io::ReadWriteFlags::NOWAIT);
            rustix::io::preadv2(&pack, &mut [std::io::IoSliceMut::new(byte)], 0, flags)
                != Err(rustix::io::Errno::AGAIN)
        };
        assert!((0..100).any(|number| try_get(number) == Poll::Ready(Some(node(number)))));
        rustix::fs::fadvise(&pack, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        let found = try_get(99);
        // A file system in memory drops no pages.
        assert!(found.is_pending() || found == Poll::Ready(Some(node(99))) && is_cached());
    });
}

fn write_nodes(store: &dyn Store, numbers: impl Iterator<Item = u32>, is_kept: bool) {
    let mut batch = Batch::default();
    for number in numbers {
        batch.write(Table::Nodes, &digest(number), is_kept.then(|| node(number)));
    }
    store.commit(&batch).unwrap();
}

fn digest(number: u32) -> Vec<u8> {
    number.to_be_bytes().repeat(8)
}

fn node(number: u32) -> Bytes {
    number.to_be_bytes().repeat(PACKED / 4).into()
}

fn packs(dir: &Path) -> Vec<PathBuf> {
    fs::read_dir(dir.join("data/packs")).unwrap().map(|entry| entry.unwrap().path()).collect()
}

#[test]
fn a_reader_beside_commits_leaves_no_old_value_behind() {
    each_engine(|open, _| {
        let (store, key) = (open(), digest(1));
        // It keeps the first pack, and so the old values, on the disk.
        write_nodes(&store, 10..20, true);
        std::thread::scope(|threads| {
            let writer = threads.spawn(|| {
                for round in 0..60 {
                    // Packed, in the tree, and absent.
                    let value = [Some(20_000), Some(10), None][round % 3]
                        .map(|size| vec![round as u8; size]);
                    write(&store, Table::Values, &key, value.clone());
                    assert_eq!(store.get(Table::Values, &key), Ok(value.map(Bytes::from)));
                }
            });
            while !writer.is_finished() {
                store.get(Table::Values, &key).unwrap();
            }
        });
    });
}

#[test]
fn packs_that_are_mostly_waste_are_emptied_and_unused_ones_go() {
    each_engine(|open, dir| {
        let mib =
            || packs(dir).iter().map(|pack| fs::metadata(pack).unwrap().len()).sum::<u64>() >> 20;
        let kept = || (0..10_000_u32).step_by(10);
        write_nodes(&open(), 0..10_000, true);
        assert_eq!(mib(), 76);
        let store = open();
        std::thread::scope(|threads| {
            let emptying = threads
                .spawn(|| write_nodes(&store, (0..10_000).filter(|number| number % 10 > 0), false));
            for number in kept().cycle().take_while(|_| !emptying.is_finished()) {
                assert_eq!(store.get(Table::Nodes, &digest(number)), Ok(Some(node(number))));
            }
        });
        drop(store);
        // Twice what is kept, and the slack.
        assert!(mib() <= 16 + 32, "{}", mib());
        let store = open();
        assert!(
            kept().all(|number| store.get(Table::Nodes, &digest(number)) == Ok(Some(node(number))))
        );
        write_nodes(&store, kept(), false);
        assert_eq!(packs(dir), [] as [&Path; 0]);
    });
}

#[test]
fn a_store_that_is_short_of_room_keeps_little_waste() {
    each_engine(|open, dir| {
        let store = open();
        write_nodes(&store, 0..10_000, true);
        store.set_short_of_room(true);
        write_nodes(&store, (0..10_000).step_by(2), false);
        let bytes: u64 = packs(dir).iter().map(|pack| fs::metadata(pack).unwrap().len()).sum();
        // Half of 76 MiB, an eighth of that, and a pack.
        assert!(bytes >> 20 <= 38 + 5 + 4, "{}", bytes >> 20);
        let is_kept = |number| store.get(Table::Nodes, &digest(number)) == Ok(Some(node(number)));
        assert!((1..10_000).step_by(2).all(is_kept));
    });
}

#[test]
fn unused_packs_are_written_over_beside_readers_and_opening_removes_the_spares() {
    each_engine(|open, dir| {
        let (store, round) = (open(), |round: u32| 1000 * round..1000 * round + 1000);
        let files = || {
            packs(dir).iter().map(|pack| pack.metadata().unwrap().ino()).collect::<BTreeSet<_>>()
        };
        write_nodes(&store, 0..3000, true);
        write_nodes(&store, round(0), false);
        // Held open, their numbers go to no new file.
        let _held: Vec<_> = packs(dir).iter().map(|pack| fs::File::open(pack).unwrap()).collect();
        let first = files();
        std::thread::scope(|threads| {
            let writer = threads.spawn(|| {
                for next in 3..9 {
                    write_nodes(&store, round(next), true);
                    write_nodes(&store, round(next - 2), false);
                }
            });
            for number in (0..9000).step_by(7).cycle().take_while(|_| !writer.is_finished()) {
                let found = store.get(Table::Nodes, &digest(number)).unwrap();
                assert!(found.is_none_or(|found| found == node(number)));
            }
        });
        assert!(files().is_superset(&first) && files().len() <= first.len() + 2);
        let with_spares = files().len();
        drop(store);
        let store = open();
        assert!(files().len() < with_spares);
        assert!((7000..9000).all(|n| store.get(Table::Nodes, &digest(n)) == Ok(Some(node(n)))));
    });
}

#[test]
fn a_pack_that_is_written_over_a_longer_one_gives_the_rest_back() {
    each_engine(|open, dir| {
        let store = open();
        write_nodes(&store, 0..2000, true);
        write_nodes(&store, 0..600, false);
        write_nodes(&store, 2000..2110, true);
        assert!(!dir.join("data/packs/0").exists());
        let length = || fs::metadata(dir.join("data/packs/4")).unwrap().len();
        assert!(length() > 4 << 20);
        drop(store);
        assert!(length() < 1 << 20);
        assert_eq!(open().get(Table::Nodes, &digest(2109)), Ok(Some(node(2109))));
    });
}

#[test]
fn a_pack_may_have_a_torn_end_or_no_commit_but_may_not_be_short_or_missing() {
    each_engine(|open, dir| {
        let (first, read) =
            (dir.join("data/packs/0"), |number: u32| open().get(Table::Nodes, &digest(number)));
        write_nodes(&open(), 0..10, true);
        let written = fs::read(&first).unwrap();
        fs::write(&first, [&written[..], b"torn"].concat()).unwrap();
        fs::write(dir.join("data/packs/7"), "leftover").unwrap();
        write_nodes(&open(), 10..20, true);
        assert_eq!(
            (read(9), read(10), packs(dir).len()),
            (Ok(Some(node(9))), Ok(Some(node(10))), 2)
        );
        fs::write(&first, &written[..written.len() - 1]).unwrap();
        assert!(matches!(read(9), Err(StoreError::Damaged(_))));
        fs::remove_file(&first).unwrap();
        assert!(matches!(read(0), Err(StoreError::Damaged(_))));
    });
}

#[test]
fn a_pack_whose_keys_or_lengths_are_damaged_is_not_emptied() {
    for (at, byte) in [(0, 0xff), (1, 0), (2, 0xff), (5, 0), (8, 0xff)] {
        let dir = tempfile::tempdir().unwrap();
        let store =
            DiskStore::open(Engine::Fjall, &dir.path().join("data"), &dir.path().join("secrets"))
                .unwrap();
        write_nodes(&store, 0..5_000, true);
        let mut wasted = Batch::default();
        // The first pack is then the emptiest, and its first value is in use.
        for number in (1..5_000_u32).filter(|number| number < &600 || number % 100 > 0) {
            wasted.write(Table::Nodes, &digest(number), None);
        }
        let first = dir.path().join("data/packs/0");
        fs::OpenOptions::new().write(true).open(&first).unwrap().write_all_at(&[byte], at).unwrap();
        assert!(matches!(store.commit(&wasted), Err(StoreError::Damaged(_))), "byte {at}");
        assert!(first.exists());
    }
}

#[test]
fn a_secret_is_a_private_file_that_is_overwritten_when_erased() {
    each_engine(|open, dir| {
        let (store, path) = (open(), dir.join("secrets/7.share"));
        write(&store, Table::Secrets, b"7.share", Some(b"secret".into()));
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
        fs::hard_link(&path, dir.join("same blocks")).unwrap();
        write(&store, Table::Secrets, b"7.share", None);
        assert!(!path.exists());
        assert_eq!(fs::read(dir.join("same blocks")).unwrap(), [0; 6]);
        assert!(store.get(Table::Secrets, b"../data").is_err());
    });
}

/// A crash during the erasure would otherwise leave zeros under that name, which read as damage.
#[test]
#[cfg(target_os = "linux")]
fn a_secret_loses_its_name_before_it_is_overwritten() {
    use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

    each_engine(|open, dir| {
        let store = open();
        write(&store, Table::Secrets, b"7.share", Some(b"secret".into()));
        let changes = inotify::init(CreateFlags::NONBLOCK).unwrap();
        inotify::add_watch(&changes, dir.join("secrets"), WatchFlags::MODIFY).unwrap();
        write(&store, Table::Secrets, b"7.share", None);
        let mut buffer = [std::mem::MaybeUninit::uninit(); 512];
        let mut changes = inotify::Reader::new(changes, &mut buffer);
        assert_eq!(changes.next().unwrap().file_name(), Some(c".unfinished"));
    });
}
