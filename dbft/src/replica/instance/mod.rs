//! This node's replica of one group: its consensus, its mempool, its checkpoints and its state.
//!
//! Ordering and execution are decoupled. A member votes, and even leads, from the group's birth,
//! and keeps the blocks; it executes them once it has a state to start from. So the members that
//! stay serve as soon as the predecessor is sealed, and a newcomer's download has a fixed target.
//!
//! ```text
//! has a checkpoint's state               executes the seal
//! birth -> Transferring ---------------------> Running -------------------------> sealed
//! ^------------------------------'
//! lags behind, or has diverged
//! ```
//!
//! A sealed instance executes and reads nothing more. It serves its state to its successors until a
//! Config no longer lists it.
//!
//! - `intake`: admission of commands to the pool.
//! - `pacing`: timing the leader.
//! - `proposals`: consensus messages on their way in and out, where outlines stand in for large blocks.
//! - `checkpointing`: log truncation, and the start and end of state transfer.

mod checkpointing;
mod intake;
mod pacing;
mod proposals;

use std::collections::BTreeSet;

use rota_core::{
    Caller, ClusterId, ClusterVersion, Config, Digest, Disk, Env, Group, GroupId, InstanceName,
    Layer, Leased, LinkId, Observation, Recipient, Standing, Ticket, Time, codec,
};
use rota_hotstuff::{App, Height};

use self::checkpointing::LOG_LINGER;
use super::callers::Callers;
use super::checkpoints::Checkpoints;
use super::gate::Gate;
use super::ordering::Ordering;
use super::outlines::{Assembler, Outliner};
use super::pace::{FED_FOR, Pace};
use super::pool::{Pool, Verdicts};
use super::running::{OwnCommands, Running};
use super::state_transfer::StateTransfer;
use super::tentative::Tentative;
use super::{GroupIo, Shared};
use crate::backup::Provenance;
use crate::checkpoint::SignedCheckpoint;
use crate::executor::{ExecContext, Executor};
use crate::message::GroupMessage;
use crate::request::Command;

/// The id of a group's consensus instance, which its votes cover and its stored keys begin with.
pub fn instance_id(cluster: ClusterId, group: GroupId) -> Digest {
    InstanceName::Group(group).id(cluster)
}

/// Whether the replica has a state to execute on. Consensus runs in both phases.
enum Phase {
    Transferring(Box<StateTransfer>),
    Running(Box<Running>),
}

pub(super) struct Instance {
    group: Group,
    id: Digest,
    /// Whether this node's own Config has ended the group. The seal may be yet to commit.
    has_ended: bool,
    /// The highest version that this replica has submitted a raise to, since it was opened.
    raise_asked: ClusterVersion,
    consensus: rota_hotstuff::Replica,
    pool: Pool,
    pace: Pace,
    outliner: Outliner,
    assembler: Assembler,
    callers: Callers,
    next_acknowledgement: Time,
    /// The clients that were waiting when the group ended.
    to_redirect: BTreeSet<LinkId>,
    checkpoints: Checkpoints,
    /// The height up to which the log is being truncated.
    unneeded: Height,
    /// When truncation may go on from `unneeded` up to the stable checkpoint.
    log_lingers_until: Time,
    phase: Phase,
}

impl Instance {
    /// Resumes from the disk, or starts afresh. `None` if this node is not a member of `group`.
    pub fn open(group: Group, config: &Config, shared: &mut Shared, env: &mut Env) -> Option<Self> {
        let (cluster, members) = (config.cluster(), group.keys().collect());
        let id = instance_id(cluster, group.id);
        let born_at = config.version_at(group.id.birth);
        let instance = rota_hotstuff::Instance::new(cluster, id, members, born_at);
        let consensus = rota_hotstuff::Replica::open(instance, shared.key.clone(), env)?;
        let checkpoints =
            Checkpoints::open(id, group.clone(), cluster, shared.key.clone(), &env.disk);
        // A checkpoint below the log's floor lacks the blocks that follow it. That happens if the
        // node stopped during a state transfer, after the log had skipped ahead.
        let phase = match checkpoints.latest().filter(|latest| latest.height >= consensus.floor()) {
            Some(latest) => {
                Phase::Running(Box::new(Running::at(latest, group.clone(), shared, env)))
            }
            None => Phase::Transferring(Box::new(StateTransfer::new(env.now))),
        };
        Some(Self {
            group,
            id,
            has_ended: false,
            raise_asked: ClusterVersion::V1,
            consensus,
            pool: Pool::default(),
            pace: Pace::default(),
            outliner: Outliner::default(),
            assembler: Assembler::default(),
            callers: Callers::default(),
            next_acknowledgement: Time::ZERO,
            to_redirect: BTreeSet::new(),
            checkpoints,
            unneeded: Height::default(),
            log_lingers_until: env.now + LOG_LINGER,
            phase,
        })
    }

