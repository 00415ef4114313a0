//! One call: the step that it is at, when it is sent, and whether its replies agree.

use std::sync::Arc;
use std::time::Duration;

use rota_core::{
    ClusterVersion, Digest, Latency, PublicKey, Quorums, ReadQuorum, ReadQuorums, Time,
};

use super::call::{Call, Kind};
use super::digests::Digests;
use crate::request::{Action, MAY_BE_STALE, Outcome, Reply, Request, RequestId};

/// A replica keeps a waiting query for longer than this.
const MAX_RESEND: Duration = Duration::from_secs(4);
/// A long poll is repeated no sooner than this, unless some member has answered it.
const MIN_POLL_RESEND: Duration = Duration::from_secs(2);
/// How long a request is not sent again once replicas have said that they are working on it.
const ACKNOWLEDGED_WAIT: Duration = Duration::from_secs(1);
/// A request is taken for lost only once it has had the time to get there, with all that is ahead of it.
const SENT_BYTES_PER_MILLISECOND: usize = 8 << 10;
/// Its own bytes count so many times over. Many clients may share the replicas' links, and if they all sent
/// their large requests again, they would double the load that has made them late.
const OWN_BYTES_FACTOR: usize = 8;
/// An operation that is told to wait is sent again at once so many times, and then after ever longer pauses.
const PROMPT_REPEATS: u32 = 3;
const MAX_REPEAT_PAUSE: Duration = Duration::from_millis(100);

/// Where a call stands. A query goes from `ReadingQuorum` to `Reading` to `OrderingRead` for as long as replies
/// differ. An operation goes from `AskingSequence` to `Executing`, or from
/// `Executing` with a stale number to the same with a recent one.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Step {
    /// Learning a recent sequence number of the item, which at-most-once execution needs.
    AskingSequence,
    /// Reading from a bare quorum, without ordering.
    ReadingQuorum,
    /// Reading from the whole group, without ordering.
    Reading,
    /// Having the read ordered, as PBFT does when read-only replies do not match.
    OrderingRead,
    /// `taken` is how many snapshots the group is thought to have taken.
    Snapshotting { taken: u64 },
    /// `seen` changes only once a quorum has found it stale, or a repeat could run again.
    Executing { seen: u64 },
}

impl Step {
    /// \[S48\] Whether the operation names a sequence number that may be too far behind.
    pub fn may_be_stale(self) -> bool {
        matches!(self, Self::Executing { seen } if seen & MAY_BE_STALE != 0)
    }
}

/// One member's reply.
pub(super) struct Heard {
    pub from: PublicKey,
    /// The block that the reply comes from, if it says so. Such a reply may be tentative.
    pub block: Option<Digest>,
    pub reply: Reply,
}

/// What travels together. Reads and writes go apart, since a bundle is refused as a whole.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Route {
    ToAQuorum,
    ToAll,
    /// To all, and each is asked for the whole reply.
    ToAllWithoutDigests,
    Ordered(Kind),
}

impl Route {
    /// The one member that is asked for whole replies, if the others are asked for digests.
    pub fn sender(self, read_quorum: &ReadQuorum, version: ClusterVersion) -> Option<PublicKey> {
        // [S31] At version 1 a member may run release 1, which knows no digests.
        let has_one = matches!(self, Self::ToAQuorum | Self::ToAll) && version > ClusterVersion::V1;
        read_quorum.quorum.first().copied().filter(|_| has_one)
    }

    pub fn members(self, read_quorum: &ReadQuorum) -> &[PublicKey] {
        if self == Self::ToAQuorum { &read_quorum.quorum } else { &read_quorum.everyone }
    }
}

