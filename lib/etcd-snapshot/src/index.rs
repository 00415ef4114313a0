//! Finds the latest record of each key in bounded memory.
//!
//! etcd stores changes in the order of their revisions, so only a pass over all of them tells which are live. A pass
//! indexes the keys from some start on. Whenever it runs out of room it gives up its last keys, and leaves those
//! to the next pass.

use std::collections::BTreeMap;

use crate::bolt::Located;
use crate::records::KeyValue;

/// What a key costs in the index besides its bytes, with the tree's nodes half full.
const OVERHEAD_BYTES: usize = 112;

/// Where a key's latest record is, and what the checks need to know of it.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    pub offset: u64,
    pub record_bytes: u32,
    pub value_bytes: u32,
    pub lease: u64,
}

pub(crate) struct Index {
    pub places: BTreeMap<Box<[u8]>, Place>,
    start: Box<[u8]>,
    /// The first key that is left to the next pass, if any is.
    pub end: Option<Box<[u8]>>,
    bytes: usize,
    max_bytes: usize,
}

impl Index {
    pub fn new(start: Box<[u8]>, max_bytes: usize) -> Self {
        Self { places: BTreeMap::new(), start, end: None, bytes: 0, max_bytes }
    }

    pub fn put(&mut self, entry: &KeyValue, record: &Located) {
        let key = &entry.key[..];
        if *key < *self.start || self.end.as_deref().is_some_and(|end| key >= end) {
            return;
        }
        // bbolt's lengths have 32 bits.
        let (record_bytes, value_bytes) = (record.bytes.len() as u32, entry.value.len() as u32);
        let place = Place { offset: record.offset, record_bytes, value_bytes, lease: entry.lease };
        if self.places.insert(key.into(), place).is_none() {
            self.bytes += key.len() + OVERHEAD_BYTES;
        }
        // One key always stays, so the next pass starts later than this one.
        while self.bytes > self.max_bytes
            && self.places.len() > 1
            && let Some((last, _)) = self.places.pop_last()
        {
            self.bytes -= last.len() + OVERHEAD_BYTES;
            self.end = Some(last);
        }
    }

    pub fn delete(&mut self, key: &[u8]) {
        if self.places.remove(key).is_some() {
            self.bytes -= key.len() + OVERHEAD_BYTES;
        }
    }
}
