//! Durable storage as protocols see it.
//!
//! A [`Store`] is an engine: ordered maps of bytes, with atomic commits. Protocols use it through a
//! [`Disk`], which encodes and checksums each `record`, and gathers writes for a group commit. A
//! [`Scrub`] looks for damage in the background, and a [`Fetch`] makes the reads that would wait for the device.

mod disk;
mod fetch;
mod memory;
mod record;
mod scrub;

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::task::Poll;

use bytes::Bytes;
pub use disk::{Disk, DiskScope};
pub use fetch::{Fetch, Fetched, Misses, Ticket};
pub use memory::MemoryStore;
pub use record::Versioned;
pub use scrub::Scrub;

/// One of a store's ordered maps, which has nothing to do with the tables that clients make. The
/// numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u8)]
pub enum Table {
    /// Small records of all parts, such as the node's incarnation, its Config and its guard against
    /// rollback.
    Meta = 1,
    /// Consensus votes, and where each block stands.
    Log = 2,
    /// One small entry for each chunk, object and row.
    Index = 3,
    /// The chunks, objects and rows.
    Values = 4,
    /// Threshold secrets under file names. A store keeps each in a file of its own, because a
    /// database's old pages linger.
    Secrets = 5,
    /// State machines' checkpoints, and the bookkeeping of their trees.
    Groups = 6,
    /// The nodes of those trees.
    Nodes = 7,
    /// These three stand in for `Meta`, `Index` and `Values` in [the annex](DiskScope::Annex).
    AnnexMeta = 8,
    AnnexIndex = 9,
    AnnexValues = 10,
    /// Consensus blocks. A store may keep the values of this table, of `Values` and of `Nodes` out of its
    /// tree.
    Blocks = 11,
}

impl Table {
    pub const ALL: [Self; 11] = [
        Self::Meta,
        Self::Log,
        Self::Index,
        Self::Values,
        Self::Secrets,
        Self::Groups,
        Self::Nodes,
        Self::AnnexMeta,
        Self::AnnexIndex,
        Self::AnnexValues,
        Self::Blocks,
    ];
}

pub type Entry = (Vec<u8>, Bytes);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    #[error("the disk failed: {0}")]
    Io(String),
    #[error("the store is damaged: {0}")]
    Damaged(String),
    /// \[S35\] What was read is what was written, so giving the store up would destroy good data.
    #[error("the store was written by a newer Rota: {0}")]
    Newer(String),
}

impl From<std::io::Error> for StoreError {
    fn from(error: std::io::Error) -> Self {
        Self::Io(error.to_string())
    }
}

/// A storage engine. Reads may run during a commit; commits run one at a time.
pub trait Store: Send + Sync {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Bytes>, StoreError>;

    /// As [`Store::get`], but `Pending` if that is expected to wait for the device.
    fn try_get(&self, table: Table, key: &[u8]) -> Result<Poll<Option<Bytes>>, StoreError> {
        self.get(table, key).map(Poll::Ready)
    }

    /// A hint that these are not in memory and are about to be read, so that the device can fetch them all at once.
    fn prefetch(&self, _table: Table, _keys: &mut dyn Iterator<Item = &[u8]>) {}

    /// Roughly how many bytes a delete of the key would free. It is only a hint, so a failure counts as none.
    fn size(&self, table: Table, key: &[u8]) -> usize {
        self.get(table, key).ok().flatten().map_or(0, |value| value.len())
    }

    /// While the disk is short of room, the store spends more work on giving space back.
    fn set_short_of_room(&self, _is_short: bool) {}

    /// The first `limit` entries within `keys`, in order.
    fn scan(
        &self,
        table: Table,
        keys: RangeInclusive<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Entry>, StoreError>;

    /// Returns once `batch` is durable. New secrets become durable first, then all other tables at
    /// once, and secrets are erased last.
    fn commit(&self, batch: &Batch) -> Result<(), StoreError>;
}

/// Writes that become durable together. `None` deletes.
#[derive(Clone, Debug, Default)]
pub struct Batch {
    tables: BTreeMap<Table, BTreeMap<Vec<u8>, Option<Bytes>>>,
    bytes: usize,
}

impl Batch {
    pub fn write(&mut self, table: Table, key: &[u8], value: Option<Bytes>) {
        self.bytes += key.len() + value.as_ref().map_or(0, Bytes::len);
        self.tables.entry(table).or_default().insert(key.to_vec(), value);
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn is_empty(&self) -> bool {
        self.tables.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = (Table, &[u8], Option<&Bytes>)> {
        self.tables.iter().flat_map(|(&table, writes)| {
            writes.iter().map(move |(key, value)| (table, key.as_slice(), value.as_ref()))
        })
    }
}
