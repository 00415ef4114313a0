//! One call: its phase, the round that is trying it, and which replies count.

use std::sync::Arc;

use rota_core::{
    Author, Config, Consistency, Digest, PublicKey, Quorums, ReadQuorum, ReadQuorums, Refusal, Time,
};

use super::digest_read::DigestRead;
use super::phase::{Context, Phase, Step};
use super::round::Round;
use super::{Call, Failure};
use crate::message::Reply;

/// How its next round is tried. It only moves down this list.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Reach {
    DigestRead,
    /// All that the consistency calls for.
    Homes,
    Group,
}

pub(super) struct Operation {
    pub key: Digest,
    pub phase: Phase,
    pub consistency: Consistency,
    pub round: Option<Round>,
    reach: Reach,
    /// Its reply may fill a message.
    pub goes_alone: bool,
    pub has_written: bool,
    pub wants_signatures: bool,
    /// Those whose versions could not be written back, for their age or their writer's quota. A liar
    /// may be alone in holding such a version, so the read is tried without them for a while.
    pub shunned: Vec<PublicKey>,
}

impl Operation {
    pub fn new(call: Call, author: &Author) -> Self {
        let wants_signatures = matches!(call, Call::CopyObject(_));
        let (key, phase) = Phase::first(call, author);
        Self {
            key,
            consistency: Consistency::Strong,
            round: None,
            reach: Reach::DigestRead,
            goes_alone: phase.needs_one_reply(),
            phase,
            has_written: false,
            wants_signatures,
            shunned: Vec::new(),
        }
    }

    /// Takes the round if its group has ended, or the few that it asked have let it down.
    pub fn take_spent_round(
        &mut self,
        read_quorum: &ReadQuorum,
        read_quorums: &mut ReadQuorums,
        now: Time,
    ) -> Option<Round> {
        let round = self.round.as_ref()?;
        let is_let_down = round.is_let_down(now);
        if is_let_down {
            read_quorums.suspect(round.silent(), now);
        }
        let is_spent = is_let_down && round.reserve.is_empty();
        if is_spent && round.digest_read.is_none() {
            self.reach = Reach::Group;
        }
        self.round.take_if(|round| is_spent || round.read_quorum.group.id != read_quorum.group.id)
    }

    /// `is_busy` says that other calls start with it.
    pub fn start_round(
        &mut self,
        id: u64,
        mut read_quorum: Arc<ReadQuorum>,
        read_quorums: &ReadQuorums,
        is_busy: bool,
        (config, now): (&Config, Time),
    ) {
        self.phase.restart();
        if self.reach < Reach::Group {
            read_quorum = read_quorums.for_row(read_quorum, self.key, self.consistency);
        }
        let round = self.round.insert(Round::new(id, read_quorum, config.epoch(), now));
        if self.phase.needs_one_reply() {
            round.ask_one_at_a_time(self.key, read_quorums);
        } else if self.reach == Reach::DigestRead
            && (is_busy || matches!(self.phase, Phase::Table(_)))
        {
            round.digest_read = self
                .phase
                .digest_read(self.key)
                .map(|for_record| DigestRead::new(&round.read_quorum.quorum, for_record, now));
        }
        self.reach = self.reach.max(Reach::Homes);
    }

    /// `None` if the reply does not count. `context` has the round's group.
    pub fn take(
        &mut self,
        from: PublicKey,
        reply: Reply,
        context: Context,
        read_quorums: &mut ReadQuorums,
        now: Time,
    ) -> Option<Step> {
        let (round, quorums) = (self.round.as_mut()?, context.group.quorums());
        // The replica is asking its group about the write-back, and has it next time unless a liar is alone
        // in holding it.
        if matches!(reply, Reply::Refused(Refusal::Clock)) && self.phase.retreat().is_some() {
            let is_hopeless = round.sends > 1
                && round.doubters.insert(from)
                && round.doubters.len() >= quorums.witnesses();
            return is_hopeless.then(|| self.retreat(quorums))?;
        }
        // [S2] A quorum counts distinct members.
        if !round.answered.insert(from) {
            return None;
        }
        if let Some(digest_read) = &mut round.digest_read {
            let conclude = |version_tag, supplied| {
                self.phase.conclude_digest_read(version_tag, supplied, context)
            };
            return Some(digest_read.take((from, reply), quorums, read_quorums, now, conclude));
        }
        let Reply::Refused(reason) = reply else {
            return Some(self.phase.take(from, reply, context));
        };
        if !round.believes(reason) {
            return Some(Step::Wait);
        }
        let lacks_room = matches!(reason, Refusal::OverQuota | Refusal::DiskFull);
        let again = lacks_room.then(|| self.retreat(quorums)).flatten();
        Some(again.unwrap_or(Step::Done(Err(Failure::Refused(reason)))))
    }

    /// From a write-back to its read, without the member that supplied it.
    fn retreat(&mut self, quorums: Quorums) -> Option<Step> {
        let (read, supplier) = self.phase.retreat()?;
        self.shunned.push(supplier);
        self.shunned.drain(..self.shunned.len().saturating_sub(quorums.faults()));
        Some(Step::Next(read))
    }
}
