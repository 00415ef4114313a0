//! This node's place in one live group: when it may answer clients during a handover, and what it
//! answers.
//!
//! A *handover* is the state transfer to a new group from its *predecessors*, the groups that held
//! its arc before a reconfiguration. The group serves clients meanwhile. A member that was in a
//! key's predecessor *stays*, and any other is a *newcomer* for that key.
//!
//! | | reads | acknowledges writes |
//! | --- | --- | --- |
//! | a member that stays | at once, unless f has fallen \[S18\] | likewise |
//! | a newcomer | once it has polled that key, or finished its handover, or the group has settled \[S18\] | once a quorum of the predecessor has answered it \[S37\] |
//!
//! An empty newcomer that answered "absent" would count towards a quorum like a faulty member, and
//! with f real ones could hide a completed write.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rota_core::{
    Config, Digest, Env, FairQuota, Group, Handover, LinkId, MemberId, Misses, PublicKey,
    Recipient, Span, Stamp, Time,
};

use super::index;
use super::local_store::LocalStore;
use super::polls::Electorate;
use super::schedule::Schedule;
use super::sync_round::{Polled, Pulled, SyncRound};
use crate::message::{Detail, Message, Reply};
use crate::{Io, Record, grace};

/// How many reads a newcomer holds back, shared fairly among clients. Further ones are dropped, and
/// their clients retransmit.
const MAX_WAITING_READS: usize = 8192;
/// Replies may be large, so those that have waited are let out a few at a time.
const RELEASED_AT_ONCE: usize = 16;
/// How many polled keys a newcomer remembers. Forgetting one only has it polled again.
const MAX_POLLED: usize = 1 << 16;

/// A client's read, with all that is needed to answer it later.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Read {
    pub caller: PublicKey,
    pub link: LinkId,
    pub id: u64,
    pub key: Digest,
    pub detail: Detail,
    /// Whether the caller has asked for a chunk, and may be shown no other kind of record.
    pub is_for_a_chunk: bool,
    pub is_from_release_1: bool,
}

/// This node's state as a member of one group. The records are in the [`LocalStore`], which all of
/// the node's groups share.
pub(super) struct GroupReplica {
    schedule: Schedule,
    /// The keys that a newcomer has polled ahead of its handover, each with the horizon that this earned it.
    polled: BTreeMap<Digest, Stamp>,
    /// The reads of keys that have yet to be reconciled.
    waiting: BTreeSet<Read>,
    /// Each client's share of `waiting`.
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

    /// Ends the handover, because the Config says that a quorum of the group holds the arc.
    pub fn settle(&mut self) {
        self.schedule.settle();
        self.polled.clear();
    }

    pub fn is_settled(&self) -> bool {
        self.schedule.is_settled()
    }

    /// Whether this node has reconciled the whole arc since it started or the group was born.
    pub fn is_complete(&self) -> bool {
        self.schedule.is_complete()
    }

