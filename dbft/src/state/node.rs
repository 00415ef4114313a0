//! One node of the tree, read in place from its bytes:
//!
//! ```text
//! level: u8 | entries: u32 | where each key and each value ends: 2·entries × u32 | keys and values
//! ```
//!
//! Level 0 holds the data. Above it, an entry is a child's first key and its digest. From version 2 on
//! the number of live keys under the child follows, as a u64, unless a node down there still lacks its own.

use std::ops::Range;

use bytes::{BufMut, Bytes};
use rota_core::Digest;

use super::{Entry, layout};

const HEADER_BYTES: usize = 5;
/// See [`Node::value`].
const MAX_COPIED_BYTES: usize = 512;
/// Far more than a tree that fills a disk needs.
pub(super) const MAX_LEVEL: u8 = 32;

/// An immutable tree node: its encoded bytes, and an index for searching them. Keys and values are
/// its *parts*, numbered in turn, so entry `i` has parts `2i` and `2i + 1`.
#[derive(Debug)]
pub(crate) struct Node {
    bytes: Bytes,
    len: usize,
    /// The length of the prefix that all its keys share.
    shared: usize,
    /// The eight bytes of each key after that prefix. A binary search of these misses the
    /// processor's caches once or twice, where one of the keys themselves would at every step.
    heads: Box<[u64]>,
}

/// The first eight bytes of `rest`, padded with zeros. Heads order as their keys do, but may tie.
fn head(rest: &[u8]) -> u64 {
    let padded = || std::array::from_fn(|at| rest.get(at).copied().unwrap_or(0));
    u64::from_be_bytes(rest.first_chunk().copied().unwrap_or_else(padded))
}

impl Node {
    /// Encodes sorted `entries` as a node.
    pub(crate) fn new(level: u8, entries: &[Entry]) -> Self {
        let parts = || entries.iter().flat_map(|(key, value)| [key, value]);
        let mut end = HEADER_BYTES + 8 * entries.len();
        let mut bytes = Vec::with_capacity(end + parts().map(Bytes::len).sum::<usize>());
        bytes.put_u8(level);
        bytes.put_u32_le(entries.len() as u32);
        for part in parts() {
            end += part.len();
            bytes.put_u32_le(end as u32);
        }
        parts().for_each(|part| bytes.put_slice(part));
        Self::bare(bytes.into(), entries.len()).with_heads()
    }

    fn bare(bytes: Bytes, len: usize) -> Self {
        Self { bytes, len, shared: 0, heads: Box::default() }
    }

    fn with_heads(self) -> Self {
        let Some(last) = self.len.checked_sub(1) else { return self };
        let shared = self.key(0).iter().zip(self.key(last)).take_while(|(a, b)| a == b).count();
        let heads = (0..self.len).map(|at| head(self.key(at).get(shared..).unwrap_or_default()));
        Self { shared, heads: heads.collect(), ..self }
    }

    /// Reads a node from the disk or a peer. It checks every offset and length that the other
    /// methods index by, so that none of them can panic.
    pub fn parse(bytes: Bytes) -> Option<Self> {
        let len = u32::from_le_bytes(bytes.get(1..HEADER_BYTES)?.try_into().ok()?) as usize;
        let has_room = len > 0 && len <= (bytes.len() - HEADER_BYTES) / 8;
        let node = has_room.then(|| Self::bare(bytes, len))?;
        let is_sound = node.level() <= MAX_LEVEL
            && (0..=2 * len).map(|part| node.start(part)).is_sorted()
            && node.start(2 * len) == node.bytes.len()
            && (node.level() == 0
                || (0..len).all(|at| matches!(node.part(2 * at + 1).len(), 32 | 40)));
        is_sound.then(|| node.with_heads())
    }

