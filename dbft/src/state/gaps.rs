//! Ranges of keys in which a scan has found nothing but deletions, so that the next scan can jump them.
//!
//! Without this, a queue that is read from its front costs more with every entry that has been taken
//! from it, until a checkpoint drops the deletions. Gaps are only a cache, and decide no result and no cost.

use std::collections::BTreeMap;
use std::ops::Bound::{Included, Unbounded};

use super::{Key, key_of};

/// When there are this many gaps, all are forgotten.
const MAX_GAPS: usize = 4096;

/// From each gap's first key to the key after its last. No two touch.
#[derive(Default)]
pub(super) struct Gaps(BTreeMap<Key, Key>);

impl Gaps {
    fn last_starting_by(&self, key: &[u8]) -> Option<(&Key, &Key)> {
        self.0.range::<[u8], _>((Unbounded, Included(key))).next_back()
    }

    /// Where the gap that holds `key` ends.
    pub fn end_of(&self, key: &[u8]) -> Option<Key> {
        self.last_starting_by(key).map(|(_, end)| end).filter(|end| key < &end[..]).cloned()
    }

    /// Records that there is nothing from `first` to `last`, both included, and merges the gaps
    /// that this touches.
    pub fn insert(&mut self, first: &[u8], last: &[u8]) {
        let (mut start, mut end) = (Key::from_slice(first), key_of(&[last, &[0]]));
        while let Some((other, other_end)) = self.last_starting_by(&end)
            && *other_end >= start
        {
            let other = other.clone();
            end = end.max(other_end.clone());
            self.0.remove(&other);
            start = start.min(other);
        }
        if self.0.len() >= MAX_GAPS {
            self.0.clear();
        }
        self.0.insert(start, end);
    }

    /// Records that `key` has been written, which cuts any gap around it in two.
    pub fn fill(&mut self, key: &[u8]) {
        let around = self.last_starting_by(key).filter(|(_, end)| key < &end[..]);
        let Some((start, end)) = around.map(|(start, end)| (start.clone(), end.clone())) else {
            return;
        };
        self.0.remove(&start);
        let halves = [(start, Key::from_slice(key)), (key_of(&[key, &[0]]), end)];
        let room = MAX_GAPS - self.0.len();
        self.0.extend(halves.into_iter().filter(|(start, end)| start < end).take(room));
    }
}
