//! One call in progress: its phase, the round that is trying that phase, and which replies count.
//!
//! A call starts with as few members as may do, and widens to the whole group when those are silent
//! or disagree. It starts its phase again whenever a new Config replaces the key's group.

use std::sync::Arc;

use rota_core::{
    Author, Config, Consistency, Digest, PublicKey, Quorums, ReadQuorum, ReadQuorums, Refusal, Time,
};

use super::call::{Call, Failure};
use super::context::Context;
use super::digest_read::DigestRead;
use super::phase::{Phase, Shortcut, Step};
use super::round::Round;
use crate::RecordName;
use crate::message::Reply;

/// How widely a call's next round asks. A call only ever moves down this list.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Reach {
    /// A digest read, if the phase allows one.
    DigestRead,
    /// Full requests to the key's home members: 2f+1 of the group for an eventual table, and
    /// otherwise all of it.
    Homes,
    /// Full requests to the whole group.
    Group,
}

/// Whether other calls start in the same turn as this one. A lone read of an object asks the whole group
/// and takes the quickest quorum, for latency; reads in company use digest reads, for throughput. A row's
/// read always begins with a digest read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Company {
    Alone,
    WithOthers,
}

/// The state of one call.
pub(super) struct Operation {
    pub key: Digest,
    /// What a scoped client's reads carry in place of `key`.
    pub name: Option<RecordName>,
    pub phase: Phase,
    pub consistency: Consistency,
    pub round: Option<Round>,
    reach: Reach,
    /// Whether its requests are sent outside any batch, because one reply may fill a message.
    pub goes_alone: bool,
    /// Whether the caller's own write has been sent, so that it may take effect even if the call is
    /// cancelled.
    pub has_written: bool,
    /// Whether the caller gets the whole signed object, and not only its value.
    pub wants_signatures: bool,
    /// Up to f members whose versions could not be written back, for their age or for lack of room.
    /// A liar may be alone in holding such a version, and could fail every read with it, so the
    /// read is first tried without these members.
    pub excluded: Vec<PublicKey>,
}

impl Operation {
    pub fn new(call: Call, author: &Author) -> Self {
        let wants_signatures = matches!(call, Call::CopyObject(_));
        let name = author.credential.body.scopes().and_then(|_| call.record_name());
        let (key, phase) = Phase::first(call, author);
        Self {
            key,
            name,
            consistency: Consistency::Strong,
            round: None,
            reach: Reach::DigestRead,
            goes_alone: phase.needs_one_reply(),
            phase,
            has_written: false,
            wants_signatures,
            excluded: Vec::new(),
        }
    }

    /// Removes and returns the round if it can no longer succeed: its group has been replaced, or
    /// it asked only some members and they have not answered in time.
    pub fn take_spent_round(
        &mut self,
        targets: &ReadQuorum,
        picker: &mut ReadQuorums,
        now: Time,
    ) -> Option<Round> {
        let round = self.round.as_ref()?;
        let has_timed_out = round.has_timed_out(now);
        if has_timed_out {
            picker.suspect(round.silent(), now);
        }
        // A search for a chunk goes on in the same round while there are members left to ask.
        let is_spent = has_timed_out && round.reserve.is_empty();
        if is_spent && round.digest_read.is_none() {
            self.reach = Reach::Group;
        }
        self.round.take_if(|round| is_spent || round.targets.group.id != targets.group.id)
    }

    /// Starts a new try at the current phase, in the group of `targets`.
    pub fn start_round(
        &mut self,
        id: u64,
        mut targets: Arc<ReadQuorum>,
        picker: &ReadQuorums,
        company: Company,
        config: &Config,
        now: Time,
    ) {
        assert!(self.round.is_none(), "a call has one round at a time");
        // [S17] A phase completes within one group. Replies from a group and from its successor
        // could add up to 2f+1 and be a quorum of neither.
        self.phase.restart();
        if self.reach < Reach::Group {
            targets = picker.for_row(targets, self.key, self.consistency);
        }
        let round = self.round.insert(Round::new(id, targets, config.epoch(), now));
        if self.phase.needs_one_reply() {
            round.ask_one_at_a_time(self.key, picker);
        } else if self.reach == Reach::DigestRead
            && (company == Company::WithOthers || matches!(self.phase, Phase::Row(_)))
        {
            let start = |action| Some(DigestRead::new(&round.targets.quorum, action, now));
            round.digest_read = match self.phase.shortcut(self.key) {
                Shortcut::None => None,
                Shortcut::TagsOnly => start(None),
                Shortcut::TagsAnd(action) => start(Some(action)),
            };
        }
        self.reach = self.reach.max(Reach::Homes);
    }

    /// Counts one member's reply, or returns `None` if it does not count. `context` has the round's
    /// group.
    pub fn take(
        &mut self,
        from: PublicKey,
        reply: Reply,
        context: Context,
        picker: &mut ReadQuorums,
        now: Time,
    ) -> Option<Step> {
        let (round, quorums) = (self.round.as_mut()?, context.group.quorums());
        // A replica refuses the write-back of an old version, or a former writer's, and polls its
        // group for it. By the retransmission it has that version, unless a liar is alone in
        // holding it. So the refusal is not the member's final answer, and the client gives up only
        // when f+1 refuse after a retransmission.
        if matches!(reply, Reply::Refused(Refusal::Clock)) && self.phase.fallback().is_some() {
            let is_hopeless = round.sends > 1
                && round.doubters.insert(from)
                && round.doubters.len() >= quorums.witnesses();
            return is_hopeless.then(|| self.fall_back(quorums))?;
        }
        // [S2] A quorum counts distinct members.
        if !round.answered.insert(from) {
            return None;
        }
        if let Some(digest_read) = &mut round.digest_read {
            let conclude = |tag, supplied| self.phase.conclude_digest_read(tag, supplied, context);
            return Some(digest_read.take(from, reply, quorums, picker, now, conclude));
        }
        let Reply::Refused(reason) = reply else {
            return Some(self.phase.take(from, reply, context));
        };
        if !round.count_refusal(reason) {
            return Some(Step::Wait);
        }
        // A read must not fail because its write-back finds no room.
        let lacks_room = matches!(reason, Refusal::OverQuota | Refusal::DiskFull);
        let again = lacks_room.then(|| self.fall_back(quorums)).flatten();
        Some(again.unwrap_or(Step::Done(Err(Failure::Refused(reason)))))
    }

    /// Abandons a write-back, and returns to the read without the member that supplied the version.
    /// Returns `None` if the phase is not a write-back.
    fn fall_back(&mut self, quorums: Quorums) -> Option<Step> {
        let (read, supplier) = self.phase.fallback()?;
        self.excluded.push(supplier);
        self.excluded.drain(..self.excluded.len().saturating_sub(quorums.faults()));
        Some(Step::Next(read))
    }
}
