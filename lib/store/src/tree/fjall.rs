//! The default engine.

use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use fjall::compaction::Leveled;
use fjall::config::CompressionPolicy;
use fjall::{
    CompressionType, Database, Keyspace, KeyspaceCreateOptions, KvSeparationOptions, PersistMode,
    Readable,
};
use rota_core::{Entry, StoreError};

use super::{CACHE_BYTES, Tree, Write};

/// Syncs wait behind the flush of a memtable, so it is small.
const MEMTABLE_BYTES: u64 = 8 << 20;
/// Each costs a read one more filter. fjall slows writes down at 20.
const MERGED_FLUSHES: u8 = 8;
/// The least that fjall allows. A restart replays the journal into memory.
const JOURNAL_BYTES: u64 = 64 << 20;

pub struct Fjall {
    database: Database,
    keyspace: Keyspace,
}

impl Fjall {
    pub fn open(path: &Path) -> Result<Self, StoreError> {
        // fjall does not open without its empty lock file, and never syncs it. A file system that
        // has no journal may lose such a file in a power cut.
        crate::files::open_private(&path.join("lock"))?;
        let builder = Database::builder(path)
            .cache_size(CACHE_BYTES)
            .max_journaling_size(JOURNAL_BYTES)
            .journal_compression(CompressionType::None)
            // With more, the first spins for as long as another compacts.
            .worker_threads(1);
        let database = builder.open().map_err(failure)?;
        let options = || {
            KeyspaceCreateOptions::default()
                .max_memtable_size(MEMTABLE_BYTES)
                // Most of it is hashes.
                .data_block_compression_policy(CompressionPolicy::disabled())
                .compaction_strategy(Arc::new(levels()))
                .with_kv_separation(Some(separation()))
        };
        Ok(Self { keyspace: database.keyspace("rota", options).map_err(failure)?, database })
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
        batch.commit().map_err(failure)
    }
}

fn failure(error: fjall::Error) -> StoreError {
    match error {
        fjall::Error::Io(error) | fjall::Error::Storage(fjall::LsmError::Io(error)) => {
            super::io_failure(error)
        }
        fjall::Error::Poisoned | fjall::Error::Locked => StoreError::Io(error.to_string()),
        other => StoreError::Damaged(format!("its engine's own checks fail ({other})")),
    }
}
