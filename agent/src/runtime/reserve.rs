//! Keeps the last of a disk for what a node cannot do without: votes, epochs, deletes and compaction.
//!
//! Once less than the reserve is left, the node refuses writes that add data. Other programs do not, so half
//! of the reserve is held as *ballast*, which is given up at that moment. It is a file without a name, so
//! a node that has died of a full disk finds that room when it starts again.

use std::fs::File;
use std::path::PathBuf;

/// The reserve on a large disk. A large delete writes up to half of this before a checkpoint frees
/// what it has deleted.
const MAX_RESERVE_BYTES: u64 = 256 << 20;
/// On a small disk the reserve is the disk's size divided by this. The share is so large because a
/// delete first copies its values into the history, and those values may be all that the disk
/// holds.
const DISK_PART: u64 = 2;

/// Decides whether the store's disk counts as full, and holds the ballast while it does not.
pub struct Reserve {
    dir: PathBuf,
    /// The nameless file, and how many bytes are allocated to it.
    ballast: Option<(File, u64)>,
    is_full: bool,
}

/// Whether a disk of `size` with so much `room` counts as full. Writes return only with an eighth to spare, so
/// that the state does not flicker.
fn is_full(size: u64, room: u64, was_full: bool) -> bool {
    let reserve = reserve_bytes(size);
    room < reserve + if was_full { reserve / 8 } else { 0 }
}

fn reserve_bytes(size: u64) -> u64 {
    MAX_RESERVE_BYTES.min(size / DISK_PART)
}

impl Reserve {
    pub fn new(dir: PathBuf) -> Self {
        Self { dir, ballast: None, is_full: false }
    }

    /// Looks at the disk, and returns whether it is full.
    pub fn check(&mut self) -> bool {
        let Ok(disk) = rustix::fs::statvfs(&self.dir) else { return self.is_full };
        let [size, available] =
            [disk.f_blocks, disk.f_bavail].map(|blocks| blocks.saturating_mul(disk.f_frsize));
        // The ballast counts as room. Otherwise giving it up would make the disk seem to have
        // recovered, and taking it again would make the disk seem full.
        let room = available.saturating_add(self.ballast.as_ref().map_or(0, |&(_, bytes)| bytes));
        let was_full = self.is_full;
        self.is_full = is_full(size, room, was_full);
        if self.is_full {
            self.ballast = None;
        } else if self.ballast.is_none() {
            self.ballast = self.take_ballast(reserve_bytes(size) / 2);
        }
        match (was_full, self.is_full) {
            (false, true) => tracing::warn!(
                "the disk of {} is full, with {} MiB left; this node refuses writes that add data, until \
                 data is deleted or the disk has grown",
                self.dir.display(),
                room >> 20
            ),
            (true, false) => tracing::info!("the disk has room again, and this node takes writes"),
            _ => {}
        }
        self.is_full
    }

    /// Allocates the ballast. On a file system without `fallocate` the file stays empty.
    fn take_ballast(&self, bytes: u64) -> Option<(File, u64)> {
        let file = tempfile::tempfile_in(&self.dir).ok()?;
        let held = rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), 0, bytes);
        Some((file, if held.is_ok() { bytes } else { 0 }))
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_disk_is_full_below_its_reserve_and_stays_so_a_little_above() {
        for (size, room, [first, later]) in [
            (100_000, 255, [true, true]),
            (100_000, 256, [false, true]),
            (100_000, 288, [false, false]),
            (64, 31, [true, true]),
            (64, 36, [false, false]),
        ] {
            let is_full = |was_full| super::is_full(size << 20, room << 20, was_full);
            assert_eq!([is_full(false), is_full(true)], [first, later], "{room} of {size} MiB");
        }
    }
}
