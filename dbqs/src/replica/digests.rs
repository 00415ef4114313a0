//! The Merkle tree that anti-entropy and state transfer compare, computed on demand for any span of
//! the ring.
//!
//! A span with few records is a leaf, and hashes their listings. A fuller one hashes the digests of
//! up to sixteen parts. Parts are cut at hexadecimal digits, into aligned *cells*, so the trees of
//! different arcs share their inner nodes. Those are cached until something under them is written.
//! Nothing of the tree is stored, so it never has to be rebuilt when arcs change.

use std::collections::BTreeMap;

use rota_core::{Digest, Disk, Span};

use super::index;
use crate::message::Listing;

/// The most records in a leaf. Peers must agree on it, or their digests would differ.
pub(super) const MAX_LISTINGS: usize = 64;
/// How many index entries one survey may read, so that a cold cache stalls nothing else.
pub(super) const BUDGET: usize = 8192;
const MAX_CACHED: usize = 1 << 18;

/// The children of one inner node of the tree.
pub(super) struct PartDigests {
    /// One for each part of the span; `None` where the budget ran out.
    pub digests: Vec<Option<Digest>>,
    /// About how many index entries were read to compute them.
    pub entries_read: usize,
}

/// Computes the tree's digests, and caches those of inner nodes.
pub(super) struct Digests {
    cached: BTreeMap<Span, Digest>,
    /// The base-2 logarithm of the size of the smallest cell that was ever cached. Invalidation,
    /// which every write pays for, skips the levels below.
    smallest_bits: u32,
}

impl Default for Digests {
    fn default() -> Self {
        Self { cached: BTreeMap::new(), smallest_bits: u64::BITS }
    }
}

impl Digests {
    /// Forgets the digests on the path to `key`, whose record has changed.
    pub fn invalidate(&mut self, key: Digest) {
        for cell in cells_around(key.prefix()).skip(self.smallest_bits as usize / 4) {
            self.cached.remove(&cell);
        }
    }

    /// The digests of the parts that `span` splits into, as far as [`BUDGET`] allows.
    pub fn of_parts(&mut self, span: Span, disk: &Disk) -> PartDigests {
        let mut budget = BUDGET;
        let digests = split(span).map(|part| self.of(part, &mut budget, disk)).collect();
        PartDigests { digests, entries_read: BUDGET - budget }
    }

    /// The digest of `span`; `None` if the budget runs out. The subtrees that were finished stay
    /// cached, so a later try gets further.
    fn of(&mut self, span: Span, budget: &mut usize, disk: &Disk) -> Option<Digest> {
        if let Some(&digest) = self.cached.get(&span) {
            return Some(digest);
        }
        *budget = budget.checked_sub(MAX_LISTINGS)?;
        let listings = index::listings(span, MAX_LISTINGS + 1, disk);
        if listings.len() <= MAX_LISTINGS {
            return Some(of_leaf(&listings));
        }
        let parts: Vec<_> =
            split(span).map(|part| self.of(part, budget, disk)).collect::<Option<_>>()?;
        let digest = Digest::of("rota arc node", &parts);
        // Only whole cells are cached, since `invalidate` would not find any other span.
        if cells_around(span.first).any(|cell| cell == span) {
            if self.cached.len() >= MAX_CACHED {
                self.cached.pop_first();
            }
            self.cached.insert(span, digest);
            self.smallest_bits = self.smallest_bits.min((span.first ^ span.last).count_ones());
        }
        Some(digest)
    }
}

pub(super) fn of_leaf(listings: &[Listing]) -> Digest {
    Digest::of("rota arc leaf", listings)
}

/// The children of a span in the tree. It is cut at the first hexadecimal digit in which its ends
/// differ, so a single position has no parts.
pub(super) fn split(span: Span) -> impl Iterator<Item = Span> {
    let bits = (span.first ^ span.last).checked_ilog2().map(|highest| highest / 4 * 4);
    bits.into_iter().flat_map(move |bits| {
        let prefixes = span.first >> bits..=span.last >> bits;
        prefixes.filter_map(move |prefix| cell(prefix << bits, bits).overlap(span))
    })
}

/// The positions that differ from `position` only in their last `bits` bits.
fn cell(position: u64, bits: u32) -> Span {
    let mask = u64::MAX.checked_shl(bits).unwrap_or(0);
    Span { first: position & mask, last: position | !mask }
}

/// The cells that contain `position`, from the smallest to the whole ring.
fn cells_around(position: u64) -> impl Iterator<Item = Span> {
    (0..=64).step_by(4).map(move |bits| cell(position, bits))
}