    pub fn digest_of(bytes: &[u8]) -> Digest {
        Digest::of_bytes("rota state node", bytes)
    }

    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    pub(crate) fn level(&self) -> u8 {
        self.bytes[0]
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// The offset at which a part begins.
    fn start(&self, part: usize) -> usize {
        let Some(previous) = part.checked_sub(1) else { return HEADER_BYTES + 8 * self.len };
        let (ends, _) = self.bytes[HEADER_BYTES..].as_chunks();
        u32::from_le_bytes(ends[previous]) as usize
    }

    fn part(&self, part: usize) -> &[u8] {
        &self.bytes[self.start(part)..self.start(part + 1)]
    }

    pub(crate) fn key(&self, index: usize) -> &[u8] {
        self.part(2 * index)
    }

    pub(super) fn entry(&self, index: usize) -> Entry {
        let [key, value, end] = [0, 1, 2].map(|part| self.start(2 * index + part));
        (self.bytes.slice(key..value), self.bytes.slice(value..end))
    }

    /// The value at `index`. A short one is copied, which costs less than counting a reference to
    /// the node.
    pub(super) fn value(&self, index: usize) -> Bytes {
        match self.part(2 * index + 1) {
            short if short.len() <= MAX_COPIED_BYTES => Bytes::copy_from_slice(short),
            long => self.bytes.slice_ref(long),
        }
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = Entry> + '_ {
        (0..self.len).map(|index| self.entry(index))
    }

    /// The digest of an inner node's child.
    pub(crate) fn child(&self, index: usize) -> Digest {
        Digest(self.part(2 * index + 1).as_chunks().0[0])
    }

    /// How many live keys there are under a child, if the node says.
    pub(super) fn count_under(&self, index: usize) -> Option<u64> {
        self.part(2 * index + 1)[32..].try_into().ok().map(u64::from_le_bytes)
    }

    /// How many of these entries of a leaf are live.
    pub(super) fn count_among(&self, indices: Range<usize>) -> u64 {
        indices.filter(|&at| layout::is_live(self.key(at), self.part(2 * at + 1))).count() as u64
    }

    /// How many live keys there are in or under the node, if that is known.
    pub(super) fn count(&self) -> Option<u64> {
        match self.level() {
            0 => Some(self.count_among(0..self.len)),
            _ => (0..self.len).map(|index| self.count_under(index)).sum(),
        }
    }

    /// The indices of the keys from `start` up to, and without, `end`.
    pub(super) fn within(&self, start: &[u8], end: Option<&[u8]>) -> Range<usize> {
        let place = |key| self.search(key).unwrap_or_else(|index| index);
        place(start)..end.map_or(self.len, place)
    }

    /// The digests of the node's children. A leaf has none.
    pub(crate) fn children(&self) -> impl DoubleEndedIterator<Item = Digest> + '_ {
        (0..if self.level() > 0 { self.len } else { 0 }).map(|index| self.child(index))
    }

    /// The index of `key`, or where it would be inserted, as from a slice's `binary_search`.
    pub(super) fn search(&self, key: &[u8]) -> Result<usize, usize> {
        let shared = if self.len == 0 { &[] } else { &self.key(0)[..self.shared] };
        let Some(head) = key.strip_prefix(shared).map(head) else {
            return Err(if key < shared { 0 } else { self.len });
        };
        // The heads narrow the search to the keys that tie, and only those are compared in full.
        let mut low = self.heads.partition_point(|&other| other < head);
        let mut high = low + self.heads[low..].partition_point(|&other| other == head);
        while low < high {
            let middle = low.midpoint(high);
            match self.key(middle).cmp(key) {
                std::cmp::Ordering::Less => low = middle + 1,
                std::cmp::Ordering::Equal => return Ok(middle),
                std::cmp::Ordering::Greater => high = middle,
            }
        }
        Err(low)
    }

    /// The index of the child under which `key` belongs.
    pub(crate) fn child_for(&self, key: &[u8]) -> usize {
        self.search(key).unwrap_or_else(|index| index.saturating_sub(1))
    }
}
