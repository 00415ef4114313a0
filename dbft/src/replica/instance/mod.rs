//! This node's replica of one group.
//!
//! Ordering and execution are apart. A member votes, and even leads, from the group's birth, and
//! keeps the blocks; it executes them once it has a state to start from. So the members that stay
//! serve as soon as the predecessor is sealed, and a newcomer's download has a fixed target.
//!
//! - `intake`: the commands that it is sent, until they are ordered.
//! - `standing`: keeping its state and its log in line with the group's checkpoints.

mod intake;
mod standing;

use std::collections::BTreeSet;

use rota_core::{
    Caller, ClusterId, ClusterVersion, Config, Digest, Disk, Env, Group, GroupId, Layer, Leased,
    LinkId, Observation, Recipient, Role, Standing, Time, codec,
};
use rota_hotstuff::{App, Height};

use self::standing::LOG_LINGER;
use super::callers::Callers;
use super::checkpoints::Checkpoints;
use super::gate::Gate;
use super::ordering::Ordering;
use super::pool::Pool;
use super::running::Running;
use super::state_transfer::StateTransfer;
use super::{GroupIo, Shared};
use crate::checkpoint::Attestation;
use crate::executor::{ExecContext, Executor};
use crate::message::GroupMessage;
use crate::request::Command;

/// Of a group's consensus instance.
pub fn instance_id(cluster: ClusterId, group: GroupId) -> Digest {
    Digest::of("rota group", &(cluster, group))
}

enum Phase {
    Recovering(Box<StateTransfer>),
    Running(Box<Running>),
}

pub(super) struct Instance {
    group: Group,
    id: Digest,
    /// By this node's own Config.
    has_ended: bool,
    /// The highest version that it has asked the group to go to, since it was opened.
    raise_asked: ClusterVersion,
    consensus: rota_hotstuff::Replica,
    pool: Pool,
    callers: Callers,
    next_acknowledgement: Time,
    /// The clients that were waiting when the group ended.
    to_redirect: BTreeSet<LinkId>,
    checkpoints: Checkpoints,
    /// The blocks up to here can go.
    unneeded: Height,
    /// When the rest of those before the stable checkpoint can.
    log_lingers_until: Time,
    phase: Phase,
}

