//! The counts that decide when the next checkpoint is due, and how fast the last one has to be written.

use std::collections::BTreeSet;

use rota_core::PublicKey;
use rota_hotstuff::Height;

use crate::checkpoint::Checkpoint;
use crate::geometry::Geometry;

/// The first writes to logs after a checkpoint wait so many times longer, since that has to be written
/// before them.
const FIRST_LOGGED_FACTOR: usize = 4;

/// What is frozen once the last writes to be frozen are in the tree.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Due {
    Checkpoint,
    Logs,
}

/// The counts since the last checkpoint. They are the same on a replica that has started from that checkpoint.
#[derive(Default)]
pub(super) struct Schedule {
    /// Whether a backup or a raise of the version waits for a checkpoint.
    pub is_asked_for: bool,
    pub last_checkpoint: Height,
    /// The members that have found the group idle, with a checkpoint worth taking.
    pub idle_witnesses: BTreeSet<PublicKey>,
    pub payload_bytes: usize,
    /// The sum of the blocks' budgets.
    pub cost: usize,
    pub blocks: usize,
    /// `bytes` and `logged_bytes` are as of the last block.
    pub bytes: usize,
    pub logged_bytes: usize,
    /// The bytes of writes to logs that have gone into the tree ahead of the checkpoint.
    pub early_bytes: usize,
    /// How many bytes of writes to logs the next early freeze waits for, if that is more than usual.
    pub longer_wait: usize,
    /// How many blocks in a row have written little.
    pub quiet_blocks: usize,
    /// The checkpoint that is being written, and so has no root yet.
    pub unwritten: Option<Checkpoint>,
    /// Whether a seal or a backup waits for `unwritten`.
    pub is_urgent: bool,
    pub due: Option<Due>,
    /// The last block's share of the frozen writes.
    pub owed_slices: usize,
}

impl Schedule {
    pub fn after(last_checkpoint: Height) -> Self {
        Self { last_checkpoint, ..Self::default() }
    }

    /// How many bytes of writes to logs make an early freeze due.
    pub fn most_logged(&self, geometry: Geometry) -> usize {
        match self.early_bytes {
            0 => geometry.logged_bytes * FIRST_LOGGED_FACTOR,
            _ => geometry.logged_bytes.max(self.longer_wait),
        }
    }

    /// How many blocks there will be until the next freeze, if there are `bytes_now`, and each block adds `bytes`,
    /// with `logged` of them to logs.
    pub fn blocks_left(
        &self,
        bytes_now: usize,
        (bytes, logged): (usize, usize),
        geometry: Geometry,
    ) -> usize {
        let until = |most: usize, now, each| most.checked_sub(now)?.checked_div(each);
        let limits = [
            until(geometry.checkpoint_bytes, bytes_now, bytes),
            until(self.most_logged(geometry), self.logged_bytes, logged),
        ];
        let until_old = geometry.checkpoint_blocks.saturating_sub(self.blocks);
        limits.into_iter().flatten().fold(until_old, usize::min)
    }
}
