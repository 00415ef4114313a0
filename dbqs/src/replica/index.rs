//! How records lie on the disk: each whole, and with a small entry in the index.

use rota_core::{Digest, Disk, Span, Stamp, Table};
use serde::{Deserialize, Serialize};

use super::collector;
use super::digests::MAX_LISTINGS;
use super::quota::Charge;
use crate::message::{Keys, Listing, MAX_LISTED_KEYS};
use crate::{Head, Record, VersionTag};

/// A larger object has a copy of its head apart, so that reading the head stays cheap.
const SMALL_BYTES: u32 = 4 << 10;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Entry {
    /// `None` for a chunk.
    pub version_tag: Option<VersionTag>,
    bytes: u32,
    oldest_value: Option<Stamp>,
    oldest_tombstone: Option<Stamp>,
    pub charges: Box<[Charge]>,
}

impl Entry {
    pub fn of(record: &Record) -> Self {
        Self {
            version_tag: record.version_tag(),
            bytes: record.size() as u32,
            oldest_value: record.oldest(false),
            oldest_tombstone: record.oldest(true),
            charges: Charge::all_for(record),
        }
    }

    /// Writes the entry, the record, and what goes beside them.
    pub fn deposit(&self, key: Digest, record: &Record, disk: &mut Disk) {
        if let (Record::Object(head, _), true) = (record, self.has_head_apart()) {
            disk.put(Table::Values, &head_key(key), head);
        }
        self.charges.iter().for_each(|charge| charge.book(disk));
        self.oldest_tombstone.inspect(|&stamp| collector::enqueue(stamp, key, disk));
        disk.put(Table::Values, &key.0, record);
        disk.put(Table::Index, &key.0, self);
    }

    /// Takes back what was written beside the record and its entry.
    pub fn withdraw(&self, key: Digest, disk: &mut Disk) {
        self.charges.iter().for_each(|charge| charge.refund(disk));
        self.oldest_tombstone.inspect(|&stamp| collector::dequeue(stamp, key, disk));
        if self.has_head_apart() {
            disk.delete(Table::Values, &head_key(key));
        }
    }

    fn is_of_an_object(&self) -> bool {
        matches!(self.version_tag, Some(VersionTag::Object(_)))
    }

    fn has_head_apart(&self) -> bool {
        self.is_of_an_object() && self.bytes > SMALL_BYTES
    }

    /// Whether a record of this version tag may bring something new.
    pub fn lacks(&self, version_tag: Option<VersionTag>) -> bool {
        version_tag.zip(self.version_tag).is_some_and(|(theirs, ours)| theirs.may_add_to(ours))
    }

    /// Whether a peer with this version tag and horizon may deny one of its values.
    pub fn is_doubted(&self, theirs: Option<VersionTag>, horizon: Stamp) -> bool {
        self.oldest_value.is_some_and(|oldest| oldest < horizon) && theirs != self.version_tag
    }

    /// The order of a backup.
    fn section(&self) -> u8 {
        match self.version_tag {
            Some(VersionTag::Object(_)) => 0,
            Some(VersionTag::Row(_)) => 1,
            None => 2,
        }
    }
}

pub(super) fn entry(key: Digest, disk: &Disk) -> Option<Entry> {
    disk.get(Table::Index, &key.0)
}

fn head_key(key: Digest) -> Vec<u8> {
    [&key.0[..], b"head"].concat()
}

pub(super) fn head(key: Digest, disk: &Disk) -> Option<Box<Head>> {
    if entry(key, disk).filter(Entry::is_of_an_object)?.has_head_apart() {
        return disk.require(Table::Values, &head_key(key));
    }
    let Record::Object(head, _) = record(key, disk)? else { return None };
    Some(head)
}

pub(super) fn has_chunk(key: Digest, disk: &Disk) -> bool {
    entry(key, disk).is_some_and(|entry| entry.version_tag.is_none())
}

pub(super) fn record(key: Digest, disk: &Disk) -> Option<Record> {
    let record: Option<Record> = disk.get(Table::Values, &key.0);
    if record.as_ref().map_or_else(|| entry(key, disk).is_some(), |record| !record.is_intact(key)) {
        disk.report_damage(format!("item {key} is missing, or does not match its hash"));
    }
    record
}

/// Whether `listing` may stand for something newer than what is here.
pub(super) fn lacks(listing: &Listing, disk: &Disk) -> bool {
    entry(listing.key, disk).is_none_or(|ours| ours.lacks(listing.version_tag))
}

/// The first `limit` in `span`.
pub(super) fn entries(span: Span, limit: usize, disk: &Disk) -> Vec<(Digest, Entry)> {
    let bound = |position: u64, rest| [&position.to_be_bytes()[..], &[rest; 24]].concat();
    let (first, last) = (bound(span.first, 0), bound(span.last, u8::MAX));
    let entries = disk.scan(Table::Index, &first[..]..=&last[..], limit).into_iter();
    entries.filter_map(|(key, entry)| Some((Digest(key.try_into().ok()?), entry))).collect()
}

pub(super) fn listings(span: Span, limit: usize, disk: &Disk) -> Vec<Listing> {
    let listing = |(key, Entry { version_tag, bytes, .. })| Listing { key, version_tag, bytes };
    entries(span, limit, disk).into_iter().map(listing).collect()
}

/// `None` if there are too many.
pub(super) fn keys(span: Span, disk: &Disk) -> Option<Keys> {
    let mut keys = Keys::default();
    for (key, entry) in entries(span, MAX_LISTED_KEYS + 1, disk) {
        [&mut keys.objects, &mut keys.rows, &mut keys.chunks][usize::from(entry.section())]
            .push(key);
    }
    (keys.count() <= MAX_LISTED_KEYS).then_some(keys)
}

/// All objects on a disk in the order of their keys, then all rows, and then all chunks.
pub fn stored_records(disk: &Disk) -> impl Iterator<Item = Record> + '_ {
    let section = move |section| {
        let page = move |first: &[u8]| {
            disk.scan::<Entry>(Table::Index, first..=&[u8::MAX; 32], MAX_LISTINGS)
        };
        let next =
            move |last: &Vec<(Vec<u8>, Entry)>| Some(page(&[&last.last()?.0[..], &[0]].concat()));
        let all = std::iter::successors(Some(page(&[])), next).flatten();
        all.filter(move |(_, entry)| entry.section() == section)
    };
    (0..3).flat_map(section).filter_map(|(key, _)| record(Digest(key.try_into().ok()?), disk))
}
