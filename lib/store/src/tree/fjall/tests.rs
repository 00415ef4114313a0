use std::sync::{Barrier, Mutex};

use fjall::compaction::filter::{
    CompactionFilter, CompactionFilterResult, Context, Factory, ItemAccessor, Verdict,
};

use super::*;

/// Holds the worker in its first compaction. It meets the test twice: when it has begun, and to go on.
struct Hold(Mutex<Option<Arc<Barrier>>>);

impl Factory for Hold {
    fn name(&self) -> &str {
        "hold"
    }

    fn make_filter(&self, _: &Context) -> Box<dyn CompactionFilter> {
        Box::new(Held(self.0.lock().unwrap().take()))
    }
}

struct Held(Option<Arc<Barrier>>);

impl CompactionFilter for Held {
    fn filter_item(&mut self, _: ItemAccessor<'_>, _: &Context) -> CompactionFilterResult {
        if let Some(meeting) = self.0.take() {
            meeting.wait();
            meeting.wait();
        }
        Ok(Verdict::Keep)
    }
}

/// The same keys each time, so that flushes have to be merged.
fn write(store: &Fjall, keys: u32) -> Result<(), StoreError> {
    let value = Bytes::from(vec![7; 900]);
    store.commit((0..keys).map(|key| (key.to_be_bytes().to_vec(), Some(value.clone()))).collect())
}

#[test]
fn a_busy_worker_is_not_sent_a_request_for_every_commit() {
    let (dir, meeting) = (tempfile::tempdir().unwrap(), Arc::new(Barrier::new(2)));
    let hold: Arc<dyn Factory> = Arc::new(Hold(Mutex::new(Some(meeting.clone()))));
    let builder = Database::builder(&dir)
        .with_compaction_filter_factories(Arc::new(move |_| Some(hold.clone())));
    let store = Fjall::open_with(dir.path(), builder).unwrap();
    std::thread::scope(|scope| {
        let is_held = scope.spawn(|| meeting.wait());
        while !is_held.is_finished() {
            if store.keyspace.sealed_memtable_count() == 0 {
                write(&store, 10).unwrap();
                store.keyspace.rotate_memtable().unwrap();
            }
            std::thread::sleep(FLUSH_POLL);
        }
    });

    write(&store, 10_000).unwrap();
    assert!(store.is_memtable_full());
    let requests =
        (0..1200).filter(|_| write(&store, 1).is_ok() && store.is_memtable_full()).count();
    meeting.wait();
    assert_eq!(requests, 0);
    store.keyspace.rotate_memtable_and_wait().unwrap();
}

#[test]
fn damage_that_a_compaction_meets_is_reported_as_damage() {
    let dir = tempfile::tempdir().unwrap();
    let store = Fjall::open(dir.path()).unwrap();
    write(&store, 1000).unwrap();
    store.keyspace.rotate_memtable_and_wait().unwrap();
    let table = std::fs::read_dir(store.keyspace.path().join("tables")).unwrap().next().unwrap();
    let table = files::open_private(&table.unwrap().path()).unwrap();
    std::os::unix::fs::FileExt::write_all_at(&table, b"damage", 100_000).unwrap();

    let failure = (0..1000).find_map(|_| {
        let written = write(&store, 1000).err();
        let _ = store.keyspace.rotate_memtable();
        written
    });
    assert!(matches!(failure, Some(StoreError::Damaged(_))), "{failure:?}");
}

#[test]
fn a_creation_that_was_interrupted_begins_again_and_release_1s_counts_as_damage() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("fjall");
    drop(Fjall::open(&path).unwrap());
    std::fs::remove_file(path.join("version")).unwrap();
    assert!(matches!(Fjall::open(&path).err(), Some(StoreError::Damaged(_))));

    std::fs::rename(&path, path.with_extension("unfinished")).unwrap();
    write(&Fjall::open(&path).unwrap(), 1).unwrap();
}

#[test]
fn any_changed_byte_of_a_manifest_is_reported_as_damage() {
    let dir = tempfile::tempdir().unwrap();
    let store = Fjall::open(dir.path()).unwrap();
    write(&store, 10).unwrap();
    store.keyspace.rotate_memtable_and_wait().unwrap();
    drop(store);

    let trees = std::fs::read_dir(dir.path().join("keyspaces")).unwrap();
    let manifests: Vec<_> = trees
        .map(|tree| {
            let tree = tree.unwrap().path();
            tree.join(format!("v{}", std::fs::read(tree.join("current")).unwrap()[0]))
        })
        .collect();
    assert_eq!(manifests.len(), 2);
    for manifest in manifests {
        let whole = std::fs::read(&manifest).unwrap();
        for at in 0..whole.len() {
            let mut changed = whole.clone();
            changed[at] ^= 2;
            std::fs::write(&manifest, changed).unwrap();
            assert!(matches!(Fjall::open(dir.path()).err(), Some(StoreError::Damaged(_))), "{at}");
        }
        std::fs::write(&manifest, whole).unwrap();
    }
    write(&Fjall::open(dir.path()).unwrap(), 1).unwrap();
}