/// A call that is under way.
pub(super) struct Operation {
    pub call: Call,
    pub step: Step,
    /// The group that was asked. Replies count within one group.
    pub read_quorum: Option<Arc<ReadQuorum>>,
    /// Each member's latest reply, and any snapshot that it has sent before that.
    pub replies: Vec<Heard>,
    pub digests: Digests,
    /// The members that have said that they are working on it, since that last put off a resend.
    working: Vec<PublicKey>,
    pub sent: Time,
    /// When a read from a bare quorum had enough replies to include an honest one.
    witnessed: Time,
    sends: u32,
    pub next_send: Time,
    /// How often it has been sent to be executed.
    pub writes: u32,
    /// How often a quorum has said that it has not run yet, and until when it therefore pauses.
    deferrals: u32,
    pub paused_until: Time,
}

impl Operation {
    pub fn new(call: Call, step: Step, now: Time) -> Self {
        let (read_quorum, replies, next_send) = (None, Vec::new(), Time::ZERO);
        Self {
            call,
            step,
            read_quorum,
            replies,
            digests: Digests::default(),
            working: Vec::new(),
            sent: now,
            witnessed: now,
            sends: 0,
            next_send,
            writes: 0,
            deferrals: 0,
            paused_until: Time::ZERO,
        }
    }

    /// Keeps a member's latest reply.
    pub fn hear(
        &mut self,
        heard: Heard,
        quorums: Quorums,
        read_quorums: &mut ReadQuorums,
        now: Time,
    ) {
        // A copy that was sent again finds the count of snapshots raised. Both of a member's replies count: a
        // quorum may yet agree on the snapshot, and if one of those was lost, then on taking another.
        let is_done = |reply: &Reply| matches!(reply.outcome, Outcome::Done(_));
        let keeps_snapshot =
            matches!(self.step, Step::Snapshotting { .. }) && !is_done(&heard.reply);
        let (from, before) = (heard.from, self.replies.len());
        self.replies.retain(|it| it.from != from || keeps_snapshot && is_done(&it.reply));
        self.replies.push(heard);
        if self.step == Step::ReadingQuorum && self.replies.len() > before {
            match self.replies.len() {
                replies if replies == quorums.witnesses() => self.witnessed = now,
                replies if replies == quorums.quorum() => {
                    read_quorums.note_last(from, self.sent, self.witnessed, now)
                }
                _ => {}
            }
        }
    }

    /// Puts the resend off if a quorum has the request, and an honest member is among those still at work.
    pub fn hear_working(&mut self, from: PublicKey, quorums: Quorums, now: Time) {
        let has_replied = |member: &PublicKey| self.replies.iter().any(|it| it.from == *member);
        self.working.retain(|member| *member != from && !has_replied(member));
        self.working.extend((!has_replied(&from)).then_some(from));
        if self.working.len() >= quorums.witnesses()
            && self.working.len() + self.replies.len() >= quorums.quorum()
        {
            self.working.clear();
            self.next_send = self.next_send.max(now + ACKNOWLEDGED_WAIT);
        }
    }

    /// Backs off, after a quorum has said that the request has not run.
    pub fn defer(&mut self, now: Time) {
        self.deferrals += 1;
        let doublings = self.deferrals.checked_sub(PROMPT_REPEATS + 1);
        let pause = doublings.map(|times| Duration::from_millis(1 << times.min(10)));
        self.paused_until = now + pause.unwrap_or_default().min(MAX_REPEAT_PAUSE);
    }

    /// Allows for the time that it takes to reach the replicas, while so many bytes are under way.
    pub fn allow_for(&mut self, bytes: usize) {
        let bytes = bytes.max(OWN_BYTES_FACTOR * self.call.bytes());
        self.next_send =
            self.next_send + Duration::from_millis((bytes / SENT_BYTES_PER_MILLISECOND) as u64);
    }

    /// No quorum matches yet. Returns whether the operation may now be due sooner.
    pub fn handle_discord(
        &mut self,
        quorums: Quorums,
        read_quorums: &mut ReadQuorums,
        latency: &Latency,
        now: Time,
    ) -> bool {
        match self.step {
            Step::Reading => self.hurry_ordering(quorums, latency, now),
            Step::ReadingQuorum if self.replies.len() >= quorums.quorum() => {
                let answers =
                    self.replies.iter().map(|it| (it.from, (it.reply.stamp, &it.reply.outcome)));
                read_quorums.suspect_dissenters(&answers.collect::<Vec<_>>(), now);
                (self.step, self.read_quorum) = (Step::Reading, None);
            }
            _ => return false,
        }
        true
    }

