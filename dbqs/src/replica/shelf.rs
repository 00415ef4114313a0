//! The items on this node's disk: an entry in the index for each, and its bytes apart unless they are few.

use bytes::Bytes;
use rota_core::{Config, Digest, Disk, PublicKey, Span, Table};
use serde::{Deserialize, Serialize};

use super::digests::{Digests, MAX_LISTINGS};
use super::quota::Charge;
use crate::item::{Checked, Checker, Deposit};
use crate::message::{Keys, Listing, MAX_LISTED_KEYS, Part};
use crate::{Head, Item};

/// Of an object whose entry holds its value, which spares a read and a write.
const MAX_INLINE_BYTES: usize = 320;

#[derive(Serialize, Deserialize)]
enum Label {
    Chunk(Box<Deposit>),
    Object(Box<Head>),
}

#[derive(Serialize, Deserialize)]
struct Entry {
    label: Label,
    bytes: u32,
    inline: Option<Bytes>,
}

impl Entry {
    fn listing(&self, key: Digest) -> Listing {
        let version = match &self.label {
            Label::Chunk(_) => None,
            Label::Object(head) => Some(head.version),
        };
        Listing { key, version, bytes: self.bytes }
    }

    fn charge(&self) -> Option<Charge> {
        let payer = match &self.label {
            Label::Chunk(deposit) => deposit.payer(),
            Label::Object(head) => head.payer(),
        };
        Charge::new(payer, self.bytes as usize)
    }
}

fn entry(key: Digest, disk: &Disk) -> Option<Entry> {
    disk.get(Table::Index, &key.0)
}

pub(super) fn head(key: Digest, disk: &Disk) -> Option<Box<Head>> {
    match entry(key, disk)?.label {
        Label::Chunk(_) => None,
        Label::Object(head) => Some(head),
    }
}

pub(super) fn has_chunk(key: Digest, disk: &Disk) -> bool {
    entry(key, disk).is_some_and(|entry| matches!(entry.label, Label::Chunk(_)))
}

pub(super) fn item(key: Digest, disk: &Disk) -> Option<Item> {
    let Entry { label, inline, .. } = entry(key, disk)?;
    let bytes = inline.or_else(|| disk.require(Table::Values, &key.0))?;
    let item = match label {
        Label::Chunk(deposit) => Item::Chunk(deposit, bytes),
        Label::Object(head) => Item::Object(head, bytes),
    };
    if !item.is_intact(key) {
        disk.report_damage(format!("item {key} does not match its hash"));
    }
    Some(item)
}

/// Whether its writer's quota lets `sender` store it.
pub(super) fn has_room(checked: &Checked, sender: PublicKey, disk: &Disk) -> bool {
    let (key, item) = (checked.key(), checked.item());
    Charge::new(item.payer(), item.bytes().len()).is_none_or(|charge| match entry(key, disk) {
        Some(old) if old.listing(key).version >= item.version() => true,
        old => charge.fits(old.and_then(|old| old.charge()), sender, disk),
    })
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
    let is_object = |(_, entry): &(_, Entry)| matches!(entry.label, Label::Object(_));
    let entries = all().filter(is_object).chain(all().filter(move |entry| !is_object(entry)));
    entries.filter_map(|(key, _)| item(Digest(key.try_into().ok()?), disk))
}

/// All writes go through here, which keeps the digests true.
#[derive(Default)]
pub(super) struct Shelf {
    digests: Digests,
    checker: Checker,
}

impl Shelf {
    pub fn check(&mut self, item: Item, config: &Config) -> Option<Checked> {
        self.checker.check(item, config)
    }

    /// Stores `item` unless the same or a newer version is here.
    pub fn keep(&mut self, item: Checked, disk: &mut Disk) {
        let (key, old) = (item.key(), entry(item.key(), disk));
        if old.as_ref().is_some_and(|old| old.listing(key).version >= item.item().version()) {
            return;
        }
        let (label, bytes) = match item.into_item() {
            Item::Chunk(deposit, bytes) => (Label::Chunk(deposit), bytes),
            Item::Object(head, bytes) => (Label::Object(head), bytes),
        };
        let is_inline = matches!(label, Label::Object(_)) && bytes.len() <= MAX_INLINE_BYTES;
        if !is_inline {
            disk.put(Table::Values, &key.0, &bytes);
        } else if old.as_ref().is_some_and(|old| old.inline.is_none()) {
            disk.delete(Table::Values, &key.0);
        }
        let entry = Entry { label, bytes: bytes.len() as u32, inline: is_inline.then_some(bytes) };
        old.and_then(|old| old.charge()).inspect(|charge| charge.refund(disk));
        entry.charge().inspect(|charge| charge.book(disk));
        disk.put(Table::Index, &key.0, &entry);
        self.digests.invalidate(key);
    }

    pub fn discard(&mut self, key: Digest, disk: &mut Disk) {
        entry(key, disk).and_then(|old| old.charge()).inspect(|charge| charge.refund(disk));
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
