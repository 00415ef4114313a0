//! A faulty leader's own blocks, which it drives to a commit wherever it gets the votes. It tells only
//! one replica of that.

use std::collections::BTreeMap;

use bytes::Bytes;
use rand::seq::IndexedRandom;
use rota_core::{Quorums, Seat, Signature};
use rota_hotstuff::{Block, Claim, Instance, Message as Consensus, Position, Qc};

use super::Act;
use super::venue::Venue;

struct Rival {
    block: Block,
    is_filler: bool,
    votes: BTreeMap<Seat, Signature>,
}

#[derive(Default)]
pub(super) struct Rivals(BTreeMap<(Venue, Position), Rival>);

pub(super) fn vote(instance: &Instance, block: &Block, act: &Act) -> Signature {
    instance.sign(&act.key, Claim::Vote { position: block.position, block: block.hash() })
}

impl Rivals {
    /// Returns the rival for the block's position, which is the first that was opened.
    pub fn open(&mut self, venue: Venue, block: Block, act: &Act) -> Option<&Block> {
        self.open_as(venue, block, false, act)
    }

    fn open_as(
        &mut self,
        venue: Venue,
        block: Block,
        is_filler: bool,
        act: &Act,
    ) -> Option<&Block> {
        let instance = venue.instance(&act.config)?;
        let seat = instance.members.iter().position(|&key| key == act.me.key)? as Seat;
        let rival = self.0.entry((venue, block.position)).or_insert_with(|| {
            let own = vote(&instance, &block, act);
            Rival { block, is_filler, votes: [(seat, own)].into() }
        });
        Some(&rival.block)
    }

    /// Takes a vote, which may be for a rival.
    pub fn count(
        &mut self,
        venue: Venue,
        position: Position,
        signature: Signature,
        act: &mut Act,
    ) -> Option<()> {
        let instance = venue.instance(&act.config)?;
        let rival = self.0.get_mut(&(venue, position))?;
        let (block, quorum) = (rival.block.hash(), Quorums::among(instance.members.len()).quorum());
        let seat = (0..instance.members.len() as Seat)
            .find(|&seat| instance.signed(seat, Claim::Vote { position, block }, &signature))?;
        if rival.votes.insert(seat, signature).is_some() || rival.votes.len() != quorum {
            return None;
        }
        let justify = Qc { position, block, votes: rival.votes.clone() };
        if rival.is_filler {
            let confidant = instance.members.choose(act.rng).copied();
            act.broadcast(confidant, &venue.wrap(Consensus::Certified(justify)));
            return None;
        }
        let (position, height) =
            (Position { n: position.n + 1, ..position }, rival.block.height.next());
        let filler = Block { position, height, justify, entry: None, payload: Bytes::new() };
        let filler = self.open_as(venue, filler, true, act)?.clone();
        act.broadcast(instance.members, &venue.wrap(Consensus::Proposal(filler)));
        None
    }
}
