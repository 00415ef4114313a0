//! One node's part in quorum storage.
//!
//! Handover keeps one invariant: *of the honest replicas that answer for a key, at most f lack its
//! last completed write.* `holding` says when this replica may answer, and `writes` what it takes
//! from clients. `pass`, `session` and `polls` fetch what it lacks, on a `schedule` and more slowly under `load`.
//! `shelf`, `index`, `digests` and `horizons` are its disk, and `quota` says whose bytes those are.
//! `sweep` deletes what it no longer holds, and `collector` old tombstones. `estate` says which groups
//! it follows.

mod collector;
mod digests;
mod estate;
mod holding;
mod horizons;
mod index;
mod load;
mod pass;
mod polls;
mod quota;
mod schedule;
mod session;
mod shelf;
mod sweep;
mod writes;

use std::collections::BTreeMap;
use std::sync::Arc;

use rota_core::{
    Config, Digest, Disk, Env, Group, GroupId, Layer, MemberId, Observation, Peer, PublicKey,
    Refusal, Role, Span, Standing, Table,
};

use self::collector::Collector;
pub(crate) use self::estate::Estate;
use self::holding::{Detail, Holding, Read};
pub use self::index::stored_items;
use self::load::Load;
use self::pass::Pulled;
use self::shelf::Shelf;
use self::sweep::Sweep;
use self::writes::Write;
use crate::item::Checker;
use crate::message::{Action, Message, Part, Reply, Request, TOGETHER_BYTES, Want};
use crate::{Io, Item};

pub struct Replica {
    me: MemberId,
    estate: Estate,
    config: Option<Arc<Config>>,
    /// The live groups that this node is a member of.
    holdings: BTreeMap<GroupId, Holding>,
    shelf: Shelf,
    sweep: Sweep,
    collector: Collector,
    load: Load,
}

impl Replica {
    /// Serves nothing and deletes nothing until it is given a Config.
    pub fn open(me: MemberId, disk: &Disk) -> Self {
        Self::of(Estate::Ring, me, disk)
    }

    pub(crate) fn of(estate: Estate, me: MemberId, disk: &Disk) -> Self {
        let (holdings, sweep, collector, load) = Default::default();
        Self {
            me,
            estate,
            config: None,
            holdings,
            shelf: Shelf::open(disk),
            sweep,
            collector,
            load,
        }
    }

