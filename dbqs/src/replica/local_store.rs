//! Changes what this node stores.

use std::sync::Arc;

use rota_core::{Cache, Config, Digest, Disk, PublicKey, Span, Stamp, Table};

use super::digests::{Digests, MAX_LISTINGS};
use super::horizons::Horizons;
use super::index::{Entry, entry, listings, record};
use super::quota::Charge;
use crate::message::Part;
use crate::record::{Checked, Checker};
use crate::table::Row;
use crate::{Record, VersionTag, grace};

/// They take about 40 MiB.
const CACHED_ENTRIES: usize = 200_000;
/// By their sizes on the disk. They take up to half as much again in memory.
const CACHED_ROW_BYTES: usize = 16 << 20;
const CACHED_ROWS: usize = 8192;
const ROW_OVERHEAD_BYTES: usize = 1024;

/// What a record would become by taking in another that brings something new.
pub(super) struct Merger {
    pub key: Digest,
    pub record: Record,
    /// Of what is new here.
    pub oldest_news: Option<Stamp>,
    pub is_by_present_writers: bool,
    /// Whether it takes a row past its limits.
    pub is_too_large: bool,
}

/// All writes go through here, which keeps the digests and the caches true.
pub(super) struct LocalStore {
    pub horizons: Horizons,
    digests: Digests,
    entries: Cache<Entry>,
    /// Those that clients have read. A write, which changes a part of a row, uses them too.
    rows: Cache<Arc<Row>>,
    pub checker: Checker,
}

impl LocalStore {
    pub fn open(disk: &Disk) -> Self {
        let (digests, checker) = Default::default();
        Self {
            horizons: Horizons::load(disk),
            digests,
            entries: Cache::of_entries(CACHED_ENTRIES),
            rows: Cache::weighing(
                |row| row.size() + ROW_OVERHEAD_BYTES,
                CACHED_ROW_BYTES,
                CACHED_ROWS,
            ),
            checker,
        }
    }

    pub fn entry(&mut self, key: Digest, disk: &Disk) -> Option<Entry> {
        let cached = self.entries.get(key).cloned();
        cached.or_else(|| entry(key, disk).inspect(|entry| self.entries.insert(key, entry.clone())))
    }

    /// Of an object or a row.
    pub fn version_tag(&mut self, key: Digest, disk: &Disk) -> Option<VersionTag> {
        self.entry(key, disk)?.version_tag
    }

    pub fn row(&mut self, key: Digest, disk: &Disk) -> Option<Arc<Row>> {
        self.rows.get(key).cloned().or_else(|| {
            let row = Arc::new(record(key, disk)?.into_row()?);
            self.rows.insert(key, row.clone());
            Some(row)
        })
    }

    pub fn check(&mut self, record: Record, config: &Config) -> Option<Checked> {
        self.checker.check(record, config)
    }

    /// `None` if it brings nothing new.
    pub fn merge(&mut self, offered: Checked, config: &Config, disk: &Disk) -> Option<Merger> {
        let (key, offered) = (offered.key(), offered.into_record());
        let entry = self.entry(key, disk);
        let Record::Row(offered) = offered else {
            let is_news = entry.is_none_or(|entry| entry.lacks(offered.version_tag()));
            let oldest_news = offered.version().map(|version| version.stamp());
            return is_news.then(|| Merger {
                key,
                is_by_present_writers: offered.is_by_present_writers(config),
                record: offered,
                oldest_news,
                is_too_large: false,
            });
        };
        let cached = self.rows.get(key).map(|row| Row::clone(row));
        let old = cached.or_else(|| entry.and_then(|_| record(key, disk)?.into_row()));
        let news = offered.missing_from([old.as_ref()].into_iter())?;
        let oldest_news = news.traces().map(|trace| trace.stamp).min();
        let is_by_present_writers = news.is_by_present_writers(config);
        let before = old.as_ref().map(|old| old.usage()).unwrap_or_default();
        let mut row = old.unwrap_or_else(|| news.emptied());
        row.merge(news);
        let is_too_large = row.usage().has_outgrown(before);
        Some(Merger {
            key,
            record: Record::Row(Box::new(row)),
            oldest_news,
            is_by_present_writers,
            is_too_large,
        })
    }

    /// Whether its writers' quotas let `sender` store it.
    pub fn has_room(&mut self, merger: &Merger, sender: PublicKey, disk: &Disk) -> bool {
        Charge::all_for(&merger.record).iter().all(|charge| {
            let old = self.entry(merger.key, disk).map(|old| old.charges).unwrap_or_default();
            charge.fits(&old, sender, disk)
        })
    }

    /// Puts `record` in place of what is here, without the tombstones whose grace is over.
    pub fn store(&mut self, key: Digest, record: Option<Record>, config: &Config, disk: &mut Disk) {
        let expiry = grace::expiry(self.horizons.of(Span::at(key)), config);
        let record = record
            .and_then(|record| record.without(|trace| trace.is_tombstone && trace.stamp < expiry));
        let Some(record) = record else { return self.discard(key, disk) };
        let (old, new) = (self.entry(key, disk), Entry::of(&record));
        if old.as_ref().is_none_or(|old| old.version_tag != new.version_tag) {
            old.inspect(|old| old.withdraw(key, disk));
            new.deposit(key, &record, disk);
            self.entries.insert(key, new);
            self.digests.invalidate(key);
            if let Some(mut row) = record.into_row().filter(|_| self.rows.get(key).is_some()) {
                row.compact();
                self.rows.insert(key, Arc::new(row));
            }
        }
    }

    pub fn discard(&mut self, key: Digest, disk: &mut Disk) {
        let Some(old) = entry(key, disk) else { return };
        old.withdraw(key, disk);
        disk.delete(Table::Index, &key.0);
        disk.delete(Table::Values, &key.0);
        self.entries.remove(key);
        self.rows.remove(key);
        self.digests.invalidate(key);
    }

    pub fn survey(&mut self, span: Span, disk: &Disk) -> Part {
        match listings(span, MAX_LISTINGS + 1, disk) {
            few if few.len() <= MAX_LISTINGS => Part::Listings(few),
            _ => Part::Digests(self.digests(span, disk).0),
        }
    }

    /// Of the parts that `span` splits into, and about how many index entries were read for them.
    pub fn digests(&mut self, span: Span, disk: &Disk) -> (Vec<Option<Digest>>, usize) {
        self.digests.of_parts(span, disk)
    }
}