    fn has_heard_sender(&self) -> bool {
        self.replies.iter().any(|it| Some(it.from) == self.digests.sender)
    }

    /// Whether asking everyone for the whole reply may help a read that is overdue. If the whole group differs,
    /// only ordering will.
    fn lacks_whole_reply(&self, quorums: Quorums) -> bool {
        self.digests.are_waiting()
            && (self.step == Step::ReadingQuorum
                || !self.has_heard_sender()
                || self.digests.unmatched() >= quorums.quorum())
    }

    /// Turns the digests whose bytes have come into replies. For any others, it limits the wait.
    pub fn expand_digests(
        &mut self,
        quorums: Quorums,
        read_quorums: &mut ReadQuorums,
        latency: &Latency,
        now: Time,
    ) -> Vec<Heard> {
        let expanded = self.digests.expand(self.replies.iter().map(|it| &it.reply));
        let expanded: Vec<_> =
            expanded.into_iter().map(|(from, reply)| Heard { from, block: None, reply }).collect();
        let (unmatched, has_heard_sender) = (self.digests.unmatched(), self.has_heard_sender());
        if let Some(sender) = self.digests.sender.filter(|_| has_heard_sender)
            && let Some(witnessed) = self.digests.witnessed.take()
        {
            read_quorums.note_last(sender, self.sent, witnessed, now);
        }
        let heard = self.replies.len() + expanded.len() + unmatched;
        let wait = match self.step {
            _ if unmatched == 0 => return expanded,
            _ if !has_heard_sender || heard < quorums.quorum() => latency.hedge(),
            Step::Reading if heard < quorums.size() => latency.typical(),
            _ => Duration::ZERO,
        };
        self.next_send = self.next_send.min(now + wait);
        expanded
    }

    pub fn route(&self) -> Route {
        match self.step {
            Step::ReadingQuorum => Route::ToAQuorum,
            Step::Reading if self.digests.have_failed => Route::ToAllWithoutDigests,
            Step::AskingSequence | Step::Reading => Route::ToAll,
            _ => Route::Ordered(self.call.kind),
        }
    }

    /// Whether the request that is being sent takes tentative replies. A resend does not, since replies from committed
    /// state match whichever blocks they come from, and so a member that lags by a resend still counts.
    pub fn takes_tentative_replies(&self) -> bool {
        matches!(self.step, Step::Executing { .. }) && self.sends == 1
    }

    /// The question for the sequence number has an id of its own, so its replies count for no other. So has an
    /// attempt with a stale number.
    pub fn request_id(&self, session: [u8; 12], call: u64) -> RequestId {
        let is_preliminary = self.step == Step::AskingSequence || self.step.may_be_stale();
        RequestId { session, number: 2 * call + u64::from(is_preliminary) }
    }

    pub fn request(&self, session: [u8; 12], call: u64) -> Request {
        let Call { name, body, kind, .. } = self.call.clone();
        let action = match self.step {
            Step::AskingSequence => Action::Sequence,
            Step::Snapshotting { taken } => match kind {
                Kind::Snapshot(readable) if readable > ClusterVersion::V1 => {
                    Action::SnapshotUpTo { readable, taken }
                }
                _ => Action::Snapshot,
            },
            Step::ReadingQuorum | Step::Reading | Step::OrderingRead => Action::Query(body),
            Step::Executing { seen } => Action::Execute { seen, operation: body },
        };
        Request { id: self.request_id(session, call), name, action }
    }

