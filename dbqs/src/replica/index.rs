//! How records lie on the disk.
//!
//! | table | key | value |
//! | --- | --- | --- |
//! | `Values` | the record's key | the whole record |
//! | `Values` | the same, and `head` | a copy of a large object's head |
//! | `Index` | the record's key | an [`Entry`], so that digest reads and anti-entropy need not read values |
//! | `Meta` | `tombstones/`, a stamp, and the record's key | the record's key: the *tombstone queue*, for garbage collection |
//!
//! Only `LocalStore` changes these, so that its caches stay true.

use rota_core::{Digest, Disk, Span, Stamp, Table};
use serde::{Deserialize, Serialize};

use super::quota::Charge;
use crate::message::{Keys, Listing, MAX_LISTED_KEYS};
use crate::{Head, Record, VersionTag};

/// An object that is larger than this has a separate copy of its head, so that the first phase of a
/// write need not read the old value.
const SMALL_BYTES: u32 = 4 << 10;

/// How many entries [`stored_records`] reads at a time.
const PAGE: usize = 64;
/// The prefix of the tombstone queue's keys.
pub(super) const TOMBSTONE_QUEUE: &[u8] = b"tombstones/";

/// The key in the tombstone queue of a record whose oldest tombstone has this stamp.
pub(super) fn queue_key(stamp: Stamp, key: Digest) -> Vec<u8> {
    [TOMBSTONE_QUEUE, &stamp.0.to_be_bytes(), &key.0].concat()
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Object,
    Row,
    Chunk,
}

/// A summary of one stored record. This is a stored format.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Entry {
    /// `None` for a chunk.
    pub version_tag: Option<VersionTag>,
    pub bytes: u32,
    /// The stamp of its oldest value, which a peer with a later horizon may deny.
    pub oldest_value: Option<Stamp>,
    /// The stamp under which it is in the tombstone queue.
    pub oldest_tombstone: Option<Stamp>,
    /// What it costs the writers that have quotas.
    pub charges: Box<[Charge]>,
}

impl Entry {
    pub fn of(record: &Record) -> Self {
        Self {
            version_tag: record.version_tag(),
            bytes: record.size() as u32,
            oldest_value: record.oldest_value(),
            oldest_tombstone: record.oldest_tombstone(),
            charges: Charge::all_for(record),
        }
    }

    /// Writes the record and this entry, with the head's copy, the quota charges and the place in
    /// the tombstone queue.
    pub fn write_to(&self, key: Digest, record: &Record, disk: &mut Disk) {
        if let (Record::Object(head, _), true) = (record, self.has_head_apart()) {
            disk.put(Table::Values, &head_key(key), head);
        }
        self.charges.iter().for_each(|charge| charge.book(disk));
        if let Some(stamp) = self.oldest_tombstone {
            disk.put(Table::Meta, &queue_key(stamp, key), &key);
        }
        disk.put(Table::Values, &key.0, record);
        disk.put(Table::Index, &key.0, self);
    }

    /// Undoes what `write_to` wrote beside the record and its entry. The caller overwrites or
    /// deletes those two.
    pub fn retract(&self, key: Digest, disk: &mut Disk) {
        self.charges.iter().for_each(|charge| charge.refund(disk));
        if let Some(stamp) = self.oldest_tombstone {
            disk.delete(Table::Meta, &queue_key(stamp, key));
        }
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

    /// Whether a copy with this version tag may have something that the stored record lacks.
    pub fn lacks(&self, version_tag: Option<VersionTag>) -> bool {
        version_tag.zip(self.version_tag).is_some_and(|(theirs, ours)| theirs.may_add_to(ours))
    }

    /// Whether a peer with this version tag and horizon may deny one of the stored values. If so,
    /// this node may have missed a delete whose tombstone is gone, and has to poll its group.
    pub fn is_doubted(&self, theirs: Option<VersionTag>, horizon: Stamp) -> bool {
        self.oldest_value.is_some_and(|oldest| oldest < horizon) && theirs != self.version_tag
    }

    fn kind(&self) -> Kind {
        match self.version_tag {
            Some(VersionTag::Object(_)) => Kind::Object,
            Some(VersionTag::Row(_)) => Kind::Row,
            None => Kind::Chunk,
        }
    }
}

pub(super) fn entry(key: Digest, disk: &Disk) -> Option<Entry> {
    disk.get(Table::Index, &key.0)
}

fn head_key(key: Digest) -> Vec<u8> {
    [&key.0[..], b"head"].concat()
}

/// The head of the object under `key`, if there is one.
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

/// Reads a record, and checks it against its key and hash. A mismatch is reported to `disk` as
/// damage, and then nothing of this step leaves the node.
pub(super) fn record(key: Digest, disk: &Disk) -> Option<Record> {
    let record: Option<Record> = disk.get(Table::Values, &key.0);
    let is_indexed = || !disk.has_missed() && entry(key, disk).is_some();
    if record.as_ref().map_or_else(is_indexed, |record| !record.is_intact(key)) {
        disk.report_damage(format!("item {key} is missing, or does not match its hash"));
    }
    record
}

/// Whether a peer's `listing` may stand for something newer than what is stored here.
pub(super) fn lacks(listing: &Listing, disk: &Disk) -> bool {
    entry(listing.key, disk).is_none_or(|ours| ours.lacks(listing.version_tag))
}

/// The first `limit` entries in `span`, in the order of their keys.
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

/// All keys in `span`; `None` if there are more than [`MAX_LISTED_KEYS`].
pub(super) fn keys(span: Span, disk: &Disk) -> Option<Keys> {
    let mut keys = Keys::default();
    for (key, entry) in entries(span, MAX_LISTED_KEYS + 1, disk) {
        match entry.kind() {
            Kind::Object => keys.objects.push(key),
            Kind::Row => keys.rows.push(key),
            Kind::Chunk => keys.chunks.push(key),
        }
    }
    (keys.count() <= MAX_LISTED_KEYS).then_some(keys)
}

/// Every record on a disk, in the order of a backup: objects by key, then rows, then chunks.
pub fn stored_records(disk: &Disk) -> impl Iterator<Item = Record> + '_ {
    let of_kind = move |kind| {
        let page =
            move |first: &[u8]| disk.scan::<Entry>(Table::Index, first..=&[u8::MAX; 32], PAGE);
        let next =
            move |last: &Vec<(Vec<u8>, Entry)>| Some(page(&[&last.last()?.0[..], &[0]].concat()));
        let all = std::iter::successors(Some(page(&[])), next).flatten();
        all.filter(move |(_, entry)| entry.kind() == kind)
    };
    [Kind::Object, Kind::Row, Kind::Chunk]
        .into_iter()
        .flat_map(of_kind)
        .filter_map(|(key, _)| record(Digest(key.try_into().ok()?), disk))
}
