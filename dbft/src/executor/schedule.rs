//! Every replica takes its checkpoints after the same blocks.
//!
//! Under load they are far apart, since the writes to one leaf then share its rewriting. So that
//! such a checkpoint stalls nobody, it is written in slices while later blocks run.

use rota_core::{Digest, Disk};
use rota_hotstuff::Height;

use super::Executor;
use crate::Geometry;
use crate::checkpoint::Checkpoint;
use crate::state::{Forest, SLICE_BYTES};

/// A block that writes less than this part of a checkpoint's bytes is quiet.
const QUIET_PART: usize = 2048;

#[derive(Default)]
pub(super) struct Schedule {
    /// A backup waits for it.
    pub is_asked_for: bool,
    /// These count from the last checkpoint.
    pub payload_bytes: usize,
    blocks: usize,
    bytes: usize,
    keys: usize,
    /// In a row.
    quiet_blocks: usize,
    /// Of the last checkpoint, at most. A replica that started from it has none, so this and
    /// `unwritten` set the pace of writing, and never when a checkpoint is due.
    slices: usize,
    /// It has no root yet.
    unwritten: Option<Checkpoint>,
}

impl Executor {
    /// Follows each block. Returns the checkpoints that are complete, which include any that the
    /// block has asked for.
    pub fn tend_checkpoints(
        &mut self,
        geometry: Geometry,
        forest: &mut Forest,
        disk: &mut Disk,
    ) -> Vec<Checkpoint> {
        let (schedule, most) = (&mut self.schedule, geometry.checkpoint_bytes);
        let (bytes, keys) =
            (schedule.payload_bytes.max(self.state.changed_bytes()), self.state.changed_keys());
        let new_bytes = bytes.saturating_sub(std::mem::replace(&mut schedule.bytes, bytes));
        let new_keys = keys - std::mem::replace(&mut schedule.keys, keys);
        let is_quiet = new_bytes < most / QUIET_PART;
        schedule.quiet_blocks = if is_quiet { schedule.quiet_blocks + 1 } else { 0 };
        schedule.blocks += 1;

        let is_urgent = schedule.is_asked_for || self.is_sealed;
        // The product writes a burst out soon after it has ended, so that a seal finds little to do.
        let is_old = schedule.blocks >= geometry.checkpoint_blocks
            || bytes * schedule.quiet_blocks >= 2 * most;
        let mut complete = Vec::new();
        if is_urgent || is_old || bytes >= most {
            complete.extend(self.write_checkpoint(usize::MAX, geometry, forest, disk));
            let slices = self.state.freeze(geometry);
            let Self { height, block, is_sealed, .. } = *self;
            let unwritten =
                Some(Checkpoint { group: self.group.id, height, block, root: None, is_sealed });
            self.schedule = Schedule { slices, unwritten, ..Schedule::default() };
        }
        // It is written faster than the next one grows or ages.
        let growth = new_keys / geometry.slice_keys + new_bytes / SLICE_BYTES;
        let blocks_left = geometry.checkpoint_blocks.saturating_sub(self.schedule.blocks).max(1);
        let slices =
            if is_urgent { usize::MAX } else { 1 + growth + self.schedule.slices / blocks_left };
        self.schedule.slices = self.schedule.slices.saturating_sub(slices);
        complete.extend(self.write_checkpoint(slices, geometry, forest, disk));
        complete
    }

    /// Returns the checkpoint that is being written, if so many slices complete it.
    pub fn write_checkpoint(
        &mut self,
        slices: usize,
        geometry: Geometry,
        forest: &mut Forest,
        disk: &mut Disk,
    ) -> Option<Checkpoint> {
        let written = self
            .schedule
            .unwritten
            .take_if(|_| self.state.flush(slices, geometry, forest, disk))?;
        Some(Checkpoint { root: self.state.root(), ..written })
    }

    /// Of the checkpoint that is being written.
    pub fn unwritten_height(&self) -> Option<Height> {
        self.schedule.unwritten.map(|checkpoint| checkpoint.height)
    }

    /// The tree that it reads, which may lie between two checkpoints.
    pub fn root(&self) -> Option<Digest> {
        self.state.root()
    }
}
