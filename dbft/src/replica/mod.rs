//! One node's state machines: an `instance` for each group that its Config lists it in, live or
//! ended, over one forest that they share.
//!
//! An instance has these parts:
//!
//! - `pool`, `gate`: the commands that wait to be ordered, and which may be.
//! - `callers`: who waits for which reply.
//! - `checkpoints`: what this replica has signed, and what the others have.
//! - `state_transfer`, `fetcher`: getting a state, at the group's birth or after falling behind.
//! - `ordering`, `running`: the two halves of its work, consensus and execution.
//! - `upkeep`, `timers`: what it has ordered of its own accord.
//!
//! `snapshots` and `salvage` serve backups and recoveries.

mod callers;
mod checkpoints;
mod fetcher;
mod gate;
mod instance;
mod ordering;
mod pool;
mod running;
mod salvage;
mod snapshots;
mod state_transfer;
mod timers;
mod upkeep;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use rota_core::{
    Alarm, Caller, CertificateCache, Config, Digest, Disk, Env, Group, GroupId, Leased, MemberId,
    Peer, PublicKey, Role, SecretKey, Table, Time,
};

use self::instance::Instance;
pub use self::instance::instance_id;
use self::snapshots::Snapshots;
use crate::executor::{CheckpointContext, ExecContext};
use crate::message::{GroupMessage, MAX_FETCHED_NODES, Message};
use crate::state::Forest;
use crate::{Geometry, Io, Services};

const INSTANCES: &[u8] = b"instances";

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
    snapshots: Snapshots,
    handover: upkeep::Handover,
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
            disk,
        }
    }
}

pub struct Replica {
    me: MemberId,
    shared: Shared,
    config: Option<Arc<Config>>,
    /// `None` until it has been given a Config, or told that none lists it.
    instances: Option<BTreeMap<GroupId, (Instance, Alarm)>>,
    was_leased: bool,
    /// The trees that peers are fetching, and until when each is kept. Without this a download
    /// would chase a state that never holds still.
    pins: BTreeMap<(PublicKey, GroupId), (Digest, Time)>,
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
            snapshots: Snapshots::default(),
            handover: Default::default(),
        };
        Self { me, shared, config: None, instances: None, was_leased: false, pins: BTreeMap::new() }
    }

    /// `None` is a Config of which it is only known that it does not list this node.
    pub fn apply(&mut self, config: Option<Arc<Config>>, env: &mut Env) {
        let mut old = self.instances.take().unwrap_or_default();
        let mut instances = BTreeMap::new();
        for config in config.iter() {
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
        // [S7] What no listed group needs goes, also if the Config changed while the node was down.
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

    /// Whether it holds a state of the group that it has signed.
    pub fn holds(&self, group: GroupId) -> bool {
        self.instances().any(|instance| instance.group().id == group && instance.is_running())
    }

    /// Whether each live group's state is as recent as the others' was when this node started.
    pub fn has_caught_up(&self) -> bool {
        self.instances().all(|instance| instance.has_ended() || instance.has_caught_up())
    }

    /// Whether it has deleted all that it no longer needs.
    pub fn is_swept(&self) -> bool {
        !self.shared.forest.has_garbage()
    }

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
            GroupMessage::Fetch { id, root, nodes } if standing.require(Role::Admin).is_ok() => {
                root.inspect(|&root| shared.snapshots.renew(root, io.now));
                return send_nodes(peer, group, id, &nodes, io);
            }
            GroupMessage::Fetch { id, root, nodes } => {
                return self.serve_nodes(peer, group, id, root, &nodes, io);
            }
            // [S16] Without a lease, the source may be a group that has long since been taken over.
            GroupMessage::Nodes { .. } | GroupMessage::Attest { .. } if lease.is_none() => return,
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

    /// A member of a listed group may fetch from that group and from its predecessors.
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
            self.pins.insert((peer.key, group), (root, io.now + PIN));
        }
        send_nodes(peer, group, id, wanted, io);
    }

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
        self.tend_forest(io);
    }

    fn tend_forest(&mut self, env: &mut Env) {
        let is_listed = self.instances().next().is_some();
        self.pins.retain(|_, (_, until)| is_listed && !env.is_due(*until));
        self.shared.snapshots.expire(is_listed, env);
        let pinned = self.pins.values().map(|&(root, _)| root).chain(self.shared.snapshots.roots());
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
