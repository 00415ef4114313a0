//! Execution: a replica that has a state executes the committed log, answers read-only requests,
//! and submits its clock readings and chores.
//!
//! One thread runs all of a node's groups, so the work is cut into bounded *turns*: one for each
//! call of [`Running::execute`]. Execution stops while the disk is backed up, and consensus goes
//! on.

use std::time::Duration;

use rota_core::{ClusterId, ClusterVersion, Config, Digest, Env, Group, Time};
use rota_hotstuff::Height;

use super::callers::Callers;
use super::checkpoints::Checkpoints;
use super::pool::Pool;
use super::tentative::Tentative;
use super::timers::Seen;
use super::upkeep::Upkeep;
use super::{GroupIo, Shared};
use crate::backup::Snapshot;
use crate::checkpoint::Checkpoint;
use crate::executor::{Cost, Effects, Executor};
use crate::request::{Chore, Command};

/// The work after which a turn ends, so that replaying a long log stalls no other group.
const BYTES_PER_TURN: usize = 1 << 20;
/// What a block counts for besides its payload and its calls.
const BLOCK_OVERHEAD_BYTES: usize = 4 << 10;

/// After this long without a block, an unfinished checkpoint stops waiting for blocks to drive it.
const IDLE: Duration = Duration::from_secs(1);

/// The commands that a replica submits by itself. `upkeep` describes the two kinds.
#[derive(Default)]
pub(super) struct OwnCommands {
    /// Signed by this replica, and to be sent to every member.
    pub reports: Vec<Command>,
    /// For this replica's own pool alone, since the others make the same.
    pub chores: Vec<Chore>,
}

/// The execution state of an instance.
pub(super) struct Running {
    executor: Executor,
    /// The effects of the last block, while a checkpoint holds the executor up. Its replies wait
    /// too, since the reply to a snapshot request names that checkpoint's root.
    held: Option<Effects>,
    /// The committed height as of the latest turn. `None` before the first.
    noticed: Option<Height>,
    /// The height to execute up to: the committed height as of the turn before. A block is executed
    /// one turn after it commits, so that the next round of votes is on the wire while it runs. On
    /// the first turn the whole log is due.
    due: Height,
    /// When the group counts as idle, unless another block comes.
    idle_at: Time,
    /// The committed height at the first turn. Blocks up to it are a replay.
    replay_end: Option<Height>,
    upkeep: Upkeep,
    tentative: Tentative,
}

impl Running {
    /// Starts from a checkpoint whose state is on disk.
    pub fn at(checkpoint: Checkpoint, group: Group, shared: &mut Shared, env: &Env) -> Self {
        let executor = Executor::at(checkpoint, group);
        Self {
            held: None,
            noticed: None,
            due: executor.height(),
            idle_at: Time::ZERO,
            replay_end: None,
            tentative: Tentative::default(),
            upkeep: Upkeep::open(&executor, shared, env),
            executor,
        }
    }

    /// The height of the last block executed.
    pub fn height(&self) -> Height {
        self.executor.height()
    }

    /// The height up to which every checkpoint is complete. One that is still being written must
    /// not be taken for missing, which would look like divergence.
    pub fn checkpointed_height(&self) -> Height {
        self.executor.unwritten_height().map_or(self.height(), |height| Height(height.0 - 1))
    }

    pub fn version(&self) -> ClusterVersion {
        self.executor.version()
    }

    pub fn root(&self) -> Option<Digest> {
        self.executor.root()
    }

