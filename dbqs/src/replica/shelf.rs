//! The items on this node's disk: a small entry in the index for each, and its bytes apart.

use rota_core::{Digest, Disk, Header, Span, Table};
use serde::{Deserialize, Serialize};

use super::digests::{Digests, MAX_LISTINGS};
use crate::item::{Checked, Checker};
use crate::message::{Listing, Part};
use crate::{Head, Item};

#[derive(Serialize, Deserialize)]
struct Entry {
    /// `None` for a chunk.
    head: Option<Box<Head>>,
    bytes: u32,
}

impl Entry {
    fn listing(&self, key: Digest) -> Listing {
        Listing { key, version: self.head.as_ref().map(|head| head.version), bytes: self.bytes }
    }
}

fn entry(key: Digest, disk: &Disk) -> Option<Entry> {
    disk.get(Table::Index, &key.0)
}

pub(super) fn head(key: Digest, disk: &Disk) -> Option<Box<Head>> {
    entry(key, disk)?.head
}

pub(super) fn has_chunk(key: Digest, disk: &Disk) -> bool {
    entry(key, disk).is_some_and(|entry| entry.head.is_none())
}

pub(super) fn item(key: Digest, disk: &Disk) -> Option<Item> {
    let head = entry(key, disk)?.head;
    let bytes = disk.require(Table::Values, &key.0)?;
    let item = match head {
        Some(head) => Item::Object(head, bytes),
        None => Item::Chunk(bytes),
    };
    if !item.is_intact(key) {
        disk.report_damage(format!("item {key} does not match its hash"));
    }
    Some(item)
}

/// Whether `listing` stands for something newer than what is here.
pub(super) fn lacks(listing: &Listing, disk: &Disk) -> bool {
    entry(listing.key, disk).is_none_or(|ours| ours.listing(listing.key).version < listing.version)
}

/// The first `limit` items in `span`.
pub(super) fn listings(span: Span, limit: usize, disk: &Disk) -> Vec<Listing> {
    let bound = |position: u64, rest| [&position.to_be_bytes()[..], &[rest; 24]].concat();
    let (first, last) = (bound(span.first, 0), bound(span.last, u8::MAX));
    let entries = disk.scan::<Entry>(Table::Index, &first[..]..=&last[..], limit).into_iter();
    entries.filter_map(|(key, entry)| Some(entry.listing(Digest(key.try_into().ok()?)))).collect()
}

/// All writes go through here, which keeps the digests true.
#[derive(Default)]
pub(super) struct Shelf {
    digests: Digests,
    checker: Checker,
}

impl Shelf {
    pub fn check(&mut self, item: Item, header: &Header) -> Option<Checked> {
        self.checker.check(item, header)
    }

    /// Stores `item` unless the same or a newer version is here.
    pub fn keep(&mut self, item: Checked, disk: &mut Disk) {
        let key = item.key();
        let (head, bytes) = match item.into_item() {
            Item::Chunk(bytes) => (None, bytes),
            Item::Object(head, bytes) => (Some(head), bytes),
        };
        let entry = Entry { head, bytes: bytes.len() as u32 };
        if lacks(&entry.listing(key), disk) {
            disk.put(Table::Index, &key.0, &entry);
            disk.put(Table::Values, &key.0, &bytes);
            self.digests.invalidate(key);
        }
    }

    pub fn discard(&mut self, key: Digest, disk: &mut Disk) {
        disk.delete(Table::Index, &key.0);
        disk.delete(Table::Values, &key.0);
        self.digests.invalidate(key);
    }

    pub fn survey(&mut self, span: Span, disk: &Disk) -> Part {
        match listings(span, MAX_LISTINGS + 1, disk) {
            few if few.len() <= MAX_LISTINGS => Part::Listings(few),
            _ => Part::Digests(self.digests(span, disk)),
        }
    }

    /// Of the parts that `span` splits into.
    pub fn digests(&mut self, span: Span, disk: &Disk) -> Vec<Option<Digest>> {
        self.digests.of_parts(span, disk)
    }
}