    /// Deletes an instance's log and checkpoints. Its trees are left to garbage collection.
    pub fn erase(id: Digest, disk: &mut Disk) {
        rota_hotstuff::Replica::erase(id, disk);
        Checkpoints::erase(id, disk);
    }

    pub fn id(&self) -> Digest {
        self.id
    }

    pub fn group(&self) -> &Group {
        &self.group
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended
    }

    fn running(&self) -> Option<&Running> {
        match &self.phase {
            Phase::Running(running) => Some(running),
            Phase::Transferring(_) => None,
        }
    }

    pub fn is_running(&self) -> bool {
        self.running().is_some()
    }

    fn is_sealed(&self) -> bool {
        self.checkpoints.latest().is_some_and(|latest| latest.is_sealed)
    }

    /// Whether it has executed as far as its group had committed when this replica started.
    pub fn has_caught_up(&self) -> bool {
        self.running()
            .zip(self.checkpoints.goal())
            .is_some_and(|(running, goal)| running.height() >= goal)
    }

    /// The trees that garbage collection must keep: those of its checkpoints, and the current one.
    pub fn roots(&self) -> impl Iterator<Item = Digest> + '_ {
        let current = match &self.phase {
            Phase::Transferring(state_transfer) => {
                state_transfer.target().and_then(|target| target.root)
            }
            Phase::Running(running) => running.root(),
        };
        self.checkpoints.own().filter_map(|checkpoint| checkpoint.root).chain(current)
    }

    /// Until when garbage collection should wait for this instance's state transfer, if one runs.
    pub fn spares_garbage_until(&self) -> Option<Time> {
        match &self.phase {
            Phase::Transferring(state_transfer) => Some(state_transfer.spares_garbage_until()),
            Phase::Running(_) => None,
        }
    }

    /// Executes the log from the latest checkpoint on a separate executor, and returns that, from
    /// version 2 on with how far it has come.
    pub fn replay(&self, context: ExecContext) -> Option<(Executor, Option<Provenance>)> {
        let latest = self.running().and(self.checkpoints.latest())?;
        let mut executor = Executor::at(latest, self.group.clone());
        while let Some((block, payload)) =
            self.consensus.committed(executor.height().next(), context.disk)
        {
            executor.execute(block, &payload, context);
        }
        if executor.version() == ClusterVersion::V1 {
            return Some((executor, None));
        }
        // [S47] A write may have been acknowledged on its block's QC alone.
        let (birth, committed) = (self.group.id.birth, executor.height());
        let (certified, chain) = self.consensus.certified_chain().unzip();
        for (block, payload) in chain.into_iter().flatten() {
            executor.execute(block, &payload, context);
        }
        Some((executor, Some(Provenance { birth, committed, certified })))
    }

    /// Takes in a new Config, which may end the group or take rights away.
    pub fn follow(&mut self, config: &Config, shared: &mut Shared, now: Time) {
        self.consensus.raise(config.version());
        if config.version() > ClusterVersion::V1 {
            self.consensus.enable_fast_path();
        }
        let was_live = !self.has_ended;
        self.has_ended = config.group(self.group.id).is_none();
        if was_live && self.has_ended {
            tracing::debug!(group = ?self.group.id, "a group has ended");
            // Its clients turn to the successors. [S23] From now on a SEAL is pending.
            self.to_redirect = self.pool.links().chain(self.callers.links()).collect();
            self.pool = Pool::default();
            self.pool.insert_own(&Command::Seal, shared.key.public(), now);
        }
        // Followers would not vote for a revoked client's commands. Left in the pool, those would
        // spoil the leader's blocks and set off view changes.
        let mut gate = Gate {
            group: &self.group,
            has_ended: self.has_ended,
            config,
            credentials: &mut shared.credentials,
        };
        self.pool.retain(|command| gate.still_allows(command));
    }

    /// Passes another group's checkpoints to state transfer, in case they are a predecessor's seal.
    pub fn hear_of_predecessor(
        &mut self,
        predecessor: GroupId,
        attestations: &[SignedCheckpoint],
        config: &Config,
    ) {
        if let Phase::Transferring(state_transfer) = &mut self.phase {
            state_transfer.hear(self.group.id, predecessor, attestations, config);
        }
    }

    /// The predecessors to ask for their sealed checkpoints now.
    pub fn unsealed_predecessors<'a>(
        &mut self,
        config: &'a Config,
        env: &mut Env,
    ) -> Vec<&'a Group> {
        match &mut self.phase {
            Phase::Transferring(state_transfer) => {
                state_transfer.unsealed(self.group.id, config, env)
            }
            Phase::Running(_) => Vec::new(),
        }
    }

    /// Handles a message for this group, if its sender may send that kind. An ended group serves no
    /// client.
    pub fn handle(
        &mut self,
        caller @ Caller { peer, standing }: Caller,
        message: GroupMessage,
        config: &Config,
        shared: &mut Shared,
        io: &mut GroupIo,
    ) {
        let is_member = self.group.has_key(peer.key);
        let wants_digests = matches!(message, GroupMessage::DigestRead(_));
        match message {
            GroupMessage::Order(command) if is_member || !self.has_ended => {
                self.handle_order(caller, command, config, shared, io);
            }
            GroupMessage::Read(mut requests) | GroupMessage::DigestRead(mut requests)
                if !self.has_ended && standing.is_client() =>
            {
                // [S53] A read that has been queued is not checked again.
                if intake::refuse_out_of_scope(caller, &requests, io) {
                    requests.retain(|request| request.permit(standing, peer.scopes()).is_ok());
                }
                io.observe(Observation::Requests(Layer::Dbft, requests.len()));
                self.callers.handle_reads(peer, requests, wants_digests, &self.group, io.now);
            }
            GroupMessage::Consensus { message, .. } if is_member => {
                // The blocks that the peer lacks are gone, so it is shown a checkpoint to fetch.
                if self.consensus.needs_state_transfer(&message) {
                    io.send(peer, self.checkpoints.answer(self.consensus.committed_height()));
                }
                self.handle_consensus(peer.key, *message, config, shared, io);
            }
            GroupMessage::Outline(outline) if is_member => {
                self.handle_outline(peer.key, *outline, config, shared, io);
            }
            GroupMessage::Lacks { position, indices } if is_member => {
                if let Some(commands) = self.outliner.supply(peer.key, position, &indices, io.now) {
                    io.send(peer.key, GroupMessage::Commands { position, commands });
                }
            }
            GroupMessage::Commands { position, commands } => {
                self.assembler.take_commands(peer.key, position, commands);
            }
            GroupMessage::Attest { attestations, height, asks } if standing == Standing::Listed => {
                self.checkpoints.hear(peer.key, &attestations, height);
                if asks {
                    io.send(peer, self.checkpoints.answer(self.consensus.committed_height()));
                }
            }
            GroupMessage::DryRun(number) if is_member => self.answer_dry_run(peer.key, number, io),
            GroupMessage::FeedMe if is_member => self.consensus.feed(peer.key, io.now + FED_FOR),
            GroupMessage::DryVote { number, complaint } if is_member => {
                self.pace.handle_answer(
                    peer.key,
                    (number, complaint),
                    self.group.quorums(),
                    io.now,
                );
            }
            GroupMessage::Nodes { id, nodes } => {
                if let Phase::Transferring(state_transfer) = &mut self.phase {
                    state_transfer.handle_nodes(peer.key, id, nodes, shared, io);
                }
            }
            _ => {}
        }
    }

    /// Returns whether any of this instance's reads has waited for one of `tickets`.
    pub fn handle_fetched(&mut self, tickets: &[Ticket]) -> bool {
        self.callers.unpark_reads(tickets)
    }

    pub fn handle_verdicts(&mut self, verdicts: Verdicts) {
        self.pool.take_verdicts(verdicts);
    }

    /// Runs one `step` of consensus, with this instance as its app.
    fn order(
        &mut self,
        config: &Config,
        shared: &mut Shared,
        io: &mut GroupIo,
        step: impl FnOnce(
            &mut rota_hotstuff::Replica,
            &mut dyn App,
            &mut rota_core::Io<rota_hotstuff::Message>,
        ),
    ) {
        let (has_ended, is_sealed) = (self.has_ended, self.is_sealed());
        let gate =
            Gate { group: &self.group, has_ended, config, credentials: &mut shared.credentials };
        let (pool, callers, command_ids) =
            (&mut self.pool, &mut self.callers, &mut shared.command_ids);
        let mut app = Ordering { pool, callers, command_ids, gate, is_sealed };
        let view = self.consensus.view();
        let mut inner = rota_core::Io::new(io);
        step(&mut self.consensus, &mut app, &mut inner);
        for sent in inner.into_outbox() {
            let message = self.wrap(sent.message, config, shared, io.now);
            io.broadcast(sent.to, message);
        }
        let group = self.group.id;
        shared.contradictions.extend(self.consensus.take_contradictions().map(|it| (group, it)));
        if self.consensus.view() > view {
            io.observe(Observation::ViewChange(Layer::Dbft));
        }
    }

    /// One turn of all the instance's work: checkpoints, state transfer, execution, reads, its own
    /// commands, and lastly consensus, which can then propose what this turn has added to the pool.
    pub fn advance(
        &mut self,
        config: &Config,
        lease: Option<Leased>,
        shared: &mut Shared,
        io: &mut GroupIo,
    ) {
        // Redirect the clients of an ended group. The epoch on any frame makes them fetch the
        // Config.
        io.broadcast(
            std::mem::take(&mut self.to_redirect).into_iter().map(Recipient::Link),
            GroupMessage::Replies(Vec::new()),
        );
        self.outliner.expire(io);
        self.assemble(config, shared, io);
        self.compare_with_group(shared.key.public(), io);
        self.truncate_log(io);
        // [S16] A node needs a lease to take data from others.
        if lease.is_some() {
            self.transfer_state(config, shared, io);
        }
        let mut may_commit_late = false;
        if let Phase::Running(running) = &mut self.phase {
            running.execute(&self.consensus, &mut self.checkpoints, &mut self.callers, shared, io);
            if !self.has_ended {
                if running.version().max(self.raise_asked) < config.version() {
                    self.raise_asked = config.version();
                    let raise = Command::Raise(config.version());
                    self.pool.insert_own(&raise, shared.key.public(), io.now);
                }
                running.serve(&mut self.callers, config, shared, io);
                let me = shared.key.public();
                let OwnCommands { reports, chores } = running.upkeep(config.cluster(), shared, io);
                for report in reports {
                    let others = self.group.keys().filter(|&key| key != me);
                    io.broadcast(others, GroupMessage::Order(codec::pack(&report)));
                    self.pool.insert_own(&report, me, io.now);
                }
                // Reads that wait for this replica's own execution would gain nothing from more blocks.
                let has_executed_all = running.height() >= self.consensus.committed_height();
                let for_reads = Tentative::chore(&self.callers, io).filter(|_| has_executed_all);
                for chore in chores.into_iter().chain(for_reads) {
                    self.pool.insert_own(&Command::Chore(chore), me, io.now);
                }
                let waiting = (&self.pool, &self.callers);
                may_commit_late = running.execute_tentatively(&self.consensus, waiting, shared, io);
            }
        }
        self.consensus.allow_late_commit(may_commit_late);
        // Nothing commits after the seal, so a follower that kept commands would time out for ever.
        if self.is_sealed() && self.consensus.leader() != shared.key.public() {
            self.pool = Pool::default();
        }
        let height = self.consensus.committed_height();
        if lease.is_some() {
            self.checkpoints.advance(config, height, io);
        }
        // [S51] Nothing is forwarded, or held against the leader, before its signature is checked.
        self.pool.check_signatures_if_slow(config.cluster(), io);
        self.acknowledge(io);
        self.pool.forward(self.consensus.leader(), shared.key.public(), io);
        self.time_leader(config, shared, io);
        // An idle group sends nothing, so a restarted replica has to ask for what it missed.
        let is_behind =
            !self.is_sealed() && self.checkpoints.goal().is_some_and(|goal| height < goal);
        self.order(config, shared, io, |consensus, app, io| {
            consensus.advance(app, io);
            if is_behind {
                consensus.ask_around(io);
            }
        });
        let is_leader = self.consensus.leader() == shared.key.public();
        shared.checks.extend(self.pool.start_check(is_leader, self.group.id, config.cluster()));
    }
}
