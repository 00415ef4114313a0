//! Drop-behind: which packs leave the page cache soon after they are written.
//!
//! A stream of large values would otherwise take a fresh page for every 4 KiB, and push the trees'
//! leaves out. In a virtual machine a fresh page costs several times the write itself, while one
//! that has just been freed costs nearly nothing. A large value that is read later pays for one
//! sequential read from the device, and is then cached as any other.

use std::collections::VecDeque;

use super::PACK_BYTES;

const MIN_LARGE_BYTES: usize = 32 << 10;
/// A pack with more than this in smaller values stays, since each of those would be a read of its own.
const MAX_SMALL_BYTES: usize = PACK_BYTES / 8;
/// So many packs of large values stay, for the watchers and followers that are a little behind.
const KEPT_PACKS: usize = 8;

#[derive(Default)]
pub struct DropBehind {
    /// The bytes of small values in the pack that is being filled.
    small_bytes: usize,
    /// The finished packs of large values that are still cached, oldest first.
    kept: VecDeque<u64>,
}

impl DropBehind {
    /// Notes a value that goes into the current pack.
    pub fn add(&mut self, bytes: usize) {
        self.small_bytes += if bytes < MIN_LARGE_BYTES { bytes } else { 0 };
    }

    /// Notes that the current pack is finished, and returns an earlier one to drop.
    pub fn finish(&mut self, pack: u64) -> Option<u64> {
        if std::mem::take(&mut self.small_bytes) <= MAX_SMALL_BYTES {
            self.kept.push_back(pack);
        }
        (self.kept.len() > KEPT_PACKS).then(|| self.kept.pop_front())?
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_packs_of_large_values_are_dropped_and_never_the_latest() {
        let mut policy = DropBehind::default();
        let fill = |pack: u64| {
            let bytes = if pack.is_multiple_of(2) { 100_000 } else { 4096 };
            (0..PACK_BYTES / bytes).for_each(|_| policy.add(bytes));
            policy.add(600);
            policy.finish(pack)
        };
        assert_eq!(Vec::from_iter((0..22).filter_map(fill)), [0, 2, 4]);
    }
}