impl Instance {
    pub fn open(group: Group, config: &Config, shared: &mut Shared, env: &mut Env) -> Option<Self> {
        let (cluster, members) = (config.cluster(), group.keys().collect());
        let id = instance_id(cluster, group.id);
        let born_at = config.version_at(group.id.birth);
        let instance = rota_hotstuff::Instance::new(cluster, id, members, born_at);
        let consensus = rota_hotstuff::Replica::open(instance, shared.key.clone(), env)?;
        let checkpoints =
            Checkpoints::open(id, group.clone(), cluster, shared.key.clone(), &env.disk);
        let phase = match checkpoints.latest().filter(|latest| latest.height >= consensus.floor()) {
            Some(latest) => {
                Phase::Running(Box::new(Running::at(latest, group.clone(), shared, env)))
            }
            None => Phase::Recovering(Box::new(StateTransfer::new(env.now))),
        };
        Some(Self {
            group,
            id,
            has_ended: false,
            raise_asked: ClusterVersion::V1,
            consensus,
            pool: Pool::default(),
            callers: Callers::default(),
            next_acknowledgement: Time::ZERO,
            to_redirect: BTreeSet::new(),
            checkpoints,
            unneeded: Height::default(),
            log_lingers_until: env.now + LOG_LINGER,
            phase,
        })
    }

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
            Phase::Recovering(_) => None,
        }
    }

    pub fn is_running(&self) -> bool {
        self.running().is_some()
    }

    fn is_sealed(&self) -> bool {
        self.checkpoints.latest().is_some_and(|latest| latest.is_sealed)
    }

    pub fn has_caught_up(&self) -> bool {
        self.running()
            .zip(self.checkpoints.goal())
            .is_some_and(|(running, goal)| running.height() >= goal)
    }

    pub fn roots(&self) -> impl Iterator<Item = Digest> + '_ {
        let current = match &self.phase {
            Phase::Recovering(state_transfer) => {
                state_transfer.target().and_then(|target| target.root)
            }
            Phase::Running(running) => running.root(),
        };
        self.checkpoints.own().filter_map(|checkpoint| checkpoint.root).chain(current)
    }

    pub fn spares_garbage_until(&self) -> Option<Time> {
        match &self.phase {
            Phase::Recovering(state_transfer) => Some(state_transfer.spares_garbage_until()),
            Phase::Running(_) => None,
        }
    }

    /// Its state after all that has committed, apart from the one that it runs.
    pub fn replay(&self, shop: ExecContext) -> Option<Executor> {
        let latest = self.running().and(self.checkpoints.latest())?;
        let mut executor = Executor::at(latest, self.group.clone());
        while let Some((block, payload)) =
            self.consensus.committed(executor.height().next(), shop.disk)
        {
            executor.execute(block, &payload, shop);
        }
        Some(executor)
    }

    /// Takes in a new Config, which may end the group or take rights away.
    pub fn follow(&mut self, config: &Config, shared: &mut Shared, now: Time) {
        self.consensus.raise(config.version());
        let was_live = !self.has_ended;
        self.has_ended = config.group(self.group.id).is_none();
        if was_live && self.has_ended {
            tracing::debug!(group = ?self.group.id, "a group has ended");
            // Its clients turn to the successors. [S23] From now on a SEAL is pending.
            self.to_redirect = self.pool.links().chain(self.callers.links()).collect();
            self.pool = Pool::default();
            self.pool.insert_own(&Command::Seal, shared.key.public(), now);
        }
        let mut gate = Gate {
            group: &self.group,
            has_ended: self.has_ended,
            config,
            credentials: &mut shared.credentials,
        };
        self.pool.retain(|command| gate.still_allows(command));
    }

    pub fn hear_of_predecessor(
        &mut self,
        predecessor: GroupId,
        attestations: &[Attestation],
        config: &Config,
    ) {
        if let Phase::Recovering(state_transfer) = &mut self.phase {
            state_transfer.hear(self.group.id, predecessor, attestations, config);
        }
    }

    pub fn unsealed_predecessors<'a>(
        &mut self,
        config: &'a Config,
        env: &mut Env,
    ) -> Vec<&'a Group> {
        match &mut self.phase {
            Phase::Recovering(state_transfer) => {
                state_transfer.unsealed(self.group.id, config, env)
            }
            Phase::Running(_) => Vec::new(),
        }
    }

    pub fn handle(
        &mut self,
        Caller { peer, standing }: Caller,
        message: GroupMessage,
        config: &Config,
        shared: &mut Shared,
        io: &mut GroupIo,
    ) {
        let is_member = self.group.has_key(peer.key);
        match message {
            GroupMessage::Order(command) if is_member || !self.has_ended => {
                self.handle_order(peer, is_member, command, config, shared, io);
            }
            GroupMessage::Read(requests)
                if !self.has_ended && standing.require(Role::Reader).is_ok() =>
            {
                io.observe(Observation::Requests(Layer::Dbft, requests.len()));
                self.callers.handle_reads(peer, requests, &self.group, io.now);
            }
            GroupMessage::Consensus { message, .. } if is_member => {
                if self.consensus.needs_state_transfer(&message) {
                    io.send(
                        peer,
                        self.checkpoints.message(self.consensus.committed_height(), false),
                    );
                }
                self.order(config, shared, io, |consensus, app, io| {
                    consensus.handle(peer.key, *message, app, io)
                });
            }
            GroupMessage::Attest { attestations, height, asks } if standing == Standing::Listed => {
                self.checkpoints.hear(peer.key, &attestations, height);
                if asks {
                    io.send(
                        peer,
                        self.checkpoints.message(self.consensus.committed_height(), false),
                    );
                }
            }
            GroupMessage::Nodes { id, nodes } => {
                if let Phase::Recovering(state_transfer) = &mut self.phase {
                    state_transfer.handle_nodes(peer.key, id, nodes, shared, io);
                }
            }
            _ => {}
        }
    }

    /// Runs one step of consensus.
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
        let mut app =
            Ordering { pool: &mut self.pool, callers: &mut self.callers, gate, is_sealed };
        let wrap = |message| GroupMessage::Consensus { has_ended, message: Box::new(message) };
        let view = self.consensus.view();
        io.nest(wrap, |io| step(&mut self.consensus, &mut app, io));
        if self.consensus.view() > view {
            io.observe(Observation::ViewChange(Layer::Dbft));
        }
    }

    pub fn advance(
        &mut self,
        config: &Config,
        lease: Option<Leased>,
        shared: &mut Shared,
        io: &mut GroupIo,
    ) {
        // The epoch on any message is enough.
        io.broadcast(
            std::mem::take(&mut self.to_redirect).into_iter().map(Recipient::Link),
            GroupMessage::Replies(Vec::new()),
        );
        self.check_standing(shared.key.public(), io);
        self.truncate_log(io);
        if lease.is_some() {
            self.recover(config, shared, io);
        }
        if let Phase::Running(running) = &mut self.phase {
            running.execute(&self.consensus, &mut self.checkpoints, &mut self.callers, shared, io);
            if !self.has_ended {
                if running.version().max(self.raise_asked) < config.version() {
                    self.raise_asked = config.version();
                    let raise = Command::Raise(config.version());
                    self.pool.insert_own(&raise, shared.key.public(), io.now);
                }
                running.serve(&mut self.callers, shared, io);
                let (me, (time, chores)) =
                    (shared.key.public(), running.upkeep(config.cluster(), shared, io));
                for word in time {
                    let others = self.group.keys().filter(|&key| key != me);
                    io.broadcast(others, GroupMessage::Order(codec::pack(&word)));
                    self.pool.insert_own(&word, me, io.now);
                }
                for chore in chores {
                    self.pool.insert_own(&Command::Chore(chore), me, io.now);
                }
            }
        }
        if self.is_sealed() && self.consensus.leader() != shared.key.public() {
            self.pool = Pool::default();
        }
        let height = self.consensus.committed_height();
        if lease.is_some() {
            self.checkpoints.advance(config, height, io);
        }
        self.acknowledge(io);
        self.pool.forward(self.consensus.leader(), shared.key.public(), io);
        let is_behind =
            !self.is_sealed() && self.checkpoints.goal().is_some_and(|goal| height < goal);
        self.order(config, shared, io, |consensus, app, io| {
            consensus.advance(app, io);
            if is_behind {
                consensus.ask_around(io);
            }
        });
    }
}