    /// `None` is a Config of which it is only known that it does not list this node.
    pub fn apply(&mut self, config: Option<Arc<Config>>) {
        let mut old = std::mem::take(&mut self.holdings);
        let mut covered = Vec::new();
        if let Some(config) = &config {
            for group in self.estate.groups_of(self.me, config) {
                covered.extend(group.arc.spans());
                let handover = self.estate.handover(group.id, config);
                let mut holding = old
                    .remove(&group.id)
                    .unwrap_or_else(|| Holding::new(self.me, group, handover.as_ref()));
                if handover.is_none() {
                    holding.settle();
                }
                self.holdings.insert(holding.group().id, holding);
            }
            let ours = self
                .estate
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
        self.holdings.values().filter(|h| h.is_reportable()).map(|holding| holding.group().id)
    }

    pub fn has_settled(&self) -> bool {
        self.holdings.values().all(Holding::is_settled)
    }

    /// Whether it has reconciled each of its arcs since it started or the group was born.
    pub fn holds_its_arcs(&self) -> bool {
        self.holdings.values().all(Holding::is_complete)
    }

    /// Whether it has deleted all that it no longer covers.
    pub fn is_swept(&self) -> bool {
        self.sweep.is_done()
    }

    /// Whether it has work that goes on with each sync.
    pub fn has_chores(&self) -> bool {
        !self.is_swept() || !self.collector.is_resting()
    }

    /// `is_leased` says whether this node holds a lease.
    pub fn handle(
        &mut self,
        peer: &Peer,
        standing: Standing,
        message: Message,
        is_leased: bool,
        io: &mut Io,
    ) {
        let Some(config) = self.config.clone() else { return };
        match message {
            Message::Requests(requests) => {
                self.handle_requests((peer, standing), requests, is_leased, &config, io)
            }
            Message::Pull { id, group, source, want } => {
                if self.may_pull(peer.key, group, source, want, &config) {
                    let part = match want {
                        Want::Survey(span) => self.shelf.survey(span, &io.disk),
                        Want::Unless(key, known)
                            if index::entry(key, &io.disk)
                                .is_some_and(|entry| polls::digest_of(entry.edition) == known) =>
                        {
                            Part::Same
                        }
                        Want::Item(key) | Want::Unless(key, _) => {
                            Part::Item(index::item(key, &io.disk))
                        }
                    };
                    let horizon = self.shelf.horizons.of(want.span());
                    io.send(peer, Message::Pulled { id, group, source, horizon, part });
                }
            }
            Message::Pulled { part: Part::Item(Some(item)), .. }
                if item.is_ahead_of(&config, io.date) => {}
            // [S16] Without a lease, the source may be a group that has long since been taken over.
            Message::Pulled { id, group, source, horizon, part } if is_leased => {
                if let Some(holding) = self.holdings.get_mut(&group) {
                    let pulled = Pulled { from: peer.key, source, id, horizon, part };
                    holding.handle(pulled, &mut self.shelf, &config, io);
                }
            }
            Message::Pulled { .. } | Message::Replies(_) => {}
        }
    }

    /// However many come together, they cost about what the largest of them would alone.
    fn handle_requests(
        &mut self,
        caller: (&Peer, Standing),
        requests: Vec<Request>,
        is_leased: bool,
        config: &Config,
        io: &mut Io,
    ) {
        io.observe(Observation::Requests(Layer::Dbqs, requests.len()));
        let may_read = caller.1.require(Role::Reader).is_ok();
        self.load.count(if may_read { requests.len() } else { 0 }, io.now);
        if requests.len() > 1 && may_read {
            let mut read = requests.iter().filter_map(|request| match &request.action {
                Action::Read(key) if self.holdings.contains_key(&request.group) => Some(&key.0[..]),
                _ => None,
            });
            io.disk.expect(Table::Values, &mut read);
        }
        let (mut replies, mut bytes) = (Vec::with_capacity(requests.len()), 0);
        for request in requests {
            let id = request.id;
            let is_small = !matches!(
                request.action,
                Action::Read(_) | Action::ReadColumns(_) | Action::List(_)
            );
            let reply = if is_small || bytes < TOGETHER_BYTES {
                self.answer(caller, request, is_leased, config, io)
            } else {
                Some(Reply::Crowded)
            };
            bytes += reply.as_ref().map_or(0, Reply::bytes);
            replies.extend(reply.map(|reply| (id, reply)));
        }
        if !replies.is_empty() {
            io.send(caller.0, Message::Replies(replies));
        }
    }

    /// \[S17\] Only a live group answers, so no client is served once handover reads are.
    fn answer(
        &mut self,
        (peer, standing): (&Peer, Standing),
        request: Request,
        is_leased: bool,
        config: &Config,
        env: &mut Env,
    ) -> Option<Reply> {
        let Request { id, group, action } = request;
        let holding = self.holdings.get_mut(&group)?;
        let needed = if matches!(action, Action::List(_)) { Role::Admin } else { Role::Reader };
        if let Err(refusal) = standing.require(needed) {
            return Some(Reply::Refused(refusal));
        }
        let (sender, if_full) = (peer.key, peer.refusal_for_a_full_disk());
        let write = |item, is_repair| Write { item, sender, standing, is_repair, if_full };
        let (key, detail) = match action {
            Action::Read(key) => (key, Detail::Item),
            Action::ReadHead(key) => (key, Detail::Head),
            Action::ReadEdition(key) => (key, Detail::Edition),
            Action::ReadColumns(key) => (key, Detail::Columns),
            Action::List(span) => {
                return Some(Reply::Keys(index::keys(holding.listable(span)?, &env.disk)));
            }
            // [S26] [S39] Without a lease, the Config may be one from before a writer was removed or revoked.
            Action::Write(_) | Action::Repair(_) if !is_leased => return None,
            Action::Write(item) => {
                return write(item, false).apply(holding, &mut self.shelf, config, env);
            }
            Action::Repair(row) => {
                return write(Item::Row(row), true).apply(holding, &mut self.shelf, config, env);
            }
        };
        holding.read(
            Read { caller: peer.key, link: peer.link, id, key, detail },
            &mut self.shelf,
            env,
        )
    }

    /// What this node holds, as it would tell a client; `None` if it may not say yet.
    pub(crate) fn look(
        &mut self,
        group: GroupId,
        key: Digest,
        env: &mut Env,
    ) -> Option<Option<Item>> {
        self.holdings.get_mut(&group)?.may_answer(key, env).then(|| index::item(key, &env.disk))
    }

    /// As from a writer with this key.
    pub(crate) fn store(
        &mut self,
        group: GroupId,
        item: Item,
        sender: PublicKey,
        env: &mut Env,
    ) -> Option<Reply> {
        let write = Write {
            item,
            sender,
            standing: Standing::Client(Role::Writer),
            is_repair: false,
            // A delegate passes it on to a client of any release.
            if_full: Refusal::OverQuota,
        };
        write.apply(self.holdings.get_mut(&group)?, &mut self.shelf, self.config.as_ref()?, env)
    }

    pub(crate) fn checker(&mut self) -> &mut Checker {
        &mut self.shelf.checker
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
        let Some(group) = self.estate.group(group, config).filter(|group| group.has_key(asker))
        else {
            return false;
        };
        let predecessors =
            self.estate.handover(group.id, config).map(|it| it.predecessors).unwrap_or_default();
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

    pub fn advance(&mut self, is_leased: bool, io: &mut Io) {
        self.sweep.advance(&mut self.shelf, io);
        if let Some(config) = &self.config {
            self.collector.advance(&mut self.shelf, config, io);
        }
        let Some(config) = self.config.as_ref().filter(|_| is_leased) else { return };
        for holding in self.holdings.values_mut() {
            if holding.advance(self.load.busy_until(), config, &mut self.shelf, io) {
                self.collector.wake();
            }
        }
    }
}
