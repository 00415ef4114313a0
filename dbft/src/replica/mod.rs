//! State machine replication on one node: an `instance` for each group that the node's Config lists
//! it in, live or ended. All instances keep their states in one shared forest of Merkle trees.
//!
//! The path of a write through an instance:
//!
//! ```text
//! client -> gate -> pool -> consensus -> committed log -> executor -> reply
//! |
//! log truncation <- stable checkpoint <- checkpoint
//! ```
//!
//! | module | job |
//! | --- | --- |
//! | `gate` | external validity: which commands may be ordered |
//! | `pool` | the mempool: fair batching, back-pressure, and censorship resistance |
//! | `ordering` | the instance as the app of HotStuff |
//! | `pace` | timing the leader, so that a slow one is replaced |
//! | `outlines` | proposals that leave out the large commands which followers have |
//! | `running` | execution of committed blocks |
//! | `callers`, `sleepers`, `parked` | the clients that wait for replies, read-only requests, and those that wait for a change or for the device |
//! | `tentative` | execution of a certified block, ahead of its commit |
//! | `checkpoints` | stable checkpoints, and detection of a state that lags or has diverged |
//! | `state_transfer`, `fetcher` | getting a state, at the group's birth or after falling behind |
//! | `upkeep`, `timers` | the commands that a replica submits by itself: clock readings and chores |
//! | `snapshots`, `salvage` | states for backups, and for disaster recovery |
//!
//! Reconfiguration never changes a group's members. A Config ends the group, which then orders a
//! *seal* as its last command, and its successors start from the sealed state.
//!
//! This file routes messages to instances, serves state transfer to peers, and tells garbage
//! collection which trees are still needed.

mod callers;
mod checkpoints;
mod fetcher;
mod gate;
mod instance;
mod ordering;
mod outlines;
mod pace;
mod parked;
mod pool;
mod running;
mod salvage;
mod sleepers;
mod snapshots;
mod state_transfer;
mod tentative;
mod timers;
mod upkeep;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use rota_core::{
    Alarm, Caller, CertificateCache, Config, Digest, Disk, Env, Group, GroupId, Leased, MemberId,
    Peer, PublicKey, Role, SecretKey, Table, Ticket, Time,
};
use rota_hotstuff::Contradiction;

use self::instance::Instance;
pub use self::instance::instance_id;
pub use self::pool::{Check, Verdicts};
use self::snapshots::Snapshots;
use crate::command_ids::CommandIds;
use crate::executor::{CheckpointContext, ExecContext};
use crate::message::{GroupMessage, MAX_FETCHED_NODES, Message};
use crate::state::Forest;
use crate::{Geometry, Io, Services};

/// The key of the stored list of instances, by which the records of a dropped one are found.
const INSTANCES: &[u8] = b"instances";

/// The most bytes of tree nodes in one answer, unless the first node alone is larger.
const MAX_FETCHED_BYTES: usize = 1 << 20;
/// How long a tree is kept for a peer that has stopped fetching it.
const PIN: Duration = Duration::from_secs(10);

type GroupIo<'a> = rota_core::Io<'a, GroupMessage>;

/// What all of a node's instances use.
struct Shared {
    key: SecretKey,
    services: Services,
    geometry: Geometry,
    forest: Forest,
    credentials: CertificateCache,
    command_ids: CommandIds,
    snapshots: Snapshots,
    inherited_timers: upkeep::InheritedTimers,
    /// The jobs that the driver has yet to take, at most one for each instance.
    checks: Vec<Check>,
    /// The evidence that the node has yet to take, at most one piece for each member of an instance.
    contradictions: Vec<(GroupId, Contradiction)>,
}

impl Shared {
    fn checkpoint_context<'a>(&'a mut self, disk: &'a mut Disk) -> CheckpointContext<'a> {
        CheckpointContext { geometry: self.geometry, forest: &mut self.forest, disk }
    }

    fn exec_context<'a>(&'a self, disk: &'a Disk) -> ExecContext<'a> {
        ExecContext {
            services: &self.services,
            geometry: self.geometry,
            forest: &self.forest,
            command_ids: &self.command_ids,
            disk,
        }
    }
}

/// A tree that garbage collection spares because a peer is fetching it.
struct Pin {
    root: Digest,
    until: Time,
}

/// All of one node's replicas of state machines. Call [`Replica::apply`] with each Config,
/// [`Replica::handle`] with each message, and [`Replica::advance`] after either and at each
/// wake-up.
pub struct Replica {
    me: MemberId,
    shared: Shared,
    config: Option<Arc<Config>>,
    /// `None` until the first call of [`Replica::apply`]. An instance advances only when its alarm
    /// rings, so idle groups cost a step nothing.
    instances: Option<BTreeMap<GroupId, (Instance, Alarm)>>,
    /// Whether the node held a lease at the last [`Replica::advance`].
    was_leased: bool,
    /// The trees that peers are fetching, one for each peer and group. Without pins, garbage
    /// collection would delete a tree as newer checkpoints replaced it, and a slow download would
    /// never end.
    pins: BTreeMap<(PublicKey, GroupId), Pin>,
}