    /// One turn: executes the blocks that are due, writes their share of any checkpoint in
    /// progress, replies to clients, and wakes the queries of the items that changed.
    pub fn execute(
        &mut self,
        consensus: &rota_hotstuff::Replica,
        checkpoints: &mut Checkpoints,
        callers: &mut Callers,
        shared: &mut Shared,
        io: &mut GroupIo,
    ) {
        let mut bytes = 0;
        if let Some(checkpoint) =
            self.executor.write_what_is_owed(&mut shared.checkpoint_context(&mut io.disk))
        {
            checkpoints.take(checkpoint, &mut io.disk);
        }
        // A block waits one turn; see `due`.
        let committed = consensus.committed_height();
        self.replay_end.get_or_insert(committed);
        self.tentative.begin_turn(consensus);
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
            // Each pass either works off the checkpoint that holds the executor, or runs the next
            // block.
            let complete = if self.held.is_some() {
                bytes += BYTES_PER_TURN;
                self.executor.hurry_checkpoints(&mut shared.checkpoint_context(&mut io.disk))
            } else if let Some((block, payload)) =
                consensus.committed(self.height().next(), &io.disk)
            {
                let confirmed = self.tentative.settle(block, &mut self.executor, callers, io);
                let effects = confirmed.unwrap_or_else(|| {
                    self.executor.execute(block, &payload, shared.exec_context(&io.disk))
                });
                bytes += payload.len() + BLOCK_OVERHEAD_BYTES + effects.budget.total();
                self.held = Some(effects);
                self.executor.tend_checkpoints(&mut shared.checkpoint_context(&mut io.disk))
            } else {
                break;
            };
            complete.into_iter().for_each(|checkpoint| checkpoints.take(checkpoint, &mut io.disk));
            if let Some(mut effects) = self.held.take_if(|_| !self.executor.is_held()) {
                callers.wake_queries(&mut effects, io.now);
                self.conclude_block(effects, callers, shared, io);
            }
        }
        if self.executor.owes_writing() {
            io.wake_at(Time::ZERO);
        }
        self.write_when_idle(bytes > 0, checkpoints, shared, io);
    }

    /// Releases a block's replies and updates the timers, once any checkpoint that the block asked
    /// for is complete.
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
        let seen =
            if Some(self.height()) <= self.replay_end { Seen::AfterRestart } else { Seen::Live };
        self.upkeep.follow_block(&mut effects, seen, &self.executor, shared, io);
        for (command, replies) in effects.replies {
            let block = effects.asking.contains(&command).then(|| self.executor.block());
            callers.answer(command, block, replies, io);
        }
        callers.unblock_reads();
    }

    /// Executes the block that is certified and not yet committed, if that may be done, and replies tentatively.
    /// It comes last in a turn, so that reads and upkeep have had the committed state. Returns whether the block may
    /// commit late.
    pub fn execute_tentatively(
        &mut self,
        consensus: &rota_hotstuff::Replica,
        (pool, callers): (&Pool, &Callers),
        shared: &Shared,
        io: &mut GroupIo,
    ) -> bool {
        // Queued reads go first, or one tentative block after another would keep them waiting.
        let is_idle = self.held.is_none()
            && !self.executor.is_sealed()
            && !callers.has_queued_reads()
            && !io.disk.is_backed_up();
        self.tentative.advance(
            consensus,
            (&mut self.executor, is_idle),
            (pool, callers),
            shared,
            io,
        )
    }

    /// Under load, each block writes a share of the checkpoint in progress. When blocks stop
    /// coming, this writes the rest at the disk's pace, or the checkpoint would never be signed.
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

    /// \[S21\] Answers read-only requests. A read must see every write that this replica has ever
    /// acknowledged, so after a restart none is answered until the log has been replayed.
    pub fn serve(&self, callers: &mut Callers, config: &Config, shared: &Shared, io: &mut GroupIo) {
        if !self.executor.is_sealed() && self.height() >= self.due {
            callers.serve(
                config,
                |request| self.tentative.blocks(request, &self.executor),
                |caller, request, misses, io| {
                    let misses = misses
                        .filter(|_| shared.services.bears_trial_queries(&request.name.service));
                    let context = shared.exec_context(&io.disk);
                    let mut cost = Cost::default();
                    let answer = io.disk.attempt(misses, || {
                        let answer = self.executor.read(caller, request, context);
                        cost = answer.costs();
                        answer
                    });
                    answer.ok_or(cost)
                },
                io,
            );
        }
    }

    /// The commands that this replica should submit now. It makes none during a replay, whose
    /// remaining blocks would void them, and no chores while any block is due.
    pub fn upkeep(&mut self, cluster: ClusterId, shared: &Shared, env: &mut Env) -> OwnCommands {
        if Some(self.height()) < self.replay_end {
            return OwnCommands::default();
        }
        let reports = self.upkeep.reports(&self.executor, cluster, shared, env);
        let is_behind = self.held.is_some() || self.height() < self.due;
        let chores = if is_behind {
            Vec::new()
        } else {
            self.upkeep.chores(&self.executor, shared.exec_context(&env.disk))
        };
        OwnCommands { reports, chores }
    }
}
