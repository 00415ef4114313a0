//! One node's part in quorum storage.
//!
//! Handover keeps one invariant: *of the honest replicas that answer for a key, at most f lack its
//! last completed write.* `group_replica` says when this replica may answer, and `writes` what it takes
//! from clients. `sync_round`, `session` and `polls` fetch what it lacks, on a `schedule` and more slowly under `load`.
//! `local_store`, `index`, `digests` and `horizons` are its disk, and `quota` says whose bytes those are.
//! `sweep` deletes what it no longer holds, and `collector` old tombstones. `group_source` says which groups
//! it follows.

mod collector;
mod digests;
mod group_replica;
mod group_source;
mod horizons;
mod index;
mod load;
mod local_store;
mod polls;
mod quota;
mod schedule;
mod session;
mod sweep;
mod sync_round;
mod writes;

use std::collections::BTreeMap;
use std::sync::Arc;

use rota_core::{
    Caller, Config, Digest, Disk, Env, Group, GroupId, Layer, Leased, MemberId, Observation,
    PublicKey, Refusal, Role, Span, Standing, Table,
};

use self::collector::Collector;
use self::group_replica::{Detail, GroupReplica, Read};
pub use self::group_source::GroupSource;
use self::group_source::RingGroups;
pub use self::index::stored_records;
use self::load::Load;
use self::local_store::LocalStore;
use self::sweep::Sweep;
use self::sync_round::Pulled;
use self::writes::Write;
use crate::message::{Action, Message, Part, Reply, Request, TOGETHER_BYTES, Want};
use crate::record::Checked;
use crate::{Head, Io, Record};

/// The replica may not answer for a key: it is not in the group, or has yet to fetch that key in a handover.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NotYet;

pub struct Replica {
    me: MemberId,
    group_source: &'static dyn GroupSource,
    config: Option<Arc<Config>>,
    /// The live groups that this node is a member of.
    group_replicas: BTreeMap<GroupId, GroupReplica>,
    local_store: LocalStore,
    sweep: Sweep,
    collector: Collector,
    load: Load,
}

impl Replica {
    /// Serves nothing and deletes nothing until it is given a Config.
    pub fn open(me: MemberId, disk: &Disk) -> Self {
        Self::following(&RingGroups, me, disk)
    }

    /// As [`Replica::open`], for groups other than the ring's.
    pub fn following(group_source: &'static dyn GroupSource, me: MemberId, disk: &Disk) -> Self {
        let (group_replicas, sweep, collector, load) = Default::default();
        Self {
            me,
            group_source,
            config: None,
            group_replicas,
            local_store: LocalStore::open(disk),
            sweep,
            collector,
            load,
        }
    }

    /// `None` is a Config of which it is only known that it does not list this node.
    pub fn apply(&mut self, config: Option<Arc<Config>>) {
        let mut old = std::mem::take(&mut self.group_replicas);
        let mut covered = Vec::new();
        if let Some(config) = &config {
            for group in self.group_source.groups_of(self.me, config) {
                covered.extend(group.arc.spans());
                let handover = self.group_source.handover(group.id, config);
                let mut group_replica = old
                    .remove(&group.id)
                    .unwrap_or_else(|| GroupReplica::new(self.me, group, handover.as_ref()));
                if handover.is_none() {
                    group_replica.settle();
                }
                self.group_replicas.insert(group_replica.group().id, group_replica);
            }
            let ours = self
                .group_source
                .ended_groups(config)
                .into_iter()
                .filter(|group| group.members.contains(&self.me));
            covered.extend(ours.flat_map(|group| group.arc.spans()));
        }
        self.sweep.restrict_to(Span::gaps(covered));
        self.config = config;
    }

