//! The items on this node's disk, and a small entry in the index for each.

use rota_core::{Cache, Config, Digest, Disk, PublicKey, Span, Table};
use serde::{Deserialize, Serialize};

use super::digests::{Digests, MAX_LISTINGS};
use super::quota::Charge;
use crate::item::{Checked, Checker};
use crate::message::{Keys, Listing, MAX_LISTED_KEYS, Part};
use crate::{Head, Item, Version};

/// A larger object has a copy of its head apart, so that reading the head stays cheap.
const SMALL_BYTES: u32 = 4 << 10;
/// They take about 35 MiB.
const CACHED_ENTRIES: usize = 200_000;

#[derive(Clone, Serialize, Deserialize)]
struct Entry {
    /// `None` for a chunk.
    version: Option<Version>,
    bytes: u32,
    charge: Option<Box<Charge>>,
}

impl Entry {
    /// Takes back what was written beside the item and its entry.
    fn withdraw(&self, key: Digest, disk: &mut Disk) {
        self.charge.as_ref().inspect(|charge| charge.refund(disk));
        if self.has_head_apart() {
            disk.delete(Table::Values, &head_key(key));
        }
    }

    fn has_head_apart(&self) -> bool {
        self.version.is_some() && self.bytes > SMALL_BYTES
    }

    fn of(item: &Item) -> Self {
        let bytes = item.bytes().len();
        Self {
            version: item.version(),
            bytes: bytes as u32,
            charge: Charge::new(item.payer(), bytes).map(Box::new),
        }
    }
}

fn entry(key: Digest, disk: &Disk) -> Option<Entry> {
    disk.get(Table::Index, &key.0)
}

fn head_key(key: Digest) -> Vec<u8> {
    [&key.0[..], b"head"].concat()
}

pub(super) fn head(key: Digest, disk: &Disk) -> Option<Box<Head>> {
    if entry(key, disk).filter(|entry| entry.version.is_some())?.has_head_apart() {
        return disk.require(Table::Values, &head_key(key));
    }
    match item(key, disk)? {
        Item::Chunk(..) => None,
        Item::Object(head, _) => Some(head),
    }
}

pub(super) fn has_chunk(key: Digest, disk: &Disk) -> bool {
    entry(key, disk).is_some_and(|entry| entry.version.is_none())
}

pub(super) fn item(key: Digest, disk: &Disk) -> Option<Item> {
    let item: Option<Item> = disk.get(Table::Values, &key.0);
    if item.as_ref().map_or_else(|| entry(key, disk).is_some(), |item| !item.is_intact(key)) {
        disk.report_damage(format!("item {key} is missing, or does not match its hash"));
    }
    item
}

/// Whether its writer's quota lets `sender` store it.
pub(super) fn has_room(checked: &Checked, sender: PublicKey, disk: &Disk) -> bool {
    let (key, item) = (checked.key(), checked.item());
    Charge::new(item.payer(), item.bytes().len()).is_none_or(|charge| match entry(key, disk) {
        Some(old) if old.version >= item.version() => true,
        old => charge.fits(old.and_then(|old| Some(*old.charge?)), sender, disk),
    })
}

/// Whether `listing` stands for something newer than what is here.
pub(super) fn lacks(listing: &Listing, disk: &Disk) -> bool {
    entry(listing.key, disk).is_none_or(|ours| ours.version < listing.version)
}

/// The first `limit` items in `span`.
pub(super) fn listings(span: Span, limit: usize, disk: &Disk) -> Vec<Listing> {
    let bound = |position: u64, rest| [&position.to_be_bytes()[..], &[rest; 24]].concat();
    let (first, last) = (bound(span.first, 0), bound(span.last, u8::MAX));
    let entries = disk.scan::<Entry>(Table::Index, &first[..]..=&last[..], limit).into_iter();
    let listing = |(key, Entry { version, bytes, .. }): (Vec<u8>, _)| {
        Some(Listing { key: Digest(key.try_into().ok()?), version, bytes })
    };
    entries.filter_map(listing).collect()
}

/// `None` if there are too many.
pub(super) fn keys(span: Span, disk: &Disk) -> Option<Keys> {
    let (listings, mut keys) = (listings(span, MAX_LISTED_KEYS + 1, disk), Keys::default());
    for Listing { key, version, .. } in &listings {
        if version.is_some() { &mut keys.objects } else { &mut keys.chunks }.push(*key);
    }
    (listings.len() <= MAX_LISTED_KEYS).then_some(keys)
}

/// All objects on a disk in the order of their keys, and then all chunks.
pub fn stored_items(disk: &Disk) -> impl Iterator<Item = Item> + '_ {
    let all = move || {
        let page = move |first: &[u8]| {
            disk.scan::<Entry>(Table::Index, first..=&[u8::MAX; 32], MAX_LISTINGS)
        };
        let next =
            move |last: &Vec<(Vec<u8>, Entry)>| Some(page(&[&last.last()?.0[..], &[0]].concat()));
        std::iter::successors(Some(page(&[])), next).flatten()
    };
    let is_object = |(_, entry): &(_, Entry)| entry.version.is_some();
    let entries = all().filter(is_object).chain(all().filter(move |entry| !is_object(entry)));
    entries.filter_map(|(key, _)| item(Digest(key.try_into().ok()?), disk))
}

/// All writes go through here, which keeps the digests and the cache true.
pub(super) struct Shelf {
    digests: Digests,
    entries: Cache<Entry>,
    checker: Checker,
}

impl Default for Shelf {
    fn default() -> Self {
        let (digests, checker) = Default::default();
        Self { digests, entries: Cache::of_entries(CACHED_ENTRIES), checker }
    }
}

impl Shelf {
    fn entry(&mut self, key: Digest, disk: &Disk) -> Option<Entry> {
        let cached = self.entries.get(key).cloned();
        cached.or_else(|| entry(key, disk).inspect(|entry| self.entries.insert(key, entry.clone())))
    }

    /// Of an object.
    pub fn version(&mut self, key: Digest, disk: &Disk) -> Option<Version> {
        self.entry(key, disk)?.version
    }

    pub fn check(&mut self, item: Item, config: &Config) -> Option<Checked> {
        self.checker.check(item, config)
    }

    /// Stores `item` unless the same or a newer version is here.
    pub fn keep(&mut self, item: Checked, disk: &mut Disk) {
        let (key, new) = (item.key(), Entry::of(item.item()));
        let old = self.entry(key, disk);
        if old.as_ref().is_some_and(|old| old.version >= new.version) {
            return;
        }
        old.inspect(|old| old.withdraw(key, disk));
        if let (Item::Object(head, _), true) = (item.item(), new.has_head_apart()) {
            disk.put(Table::Values, &head_key(key), head);
        }
        new.charge.as_ref().inspect(|charge| charge.book(disk));
        disk.put(Table::Values, &key.0, item.item());
        disk.put(Table::Index, &key.0, &new);
        self.entries.insert(key, new);
        self.digests.invalidate(key);
    }

    pub fn discard(&mut self, key: Digest, disk: &mut Disk) {
        entry(key, disk).inspect(|old| old.withdraw(key, disk));
        disk.delete(Table::Index, &key.0);
        disk.delete(Table::Values, &key.0);
        self.entries.remove(key);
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
