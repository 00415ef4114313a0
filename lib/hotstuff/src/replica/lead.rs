//! The leader's part: propose a block, gather its votes into a QC, and propose the next on top.
//!
//! One block gathers votes at a time. Blocks are chained, so the votes on one are also the second
//! phase of its parent. When no work is left to commit, the leader broadcasts its last QC and falls
//! silent.

use std::collections::BTreeMap;

use rota_core::{Digest, Seat, Signature, Time};

use super::{Io, Replica};
use crate::App;
use crate::types::{Block, Claim, Message, Position, Qc, View};

/// The leader's block in flight, and the votes gathered for it so far.
#[derive(Clone, Debug)]
pub(super) struct PendingQc {
    position: Position,
    block: Digest,
    votes: BTreeMap<Seat, Signature>,
    /// The leader's own signature, kept so that it need not be verified when it comes back.
    own_vote: Signature,
    /// When to retransmit the proposal.
    next_send: Time,
}

impl Replica {
    /// Proposes if this replica leads and has no block in flight, and retransmits if it has one.
    pub(super) fn lead(&mut self, app: &mut dyn App, io: &mut Io) {
        let position = self.position_to_fill();
        // A higher QC or a view change has made the block in flight obsolete.
        self.pending_qc.take_if(|pending_qc| Some(pending_qc.position) != position);
        let Some(position) = position else { return };
        if self.pending_qc.is_none() {
            // A leader votes for its own block. So after a restart its last vote names the block that
            // was in flight, unless the proposal outran the disk; then the view may time out.
            let in_flight = self.safety.last_vote().filter(|&(voted, _)| voted == position);
            let block = in_flight.map(|(_, hash)| hash).or_else(|| self.propose(position, app, io));
            self.pending_qc = block.map(|block| {
                // [S1] The leader sends its vote to itself, so that the vote waits for the disk
                // like any other. Counted at once, it could enter a QC and then be forgotten in a
                // crash, after which the leader might vote for a rival.
                let signature = self.sign(Claim::Vote { position, block });
                self.send_vote(block, position, signature, io);
                PendingQc {
                    position,
                    block,
                    votes: BTreeMap::new(),
                    own_vote: signature,
                    next_send: Time::ZERO,
                }
            });
        }
        self.send_proposal(io);
        // With no next block to carry the last QC, the followers would never learn of the commit.
        let high = self.safety.high();
        if self.pending_qc.is_none() && self.announced < high.position {
            self.announced = high.position;
            io.broadcast(self.others(), Message::Certified(high.clone()));
        }
    }

    /// The position of the next block to propose. `None` unless this replica leads the current view
    /// and has the certificates that the proposal rule asks for.
    fn position_to_fill(&self) -> Option<Position> {
        let (view, high) = (self.view(), self.safety.high().position);
        if self.leader() != self.key.public() || self.safety.timed_out() >= view {
            return None;
        }
        if high.view == view {
            return Some(high.next());
        }
        let entry = self.pacemaker.entry().filter(|entry| entry.view.next() == view);
        let may_begin = view == View::FIRST || entry.is_some_and(|tc| tc.highest_report() <= high);
        may_begin.then_some(Position { view, n: 0 })
    }

    /// Builds a block on the highest QC, votes for it and stores it. Returns its hash, or `None` if
    /// the parent is missing, there is nothing to commit, or the voting rule forbids the vote.
    fn propose(&mut self, position: Position, app: &mut dyn App, io: &mut Io) -> Option<Digest> {
        if app.expects_more() && !io.is_due(self.fast_path.commit_at()) {
            return None;
        }
        let justify = self.safety.high().clone();
        let height = self.tree.height_of(justify.block)?.next();
        let in_flight = self.tree.work_up_to(justify.block);
        // Work commits only once a child of its block is certified, so an empty child may be
        // needed.
        let commit_at = self.fast_path.commit_at();
        let filler = || (!in_flight.is_empty() && io.is_due(commit_at)).then(Default::default);
        let payload = app.propose(&in_flight).or_else(filler)?;
        let entry = self.pacemaker.entry().filter(|_| position.n == 0).cloned();
        let block = Block { position, height, justify, entry, payload };
        let hash = block.hash();
        self.watch.note_block(position, hash, &self.instance);
        self.safety.vote(&block, hash).then(|| {
            self.persist(io);
            self.tree.insert(hash, block, &mut io.disk);
            hash
        })
    }

    /// Sends the block in flight to the followers whose votes are missing, three times in a view
    /// timeout, so that one lost message costs no view change.
    fn send_proposal(&mut self, io: &mut Io) {
        let Some(pending_qc) = &mut self.pending_qc else { return };
        if io.every(self.pacemaker.view_timeout() / 3, &mut pending_qc.next_send)
            && let Some(block) = self.tree.get(pending_qc.block)
        {
            let silent = (0..).zip(&self.instance.members);
            let silent = silent
                .filter(|(seat, _)| *seat != self.seat && !pending_qc.votes.contains_key(seat));
            io.broadcast(silent.map(|(_, &key)| key), Message::Proposal(block.clone()));
        }
    }

    /// Counts a vote for the block in flight, and forms the QC at a quorum. Votes are keyed by
    /// seat, so a repeat counts once.
    pub(super) fn handle_vote(
        &mut self,
        seat: Seat,
        position: Position,
        signature: Signature,
        app: &mut dyn App,
        io: &mut Io,
    ) {
        let Some(pending_qc) = self.pending_qc.as_mut().filter(|b| b.position == position) else {
            return;
        };
        if (seat, signature) == (self.seat, pending_qc.own_vote)
            || self.instance.signed(
                seat,
                Claim::Vote { position, block: pending_qc.block },
                &signature,
            )
        {
            pending_qc.votes.insert(seat, signature);
        }
        let quorum = self.instance.quorums().quorum();
        if let Some(PendingQc { block, votes, .. }) =
            self.pending_qc.take_if(|b| b.votes.len() >= quorum)
        {
            self.observe_qc(&Qc { position, block, votes }, app, io);
        }
    }
}
