//! Every replica takes its checkpoints after the same blocks.
//!
//! Under load they are far apart, since the writes to one leaf then share its rewriting. So that
//! such a checkpoint stalls nobody, it is written in slices while later blocks run. Writes to logs share
//! nothing, so they go into the tree earlier, again after the same blocks, and leave the memory to the others.

use std::mem::replace;

use rota_core::{ClusterVersion, Digest, Disk, PublicKey};
use rota_hotstuff::Height;

use super::context::CheckpointContext;
use super::machine::Executor;
use super::schedule::{Due, Schedule};
use crate::checkpoint::Checkpoint;
use crate::geometry::Geometry;
use crate::service::BYTES_PER_COST;
use crate::state::Forest;

/// A block that writes less than this part of a checkpoint's bytes is quiet.
const QUIET_PART: usize = 2048;
/// From version 2 on, each later wait is shorter than the last by this part, until it is the usual one. What has been
/// frozen has to be written during the next wait, and a sudden drop would put most of it into one commit.
const WAIT_SHORTENED_PART: usize = 4;
/// Writes that have gone into the tree early count for this part of their bytes, which bounds a replay.
const EARLY_PART: usize = 4;

/// From version 2 on, so many changed keys make a checkpoint due, however small they are. That bounds their memory.
const MAX_CHANGED_KEYS: usize = 1 << 17;
/// An idle group takes a checkpoint if its work since the last is at least this part of a checkpoint's bytes.
const WORTHWHILE_PART: usize = 8;

/// So many slices are written in one turn while blocks wait for them.
const HURRIED_SLICES: usize = 4;

impl Executor {
    /// Decides after each block whether a checkpoint is due, and paces the writing of the last. Returns the
    /// checkpoints that are complete.
    pub fn tend_checkpoints(&mut self, context: &mut CheckpointContext) -> Vec<Checkpoint> {
        let geometry = context.geometry;
        let (bytes, logged) = (self.bytes_towards_checkpoint(geometry), self.tree.logged_bytes());
        let (schedule, most) = (&mut self.schedule, geometry.checkpoint_bytes);
        let new_bytes = bytes.saturating_sub(replace(&mut schedule.bytes, bytes));
        let newly_logged = logged.saturating_sub(replace(&mut schedule.logged_bytes, logged));
        let is_quiet = new_bytes.max(newly_logged) < most / QUIET_PART;
        schedule.quiet_blocks = if is_quiet { schedule.quiet_blocks + 1 } else { 0 };
        schedule.blocks += 1;

        // The product writes a burst out soon after it has ended, so that a seal finds little to do.
        let is_old = schedule.blocks >= geometry.checkpoint_blocks
            || bytes * schedule.quiet_blocks >= 2 * most;
        let is_idle = schedule.idle_witnesses.len() >= self.group.quorums().witnesses();
        if schedule.is_asked_for || self.is_sealed || is_idle || is_old || bytes >= most {
            schedule.due = Some(Due::Checkpoint);
        } else if logged >= schedule.most_logged(geometry) && self.tree.has_few_logs() {
            schedule.due = Some(Due::Logs);
        }
        let mut complete = Vec::from_iter(self.write_what_is_owed(context));
        complete.extend(self.hurry_checkpoints(context));
        if !self.is_held() {
            // A freeze just now has put the next checkpoint further off.
            let bytes = self.bytes_towards_checkpoint(geometry);
            let blocks_left = self.schedule.blocks_left(bytes, (new_bytes, newly_logged), geometry);
            self.schedule.owed_slices = self.tree.slices(geometry).div_ceil(blocks_left.max(1));
        }
        complete
    }

    /// A checkpoint is due when this reaches [`Geometry::checkpoint_bytes`].
    fn bytes_towards_checkpoint(&self, geometry: Geometry) -> usize {
        let Schedule { early_bytes, payload_bytes, .. } = self.schedule;
        let bytes = self.tree.changed_bytes().max(early_bytes / EARLY_PART).max(payload_bytes);
        let for_keys = self.tree.changed_keys() * (geometry.checkpoint_bytes / MAX_CHANGED_KEYS);
        if self.version > ClusterVersion::V1 { bytes.max(for_keys) } else { bytes }
    }