    /// The unsettled groups whose arcs this node has reconciled in full.
    pub fn held(&self) -> impl Iterator<Item = GroupId> + '_ {
        self.group_replicas
            .values()
            .filter(|h| h.is_reportable())
            .map(|group_replica| group_replica.group().id)
    }

    pub fn has_settled(&self) -> bool {
        self.group_replicas.values().all(GroupReplica::is_settled)
    }

    /// Whether it has reconciled each of its arcs since it started or the group was born.
    pub fn holds_its_arcs(&self) -> bool {
        self.group_replicas.values().all(GroupReplica::is_complete)
    }

    /// Whether it has deleted all that it no longer covers.
    pub fn is_swept(&self) -> bool {
        self.sweep.is_done()
    }

    /// Whether it has work that goes on with each sync.
    pub fn has_chores(&self) -> bool {
        !self.is_swept() || !self.collector.is_resting()
    }

    pub fn handle(&mut self, caller: Caller, message: Message, lease: Option<Leased>, io: &mut Io) {
        let Caller { peer, .. } = caller;
        let Some(config) = self.config.clone() else { return };
        match message {
            Message::Requests(requests) => {
                self.handle_requests(caller, requests, lease, &config, io)
            }
            Message::Pull { id, group, source, want } => {
                if self.may_pull(peer.key, group, source, want, &config) {
                    let part = match want {
                        Want::Survey(span) => self.local_store.survey(span, &io.disk),
                        Want::Unless(key, known)
                            if index::entry(key, &io.disk).is_some_and(|entry| {
                                polls::digest_of(entry.version_tag) == known
                            }) =>
                        {
                            Part::Same
                        }
                        Want::Record(key) | Want::Unless(key, _) => {
                            Part::Record(index::record(key, &io.disk))
                        }
                    };
                    let horizon = self.local_store.horizons.of(want.span());
                    io.send(peer, Message::Pulled { id, group, source, horizon, part });
                }
            }
            Message::Pulled { part: Part::Record(Some(record)), .. }
                if record.is_ahead_of(&config, io.date) => {}
            // [S16] Without a lease, the source may be a group that has long since been taken over.
            Message::Pulled { id, group, source, horizon, part } if lease.is_some() => {
                if let Some(group_replica) = self.group_replicas.get_mut(&group) {
                    let pulled = Pulled { from: peer.key, source, id, horizon, part };
                    group_replica.handle(pulled, &mut self.local_store, &config, io);
                }
            }
            Message::Pulled { .. } | Message::Replies(_) => {}
        }
    }

    /// However many come together, they cost about what the largest of them would alone.
    fn handle_requests(
        &mut self,
        caller: Caller,
        requests: Vec<Request>,
        lease: Option<Leased>,
        config: &Config,
        io: &mut Io,
    ) {
        io.observe(Observation::Requests(Layer::Dbqs, requests.len()));
        let may_read = caller.standing.require(Role::Reader).is_ok();
        self.load.count(if may_read { requests.len() } else { 0 }, io.now);
        if requests.len() > 1 && may_read {
            let mut read = requests.iter().filter_map(|request| match &request.action {
                Action::Read(key) if self.group_replicas.contains_key(&request.group) => {
                    Some(&key.0[..])
                }
                _ => None,
            });
            io.disk.prefetch(Table::Values, &mut read);
        }
        let (mut replies, mut bytes) = (Vec::with_capacity(requests.len()), 0);
        for request in requests {
            let id = request.id;
            let is_small = !matches!(
                request.action,
                Action::Read(_) | Action::ReadColumns(_) | Action::List(_)
            );
            let reply = if is_small || bytes < TOGETHER_BYTES {
                self.answer(caller, request, lease, config, io)
            } else {
                Some(Reply::Crowded)
            };
            bytes += reply.as_ref().map_or(0, Reply::bytes);
            replies.extend(reply.map(|reply| (id, reply)));
        }
        if !replies.is_empty() {
            io.send(caller.peer, Message::Replies(replies));
        }
    }

    /// \[S17\] Only a live group answers, so no client is served once handover reads are.
    fn answer(
        &mut self,
        Caller { peer, standing }: Caller,
        request: Request,
        lease: Option<Leased>,
        config: &Config,
        env: &mut Env,
    ) -> Option<Reply> {
        let Request { id, group, action } = request;
        let group_replica = self.group_replicas.get_mut(&group)?;
        let needed = if matches!(action, Action::List(_)) { Role::Admin } else { Role::Reader };
        if let Err(refusal) = standing.require(needed) {
            return Some(Reply::Refused(refusal));
        }
        let (sender, if_full) = (peer.key, peer.refusal_for_a_full_disk());
        let write = |record, is_repair| Write { record, sender, standing, is_repair, if_full };
        let (key, detail) = match action {
            Action::Read(key) => (key, Detail::Record),
            Action::ReadHead(key) => (key, Detail::Head),
            Action::ReadVersionTag(key) => (key, Detail::VersionTag),
            Action::ReadColumns(key) => (key, Detail::Columns),
            Action::List(span) => {
                return Some(Reply::Keys(index::keys(group_replica.listable(span)?, &env.disk)));
            }
            // [S26] [S39] Without a lease, the Config may be one from before a writer was removed or revoked.
            Action::Write(_) | Action::Repair(_) if lease.is_none() => return None,
            Action::Write(record) => {
                return write(record, false).apply(
                    group_replica,
                    &mut self.local_store,
                    config,
                    env,
                );
            }
            Action::Repair(row) => {
                return write(Record::Row(row), true).apply(
                    group_replica,
                    &mut self.local_store,
                    config,
                    env,
                );
            }
        };
        group_replica.read(
            Read { caller: peer.key, link: peer.link, id, key, detail },
            &mut self.local_store,
            env,
        )
    }

    /// The record that this node holds under `key`, as it would tell a client.
    pub fn look(
        &mut self,
        group: GroupId,
        key: Digest,
        env: &mut Env,
    ) -> Result<Option<Record>, NotYet> {
        let replica = self.group_replicas.get_mut(&group).ok_or(NotYet)?;
        replica.may_answer(key, env).then(|| index::record(key, &env.disk)).ok_or(NotYet)
    }

    /// As from a writer with this key.
    pub fn store(
        &mut self,
        group: GroupId,
        record: Record,
        sender: PublicKey,
        env: &mut Env,
    ) -> Option<Reply> {
        let write = Write {
            record,
            sender,
            standing: Standing::Client(Role::Writer),
            is_repair: false,
            // A delegate passes it on to a client of any release.
            if_full: Refusal::OverQuota,
        };
        write.apply(
            self.group_replicas.get_mut(&group)?,
            &mut self.local_store,
            self.config.as_ref()?,
            env,
        )
    }

    /// Returns `record` if it proves itself: its hash or its signatures are right, and its writers were entitled.
    pub fn check(&mut self, record: Record, config: &Config) -> Option<Record> {
        self.local_store.checker.check(record, config).map(Checked::into_record)
    }

    /// Whether `head` proves itself, as [`Replica::check`] asks of a whole record.
    pub fn is_genuine_head(&mut self, head: &Head, config: &Config) -> bool {
        self.local_store.checker.is_head_of(head.name().key(), head, config)
    }

    /// \[S17\] A predecessor is a source only in a Config that has ended it and still lists it,
    /// which is also what keeps its data from being deleted.
    fn may_pull(
        &self,
        asker: PublicKey,
        group: GroupId,
        source: GroupId,
        want: Want,
        config: &Config,
    ) -> bool {
        let span = want.span();
        let Some(group) =
            self.group_source.group(group, config).filter(|group| group.has_key(asker))
        else {
            return false;
        };
        let predecessors = self
            .group_source
            .handover(group.id, config)
            .map(|it| it.predecessors)
            .unwrap_or_default();
        let serves = |source: &Group| {
            source.members.contains(&self.me)
                && source.arc.overlap(&group.arc).iter().any(|common| common.covers(span))
        };
        predecessors
            .iter()
            .chain([&group])
            .find(|candidate| candidate.id == source)
            .is_some_and(serves)
    }

    pub fn advance(&mut self, lease: Option<Leased>, io: &mut Io) {
        self.sweep.advance(&mut self.local_store, io);
        if let Some(config) = &self.config {
            self.collector.advance(&mut self.local_store, config, io);
        }
        let Some(config) = self.config.as_ref().filter(|_| lease.is_some()) else { return };
        for group_replica in self.group_replicas.values_mut() {
            if group_replica.advance(self.load.busy_until(), config, &mut self.local_store, io) {
                self.collector.wake();
            }
        }
    }
}
