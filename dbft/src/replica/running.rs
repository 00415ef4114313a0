//! A replica that has a state: it executes what commits, answers reads and sees to its items' upkeep.

use std::collections::BTreeSet;
use std::time::Duration;

use rota_core::{ClusterId, ClusterVersion, Digest, Env, Group, Time};
use rota_hotstuff::Height;

use super::callers::Callers;
use super::checkpoints::Checkpoints;
use super::upkeep::Upkeep;
use super::{GroupIo, Shared};
use crate::backup::Snapshot;
use crate::checkpoint::Checkpoint;
use crate::executor::{Chore, Effects, Executor};
use crate::request::Command;

/// A long log is replayed in turns, and only as fast as the disk follows.
const BYTES_PER_TURN: usize = 1 << 20;
const BLOCK_OVERHEAD_BYTES: usize = 4 << 10;

/// Without a block for this long, there may be no next.
const IDLE: Duration = Duration::from_secs(1);

pub(super) struct Running {
    executor: Executor,
    /// Of the last block, for as long as the executor is held.
    held: Option<Effects>,
    /// What had committed by this turn, and by the one before, or else when it started.
    noticed: Option<Height>,
    due: Height,
    idle_at: Time,
    /// What had committed when it started.
    replay_end: Option<Height>,
    upkeep: Upkeep,
}

impl Running {
    pub fn at(checkpoint: Checkpoint, group: Group, shared: &mut Shared, env: &Env) -> Self {
        let executor = Executor::at(checkpoint, group);
        Self {
            held: None,
            noticed: None,
            due: executor.height(),
            idle_at: Time::ZERO,
            replay_end: None,
            upkeep: Upkeep::open(&executor, shared, env),
            executor,
        }
    }

    pub fn height(&self) -> Height {
        self.executor.height()
    }

    /// Up to here it has completed every checkpoint.
    pub fn checkpointed_height(&self) -> Height {
        self.executor.unwritten_height().map_or(self.height(), |height| Height(height.0 - 1))
    }

    pub fn version(&self) -> ClusterVersion {
        self.executor.version()
    }

    pub fn root(&self) -> Option<Digest> {
        self.executor.root()
    }

    pub fn execute(
        &mut self,
        consensus: &rota_hotstuff::Replica,
        checkpoints: &mut Checkpoints,
        callers: &mut Callers,
        shared: &mut Shared,
        io: &mut GroupIo,
    ) {
        let (mut bytes, mut changed) = (0, BTreeSet::new());
        if let Some(checkpoint) =
            self.executor.write_what_is_owed(&mut shared.checkpoint_context(&mut io.disk))
        {
            checkpoints.take(checkpoint, &mut io.disk);
        }
        // A block waits one turn. The next proposal then leaves first, and the vote on it syncs meanwhile.
        let committed = consensus.committed_height();
        self.replay_end.get_or_insert(committed);
        self.due = self.noticed.replace(committed).unwrap_or(committed);
        if self.due < committed {
            io.wake_at(Time::ZERO);
        }
        while self.held.is_some() || !self.executor.is_sealed() && self.height() < self.due {
            if bytes >= BYTES_PER_TURN || io.disk.is_backed_up() {
                let soon = io.now + Duration::from_millis(1);
                io.wake_at(soon);
                break;
            }
            let complete = if self.held.is_some() {
                bytes += BYTES_PER_TURN;
                self.executor.hurry_checkpoints(&mut shared.checkpoint_context(&mut io.disk))
            } else if let Some((block, payload)) =
                consensus.committed(self.height().next(), &io.disk)
            {
                let effects = self.executor.execute(block, &payload, shared.exec_context(&io.disk));
                bytes += payload.len() + BLOCK_OVERHEAD_BYTES + effects.budget.total();
                self.held = Some(effects);
                self.executor.tend_checkpoints(&mut shared.checkpoint_context(&mut io.disk))
            } else {
                break;
            };
            complete.into_iter().for_each(|checkpoint| checkpoints.take(checkpoint, &mut io.disk));
            if let Some(mut effects) = self.held.take_if(|_| !self.executor.is_held()) {
                changed.append(&mut effects.changed);
                self.conclude_block(effects, callers, shared, io);
            }
        }
        if self.executor.owes_writing() {
            io.wake_at(Time::ZERO);
        }
        callers.stir(changed, io.now);
        self.write_when_idle(bytes > 0, checkpoints, shared, io);
    }

    /// Any checkpoint that the block has asked for is complete.
    fn conclude_block(
        &mut self,
        mut effects: Effects,
        callers: &mut Callers,
        shared: &mut Shared,
        io: &mut GroupIo,
    ) {
        let root = self.root();
        if effects.answer_with(|| Snapshot { group: self.executor.group().clone(), root }) {
            root.inspect(|&root| shared.snapshots.keep(root, io.now));
        }
        let is_replay = Some(self.height()) <= self.replay_end;
        self.upkeep.follow_block(&mut effects, is_replay, &self.executor, shared, io);
        for (command, replies) in effects.replies {
            callers.answer(command, replies, io);
        }
    }

    /// Blocks bring a checkpoint along. Without them, it goes on at the disk's pace.
    fn write_when_idle(
        &mut self,
        is_busy: bool,
        checkpoints: &mut Checkpoints,
        shared: &mut Shared,
        env: &mut Env,
    ) {
        if self.executor.unwritten_height().is_none() {
            return;
        }
        if is_busy {
            self.idle_at = env.now + IDLE;
        }
        if env.now >= self.idle_at
            && env.disk.may_do_chores()
            && let Some(checkpoint) =
                self.executor.write_frozen(1, &mut shared.checkpoint_context(&mut env.disk))
        {
            return checkpoints.take(checkpoint, &mut env.disk);
        }
        env.wake_at(self.idle_at.max(env.now + Duration::from_millis(1)));
    }

    /// \[S21\] A read must see every write that this replica has ever acknowledged, so after a
    /// restart none is answered until the log has been replayed.
    pub fn serve(&self, callers: &mut Callers, shared: &Shared, io: &mut GroupIo) {
        if !self.executor.is_sealed() && self.height() >= self.due {
            callers.serve(
                |caller, request, io| {
                    self.executor.read(caller, request, shared.exec_context(&io.disk))
                },
                io,
            );
        }
    }

    /// This replica's word on the time, and the chores that it sees. The blocks that it has yet to execute
    /// would make most chores void, and a replay every reading too.
    pub fn upkeep(
        &mut self,
        cluster: ClusterId,
        shared: &Shared,
        env: &mut Env,
    ) -> (Vec<Command>, Vec<Chore>) {
        if Some(self.height()) < self.replay_end {
            return Default::default();
        }
        let time = self.upkeep.witness(&self.executor, cluster, shared, env);
        let is_behind = self.held.is_some() || self.height() < self.due;
        (
            time,
            if is_behind {
                Vec::new()
            } else {
                self.upkeep.chores(&self.executor, shared.exec_context(&env.disk))
            },
        )
    }
}
