//! The records that this node stores, for all of its groups, with the caches in front of them.
//!
//! A write takes three steps, whether a client or a peer brings it. `check` verifies its
//! signatures, `merge` works out what the stored record would become, and `put` stores that.
//! Between the last two, the caller decides whether to allow the change.

use std::sync::Arc;

use rota_core::{Cache, Config, Digest, Disk, PublicKey, Span, Stamp, Table};

use super::digests::{Digests, MAX_LISTINGS, PartDigests};
use super::entry_cache::EntryCache;
use super::horizons::Horizons;
use super::index::{Entry, entry, listings, record};
use super::quota::Charge;
use crate::message::Part;
use crate::record::{Checked, Checker};
use crate::table::Row;
use crate::{Record, VersionTag, grace};

/// The size of the row cache, by the rows' sizes on the disk. They take up to half as much again in
/// memory.
const CACHED_ROW_BYTES: usize = 16 << 20;
const CACHED_ROWS: usize = 8192;
const ROW_OVERHEAD_BYTES: usize = 1024;

/// What a stored record would become by taking in a write, with the facts that decide whether it
/// may.
pub(super) struct Merged {
    pub key: Digest,
    pub record: Record,
    /// The oldest stamp among the values and tombstones that are new here; `None` for a chunk.
    pub oldest_new_stamp: Option<Stamp>,
    /// Whether all who signed what is new could still write it today.
    pub is_by_present_writers: bool,
    /// Whether the write takes a row past its limits.
    pub is_too_large: bool,
}

/// The one way to change stored records, which keeps the Merkle digests and the caches true.
pub(super) struct LocalStore {
    pub horizons: Horizons,
    digests: Digests,
    entries: EntryCache,
    /// The rows that clients have read. A write to one of them merges into the cached copy, and so
    /// reads nothing from the disk.
    rows: Cache<Arc<Row>>,
    pub checker: Checker,
}

impl LocalStore {
    pub fn open(disk: &Disk, checker: Checker) -> Self {
        Self {
            horizons: Horizons::load(disk),
            digests: Digests::default(),
            entries: EntryCache::default(),
            rows: Cache::weighing(
                |row| row.size() + ROW_OVERHEAD_BYTES,
                CACHED_ROW_BYTES,
                CACHED_ROWS,
            ),
            checker,
        }
    }

    /// A record's index entry, through the cache.
    pub fn entry(&mut self, key: Digest, disk: &Disk) -> Option<Entry> {
        let cached = self.entries.get(key);
        cached.or_else(|| entry(key, disk).inspect(|entry| self.entries.insert(key, entry.clone())))
    }

    /// The version tag of the object or row under `key`.
    pub fn version_tag(&mut self, key: Digest, disk: &Disk) -> Option<VersionTag> {
        self.entry(key, disk)?.version_tag
    }

    /// The row under `key`, through the cache.
    pub fn row(&mut self, key: Digest, disk: &Disk) -> Option<Arc<Row>> {
        self.rows.get(key).cloned().or_else(|| {
            let row = Arc::new(record(key, disk)?.into_row()?);
            self.rows.insert(key, row.clone());
            Some(row)
        })
    }

    /// Verifies a record's hashes, signatures and credentials; `None` if it is not genuine.
    pub fn check(&mut self, record: Record, config: &Config) -> Option<Checked> {
        self.checker.check(record, config)
    }

    /// Merges `offered` with the stored record, and stores nothing. Returns `None` if the stored
    /// record already covers all of it.
    pub fn merge(&mut self, offered: Checked, config: &Config, disk: &Disk) -> Option<Merged> {
        let (key, offered) = (offered.key(), offered.into_record());
        let entry = self.entry(key, disk);
        let Record::Row(offered) = offered else {
            let is_new = entry.is_none_or(|entry| entry.lacks(offered.version_tag()));
            let oldest_new_stamp = offered.version().map(|version| version.stamp());
            return is_new.then(|| Merged {
                key,
                is_by_present_writers: offered.is_by_present_writers(config),
                record: offered,
                oldest_new_stamp,
                is_too_large: false,
            });
        };
        let cached = self.rows.get(key).map(|row| Row::clone(row));
        let old = cached.or_else(|| entry.and_then(|_| record(key, disk)?.into_row()));
        let new_cells = offered.missing_from([old.as_ref()].into_iter())?;
        let oldest_new_stamp = new_cells.traces().map(|trace| trace.stamp).min();
        let is_by_present_writers = new_cells.is_by_present_writers(config);
        let before = old.as_ref().map(|old| old.usage()).unwrap_or_default();
        let mut row = old.unwrap_or_else(|| new_cells.emptied());
        row.merge(new_cells);
        row.unify_credentials();
        let is_too_large = row.usage().has_outgrown(before);
        Some(Merged {
            key,
            record: Record::Row(Box::new(row)),
            oldest_new_stamp,
            is_by_present_writers,
            is_too_large,
        })
    }

    /// Whether the quotas of the record's writers let `sender` store it.
    pub fn has_room(&mut self, merged: &Merged, sender: PublicKey, disk: &Disk) -> bool {
        Charge::all_for(&merged.record).iter().all(|charge| {
            let old = self.entry(merged.key, disk).map(|old| old.charges).unwrap_or_default();
            charge.fits(&old, sender, disk)
        })
    }

    /// Replaces what is stored under `key` with `record`, less its tombstones whose grace is over.
    /// If that leaves nothing, the key is deleted.
    pub fn put(&mut self, key: Digest, record: Option<Record>, config: &Config, disk: &mut Disk) {
        let expiry = grace::expiry(self.horizons.of(Span::at(key)), config);
        let record = record
            .and_then(|record| record.without(|trace| trace.is_tombstone && trace.stamp < expiry));
        let Some(record) = record else { return self.discard(key, disk) };
        let (old, new) = (self.entry(key, disk), Entry::of(&record));
        if old.as_ref().is_none_or(|old| old.version_tag != new.version_tag) {
            old.inspect(|old| old.retract(key, disk));
            new.write_to(key, &record, disk);
            self.entries.insert(key, new);
            self.digests.invalidate(key);
            if let Some(mut row) = record.into_row().filter(|_| self.rows.get(key).is_some()) {
                row.compact();
                self.rows.insert(key, Arc::new(row));
            }
        }
    }

    /// Deletes the record under `key` outright, leaving no tombstone.
    pub fn discard(&mut self, key: Digest, disk: &mut Disk) {
        let Some(old) = entry(key, disk) else { return };
        old.retract(key, disk);
        disk.delete(Table::Index, &key.0);
        disk.delete(Table::Values, &key.0);
        self.entries.remove(key);
        self.rows.remove(key);
        self.digests.invalidate(key);
    }

    /// The node of the Merkle tree for `span`, as the answer to a peer's survey.
    pub fn survey(&mut self, span: Span, disk: &Disk) -> Part {
        match listings(span, MAX_LISTINGS + 1, disk) {
            few if few.len() <= MAX_LISTINGS => Part::Listings(few),
            _ => Part::Digests(self.digests(span, disk).digests),
        }
    }

    /// This node's digests of the parts that `span` splits into.
    pub fn digests(&mut self, span: Span, disk: &Disk) -> PartDigests {
        self.digests.of_parts(span, disk)
    }
}
