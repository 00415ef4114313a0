//! Equivocation detection: compares each member's latest votes and timeout with each other.
//!
//! Ed25519 is deterministic, so an honest member has one signature for each position. The watch
//! therefore compares bytes and positions, and verifies nothing until those clash. A vote does not
//! name its block, so after a clash the blocks that were seen at that position are tried, each once.

use std::collections::{BTreeMap, VecDeque};

use rota_core::{Digest, Env, Misbehaviour, Seat, Signature};

use crate::Instance;
use crate::contradiction::{Contradiction, hides_qc};
use crate::types::{Claim, Position, Qc, View};

/// How many votes are remembered of each member, and how many blocks in all.
const VOTES: usize = 4;
const BLOCKS: usize = 8;

#[derive(Clone, Debug)]
struct Vote {
    position: Position,
    signature: Signature,
    /// The block that the signature has been verified for.
    block: Option<Digest>,
    /// The number of the last block that it has been tried with.
    tried: u64,
}

/// What one member has lately signed.
#[derive(Clone, Debug, Default)]
struct Record {
    votes: VecDeque<Vote>,
    /// Its latest verified timeout: the view, the QC that it reports, and the signature.
    timeout: Option<(View, Position, Signature)>,
    /// The last vote that came over its own connection.
    last_sent: Option<(Position, Signature)>,
    is_convicted: bool,
}

/// One replica's watch on the other members of its instance.
#[derive(Clone, Debug)]
pub(crate) struct Watch {
    /// The replica's own seat is not watched. A node on an old copy of its disk votes again while
    /// its messages are in quarantine, and must not give away what has never left it.
    me: Seat,
    /// The latest blocks, each with a number that counts from 1.
    blocks: VecDeque<(u64, Position, Digest)>,
    records: BTreeMap<Seat, Record>,
    /// At most one for each member.
    pub found: Vec<Contradiction>,
}

impl Watch {
    pub fn new(me: Seat) -> Self {
        Self { me, blocks: VecDeque::new(), records: BTreeMap::new(), found: Vec::new() }
    }

    /// Notes a block that has been proposed, whether or not it gets a vote here.
    pub fn note_block(&mut self, position: Position, block: Digest, instance: &Instance) {
        let is_known = self.blocks.iter().any(|&(_, _, known)| known == block);
        if is_known || !instance.is_accountable(position.view) {
            return;
        }
        let number = self.blocks.back().map_or(1, |&(last, ..)| last + 1);
        push_within(BLOCKS, &mut self.blocks, (number, position, block));
        (0..instance.members.len() as Seat).for_each(|seat| self.examine(seat, instance));
    }

    /// Notes an unverified vote that the member at `seat` has sent itself.
    pub fn note_vote(
        &mut self,
        seat: Seat,
        (position, signature): (Position, Signature),
        instance: &Instance,
        env: &mut Env,
    ) {
        let Some(record) = self.record(seat, position.view, instance) else { return };
        // A second signature is a lie even if its block never shows, though only this replica knows it.
        let last = record.last_sent.replace((position, signature));
        if last.is_some_and(|last| last.0 == position && last.1 != signature) {
            env.catch(Misbehaviour::Equivocation, instance.members[usize::from(seat)]);
        }
        record.add(Vote { position, signature, block: None, tried: 0 });
        self.examine(seat, instance);
    }

    /// Notes the votes of a verified QC.
    pub fn note_qc(&mut self, qc: &Qc, instance: &Instance) {
        for (&seat, &signature) in &qc.votes {
            if let Some(record) = self.record(seat, qc.position.view, instance) {
                record.add(Vote {
                    position: qc.position,
                    signature,
                    block: Some(qc.block),
                    tried: 0,
                });
                self.examine(seat, instance);
            }
        }
    }

    /// Notes a verified timeout.
    pub fn note_timeout(
        &mut self,
        seat: Seat,
        timeout @ (view, ..): (View, Position, Signature),
        instance: &Instance,
    ) {
        if let Some(record) = self.record(seat, view, instance) {
            record.timeout = Some(timeout);
            self.examine(seat, instance);
        }
    }

    /// The record to note a claim about `view` in; `None` if such a claim is not watched.
    fn record(&mut self, seat: Seat, view: View, instance: &Instance) -> Option<&mut Record> {
        (seat != self.me && instance.is_accountable(view))
            .then(|| self.records.entry(seat).or_default())
    }

    /// Looks for a contradiction in the record of `seat`.
    fn examine(&mut self, seat: Seat, instance: &Instance) {
        let Some(record) = self.records.get_mut(&seat).filter(|it| !it.is_convicted) else {
            return;
        };
        let mut earlier: Vec<(Position, Digest, Signature)> = Vec::new();
        for at in 0..record.votes.len() {
            let Vote { position, signature, .. } = record.votes[at];
            let timeout = record.timeout.filter(|&(view, high, _)| hides_qc(position, view, high));
            let has_twin = record.votes.iter().filter(|it| it.position == position).count() > 1;
            if timeout.is_none() && !has_twin {
                continue;
            }
            let Some(block) = record.votes[at].identify(seat, &self.blocks, instance) else {
                continue;
            };
            let rival = earlier.iter().find(|it| it.0 == position && it.1 != block);
            let other = (rival.map(|&(_, block, it)| (Claim::Vote { position, block }, it)))
                .or(timeout.map(|(view, high, it)| (Claim::Timeout { view, high }, it)));
            if let Some(other) = other {
                let signer = instance.members[usize::from(seat)];
                let vote = (Claim::Vote { position, block }, signature);
                self.found.push(Contradiction { signer, vote, other });
                record.is_convicted = true;
                return;
            }
            earlier.push((position, block, signature));
        }
    }
}

impl Record {
    fn add(&mut self, vote: Vote) {
        let is_same =
            |it: &&mut Vote| (it.position, it.signature) == (vote.position, vote.signature);
        match self.votes.iter_mut().find(is_same) {
            Some(known) => known.block = known.block.or(vote.block),
            None => push_within(VOTES, &mut self.votes, vote),
        }
    }
}

impl Vote {
    /// The block that this vote is for, if that is among `blocks` or known already.
    fn identify(
        &mut self,
        seat: Seat,
        blocks: &VecDeque<(u64, Position, Digest)>,
        instance: &Instance,
    ) -> Option<Digest> {
        for &(number, position, block) in blocks {
            if self.block.is_none() && position == self.position && number > self.tried {
                let is_it = instance.signed(seat, Claim::Vote { position, block }, &self.signature);
                (self.block, self.tried) = (is_it.then_some(block), number);
            }
        }
        self.block
    }
}

/// Appends `item`, and drops the oldest if there would be more than `limit`.
fn push_within<T>(limit: usize, items: &mut VecDeque<T>, item: T) {
    if items.len() == limit {
        items.pop_front();
    }
    items.push_back(item);
}

#[cfg(test)]
mod tests;
