//! One node's part in quorum storage.
//!
//! Handover keeps one invariant: *of the honest replicas that answer for a key, at most f lack its
//! last completed write.* `holding` says when this replica may answer, `pass` and `session` fetch
//! what it lacks, `shelf` and `digests` are its disk, `quota` says whose bytes those are, and
//! `sweep` deletes what it no longer holds.

mod digests;
mod holding;
mod pass;
mod quota;
mod session;
mod shelf;
mod sweep;

use std::collections::BTreeMap;
use std::sync::Arc;

use rota_core::{
    Config, Disk, Group, GroupId, Layer, MemberId, Observation, Peer, PublicKey, Refusal, Role,
    Span, Standing,
};

use self::holding::{Detail, Holding, Read};
use self::shelf::Shelf;
pub use self::shelf::stored_items;
use self::sweep::Sweep;
use crate::Io;
use crate::message::{Action, Message, Part, Reply, Request, TOGETHER_BYTES, Want};

pub struct Replica {
    me: MemberId,
    config: Option<Arc<Config>>,
    /// The live groups that this node is a member of.
    holdings: BTreeMap<GroupId, Holding>,
    shelf: Shelf,
    sweep: Sweep,
}

impl Replica {
    /// Serves nothing and deletes nothing until it is given a Config.
    pub fn new(me: MemberId) -> Self {
        let (holdings, shelf, sweep) = Default::default();
        Self { me, config: None, holdings, shelf, sweep }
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
                self.handle_requests(peer, standing, requests, &config, io)
            }
            Message::Pull { id, group, source, want } => {
                if self.may_pull(peer.key, group, source, want, &config) {
                    let part = match want {
                        Want::Survey(span) => self.shelf.survey(span, &io.disk),
                        Want::Item(key) => Part::Item(shelf::item(key, &io.disk)),
                    };
                    io.send(peer, Message::Pulled { id, group, source, part });
                }
            }
            Message::Pulled { part: Part::Item(Some(item)), .. } if item.is_ahead_of(&config) => {}
            // [S16] Without a lease, the source may be a group that has long since been taken over.
            Message::Pulled { id, group, source, part } if is_leased => {
                if let Some(pass) = self.holdings.get_mut(&group).and_then(|h| h.pass_from(source))
                {
                    pass.handle(peer.key, id, part, &mut self.shelf, &config, io);
                }
            }
            Message::Pulled { .. } | Message::Replies(_) => {}
        }
    }

    /// However many come together, they cost about what the largest of them would alone.
    fn handle_requests(
        &mut self,
        peer: &Peer,
        standing: Standing,
        requests: Vec<Request>,
        config: &Config,
        io: &mut Io,
    ) {
        io.observe(Observation::Requests(Layer::Dbqs, requests.len()));
        let (mut replies, mut bytes) = (Vec::with_capacity(requests.len()), 0);
        for request in requests {
            let id = request.id;
            let is_small = !matches!(request.action, Action::Read(_) | Action::List(_));
            let reply = if is_small || bytes < TOGETHER_BYTES {
                self.answer(peer, standing, request, config, &mut io.disk)
            } else {
                Some(Reply::Crowded)
            };
            bytes += reply.as_ref().map_or(0, Reply::bytes);
            replies.extend(reply.map(|reply| (id, reply)));
        }
        if !replies.is_empty() {
            io.send(peer, Message::Replies(replies));
        }
    }

    /// \[S17\] Only a live group answers, so no client is served once handover reads are.
    fn answer(
        &mut self,
        peer: &Peer,
        standing: Standing,
        request: Request,
        config: &Config,
        disk: &mut Disk,
    ) -> Option<Reply> {
        let Request { id, group, action } = request;
        let holding = self.holdings.get_mut(&group)?;
        // An object brings its writer's credential along, so a reader may write one back.
        let needed = match action {
            Action::Write(crate::Item::Chunk(..)) => Role::Writer,
            Action::List(_) => Role::Admin,
            _ => Role::Reader,
        };
        if let Err(refusal) = standing.require(needed) {
            return Some(Reply::Refused(refusal));
        }
        let (key, detail) = match action {
            Action::Read(key) => (key, Detail::Item),
            Action::ReadHead(key) => (key, Detail::Head),
            Action::ReadVersion(key) => (key, Detail::Version),
            Action::List(span) => {
                return Some(Reply::Keys(shelf::keys(holding.listable(span)?, disk)));
            }
            Action::Write(item) if item.is_ahead_of(config) => return None,
            // Keeping the higher of two versions is right whatever else has yet to arrive.
            Action::Write(item) => {
                return Some(match self.shelf.check(item, config) {
                    Some(item) if !holding.group().arc.contains(item.key()) => return None,
                    Some(item) if !shelf::has_room(&item, peer.key, disk) => {
                        Reply::Refused(Refusal::OverQuota)
                    }
                    Some(item) => {
                        self.shelf.keep(item, disk);
                        Reply::Stored
                    }
                    None => Reply::Refused(
                        standing.require(Role::Writer).err().unwrap_or(Refusal::Unknown),
                    ),
                });
            }
        };
        holding.read(
            Read { caller: peer.key, link: peer.link, id, key, detail },
            &mut self.shelf,
            disk,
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
        let span = match want {
            Want::Survey(span) => span,
            Want::Item(key) => Span::at(key),
        };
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
        let Some(config) = self.config.as_ref().filter(|_| is_leased) else { return };
        for holding in self.holdings.values_mut() {
            holding.advance(config, &mut self.shelf, io);
        }
    }
}