    /// Whether to tell the committee that this node holds the arc, so that the group can settle.
    ///
    /// \[S19\] Members that stay reconcile first too: one may be the replica that missed a write.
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
        let round = self.schedule.transfers().iter().find(|it| it.source().arc.contains(key));
        round.is_none_or(|round| self.stays_from(round.source()) || round.has_reached_quorum())
    }

    /// The start of `span` that lies in the arc. \[S18\] `None` while this node is a newcomer to
    /// any part of the arc that it has yet to fetch, since its list could then miss keys.
    pub fn listable(&self, span: Span) -> Option<Span> {
        let is_open = |round: &SyncRound| self.stays_from(round.source()) || round.is_done();
        self.group().arc.clip(span).filter(|_| self.schedule.transfers().iter().all(is_open))
    }

    /// Whether this node may answer a read of `key`. If not, the key is polled ahead of the rest of
    /// the handover, so that a client waits for one key and not for the whole arc.
    pub fn may_answer(&mut self, key: Digest, env: &mut Env) -> bool {
        // A chunk has only one version, so whoever has it may hand it out.
        let must_wait = self.is_blocked(key) && !index::has_chunk(key, &env.disk);
        if must_wait {
            self.poll_now(key, env);
        }
        !must_wait
    }

    /// Passes a peer's answer to the sync round that asked. If that ends a poll, a newcomer may
    /// answer for the polled key from now on.
    pub fn handle(
        &mut self,
        pulled: Pulled,
        store: &mut LocalStore,
        config: &Config,
        env: &mut Env,
    ) {
        let round = self.schedule.round_for_answer(&pulled);
        let Some(Polled { key, began }) =
            round.and_then(|it| it.handle(pulled, store, config, env))
        else {
            return;
        };
        // [S40] A poll that took over a quarter of the grace unblocks nothing. Meanwhile a member
        // may have collected a tombstone that is past the horizon which the poll would earn.
        if self.is_blocked(key) && began >= grace::floor(env.date, config) {
            if self.polled.len() >= MAX_POLLED {
                self.polled.clear();
            }
            self.polled.insert(key, grace::horizon(began, config));
        }
    }

    /// Answers a read. Returns `None` if the key is outside the arc, or if the read has to wait; a
    /// read that waits is answered by a later [`advance`](Self::advance). With `misses`, a read that would wait
    /// for the device only adds to them, and is for the caller to repeat.
    pub fn read(
        &mut self,
        read: Read,
        misses: Option<&mut Misses>,
        store: &mut LocalStore,
        env: &mut Env,
    ) -> Option<Reply> {
        let Read { caller, key, detail, is_for_a_chunk, is_from_release_1, .. } = read;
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
        let found = disk.attempt(misses, || match detail {
            // [S55] A chunk's name is its key, so any object's or row's key can be passed off as one.
            _ if is_for_a_chunk && !index::has_chunk(key, disk) => None,
            Detail::Record => index::record(key, disk).map(|record| match record {
                Record::Row(row) => Reply::Row(row, self.horizon(key, store)),
                Record::Chunk(mut deposit, bytes) => {
                    deposit.blank_scoped_credential();
                    Reply::Record(Record::Chunk(deposit, bytes))
                }
                record => Reply::Record(record),
            }),
            Detail::Head => index::head(key, disk).map(Reply::Head),
            Detail::VersionTag => store.version_tag(key, disk).map(Reply::VersionTag),
            Detail::Columns => store.row(key, disk).map(|row| Reply::Columns(row.columns())),
        })?;
        let found = if is_from_release_1 { found.map(Reply::for_release_1) } else { found };
        Some(found.unwrap_or_else(|| Reply::Absent(self.horizon(key, store))))
    }

    /// The horizon to give with an answer about `key`. \[S25\] It includes that of the key's poll,
    /// so a newcomer that has found a value dead denies it from then on.
    fn horizon(&self, key: Digest, store: &LocalStore) -> Stamp {
        store.horizons.of(Span::at(key)).max(self.polled.get(&key).copied().unwrap_or_default())
    }

    /// Asks the members what is live under `key`, ahead of any walk of the arc.
    pub fn poll_now(&mut self, key: Digest, env: &mut Env) {
        if let Some(round) = self.schedule.round_for_key(key) {
            round.poll_now(key, env);
        }
    }

    /// Tries the waiting reads again. Those that are still blocked go back to waiting.
    fn release_reads(&mut self, store: &mut LocalStore, io: &mut Io) {
        let mut reads = std::mem::take(&mut self.waiting).into_iter();
        let mut answered = 0;
        while answered < RELEASED_AT_ONCE
            && !io.is_congested
            && let Some(read) = reads.next()
        {
            let Read { caller, link, id, .. } = read;
            self.room.give_back(caller, 1);
            if let Some(reply) = self.read(read, None, store, io) {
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

    /// Answers the reads that no longer have to wait, and drives state transfer and anti-entropy.
    /// Returns whether a sync round has ended and recorded a horizon.
    pub fn advance(
        &mut self,
        busy_until: Time,
        config: &Config,
        store: &mut LocalStore,
        io: &mut Io,
    ) -> bool {
        self.release_reads(store, io);
        let horizon = self.schedule.advance(busy_until, config, io);
        if let Some(horizon) = horizon {
            store.horizons.raise(self.group().arc.spans(), horizon, &mut io.disk);
            // The end of a handover lets every read be answered.
            if !self.waiting.is_empty() {
                io.wake_at(Time::ZERO);
            }
        }
        horizon.is_some()
    }
}