impl Replica {
    pub fn open(
        me: MemberId,
        key: SecretKey,
        services: Services,
        geometry: Geometry,
        disk: &Disk,
    ) -> Self {
        let shared = Shared {
            key,
            services,
            geometry,
            forest: Forest::open(disk),
            credentials: CertificateCache::default(),
            command_ids: CommandIds::default(),
            snapshots: Snapshots::default(),
            inherited_timers: Default::default(),
            checks: Vec::new(),
            contradictions: Vec::new(),
        };
        Self { me, shared, config: None, instances: None, was_leased: false, pins: BTreeMap::new() }
    }

    /// Follows a new Config: opens an instance for each new group of this node, tells the others of
    /// the Config, and erases those that it no longer lists. `None` stands for a Config that is
    /// only known not to list this node.
    pub fn apply(&mut self, config: Option<Arc<Config>>, env: &mut Env) {
        let mut old = self.instances.take().unwrap_or_default();
        let mut instances = BTreeMap::new();
        for config in config.iter() {
            // An ended group stays until its successors have settled, to seal and to serve them its
            // state.
            let ended = config.ended_groups().filter(|group| group.members.contains(&self.me));
            for group in config.groups_of(self.me).chain(ended.cloned()) {
                let id = group.id;
                let known =
                    old.remove(&id).or_else(|| instances.remove(&id)).map(|(instance, _)| instance);
                if let Some(mut instance) =
                    known.or_else(|| Instance::open(group, config, &mut self.shared, env))
                {
                    instance.follow(config, &mut self.shared, env.now);
                    instances.insert(id, (instance, Alarm::default()));
                }
            }
        }
        // [S7] Erase the instances of groups that are no longer listed. The stored list is
        // compared, and not the one in memory, since the Config may have changed while the node was
        // down.
        let stored: BTreeSet<Digest> = env.disk.get(Table::Groups, INSTANCES).unwrap_or_default();
        let listed: BTreeSet<_> = instances.values().map(|(instance, _)| instance.id()).collect();
        if stored != listed {
            stored.difference(&listed).for_each(|&id| Instance::erase(id, &mut env.disk));
            env.disk.put(Table::Groups, INSTANCES, &listed);
        }
        if config.is_some() {
            self.note_services(&mut env.disk);
        }
        (self.config, self.instances) = (config, Some(instances));
    }

    fn instances(&self) -> impl Iterator<Item = &Instance> {
        self.instances.iter().flat_map(BTreeMap::values).map(|(instance, _)| instance)
    }

    /// Whether this node has a state of `group`, and has signed a checkpoint of it.
    pub fn holds(&self, group: GroupId) -> bool {
        self.instances().any(|instance| instance.group().id == group && instance.is_running())
    }

    /// Whether each live group's state is as recent as the others' was when this node started.
    pub fn has_caught_up(&self) -> bool {
        self.instances().all(|instance| instance.has_ended() || instance.has_caught_up())
    }

    /// Whether garbage collection has deleted every tree node that is no longer needed.
    pub fn is_swept(&self) -> bool {
        !self.shared.forest.has_garbage()
    }

    /// Handles one message. Fetches of tree nodes are served from the shared forest, and all else
    /// goes to the instance of the message's group.
    pub fn handle(&mut self, caller: Caller, message: Message, lease: Option<Leased>, io: &mut Io) {
        let Caller { peer, standing } = caller;
        let (Some(config), Some(instances)) = (&self.config, &mut self.instances) else { return };
        // [S31] A node that can still go back to an older binary must store nothing that is too new for it.
        if message.version() > config.version() {
            return;
        }
        let Message { group, body } = message;
        let shared = &mut self.shared;
        match body {
            // An admin reads a snapshot for a backup.
            GroupMessage::Fetch { id, root, nodes } if standing.require(Role::Admin).is_ok() => {
                root.inspect(|&root| shared.snapshots.renew(root, io.now));
                return send_nodes(peer, group, id, &nodes, io);
            }
            GroupMessage::Fetch { id, root, nodes } => {
                return self.serve_nodes(peer, group, id, root, &nodes, io);
            }
            // [S16] Without a lease, the source may be a group that has long since been taken over.
            GroupMessage::Nodes { .. } | GroupMessage::Attest { .. } if lease.is_none() => return,
            // The checkpoints may be a predecessor's, of which this node need not be a member.
            GroupMessage::Attest { ref attestations, .. } => {
                for (successor, alarm) in
                    instances.values_mut().filter(|(instance, _)| !instance.is_running())
                {
                    successor.hear_of_predecessor(group, attestations, config);
                    alarm.ring();
                }
            }
            _ => {}
        }
        if let Some((instance, alarm)) = instances.get_mut(&group) {
            alarm.ring();
            io.nest(
                |body| Message { group, body },
                |io| instance.handle(caller, body, config, shared, io),
            );
        }
    }

