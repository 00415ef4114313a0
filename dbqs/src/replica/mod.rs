//! One node's part in quorum storage: it serves clients, and keeps its records up to date by state
//! transfer and anti-entropy.
//!
//! A handover keeps one invariant: *of the honest replicas that answer for a key, at most f lack
//! its last completed write.*
//!
//! | job | modules |
//! | --- | --- |
//! | which groups the node is in | `group_source` |
//! | when it may answer a client, and which writes it takes | `group_replica`, `writes` |
//! | state transfer and anti-entropy | `schedule` starts each `sync_round`, which has a `session` for each peer and `polls` for single keys. They slow down under `load` |
//! | the disk | `local_store`, over `index` and its `entry_cache`, the Merkle tree in `digests`, `horizons` and `quota`. Reads that would wait for it are `parked` |
//! | garbage collection | `collector` for tombstones, `sweep` for arcs that have moved away |

mod collector;
mod digests;
mod entry_cache;
mod group_replica;
mod group_source;
mod horizons;
mod index;
mod load;
mod local_store;
mod parked;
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
    Access, Caller, Config, Digest, Disk, Env, Group, GroupId, Layer, Leased, MemberId, Misses,
    Observation, PublicKey, Refusal, Role, Span, Standing, Ticket,
};

use self::collector::Collector;
use self::group_replica::{GroupReplica, Read};
pub use self::group_source::GroupSource;
use self::group_source::RingGroups;
pub use self::index::stored_records;
use self::load::Load;
use self::local_store::LocalStore;
use self::parked::{Parked, Reads};
use self::sweep::Sweep;
use self::sync_round::Pulled;
use self::writes::{Origin, Write};
use crate::message::{Action, Detail, Message, Part, Reply, Request, TOGETHER_BYTES, Want};
use crate::record::{Checked, Checker};
use crate::{Head, Io, Record, RecordName};

/// The replica may not answer for a key: it is not in the group, or has yet to fetch that key in a handover.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NotYet;

/// \[S55\] Succeeds if the caller's role and scopes let it send `action`. Whether a write is then stored
/// is for `writes` to say.
fn permit(caller: Caller, action: &Action) -> Result<(), Refusal> {
    match action {
        Action::List(_) => caller.standing.require(Role::Admin),
        // A key may be any record's, so only a client without scopes reads by it.
        Action::Read(_)
        | Action::ReadHead(_)
        | Action::ReadVersionTag(_)
        | Action::ReadColumns(_) => caller.standing.require(Role::Reader),
        Action::ReadNamed(name, _) => caller.permit(name.need(Access::Read)),
        // A read may have to write back what another has signed, and the answer shows whether this
        // replica had that already. So it takes what the read takes.
        Action::Repair(row) => caller.permit(row.name().need(Access::Read)),
        Action::Write(record) => {
            // The sender's own key may have signed it, under another credential.
            let is_write_back = matches!(record, Record::Object(head, _) if Some(&head.credential) != caller.peer.certificate());
            let needs_no_more = is_write_back || !caller.standing.is_scoped();
            caller.permit(record.need(if needs_no_more { Access::Read } else { Access::Write }))
        }
    }
}

/// One node's replica, for all the groups that it is in.
///
/// The node calls [`apply`](Self::apply) with each Config and [`handle`](Self::handle) with each
/// message, and [`advance`](Self::advance) after those and when a timer is due. The replica writes
/// to the disk and replies in the same step; the node holds the reply until the write is durable.
pub struct Replica {
    me: MemberId,
    group_source: &'static dyn GroupSource,
    config: Option<Arc<Config>>,
    /// The live groups that this node is a member of.
    replicas: BTreeMap<GroupId, GroupReplica>,
    store: LocalStore,
    sweep: Sweep,
    collector: Collector,
    load: Load,
    /// `None` for a replica whose reads wait for the device where they are.
    parked: Option<Parked>,
}

impl Replica {
    /// Opens the replica for the ring's groups. It serves nothing and deletes nothing until it is
    /// given a Config.
    pub fn open(me: MemberId, disk: &Disk) -> Self {
        Self { parked: Some(Parked::default()), ..Self::following(&RingGroups, me, disk) }
    }

    /// As [`Replica::open`], for groups other than the ring's. It parks no read.
    pub fn following(group_source: &'static dyn GroupSource, me: MemberId, disk: &Disk) -> Self {
        let (replicas, sweep, collector, load) = Default::default();
        Self {
            me,
            group_source,
            config: None,
            replicas,
            store: LocalStore::open(disk, Checker::new(group_source.store_kind())),
            sweep,
            collector,
            load,
            parked: None,
        }
    }