    /// The last block's share of the writing. In a turn of its own it holds up none of that
    /// block's replies.
    pub fn write_what_is_owed(&mut self, context: &mut CheckpointContext) -> Option<Checkpoint> {
        // The count of slices is an upper bound, which one slice of large values lowers by several.
        let owed = std::mem::take(&mut self.schedule.owed_slices);
        let goal = self.tree.slices(context.geometry).saturating_sub(owed);
        for _ in 0..owed {
            if self.tree.slices(context.geometry) > goal {
                self.tree.flush(1, context.geometry, context.forest, context.disk);
            }
        }
        self.write_frozen(0, context)
    }

    pub fn owes_writing(&self) -> bool {
        self.schedule.owed_slices > 0
    }

    /// Whether the next block has to wait for [`Executor::hurry_checkpoints`].
    pub fn is_held(&self) -> bool {
        let Schedule { due, is_urgent, unwritten, .. } = self.schedule;
        due.is_some() || is_urgent && unwritten.is_some()
    }

    /// Does one turn of the writing that the next block waits for. Returns the checkpoints that are complete.
    pub fn hurry_checkpoints(&mut self, context: &mut CheckpointContext) -> Vec<Checkpoint> {
        let mut complete = Vec::new();
        for _ in 0..HURRIED_SLICES {
            if self.tree.is_flushed() && self.schedule.unwritten.is_none() {
                self.freeze_what_is_due(context);
            }
            if self.is_held() {
                complete.extend(self.write_frozen(1, context));
            }
        }
        complete
    }

    pub fn last_checkpoint(&self) -> Height {
        self.schedule.last_checkpoint
    }

    /// Counts a member's statement that the group is idle. It holds for one checkpoint, so a faulty leader gains
    /// nothing by ordering it again.
    pub(super) fn witness_idleness(&mut self, witness: PublicKey, checkpoint: Height) {
        if checkpoint == self.schedule.last_checkpoint {
            self.schedule.idle_witnesses.insert(witness);
        }
    }

    /// Roughly the bytes that have been ordered, read and written since the last checkpoint.
    pub fn work(&self) -> usize {
        self.schedule.payload_bytes + BYTES_PER_COST * self.schedule.cost
    }

    /// Only a checkpoint lets go of the log and of what has been deleted, and only checkpoints count old nodes.
    pub fn has_use_for_checkpoint(&self, geometry: Geometry, forest: &Forest, disk: &Disk) -> bool {
        self.work() >= geometry.checkpoint_bytes / WORTHWHILE_PART
            || !self.tree.is_counted(forest, disk)
    }

    fn freeze_what_is_due(
        &mut self,
        CheckpointContext { geometry, forest, disk }: &CheckpointContext,
    ) {
        assert!(self.schedule.unwritten.is_none(), "checkpoints are written one at a time");
        match self.schedule.due.take() {
            Some(Due::Checkpoint) => {
                self.tree.freeze(self.version);
                let Self { height, block, is_sealed, version, .. } = *self;
                let unwritten = Some(Checkpoint {
                    group: self.group.id,
                    height,
                    block,
                    root: None,
                    is_sealed,
                    version,
                });
                let is_urgent = is_sealed || self.schedule.is_asked_for;
                if self.version > ClusterVersion::V1
                    && !is_urgent
                    && !self.tree.is_counted(forest, disk)
                {
                    self.tree.count_too();
                }
                self.schedule = Schedule { unwritten, is_urgent, ..Schedule::after(height) };
            }
            Some(Due::Logs) => {
                self.tree.freeze_logs(self.version);
                if self.version > ClusterVersion::V1 {
                    let waited = self.schedule.most_logged(*geometry);
                    self.schedule.longer_wait = waited - waited / WAIT_SHORTENED_PART;
                }
                self.schedule.early_bytes += std::mem::take(&mut self.schedule.logged_bytes);
            }
            None => {}
        }
    }

    /// Writes so many slices of a checkpoint or of early logs. Returns a checkpoint that they complete.
    pub fn write_frozen(
        &mut self,
        slices: usize,
        context: &mut CheckpointContext,
    ) -> Option<Checkpoint> {
        self.tree.flush(slices, context.geometry, context.forest, context.disk);
        let written = self.schedule.unwritten.take_if(|_| self.tree.is_flushed())?;
        Some(Checkpoint { root: self.tree.root(), ..written })
    }

    /// The height of the first checkpoint that is being written, or is due.
    pub fn unwritten_height(&self) -> Option<Height> {
        let due = (self.schedule.due == Some(Due::Checkpoint)).then_some(self.height);
        self.schedule.unwritten.map(|checkpoint| checkpoint.height).or(due)
    }

    /// The root of the stored tree that the executor reads, which may lie between two checkpoints.
    pub fn root(&self) -> Option<Digest> {
        self.tree.root()
    }
}
