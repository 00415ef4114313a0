//! Storage quotas: how many bytes this node stores for each writer that has one.
//!
//! Each replica counts by itself, so near the limit some may take a write that others refuse. State
//! transfer and anti-entropy take whatever they find, quota or not, since it may have been
//! acknowledged.

use rota_core::{Disk, PublicKey, Table};
use serde::{Deserialize, Serialize};

use crate::Record;
use crate::payer::Payer;

/// What a record costs besides its value, so that empty ones are not free.
const OVERHEAD_BYTES: u64 = 1024;

/// What one record costs one writer. It is stored in the record's index entry, so that exactly this
/// much is refunded.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Charge {
    payer: PublicKey,
    quota_bytes: u64,
    bytes: u64,
}

impl Charge {
    /// A charge for each of the record's writers that has a quota.
    pub fn all_for(record: &Record) -> Box<[Self]> {
        record
            .bytes_by_payer()
            .into_iter()
            .filter_map(|(payer, bytes)| Self::new(payer, bytes))
            .collect()
    }

    fn new(payer: Payer, value_bytes: usize) -> Option<Self> {
        let bytes = (value_bytes + payer.extra_bytes) as u64 + OVERHEAD_BYTES;
        Some(Self { payer: payer.key, quota_bytes: payer.quota_bytes?, bytes })
    }

    fn key(self) -> Vec<u8> {
        [b"usage", &self.payer.0[..]].concat()
    }

    fn used(self, disk: &Disk) -> u64 {
        disk.get(Table::Meta, &self.key()).unwrap_or(0)
    }

    /// Whether the payer has room for this charge once the `replaced` ones are refunded. A write
    /// that takes no more room than before always fits.
    ///
    /// A write-back, whose `sender` is not the payer, gets twice the quota. That is enough for what
    /// only some replicas took near the limit, and still bounds a writer that sends its writes
    /// through a reader.
    pub fn fits(self, replaced: &[Self], sender: PublicKey, disk: &Disk) -> bool {
        let freed =
            replaced.iter().filter(|old| old.payer == self.payer).map(|old| old.bytes).sum();
        let room = self.quota_bytes.saturating_mul(if sender == self.payer { 1 } else { 2 });
        self.bytes <= freed || self.used(disk) + self.bytes - freed <= room
    }

    /// Adds the charge to its payer's usage.
    pub fn book(self, disk: &mut Disk) {
        disk.put(Table::Meta, &self.key(), &(self.used(disk) + self.bytes));
    }

    pub fn refund(self, disk: &mut Disk) {
        match self.used(disk).saturating_sub(self.bytes) {
            0 => disk.delete(Table::Meta, &self.key()),
            left => disk.put(Table::Meta, &self.key(), &left),
        }
    }
}
