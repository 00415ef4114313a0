//! A Merkle tree over any span of the ring, computed on demand.
//!
//! A span with few records hashes their listings; a fuller one hashes the digests of up to sixteen
//! parts. Parts are cut at hexadecimal digits, so trees for different arcs share their inner nodes,
//! and those are cached until something under them is written.

use std::collections::BTreeMap;

use rota_core::{Digest, Disk, Span};

use super::index;
use crate::message::Listing;

pub(super) const MAX_LISTINGS: usize = 64;
/// How many index entries one survey may read, so that a cold cache stalls nothing else.
pub(super) const BUDGET: usize = 8192;
const MAX_CACHED: usize = 1 << 18;

pub(super) struct Digests {
    cached: BTreeMap<Span, Digest>,
    /// No smaller cell has been cached.
    smallest_bits: u32,
}

impl Default for Digests {
    fn default() -> Self {
        Self { cached: BTreeMap::new(), smallest_bits: u64::BITS }
    }
}

impl Digests {
    pub fn invalidate(&mut self, key: Digest) {
        for cell in cells_around(key.prefix()).skip(self.smallest_bits as usize / 4) {
            self.cached.remove(&cell);
        }
    }

    pub fn of_parts(&mut self, span: Span, disk: &Disk) -> (Vec<Option<Digest>>, usize) {
        let mut budget = BUDGET;
        let digests = split(span).map(|part| self.of(part, &mut budget, disk)).collect();
        (digests, BUDGET - budget)
    }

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

/// Cuts at the first hexadecimal digit in which the ends differ. One position has no parts.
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

fn cells_around(position: u64) -> impl Iterator<Item = Span> {
    (0..=64).step_by(4).map(move |bits| cell(position, bits))
}
