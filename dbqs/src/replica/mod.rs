//! One node's part in quorum storage.
//!
//! Handover keeps one invariant: *of the honest replicas that answer for a key, at most f lack its
//! last completed write.* `holding` says when this replica may answer, and `writes` what it takes
//! from clients. `pass`, `session` and `polls` fetch what it lacks. `shelf`, `index`, `digests` and
//! `horizons` are its disk, and `quota` says whose bytes those are. `sweep` deletes what it no longer
//! holds, and `collector` old tombstones.

mod collector;
mod digests;
mod holding;
mod horizons;
mod index;
mod pass;
mod polls;
mod quota;
mod session;
mod shelf;
mod sweep;
mod writes;

use std::collections::BTreeMap;
use std::sync::Arc;

use rota_core::{
    Config, Disk, Env, Group, GroupId, Layer, MemberId, Observation, Peer, PublicKey, Role, Span,
    Standing,
};

use self::collector::Collector;
use self::holding::{Detail, Holding, Read};
pub use self::index::stored_items;
use self::pass::Pulled;
use self::shelf::Shelf;
use self::sweep::Sweep;
use self::writes::Write;
use crate::message::{Action, Message, Part, Reply, Request, TOGETHER_BYTES, Want};
use crate::{Io, Item};

pub struct Replica {
    me: MemberId,
    config: Option<Arc<Config>>,
    /// The live groups that this node is a member of.
    holdings: BTreeMap<GroupId, Holding>,
    shelf: Shelf,
    sweep: Sweep,
    collector: Collector,
}

impl Replica {
    /// Serves nothing and deletes nothing until it is given a Config.
    pub fn open(me: MemberId, disk: &Disk) -> Self {
        let (holdings, sweep, collector) = Default::default();
        Self { me, config: None, holdings, shelf: Shelf::open(disk), sweep, collector }
    }

    /// `None` is a Config of which it is only known that it does not list this node.
    pub fn apply(&mut self, config: Option<Arc<Config>>) {
        let mut old = std::mem::take(&mut self.holdings);
        let mut covered = Vec::new();
        if let Some(config) = &config {
            for group in config.groups_of(self.me) {
                covered.extend(group.arc.spans());
                let handover = config.handover(group.id);
                let mut holding =
                    old.remove(&group.id).unwrap_or_else(|| Holding::new(self.me, group, handover));
                if handover.is_none() {
                    holding.settle();
                }
                self.holdings.insert(holding.group().id, holding);
            }
            let ours = config.ended_groups().filter(|group| group.members.contains(&self.me));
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
                if let Some(pass) = self.holdings.get_mut(&group).and_then(|h| h.pass_from(source))
                {
                    pass.handle(
                        Pulled { from: peer.key, id, horizon, part },
                        &mut self.shelf,
                        &config,
                        io,
                    );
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
        let write = |item, is_repair| Write { item, sender: peer.key, standing, is_repair };
        let (key, detail) = match action {
            Action::Read(key) => (key, Detail::Item),
            Action::ReadHead(key) => (key, Detail::Head),
            Action::ReadEdition(key) => (key, Detail::Edition),
            Action::ReadColumns(key) => (key, Detail::Columns),
            Action::List(span) => {
                return Some(Reply::Keys(index::keys(holding.listable(span)?, &env.disk)));
            }
            // Without a lease, the charter may be one from before a writer was removed.
            Action::Write(Item::Row(_)) | Action::Repair(_) if !is_leased => return None,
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
        let Some(group) = config.group(group).filter(|group| group.has_key(asker)) else {
            return false;
        };
        let predecessors = config.predecessors(group.id);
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
            if holding.advance(config, &mut self.shelf, io) {
                self.collector.wake();
            }
        }
    }
}
