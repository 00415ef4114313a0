//! The format of a backup, whether a client made it or it was salvaged from a node's disk.
//!
//! ```text
//! "rota backup\n"
//! length: u32 | record | hash of the record and of the hash before it      again and again
//! ```
//!
//! The records are a heading; the items, each followed by its entries; the objects; the tables; their
//! rows; the chunks; and an end. Each kind is in the order of its keys, so
//! several backups can be merged as they stream.
//! A backup of some keyspaces names them right after its heading, holds only their items, and has a trailer after
//! its end, which the client writes and checks.
//! `losses` says what salvaged ones may lack.

mod losses;

use bytes::Bytes;
pub use losses::Losses;
use rota_core::codec;
use rota_core::{Body, ClusterId, Digest, Epoch, GroupId, Header, MemberId, TablePolicy};
use rota_dbft::backup::{Entries, ItemHead, Provenance};
use rota_dbqs::Head;
use rota_dbqs::table::{Columns, RowName};
use serde::{Deserialize, Serialize};

pub const MAGIC: &[u8; 12] = b"rota backup\n";
const MAX_RECORD_BYTES: usize = 16 << 20;
const HASH_BYTES: usize = size_of::<Digest>();

/// One record of a backup. The order of the variants is part of the format, and is not their order
/// in a file.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum BackupEntry {
    Heading(Box<Heading>),
    /// The start of one state machine's state, such as a keyspace or a volume.
    Item(ItemHead),
    /// Some entries of the item before.
    Entries(Entries),
    Object(Box<Head>, Bytes),
    Chunk(Bytes),
    /// The last record, by which a reader knows that the file is whole.
    End,
    Table(TablePolicy),
    Row(RowName, Columns),
    /// The names of the keyspaces, in a backup that holds nothing else.
    Keyspaces(Vec<String>),
    /// In a salvage, from version 2 on: where the item that follows is from.
    Provenance(Provenance),
}

/// The first record of a backup, which says where it is from.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Heading {
    pub cluster: ClusterId,
    /// The epoch in which the backup was begun.
    pub epoch: Epoch,
    pub unix_seconds: u64,
    /// `None` unless the backup was salvaged from a node's disk.
    pub survivor: Option<Survivor>,
}

/// The node that a salvage is of, and the last Config that it knew.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Survivor {
    pub member: MemberId,
    /// The groups whose state the node had.
    pub groups: Vec<GroupId>,
    /// How many items are left out, since their restore had not been finished.
    pub half_restored: u64,
    pub header: Header,
    pub body: Body,
}

/// Why a backup cannot be read. Each message completes the sentence "FILE …".
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Damage {
    #[error("is not a backup; if it has been compressed or encrypted, undo that first")]
    NoBackup,
    #[error("is cut short; copy it again, or use another")]
    CutShort,
    #[error("is damaged; copy it again, or use another")]
    Altered,
    #[error("was written by a newer Rota; restore it with that release")]
    Newer,
}

/// The hash chain over one backup's records, as they are written or read. It shows a record that is
/// damaged, missing or out of place.
pub struct Chain(Digest);

impl Default for Chain {
    fn default() -> Self {
        Self(Digest([0; 32]))
    }
}

impl Chain {
    /// A digest of all the records so far.
    pub fn digest(&self) -> Digest {
        self.0
    }

    fn link(&mut self, record: &[u8]) -> Digest {
        self.0 =
            Digest::of("rota backup", &(self.0, Digest::of_bytes("rota backup record", record)));
        self.0
    }

    /// Adds `record` to the chain, and returns the bytes to write for it: its length, itself and
    /// its hash.
    pub fn seal(&mut self, record: &BackupEntry) -> Vec<u8> {
        let record = codec::pack(record);
        [&(record.len() as u32).to_be_bytes(), &record[..], &self.link(&record).0].concat()
    }

    /// How many bytes to read for [`Chain::open`], after a record's `length`.
    pub fn bytes_after(length: u32) -> Result<usize, Damage> {
        (length as usize <= MAX_RECORD_BYTES)
            .then_some(length as usize + HASH_BYTES)
            .ok_or(Damage::Altered)
    }

    /// Checks the next record against the chain, and decodes it.
    pub fn open(&mut self, bytes: &[u8]) -> Result<BackupEntry, Damage> {
        let (record, hash) = bytes.split_last_chunk().ok_or(Damage::CutShort)?;
        if self.link(record).0 != *hash {
            return Err(Damage::Altered);
        }
        // The hash matches, so this is the record that was written, and only a newer release can
        // have written one that does not decode.
        codec::unpack(record).map_err(|_| Damage::Newer)
    }
}
