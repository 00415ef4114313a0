//! The latest slots, by a hash of their keys. A cache that keeps whole keys takes four times the room,
//! and one that favours what is read again drops a state's nodes, most of which are read once.
//!
//! A key is taken for another less than once in 2^62 searches, and nobody knows the seed to aim for that.
//! Its record would then fail its checksum, which covers the key.

use std::hash::{BuildHasher, RandomState};

use xxhash_rust::xxh3::xxh3_128_with_seed;

use crate::packs::Slot;

const WAYS: usize = 4;

/// A tag, a pack, and an offset with a length. As plain zeros, empty ones take no memory.
type Line = [u64; 3];
const EMPTY: Line = [0; 3];

/// A set-associative cache of slots.
pub struct Memory {
    /// In each, the latest comes first.
    sets: Vec<[Line; WAYS]>,
    seed: u64,
}

impl Memory {
    pub fn new(slots: usize) -> Self {
        Self { sets: vec![[EMPTY; WAYS]; slots / WAYS], seed: RandomState::new().hash_one(()) }
    }

    /// Its set, its tag, and its place in the set if it has one.
    fn find(&self, key: &[u8]) -> (usize, u64, Option<usize>) {
        let hash = xxh3_128_with_seed(key, self.seed);
        let (set, tag) = (hash as usize % self.sets.len(), ((hash >> 64) as u64).max(1));
        (set, tag, self.sets[set].iter().position(|&[own, ..]| own == tag))
    }

    pub fn get(&self, key: &[u8]) -> Option<Slot> {
        let (set, _, way) = self.find(key);
        let [_, pack, span] = self.sets[set][way?];
        Some(Slot { pack, offset: (span >> 32) as u32, length: span as u32 })
    }

    pub fn insert(&mut self, key: &[u8], Slot { pack, offset, length }: Slot) {
        let (set, tag, way) = self.find(key);
        let lines = &mut self.sets[set][..=way.unwrap_or(WAYS - 1)];
        lines.rotate_right(1);
        lines[0] = [tag, pack, u64::from(offset) << 32 | u64::from(length)];
    }

    pub fn remove(&mut self, key: &[u8]) {
        if let (set, _, Some(way)) = self.find(key) {
            self.sets[set][way] = EMPTY;
            self.sets[set][way..].rotate_left(1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_set_forgets_its_oldest_key_and_no_key_keeps_an_old_slot() {
        let slot = |pack| Slot { pack, offset: u32::MAX, length: 7 };
        let mut memory = Memory::new(WAYS);
        let packs = |memory: &Memory| b"abcdef".map(|key| Some(memory.get(&[key])?.pack));
        for (key, pack) in b"abcdae".iter().zip(0..) {
            memory.insert(&[*key], slot(pack));
        }
        assert_eq!(packs(&memory), [Some(4), None, Some(2), Some(3), Some(5), None]);
        memory.remove(b"a");
        memory.insert(b"f", slot(6));
        assert_eq!(packs(&memory), [None, None, Some(2), Some(3), Some(5), Some(6)]);
        assert!(memory.get(b"f") == Some(slot(6)));
    }
}
