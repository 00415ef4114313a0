//! The tree on fjall, an LSM tree, which is the default engine.

mod manifests;

use std::ops::RangeInclusive;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fjall::compaction::Leveled;
use fjall::config::CompressionPolicy;
use fjall::{
    AbstractTree, CompressionType, Database, DatabaseBuilder, Keyspace, KeyspaceCreateOptions,
    KvSeparationOptions, PersistMode, Readable,
};
use rota_core::{Entry, StoreError};

use super::{CACHE_BYTES, Tree, Write};
use crate::files;

/// The memtable is small, because syncs wait behind its flush.
const MEMTABLE_BYTES: u64 = 8 << 20;
/// How many flushes gather in level 0 before they are compacted. Each costs a read one more filter,
/// and fjall slows writes down at 20.
const MERGED_FLUSHES: u8 = 8;
/// The least that fjall allows. A restart replays the journal into memory.
const JOURNAL_BYTES: u64 = 64 << 20;
/// A commit waits while more full memtables than this have yet to be flushed. With four, fjall would make
/// it wait in a loop of its own, which never notices that the worker has failed.
const MAX_FULL_MEMTABLES: usize = 2;
const FLUSH_POLL: Duration = Duration::from_millis(1);
/// fjall's own default, and the least that it takes.
const OPEN_FILES: RangeInclusive<usize> = 10..=900;

pub struct Fjall {
    database: Database,
    keyspace: Keyspace,
}

impl Fjall {
    pub fn open(path: &Path) -> Result<Self, StoreError> {
        if !path.exists() {
            Self::create(path)?;
        }
        manifests::verify(path)?;
        Self::open_with(path, Database::builder(path))
    }

    /// fjall refuses for good a directory in which it was killed while creating its files. So they are
    /// made under another name.
    fn create(path: &Path) -> Result<(), StoreError> {
        let unfinished = path.with_extension("unfinished");
        files::if_found(std::fs::remove_dir_all(&unfinished))?;
        files::create_private_dir(&unfinished)?;
        drop(Self::open_with(&unfinished, Database::builder(&unfinished))?);
        std::fs::rename(&unfinished, path)?;
        Ok(files::sync_dir(&path.join(".."))?)
    }

    fn open_with(path: &Path, builder: DatabaseBuilder<Database>) -> Result<Self, StoreError> {
        // fjall does not open without its empty lock file, and never syncs it. A file system that
        // has no journal may lose such a file in a power cut.
        files::open_private(&path.join("lock"))?;
        let open_files = files::share_of_open_files().clamp(*OPEN_FILES.start(), *OPEN_FILES.end());
        let builder = builder
            .cache_size(CACHE_BYTES)
            .max_cached_files(Some(open_files))
            .max_journaling_size(JOURNAL_BYTES)
            .journal_compression(CompressionType::None)
            // With more, the first spins for as long as another compacts.
            .worker_threads(1);
        let database = builder.open().map_err(failure)?;
        let options = || {
            KeyspaceCreateOptions::default()
                .max_memtable_size(MEMTABLE_BYTES)
                // Most of the data is hashes, which do not compress.
                .data_block_compression_policy(CompressionPolicy::disabled())
                .compaction_strategy(Arc::new(levels()))
                .with_kv_separation(Some(separation()))
        };
        Ok(Self { keyspace: database.keyspace("rota", options).map_err(failure)?, database })
    }

    fn is_memtable_full(&self) -> bool {
        self.keyspace.tree.active_memtable().size() > MEMTABLE_BYTES
    }

    /// Each commit that leaves the memtable full queues a request for the worker to seal it. If the worker is
    /// busy for 1,000 commits the queue fills, and the worker then deadlocks on sending to it (fjall#323).
    /// So a commit that finds the memtable full seals it first, and each memtable costs two requests.
    fn make_room(&self) -> fjall::Result<()> {
        while usize::from(self.is_memtable_full()) + self.keyspace.sealed_memtable_count()
            > MAX_FULL_MEMTABLES
        {
            // This fails once the worker has.
            self.database.persist(PersistMode::Buffer)?;
            std::thread::sleep(FLUSH_POLL);
        }
        if self.is_memtable_full() {
            self.keyspace.rotate_memtable()?;
        }
        Ok(())
    }

    /// fjall only logs why its worker has failed, and whether to refill the node depends on that. A
    /// compaction that met damage meets it again, so one is run here. It drops no version of any key.
    fn why_it_has_stopped(&self) -> StoreError {
        let compact = AssertUnwindSafe(|| self.keyspace.tree.compact(Arc::new(levels()), 0));
        match catch_unwind(compact) {
            Ok(Ok(_)) => failure(fjall::Error::Poisoned),
            Ok(Err(error)) => failure(error.into()),
            Err(_) => super::panicked(),
        }
    }
}

/// A flush has keys of many tables, so merging flushes rewrites all of the level below them. fjall's
/// default lets that grow to 256 MiB, which suits a memtable eight times the size.
fn levels() -> Leveled {
    Leveled::default().with_l0_threshold(MERGED_FLUSHES).with_table_target_size(MEMTABLE_BYTES)
}

/// Most keys are hashes, so every compaction would rewrite every value. Those of 1 KiB or more go
/// to files beside the tree, which are rewritten only once they are half garbage.
fn separation() -> KvSeparationOptions {
    KvSeparationOptions::default()
        .separation_threshold(1 << 10)
        .file_target_size(MEMTABLE_BYTES)
        .staleness_threshold(0.5)
        .age_cutoff(1.0)
}

// Reads go through snapshots, since a plain read can see half a batch.
impl Tree for Fjall {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        let value = self.database.snapshot().get(&self.keyspace, key).map_err(failure)?;
        Ok(value.map(Bytes::from_owner))
    }

    fn scan(&self, keys: RangeInclusive<Vec<u8>>, limit: usize) -> Result<Vec<Entry>, StoreError> {
        let entries = self.database.snapshot().range(&self.keyspace, keys).take(limit);
        let entries = entries.map(|entry| entry.into_inner().map_err(failure));
        entries
            .map(|entry| entry.map(|(key, value)| (key.to_vec(), Bytes::from_owner(value))))
            .collect()
    }

    fn commit(&self, writes: Vec<Write>) -> Result<(), StoreError> {
        // fjall's default does not sync.
        let mut batch = self.database.batch().durability(Some(PersistMode::SyncData));
        for (key, value) in writes {
            match value {
                Some(value) => batch.insert(&self.keyspace, key, &value[..]),
                None => batch.remove(&self.keyspace, key),
            }
        }
        self.make_room().and_then(|()| batch.commit()).map_err(|error| match error {
            fjall::Error::Poisoned => self.why_it_has_stopped(),
            error => failure(error),
        })
    }
}

fn failure(error: fjall::Error) -> StoreError {
    match error {
        fjall::Error::Io(error) | fjall::Error::Storage(fjall::LsmError::Io(error)) => {
            super::io_failure(error)
        }
        fjall::Error::Poisoned => {
            StoreError::Io("a write in the background failed, and the log says why".into())
        }
        fjall::Error::Locked => StoreError::Io(error.to_string()),
        other => StoreError::Damaged(format!("its engine's own checks fail ({other})")),
    }
}

#[cfg(test)]
mod tests;
