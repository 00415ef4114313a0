//! The fast path: what lets an app answer after one round of votes, as in PBFT's tentative execution.
//!
//! ```text
//! request -> proposal -> sync -> votes to all -> sync of the QC -> tentative reply
//! ```
//!
//! - [`Replica::tentative`] is the block that the app may answer for before it commits.
//! - *Votes to all* let each follower form the QC itself, one message delay before the leader's
//!   copy arrives. They cost n² messages, so only a small group sends them, for small blocks, and
//!   only if its members are far apart.
//! - If they are near each other, a round costs processor time and syncs, and hardly any delay on
//!   the wire. The leader then holds the committing empty block back a little, so that the next
//!   request can take its place.
//!
//! Each replica decides by its own measurements. They need not agree, since the leader always gets
//! the votes and always passes the QC on.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use rota_core::{Digest, Seat, Signature, Time};

use super::{Io, Replica};
use crate::App;
use crate::types::{Claim, Height, Message, Position, Qc};

/// The largest group, and the largest payload, for which votes go to all.
const MAX_SHARING_MEMBERS: usize = 7;
const MAX_SMALL_PAYLOAD_BYTES: usize = 16 << 10;
/// Members count as far apart if a QC comes this long after a replica's own vote is durable.
const FAR: Duration = Duration::from_millis(4);
/// The committing block waits for two rounds, which a client needs less than to come back with its
/// next request, within these bounds.
const MIN_COMMIT_DELAY: Duration = Duration::from_millis(2);
const MAX_COMMIT_DELAY: Duration = Duration::from_millis(15);

/// A certified block whose parent has committed.
pub struct Tentative<'a> {
    pub height: Height,
    pub hash: Digest,
    pub payload: &'a Bytes,
}

/// The round that is being timed.
#[derive(Clone, Copy, Debug)]
struct Round {
    position: Position,
    voted: Time,
    durable: Option<Time>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct FastPath {
    is_enabled: bool,
    /// Whether the app has nobody waiting for the highest QC's block to commit.
    may_delay_commit: bool,
    /// When the highest QC last rose.
    certified_at: Time,
    timed: Option<Round>,
    /// Moving averages, over small blocks, of the time from this replica's vote to the QC, and of
    /// the part of that after the vote was durable. `None` before the first.
    averages: Option<(Duration, Duration)>,
    /// As follower: each member's latest vote, not yet verified. A vote may overtake its proposal.
    votes: BTreeMap<Seat, (Position, Signature)>,
}

impl FastPath {
    fn is_far(&self) -> bool {
        self.averages.is_none_or(|(_, distance)| distance >= FAR)
    }

    /// Notes that the highest QC has risen to `position`.
    pub fn note_qc(&mut self, position: Position, now: Time) {
        if self.is_enabled {
            self.certified_at = now;
        }
        if let Some(round) = self.timed.take_if(|round| round.position == position) {
            let (whole, distance) = (now - round.voted, now - round.durable.unwrap_or(now));
            // An average falls quickly and rises slowly, since a pause says nothing of the network.
            let blend = |average: Duration, sample: Duration| match sample < average {
                true => (average + sample) / 2,
                false => (7 * average + sample.min(2 * average + FAR)) / 8,
            };
            let (old_whole, old_distance) = self.averages.unwrap_or((whole, distance));
            self.averages = Some((blend(old_whole, whole), blend(old_distance, distance)));
        }
    }

    /// Notes that this replica's own vote has come back, and so is durable.
    pub fn note_durable(&mut self, position: Position, now: Time) {
        if let Some(round) = self.timed.as_mut().filter(|round| round.position == position) {
            round.durable.get_or_insert(now);
        }
    }

    /// When the leader may propose an empty block to commit the highest QC's.
    pub fn commit_at(&self) -> Time {
        match self.averages.filter(|_| self.may_delay_commit && !self.is_far()) {
            Some((round, _)) => {
                self.certified_at + (2 * round).clamp(MIN_COMMIT_DELAY, MAX_COMMIT_DELAY)
            }
            None => Time::ZERO,
        }
    }
}

impl Replica {
    /// Lets this replica send its votes to all, and delay commits.
    pub fn enable_fast_path(&mut self) {
        self.fast_path.is_enabled = true;
    }

