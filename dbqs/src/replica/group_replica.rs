//! This node's place in one live group: when it may answer, and what it answers.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rota_core::{
    Config, Digest, Env, FairQuota, Group, Handover, LinkId, MemberId, PublicKey, Recipient, Span,
    Stamp, Time,
};

use super::index;
use super::local_store::LocalStore;
use super::polls::Electorate;
use super::schedule::Schedule;
use super::sync_round::{Polled, Pulled, SyncRound};
use crate::message::{Message, Reply};
use crate::{Io, Record, grace};

const MAX_WAITING_READS: usize = 8192;
/// Replies may be large, so those that have waited are let out a few at a time.
const RELEASED_AT_ONCE: usize = 16;
const MAX_POLLED: usize = 1 << 16;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Detail {
    Record,
    Head,
    VersionTag,
    Columns,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Read {
    pub caller: PublicKey,
    pub link: LinkId,
    pub id: u64,
    pub key: Digest,
    pub detail: Detail,
}

pub(super) struct GroupReplica {
    schedule: Schedule,
    /// The keys that a newcomer has polled ahead of its handover, each with the horizon that this earned it.
    polled: BTreeMap<Digest, Stamp>,
    /// For keys that have yet to be reconciled.
    waiting: BTreeSet<Read>,
    room: FairQuota<PublicKey, MAX_WAITING_READS>,
}

impl GroupReplica {
    pub fn new(me: MemberId, group: Group, handover: Option<&Handover>) -> Self {
        let predecessors = handover.map(|it| it.predecessors.clone()).unwrap_or_default();
        let (polled, waiting, room) = Default::default();
        Self {
            schedule: Schedule::new(Electorate { me, group, predecessors }),
            polled,
            waiting,
            room,
        }
    }

    pub fn group(&self) -> &Group {
        &self.schedule.electorate().group
    }

    pub fn settle(&mut self) {
        self.schedule.settle();
        self.polled.clear();
    }

    pub fn is_settled(&self) -> bool {
        self.schedule.is_settled()
    }

    pub fn is_complete(&self) -> bool {
        self.schedule.is_complete()
    }

    /// \[S19\] Members that stay reconcile too: one may be the replica that missed a write.
    pub fn is_reportable(&self) -> bool {
        self.is_complete() && !self.is_settled()
    }

    /// \[S18\] A member that stays keeps answering, except when f falls: then more of those that stay may
    /// lack a write than the new quorum allows for.
    fn stays_from(&self, predecessor: &Group) -> bool {
        let Electorate { me, group, .. } = self.schedule.electorate();
        predecessor.members.contains(me) && group.quorums() >= predecessor.quorums()
    }

    /// \[S18\] A newcomer answers for a key only once it has reconciled the key and has a horizon for it, or
    /// once its group has settled.
    fn is_blocked(&self, key: Digest) -> bool {
        let predecessor = self.schedule.electorate().predecessor_for(key);
        predecessor.is_some_and(|predecessor| !self.stays_from(predecessor))
            && !self.is_complete()
            && !self.polled.contains_key(&key)
    }

    /// \[S37\] A newcomer acknowledges a write only once a quorum of its predecessor is known to have ended
    /// that group. Otherwise the write could complete while the rest of the predecessor, a liar among
    /// them, still answers the reads of a client whose Config is as old as theirs.
    pub fn may_acknowledge(&self, key: Digest) -> bool {
        let sync_round = self.schedule.inheriting().iter().find(|it| it.source().arc.contains(key));
        sync_round.is_none_or(|sync_round| {
            self.stays_from(sync_round.source()) || sync_round.has_reached_quorum()
        })
    }

    /// \[S18\] The start of `span` that lies in the arc, if it may answer for every key there is.
    pub fn listable(&self, span: Span) -> Option<Span> {
        let is_open =
            |sync_round: &SyncRound| self.stays_from(sync_round.source()) || sync_round.is_done();
        self.group().arc.clip(span).filter(|_| self.schedule.inheriting().iter().all(is_open))
    }

    /// If not, the key jumps the queue.
    pub fn may_answer(&mut self, key: Digest, env: &mut Env) -> bool {
        // A chunk has only one version, so whoever has it may hand it out.
        let must_wait = self.is_blocked(key) && !index::has_chunk(key, &env.disk);
        if must_wait {
            self.hurry(key, env);
        }
        !must_wait
    }

    pub fn handle(
        &mut self,
        pulled: Pulled,
        local_store: &mut LocalStore,
        config: &Config,
        env: &mut Env,
    ) {
        let sync_round = self.schedule.sync_round_for_answer(&pulled);
        let Some(Polled { key, began }) =
            sync_round.and_then(|it| it.handle(pulled, local_store, config, env))
        else {
            return;
        };
        // [S40] During a longer poll, a member may have collected a tombstone that is past this horizon.
        if self.is_blocked(key) && began >= grace::floor(env.date, config) {
            if self.polled.len() >= MAX_POLLED {
                self.polled.clear();
            }
            self.polled.insert(key, grace::horizon(began, config));
        }
    }

    /// `None` if it has to wait, or is not for this group.
    pub fn read(
        &mut self,
        read: Read,
        local_store: &mut LocalStore,
        env: &mut Env,
    ) -> Option<Reply> {
        let Read { caller, key, detail, .. } = read;
        if !self.group().arc.contains(key) {
            return None;
        }

        if !self.may_answer(key, env) {
            if !self.waiting.contains(&read) && self.room.take(caller, 1) {
                self.waiting.insert(read);
            }
            return None;
        }
        let disk = &env.disk;
        let found = match detail {
            Detail::Record => index::record(key, disk).map(|record| match record {
                Record::Row(row) => Reply::Row(row, self.horizon(key, local_store)),
                record => Reply::Record(record),
            }),
            Detail::Head => index::head(key, disk).map(Reply::Head),
            Detail::VersionTag => local_store.version_tag(key, disk).map(Reply::VersionTag),
            Detail::Columns => local_store.row(key, disk).map(|row| Reply::Columns(row.columns())),
        };
        Some(found.unwrap_or_else(|| Reply::Absent(self.horizon(key, local_store))))
    }

    /// \[S25\] A newcomer that has found a value dead denies it from then on.
    fn horizon(&self, key: Digest, local_store: &LocalStore) -> Stamp {
        local_store
            .horizons
            .of(Span::at(key))
            .max(self.polled.get(&key).copied().unwrap_or_default())
    }

    /// Has the members say what is live under this key.
    pub fn hurry(&mut self, key: Digest, env: &mut Env) {
        if let Some(sync_round) = self.schedule.sync_round_for_key(key) {
            sync_round.hurry(key, env);
        }
    }

    fn release_reads(&mut self, local_store: &mut LocalStore, io: &mut Io) {
        let mut reads = std::mem::take(&mut self.waiting).into_iter();
        let mut answered = 0;
        while answered < RELEASED_AT_ONCE
            && !io.is_congested
            && let Some(read) = reads.next()
        {
            let Read { caller, link, id, .. } = read;
            self.room.give_back(caller, 1);
            if let Some(reply) = self.read(read, local_store, io) {
                io.send(Recipient::Link(link), Message::Replies(vec![(id, reply)]));
                answered += 1;
            }
        }
        if reads.len() > 0 {
            self.waiting.extend(reads);
            let soon = io.now + Duration::from_millis(1);
            io.wake_at(soon);
        }
    }

    /// Whether it has raised its horizon.
    pub fn advance(
        &mut self,
        busy_until: Time,
        config: &Config,
        local_store: &mut LocalStore,
        io: &mut Io,
    ) -> bool {
        self.release_reads(local_store, io);
        let horizon = self.schedule.advance(busy_until, config, io);
        if let Some(horizon) = horizon {
            local_store.horizons.raise(self.group().arc.spans(), horizon, &mut io.disk);
            // The end of a handover lets every read be answered.
            if !self.waiting.is_empty() {
                io.wake_at(Time::ZERO);
            }
        }
        horizon.is_some()
    }
}
