//! Acts on the group's checkpoints. A stable checkpoint lets the instance truncate its log. State
//! transfer starts if the instance has no state, is too far behind, or has diverged.

use std::time::Duration;

use rota_core::{Config, Env, Epoch, Misbehaviour, Observation, PublicKey};
use rota_hotstuff::Height;

use super::{Instance, Phase};
use crate::checkpoint::Checkpoint;
use crate::replica::checkpoints::Verdict;
use crate::replica::running::Running;
use crate::replica::state_transfer::StateTransfer;
use crate::replica::{GroupIo, Shared};

/// The most blocks that one step deletes.
const TRUNCATED_AT_ONCE: u64 = 32;
/// The blocks before the stable checkpoint stay this long, for a replica that is slightly behind.
pub(super) const LOG_LINGER: Duration = Duration::from_secs(10);
const TRUNCATION_PAUSE: Duration = Duration::from_millis(10);

impl Instance {
    /// Compares this replica with its group's certified checkpoint, and drops its state for state
    /// transfer if it lags or has diverged.
    pub(super) fn compare_with_group(&mut self, me: PublicKey, io: &mut GroupIo) {
        let executed = self.running().map(Running::checkpointed_height);
        match self.checkpoints.judge(executed, self.consensus.committed_height(), io) {
            Verdict::Sound => return,
            Verdict::Stable { truncate } => {
                (self.unneeded, self.log_lingers_until) = (truncate, io.now + LOG_LINGER);
                return;
            }
            Verdict::Behind(Checkpoint { height, block, .. }) => {
                tracing::info!(group = ?self.group.id, "too far behind for the log; fetching the state");
                self.consensus.skip_to(height, block, &mut io.disk);
            }
            Verdict::Diverged => {
                io.observe(Observation::Misbehaviour(Misbehaviour::DivergedState, me));
                tracing::error!(
                group = ?self.group.id,
                "this replica's state departs from its group's certified digest, so a service is not \
                 deterministic or this machine is faulty; repairing it from its peers"
                );
            }
        }
        self.phase = Phase::Transferring(Box::new(StateTransfer::new(io.now)));
    }

    /// Garbage collection of the log: deletes a few unneeded blocks, at the disk's pace. Deleting a
    /// checkpoint's worth at once would stall every group on the node.
    pub(super) fn truncate_log(&mut self, env: &mut Env) {
        if let Some(stable) = self.checkpoints.own().next().filter(|it| it.height > self.unneeded)
            && env.is_due(self.log_lingers_until)
        {
            self.unneeded = stable.height;
        }
        let (floor, goal) =
            (self.consensus.floor(), self.unneeded.min(self.consensus.committed_height()));
        if floor < goal {
            let last = if env.disk.may_do_chores() { floor.0 + TRUNCATED_AT_ONCE } else { floor.0 };
            for height in floor.0 + 1..=last.min(goal.0) {
                if env.disk.has_freed_enough() {
                    break;
                }
                self.consensus.truncate(Height(height), &mut env.disk);
            }
            env.wake_at(env.now + TRUNCATION_PAUSE);
        }
    }

    /// Advances state transfer, if one runs, and starts executing once it is complete.
    pub(super) fn transfer_state(
        &mut self,
        config: &Config,
        shared: &mut Shared,
        io: &mut GroupIo,
    ) {
        let Phase::Transferring(state_transfer) = &mut self.phase else { return };
        let start = Checkpoint {
            group: self.group.id,
            height: Height::default(),
            block: self.id,
            root: None,
            is_sealed: false,
            version: config.version_at(Epoch::GENESIS),
        };
        // A state is of use only if the log still has the blocks that follow it.
        let start = (self.consensus.floor() == start.height).then_some(start);
        let certified =
            self.checkpoints.certified().filter(|c| c.checkpoint.height >= self.consensus.floor());
        let transferred = state_transfer.advance(&self.group, start, certified, config, shared, io);
        // Consensus goes on from the target at once, so the blocks after it gather during the
        // download.
        if let Some(Checkpoint { height, block, .. }) = state_transfer.target() {
            self.consensus.skip_to(height, block, &mut io.disk);
        }
        if let Some(attestation) = transferred {
            tracing::debug!(group = ?self.group.id, height = attestation.checkpoint.height.0, "a group has its state");
            let running = Running::at(attestation.checkpoint, self.group.clone(), shared, io);
            self.checkpoints.adopt(attestation, &mut io.disk);
            self.phase = Phase::Running(Box::new(running));
        }
    }
}
