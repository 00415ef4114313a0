//! Keeps an instance in line with its group's checkpoints: it drops the log that they have made needless, and
//! fetches a state if it has none, is too far behind, or has departed from theirs.

use std::time::Duration;

use rota_core::{Config, Env, Epoch, Misbehaviour, Observation, PublicKey};
use rota_hotstuff::Height;

use super::{Instance, Phase};
use crate::checkpoint::Checkpoint;
use crate::replica::checkpoints::Verdict;
use crate::replica::running::Running;
use crate::replica::state_transfer::StateTransfer;
use crate::replica::{GroupIo, Shared};

const TRUNCATED_AT_ONCE: u64 = 32;
/// The blocks before the stable checkpoint stay this long, for a replica that is slightly behind.
pub(super) const LOG_LINGER: Duration = Duration::from_secs(10);
const TRUNCATION_PAUSE: Duration = Duration::from_millis(10);

impl Instance {
    /// Holds this replica's state against what its group has signed.
    pub(super) fn check_standing(&mut self, me: PublicKey, io: &mut GroupIo) {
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
            Verdict::Departed => {
                io.observe(Observation::Misbehaviour(Misbehaviour::DepartedState, me));
                tracing::error!(
                group = ?self.group.id,
                "this replica's state departs from its group's certified digest, so a service is not \
                 deterministic or this machine is faulty; repairing it from its peers"
                );
            }
        }
        self.phase = Phase::Recovering(Box::new(StateTransfer::new(io.now)));
    }

    /// A little at a time, at the disk's pace.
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

    pub(super) fn recover(&mut self, config: &Config, shared: &mut Shared, io: &mut GroupIo) {
        let Phase::Recovering(state_transfer) = &mut self.phase else { return };
        let start = Checkpoint {
            group: self.group.id,
            height: Height::default(),
            block: self.id,
            root: None,
            is_sealed: false,
            version: config.version_at(Epoch::GENESIS),
        };
        let start = (self.consensus.floor() == start.height).then_some(start);
        let certified =
            self.checkpoints.certified().filter(|c| c.checkpoint.height >= self.consensus.floor());
        let recovered = state_transfer.advance(&self.group, start, certified, config, shared, io);
        if let Some(Checkpoint { height, block, .. }) = state_transfer.target() {
            self.consensus.skip_to(height, block, &mut io.disk);
        }
        if let Some(attestation) = recovered {
            tracing::debug!(group = ?self.group.id, height = attestation.checkpoint.height.0, "a group has its state");
            let running = Running::at(attestation.checkpoint, self.group.clone(), shared, io);
            self.checkpoints.adopt(attestation, &mut io.disk);
            self.phase = Phase::Running(Box::new(running));
        }
    }
}