    /// Whether it is time to send the request. A timeout also moves a read on to its next step.
    pub fn take_turn(
        &mut self,
        read_quorum: &Arc<ReadQuorum>,
        is_busy: bool,
        read_quorums: &mut ReadQuorums,
        latency: &Latency,
        now: Time,
    ) -> bool {
        let asked =
            self.read_quorum.as_ref().filter(|asked| asked.group.id == read_quorum.group.id);
        match (asked, self.step) {
            (None, step) => {
                // Honest replicas differ about a busy key, and then the whole group has the better chance.
                if step == Step::ReadingQuorum && (!is_busy || read_quorum.is_doubtful) {
                    self.step = Step::Reading;
                }
                (self.replies, self.sent, self.sends) = (Vec::new(), now, 0);
                self.digests.clear();
            }
            _ if now < self.next_send => return false,
            (Some(asked), _) if self.lacks_whole_reply(asked.group.quorums()) => {
                // With fewer digests against it, the sender may be the honest one.
                let is_outvoted = self.digests.unmatched() >= asked.group.quorums().witnesses();
                read_quorums.suspect(self.digests.sender.filter(|_| is_outvoted), now);
                (self.step, self.sends, self.digests.have_failed) = (Step::Reading, 0, true);
                self.replies.clear();
                self.digests.clear();
            }
            (Some(asked), Step::ReadingQuorum) => {
                // If none has answered, the query may be waiting for its item.
                let is_silent = |key: &&PublicKey| {
                    !self.replies.is_empty() && self.replies.iter().all(|it| it.from != **key)
                };
                read_quorums.suspect(asked.quorum.iter().filter(is_silent).copied(), now);
                (self.step, self.sends) = (Step::Reading, 0);
            }
            (_, Step::Reading) if !self.replies.is_empty() => {
                (self.step, self.sent, self.sends) = (Step::OrderingRead, now, 0);
            }
            _ => {}
        }
        self.sends += 1;
        let wait = if self.step == Step::ReadingQuorum {
            latency.hedge()
        } else if self.call.is_long_poll && self.step == Step::Reading {
            latency.resend(self.sends).max(MIN_POLL_RESEND)
        } else {
            latency.resend(self.sends)
        };
        self.next_send = now + wait.min(MAX_RESEND);
        self.writes += u32::from(matches!(self.step, Step::Executing { .. }));
        self.read_quorum = Some(read_quorum.clone());
        true
    }

    /// Some replicas have answered a read. The rest get a moment, or none if they cannot help.
    fn hurry_ordering(&mut self, quorums: Quorums, latency: &Latency, now: Time) {
        let most = self.replies.iter().map(|heard| self.matching(heard).count()).max().unwrap_or(0);
        let deadline = match self.replies.len() {
            replies if most + (quorums.size() - replies) < quorums.quorum() => now,
            replies if replies >= quorums.quorum() => now + latency.typical(),
            _ => now + latency.resend(1),
        };
        self.next_send = self.next_send.min(deadline);
    }

    /// \[S43\] A reply that names a block matches only those from the same block. Members that have executed a request
    /// tentatively in different blocks have locked neither, and the one that loses never reflects the write.
    fn matching<'a>(&'a self, to: &'a Heard) -> impl Iterator<Item = &'a Reply> {
        let alike = self.replies.iter().filter(move |it| it.block == to.block).map(|it| &it.reply);
        alike
            .filter(move |reply| reply.stamp == to.reply.stamp && reply.outcome == to.reply.outcome)
    }

    /// The latest reply, if enough match it, and a sequence number that lies between two honest ones.
    pub fn agreed(&self, quorums: Quorums) -> Option<(Reply, u64)> {
        let heard @ Heard { block, reply, .. } = self.replies.last()?;
        // A refusal is not ordered, and one honest member's is enough to show that it is genuine. [S44] That does not
        // hold for a refusal from a block that may be undone.
        let needed = if matches!(reply.outcome, Outcome::Refused(_)) && block.is_none() {
            quorums.witnesses()
        } else {
            quorums.quorum()
        };
        if self.replies.len() < needed {
            return None;
        }
        let mut sequences: Vec<_> = self.matching(heard).map(|reply| reply.sequence).collect();
        sequences.sort_unstable();
        (sequences.len() >= needed)
            .then(|| (reply.clone(), sequences[sequences.len() - quorums.witnesses()]))
    }
}