    /// Reconfigures: stops serving the groups that have ended, begins the handover into new ones,
    /// and schedules the deletion of what the node no longer holds. Groups that live on keep their
    /// state.
    ///
    /// `None` is a Config of which it is only known that it does not list this node, so everything
    /// goes.
    pub fn apply(&mut self, config: Option<Arc<Config>>) {
        let mut old = std::mem::take(&mut self.replicas);
        let mut covered = Vec::new();
        if let Some(config) = &config {
            for group in self.group_source.groups_of(self.me, config) {
                covered.extend(group.arc.spans());
                let handover = self.group_source.handover(group.id, config);
                let mut replica = old
                    .remove(&group.id)
                    .unwrap_or_else(|| GroupReplica::new(self.me, group, handover.as_ref()));
                if handover.is_none() {
                    replica.settle();
                }
                self.replicas.insert(replica.group().id, replica);
            }
            // [S7] An ended group's data stays until its successors have settled, since they are
            // still fetching it.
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

    /// The unsettled groups whose arcs this node has reconciled in full. The node reports these to
    /// the committee, which settles a group once a quorum has.
    pub fn held(&self) -> impl Iterator<Item = GroupId> + '_ {
        self.replicas
            .values()
            .filter(|replica| replica.is_reportable())
            .map(|replica| replica.group().id)
    }

    /// Whether none of this node's groups is in a handover.
    pub fn has_settled(&self) -> bool {
        self.replicas.values().all(GroupReplica::is_settled)
    }

    /// Whether this node has reconciled each of its arcs since it started or the group was born.
    pub fn holds_its_arcs(&self) -> bool {
        self.replicas.values().all(GroupReplica::is_complete)
    }

    /// Whether this node has deleted all that its groups no longer cover.
    pub fn is_swept(&self) -> bool {
        self.sweep.is_done()
    }

    /// Whether garbage collection is under way, which goes on with each sync of the disk.
    pub fn has_chores(&self) -> bool {
        !self.is_swept() || !self.collector.is_resting()
    }

    /// Handles a client's requests, a peer's pull, or the answer to one of this node's own pulls.
    pub fn handle(&mut self, caller: Caller, message: Message, lease: Option<Leased>, io: &mut Io) {
        let Caller { peer, .. } = caller;
        let Some(config) = self.config.clone() else { return };
        match message {
            Message::Requests(requests) => {
                io.observe(Observation::Requests(Layer::Dbqs, requests.len()));
                // A stranger's requests do not count, or anybody could slow anti-entropy down.
                let may_read = caller.standing.is_client();
                self.load.count(if may_read { requests.len() } else { 0 }, io.now);
                self.handle_requests(caller, requests, 0, lease, &config, io)
            }
            Message::Pull { id, group, source, want } => {
                if self.may_pull(peer.key, group, source, want, &config) {
                    let part = match want {
                        Want::Survey(span) => self.store.survey(span, &io.disk),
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
                    let horizon = self.store.horizons.of(want.span());
                    io.send(peer, Message::Pulled { id, group, source, horizon, part });
                }
            }
            // This cannot be judged yet. It is treated as lost, and will be asked for again.
            Message::Pulled { part: Part::Record(Some(record)), .. }
                if record.is_ahead_of(&config, io.date) => {}
            // [S16] Without a lease, the source may be a group that has long since been taken over.
            Message::Pulled { id, group, source, horizon, part } if lease.is_some() => {
                if let Some(replica) = self.replicas.get_mut(&group) {
                    let pulled = Pulled { from: peer.key, source, id, horizon, part };
                    replica.handle(pulled, &mut self.store, &config, io);
                }
            }
            Message::Pulled { .. } | Message::Replies(_) => {}
        }
    }

    /// Runs the reads again whose records have been fetched. \[S58\] They pass every check anew, as if they had
    /// only now arrived, since their group may have ended meanwhile.
    pub fn handle_fetched(&mut self, tickets: &[Ticket], lease: Option<Leased>, io: &mut Io) {
        for &ticket in tickets {
            let reads = self.parked.as_mut().and_then(|parked| parked.take(ticket));
            if let Some((Reads { peer, requests, attempts }, config)) =
                reads.zip(self.config.clone())
            {
                let caller = Caller { peer: &peer, standing: peer.standing(&config) };
                self.handle_requests(caller, requests, attempts, lease, &config, io);
            }
        }
    }

    /// Answers a batch of requests in one message. Once that is full, further large replies become
    /// [`Reply::Crowded`], so a batch of small requests cannot ask for hundreds of megabytes. Reads
    /// that would wait for the device are parked. `attempts` is how often these have been.
    fn handle_requests(
        &mut self,
        caller: Caller,
        requests: Vec<Request>,
        attempts: u8,
        lease: Option<Leased>,
        config: &Config,
        io: &mut Io,
    ) {
        let mut misses = self.parked.as_ref().and_then(|_| Misses::after(attempts));
        let mut to_park = Vec::new();
        let (mut replies, mut bytes) = (Vec::with_capacity(requests.len()), 0);
        for request in requests {
            let id = request.id;
            // A retransmission of a parked read is dropped.
            if self.parked.as_ref().is_some_and(|parked| parked.contains(caller.peer.link, id)) {
                continue;
            }
            let is_small = !matches!(
                request.action,
                Action::Read(_)
                    | Action::ReadColumns(_)
                    | Action::List(_)
                    | Action::ReadNamed(_, Detail::Record | Detail::Columns)
            );
            let is_write = matches!(request.action, Action::Write(_) | Action::Repair(_));
            let (again, missed) =
                ((!is_write).then(|| request.clone()), misses.as_ref().map(Misses::count));
            let reply = if is_small || bytes < TOGETHER_BYTES {
                self.answer(caller, request, misses.as_mut(), lease, config, io)
            } else {
                Some(Reply::Crowded)
            };
            to_park.extend(again.filter(|_| misses.as_ref().map(Misses::count) > missed));
            bytes += reply.as_ref().map_or(0, Reply::bytes);
            replies.extend(reply.map(|reply| (id, reply)));
        }
        if !replies.is_empty() {
            io.send(caller.peer, Message::Replies(replies));
        }
        if let Some((parked, misses)) =
            self.parked.as_mut().zip(misses).filter(|_| !to_park.is_empty())
        {
            let reads =
                Reads { peer: caller.peer.clone(), requests: to_park, attempts: attempts + 1 };
            parked.add(reads, misses, &mut io.disk);
        }
    }

    /// Answers one request; `None` is silence, for now or for good.
    ///
    /// \[S17\] Only a live group answers. A member that has ended a group may be serving its state
    /// transfer, and a write that it took after that could be missed by the successor.
    fn answer(
        &mut self,
        caller @ Caller { peer, standing }: Caller,
        request: Request,
        misses: Option<&mut Misses>,
        lease: Option<Leased>,
        config: &Config,
        env: &mut Env,
    ) -> Option<Reply> {
        let Request { id, group, action } = request;
        let replica = self.replicas.get_mut(&group)?;
        if let Err(refusal) = permit(caller, &action) {
            return Some(Reply::Refused(refusal));
        }
        let (sender, if_full) = (peer.key, peer.refusal_for_a_full_disk());
        // `permit` has found the record to be within the sender's scopes, which leaves its role.
        let standing =
            if let Standing::Scoped(role) = standing { Standing::Client(role) } else { standing };
        let write = |record, origin| Write { record, sender, standing, origin, if_full };
        let is_for_a_chunk =
            matches!(&action, Action::ReadNamed(name, _) if matches!(**name, RecordName::Chunk(_)));
        let (key, detail) = match action {
            Action::List(span) => {
                return Some(Reply::Keys(index::keys(replica.listable(span)?, &env.disk)));
            }
            // [S26] [S39] Without a lease, the Config may be one from before a writer was removed or revoked.
            Action::Write(_) | Action::Repair(_) if lease.is_none() => return None,
            Action::Write(record) => {
                return write(record, Origin::Write).apply(replica, &mut self.store, config, env);
            }
            Action::Repair(row) => {
                return write(Record::Row(row), Origin::ReadRepair).apply(
                    replica,
                    &mut self.store,
                    config,
                    env,
                );
            }
            read => read.read()?,
        };
        let (link, is_from_release_1) = (peer.link, peer.is_of_release_1());
        let read =
            Read { caller: sender, link, id, key, detail, is_for_a_chunk, is_from_release_1 };
        replica.read(read, misses, &mut self.store, env)
    }

    /// The record that this node holds under `key`, as it would tell a client.
    pub fn look(
        &mut self,
        group: GroupId,
        key: Digest,
        env: &mut Env,
    ) -> Result<Option<Record>, NotYet> {
        let replica = self.replicas.get_mut(&group).ok_or(NotYet)?;
        replica.may_answer(key, env).then(|| index::record(key, &env.disk)).ok_or(NotYet)
    }

    /// Stores `record` as if a writer with the key `sender` had sent it, and returns the reply;
    /// `None` if this node cannot judge or acknowledge it yet. Unlike a client's write, it is not
    /// checked for a lease here.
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
            origin: Origin::Write,
            // A delegate passes it on to a client of any release.
            if_full: Refusal::OverQuota,
        };
        write.apply(self.replicas.get_mut(&group)?, &mut self.store, self.config.as_ref()?, env)
    }

    /// Returns `record` if it proves itself: its hash or its signatures are right, and its writers were entitled.
    pub fn check(&mut self, record: Record, config: &Config) -> Option<Record> {
        self.store.checker.check(record, config).map(Checked::into_record)
    }

    /// Whether `head` proves itself, as [`Replica::check`] asks of a whole record.
    pub fn is_genuine_head(&mut self, head: &Head, config: &Config) -> bool {
        self.store.checker.is_head_of(head.name().key(), head, config)
    }

    /// Whether to answer a pull: `asker` is a member of the live `group`, this node is a member of
    /// `source`, and both groups cover what is wanted.
    ///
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

    /// Does the work that is due: garbage collection and, under a lease, state transfer and
    /// anti-entropy.
    pub fn advance(&mut self, lease: Option<Leased>, io: &mut Io) {
        self.sweep.advance(&mut self.store, io);
        if let Some(config) = &self.config {
            self.collector.advance(&mut self.store, config, io);
        }
        let Some(config) = self.config.as_ref().filter(|_| lease.is_some()) else { return };
        for replica in self.replicas.values_mut() {
            if replica.advance(self.load.busy_until(), config, &mut self.store, io) {
                self.collector.wake();
            }
        }
    }
}