    /// Queues the reads again whose nodes have been fetched. The next [`Replica::advance`] runs them.
    pub fn handle_fetched(&mut self, tickets: &[Ticket]) {
        for (instance, alarm) in self.instances.iter_mut().flat_map(BTreeMap::values_mut) {
            if instance.handle_fetched(tickets) {
                alarm.ring();
            }
        }
    }

    /// The next batch of signatures to check on another thread.
    pub fn poll_check(&mut self) -> Option<Check> {
        self.shared.checks.pop()
    }

    /// The next evidence against a member of one of this node's groups.
    pub fn poll_contradiction(&mut self) -> Option<(GroupId, Contradiction)> {
        self.shared.contradictions.pop()
    }

    /// Takes the result of a job from [`Replica::poll_check`].
    pub fn handle_verdicts(&mut self, verdicts: Verdicts) {
        if let Some((instance, alarm)) =
            self.instances.as_mut().and_then(|all| all.get_mut(&verdicts.group))
        {
            instance.handle_verdicts(verdicts);
            alarm.ring();
        }
    }

    /// The source's side of state transfer. A member of `group` may fetch from the members of that
    /// group and of its predecessors, and the tree at `root` is pinned for it meanwhile.
    fn serve_nodes(
        &mut self,
        peer: &Peer,
        group: GroupId,
        id: u64,
        root: Option<Digest>,
        wanted: &[Digest],
        io: &mut Io,
    ) {
        let Some(config) = &self.config else { return };
        let ended = || config.ended_groups().find(|ended| ended.id == group);
        let Some(theirs) = config.group(group).or_else(|| ended().cloned()) else { return };
        let predecessors = config.predecessors(group);
        let is_source = |source: &Group| source.members.contains(&self.me);
        if !theirs.has_key(peer.key) || !predecessors.iter().chain([&theirs]).any(is_source) {
            return;
        }
        if let Some(root) = root.filter(|&root| self.shared.forest.holds(root)) {
            self.pins.insert((peer.key, group), Pin { root, until: io.now + PIN });
        }
        send_nodes(peer, group, id, wanted, io);
    }

    /// Advances each instance that has had a message or whose timer is due, and then collects
    /// garbage.
    pub fn advance(&mut self, lease: Option<Leased>, io: &mut Io) {
        let Some(instances) = &mut self.instances else { return };
        let has_lease_changed =
            std::mem::replace(&mut self.was_leased, lease.is_some()) != lease.is_some();
        for (&group, (instance, alarm)) in instances.iter_mut() {
            let Some(config) = &self.config else { break };
            if has_lease_changed {
                alarm.ring();
            }
            alarm.advance(io, |io| {
                io.nest(
                    |body| Message { group, body },
                    |io| instance.advance(config, lease, &mut self.shared, io),
                );
                // An empty `Attest` that `asks` has the predecessor's members send their
                // checkpoints.
                for predecessor in instance.unsealed_predecessors(config, io) {
                    let body = GroupMessage::Attest {
                        attestations: Vec::new(),
                        height: Default::default(),
                        asks: true,
                    };
                    io.broadcast(predecessor.keys(), Message { group: predecessor.id, body });
                }
            });
        }
        self.collect_garbage(io);
    }

    /// Lets go of each tree that no checkpoint, pin or snapshot holds, and runs one bounded step of
    /// garbage collection.
    fn collect_garbage(&mut self, env: &mut Env) {
        let is_listed = self.instances().next().is_some();
        self.pins.retain(|_, pin| is_listed && !env.is_due(pin.until));
        self.shared.snapshots.expire(is_listed, env);
        let pinned = self.pins.values().map(|pin| pin.root).chain(self.shared.snapshots.roots());
        let roots: Vec<_> = self.instances().flat_map(Instance::roots).chain(pinned).collect();
        // What a state transfer has fetched, or could reuse, looks like garbage until it is done.
        let is_spared = self
            .instances()
            .filter_map(Instance::spares_garbage_until)
            .any(|until| !env.is_due(until));
        let forest = &mut self.shared.forest;
        forest.retain(&roots, &mut env.disk);
        if !is_spared && forest.has_garbage() && env.disk.may_do_chores() {
            forest.collect(&mut env.disk);
        }
    }
}

/// Answers a fetch with as many of the `wanted` nodes as are here and fit. A fetch of no nodes only
/// renews a pin, and gets no answer.
fn send_nodes(peer: &Peer, group: GroupId, id: u64, wanted: &[Digest], io: &mut Io) {
    let mut bytes = 0;
    let found =
        wanted.iter().take(MAX_FETCHED_NODES).filter_map(|&digest| Forest::read(digest, &io.disk));
    let fitting = found.map(|node| node.bytes().clone()).take_while(|node| {
        bytes += node.len();
        bytes == node.len() || bytes <= MAX_FETCHED_BYTES
    });
    let nodes = fitting.collect();
    if !wanted.is_empty() {
        io.send(peer, Message { group, body: GroupMessage::Nodes { id, nodes } });
    }
}
