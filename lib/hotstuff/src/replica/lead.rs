//! The leader's part: propose, gather votes, and stop when the work has committed.

use std::collections::BTreeMap;

use rota_core::{Digest, Seat, Signature, Time};

use super::{Io, Replica};
use crate::App;
use crate::types::{Block, Claim, Message, Position, Qc, View};

#[derive(Clone, Debug)]
pub(super) struct Ballot {
    position: Position,
    block: Digest,
    votes: BTreeMap<Seat, Signature>,
    own_vote: Signature,
    next_send: Time,
}

impl Replica {
    pub(super) fn lead(&mut self, app: &mut dyn App, io: &mut Io) {
        let position = self.position_to_fill();
        self.ballot.take_if(|ballot| Some(ballot.position) != position);
        let Some(position) = position else { return };
        if self.ballot.is_none() {
            // A leader votes for its own block. So after a restart its last vote names the block that
            // was in flight, unless the proposal outran the disk; then the view may time out.
            let in_flight = self.promises.last_vote().filter(|&(voted, _)| voted == position);
            let block = in_flight.map(|(_, hash)| hash).or_else(|| self.propose(position, app, io));
            self.ballot = block.map(|block| {
                // [S1] It comes back, and counts, only once it is durable.
                let signature = self.sign(Claim::Vote { position, block });
                io.send(self.key.public(), Message::Vote { position, signature });
                Ballot {
                    position,
                    block,
                    votes: BTreeMap::new(),
                    own_vote: signature,
                    next_send: Time::ZERO,
                }
            });
        }
        self.send_proposal(io);
        let high = self.promises.high();
        if self.ballot.is_none() && self.announced < high.position {
            self.announced = high.position;
            io.broadcast(self.others(), Message::Certified(high.clone()));
        }
    }

    /// `None` unless this replica leads the current view and can justify a block in it.
    fn position_to_fill(&self) -> Option<Position> {
        let (view, high) = (self.view(), self.promises.high().position);
        if self.leader() != self.key.public() || self.promises.timed_out() >= view {
            return None;
        }
        if high.view == view {
            return Some(high.next());
        }
        let entry = self.pacemaker.entry().filter(|entry| entry.view.next() == view);
        let may_begin = view == View::FIRST || entry.is_some_and(|tc| tc.highest_report() <= high);
        may_begin.then_some(Position { view, n: 0 })
    }

    fn propose(&mut self, position: Position, app: &mut dyn App, io: &mut Io) -> Option<Digest> {
        let justify = self.promises.high().clone();
        let height = self.tree.height_of(justify.block)?.next();
        let in_flight = self.tree.work_up_to(justify.block);
        let filler = || (!in_flight.is_empty()).then(Default::default);
        let payload = app.propose(&in_flight).or_else(filler)?;
        let entry = self.pacemaker.entry().filter(|_| position.n == 0).cloned();
        let block = Block { position, height, justify, entry, payload };
        let hash = block.hash();
        self.promises.vote(&block, hash).then(|| {
            self.persist(io);
            self.tree.insert(hash, block, &mut io.disk);
            hash
        })
    }

    /// Sends the block to those whose votes are missing, and again while they stay so.
    fn send_proposal(&mut self, io: &mut Io) {
        let Some(ballot) = &mut self.ballot else { return };
        if io.every(self.pacemaker.view_timeout() / 3, &mut ballot.next_send)
            && let Some(block) = self.tree.get(ballot.block)
        {
            let silent = (0..).zip(&self.instance.members);
            let silent =
                silent.filter(|(seat, _)| *seat != self.seat && !ballot.votes.contains_key(seat));
            io.broadcast(silent.map(|(_, &key)| key), Message::Proposal(block.clone()));
        }
    }

    pub(super) fn handle_vote(
        &mut self,
        seat: Seat,
        position: Position,
        signature: Signature,
        app: &mut dyn App,
        io: &mut Io,
    ) {
        let Some(ballot) = self.ballot.as_mut().filter(|b| b.position == position) else { return };
        if (seat, signature) == (self.seat, ballot.own_vote)
            || self.instance.signed(seat, Claim::Vote { position, block: ballot.block }, &signature)
        {
            ballot.votes.insert(seat, signature);
        }
        let quorum = self.instance.quorums().quorum();
        if let Some(Ballot { block, votes, .. }) = self.ballot.take_if(|b| b.votes.len() >= quorum)
        {
            self.observe_qc(&Qc { position, block, votes }, app, io);
        }
    }
}