    /// Says whether the block of [`Replica::tentative`] may commit a little late, since the app
    /// answers for it without waiting. Call it before each [`Replica::advance`].
    pub fn allow_late_commit(&mut self, is_allowed: bool) {
        self.fast_path.may_delay_commit = is_allowed;
    }

    /// \[S43\] The block that this replica may reply to tentatively. Its QC is this replica's
    /// highest, and is durable by the time that a reply leaves. Since the replica has not timed out
    /// of the block's view, each timeout that it ever signs for that view or a later one reports
    /// that QC or a higher. So a quorum of such replies proves what a QC on the block's child does.
    pub fn tentative(&self) -> Option<Tentative<'_>> {
        let high = self.safety.high();
        let block = self.tree.get(high.block)?;
        let is_locked = self.safety.timed_out() < high.position.view;
        (is_locked && self.tree.extends_tip(block)).then_some(Tentative {
            height: block.height,
            hash: high.block,
            payload: &block.payload,
        })
    }

    /// \[S46\] The greatest height of a block with work that has committed here or is certified. No
    /// tentative reply of this replica, before a restart either, has been for a higher block.
    pub fn certified_height(&self) -> Height {
        self.tree.certified_height()
    }

    /// \[S47\] The position of the highest certified block that descends from the committed ones, and
    /// the hashes and payloads of the uncommitted blocks up to it, parents first.
    pub fn certified_chain(&self) -> Option<(Position, Vec<(Digest, Bytes)>)> {
        self.tree.certified_chain()
    }

    /// Sends this replica's vote for a block: to the leader, and to all if that pays.
    pub(super) fn send_vote(
        &mut self,
        block: Digest,
        position: Position,
        vote: Signature,
        io: &mut Io,
    ) {
        let (me, leader) = (self.key.public(), self.instance.leader(position.view));
        let message = Message::Vote { position, signature: vote };
        let is_small = |payload: &Bytes| payload.len() <= MAX_SMALL_PAYLOAD_BYTES;
        if !self.fast_path.is_enabled
            || !self.tree.get(block).is_some_and(|it| is_small(&it.payload))
        {
            return io.send(leader, message);
        }
        if self.fast_path.timed.is_none_or(|round| round.position < position) {
            self.fast_path.timed = Some(Round { position, voted: io.now, durable: None });
        }
        // [S1] A follower's own vote also goes by way of the disk before it counts.
        if self.fast_path.is_far() && self.instance.members.len() <= MAX_SHARING_MEMBERS {
            io.broadcast(self.instance.members.iter().copied(), message);
        } else {
            io.broadcast([me].into_iter().chain((leader != me).then_some(leader)), message);
        }
    }

    /// Keeps a vote that has come to a follower.
    pub(super) fn overhear_vote(
        &mut self,
        seat: Seat,
        position: Position,
        signature: Signature,
        app: &mut dyn App,
        io: &mut Io,
    ) {
        if self.fast_path.is_enabled && position > self.safety.high().position {
            self.fast_path.votes.insert(seat, (position, signature));
            self.tally(app, io);
        }
    }

    /// Forms the QC of the block that this follower has voted for, if a quorum's votes are in. No
    /// signature is verified before that, and none after.
    pub(super) fn tally(&mut self, app: &mut dyn App, io: &mut Io) {
        let Some(own) = &self.own_vote else { return };
        let (position, block) = (own.position, own.block);
        let votes = self.fast_path.votes.iter().filter(|(_, vote)| vote.0 == position);
        let quorum = self.instance.quorums().quorum();
        if position <= self.safety.high().position || votes.clone().count() < quorum {
            return;
        }
        let votes = votes.map(|(&seat, &(_, signature))| (seat, signature)).collect();
        let mut qc = Qc { position, block, votes };
        if !qc.is_valid(&self.instance, Some(own)) {
            // Some member has lied, or has voted for a rival.
            let is_good =
                |seat, vote: &_| self.instance.signed(seat, Claim::Vote { position, block }, vote);
            qc.votes.retain(|&seat, vote| is_good(seat, vote));
            self.fast_path
                .votes
                .retain(|seat, vote| vote.0 != position || qc.votes.contains_key(seat));
        }
        if qc.votes.len() >= quorum {
            self.observe_qc(&qc, app, io);
        }
    }
}
