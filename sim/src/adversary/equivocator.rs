//! As a leader it offers a rival beside each block, drives the rival to a commit wherever it gets
//! the votes, and tells only one replica of that. As a follower it votes for everything.

use std::collections::BTreeMap;

use bytes::Bytes;
use rand::RngExt;
use rand::seq::IndexedRandom;
use rota_core::{Certificate, ClusterVersion, Quorums, Seat, Signature, Signed, codec};
use rota_dbft::Command;
use rota_hotstuff::{Block, Claim, Instance, Message as Consensus, Position, Qc};
use rota_ms::{EpochMessage, Operation, Question, Request};
use rota_node::Message;

use super::venue::Venue;
use super::{Act, Adversary, in_epoch};
use crate::Host;

struct Rival {
    block: Block,
    is_filler: bool,
    votes: BTreeMap<Seat, Signature>,
}

#[derive(Default)]
pub struct Equivocator {
    rivals: BTreeMap<(Venue, Position), Rival>,
    /// The last that an admin has submitted, which the committee may have refused.
    raise: Option<Certificate>,
}

fn vote(instance: &Instance, block: &Block, act: &Act) -> Signature {
    instance.sign(&act.key, Claim::Vote { position: block.position, block: block.hash() })
}

/// The same work with a repeat in front, which is just as valid; or a seal or a raise that nothing calls for.
fn rival_payload(
    venue: Venue,
    payload: &Bytes,
    raise: Option<&Certificate>,
    act: &mut Act,
) -> Option<Bytes> {
    match venue {
        Venue::Committee(_) => {
            let requests: Vec<Signed<Request>> = codec::unpack(payload).ok()?;
            let raise = raise.filter(|_| act.rng.random()).cloned().map(Operation::Decree);
            let raise =
                raise.map(|raise| Request::sign(raise, &act.key, &act.config).into_signed());
            let first = raise.or_else(|| requests.last().cloned())?;
            Some(codec::pack(&[&[first][..], &requests].concat()))
        }
        Venue::Group(_) => {
            let commands = Command::list(payload)?;
            let first = commands.last().filter(|_| act.rng.random_bool(0.8)).cloned();
            let uncalled_for =
                if act.rng.random() { Command::Seal } else { Command::Raise(ClusterVersion::V2) };
            let first = first.unwrap_or_else(|| codec::pack(&uncalled_for));
            Some(codec::pack(&[&[first][..], &commands].concat()))
        }
    }
}

impl Equivocator {
    fn open(&mut self, venue: Venue, block: Block, is_filler: bool, act: &Act) -> Option<&Block> {
        let instance = venue.instance(&act.config)?;
        let seat = instance.members.iter().position(|&key| key == act.me.key)? as Seat;
        let rival = self.rivals.entry((venue, block.position)).or_insert_with(|| {
            let own = vote(&instance, &block, act);
            Rival { block, is_filler, votes: [(seat, own)].into() }
        });
        Some(&rival.block)
    }

    fn count(
        &mut self,
        venue: Venue,
        position: Position,
        signature: Signature,
        act: &mut Act,
    ) -> Option<()> {
        let instance = venue.instance(&act.config)?;
        let rival = self.rivals.get_mut(&(venue, position))?;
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
        let filler = self.open(venue, filler, true, act)?.clone();
        act.broadcast(instance.members, &venue.wrap(Consensus::Proposal(filler)));
        None
    }
}

impl Adversary for Equivocator {
    fn receive(&mut self, from: Host, mut message: Message, act: &mut Act) -> Option<Message> {
        if let Some(EpochMessage::Ask { question: Question::Submit(it), .. }) =
            in_epoch(&mut message)
            && it.body.grant.raise().is_some()
        {
            self.raise = Some((**it).clone());
        }
        match Venue::of(&mut message) {
            Some((venue, &mut Consensus::Vote { position, signature })) => {
                self.count(venue, position, signature, act);
            }
            Some((venue, Consensus::Proposal(block))) => {
                if let Some(instance) = venue.instance(&act.config) {
                    let signature = vote(&instance, block, act);
                    act.send(
                        from,
                        venue.wrap(Consensus::Vote { position: block.position, signature }),
                    );
                }
            }
            _ => {}
        }
        Some(message)
    }

    fn send(&mut self, to: Host, mut message: Message, act: &mut Act) -> Option<Message> {
        if let Some((venue, Consensus::Proposal(block))) = Venue::of(&mut message)
            && let Some(payload) = rival_payload(venue, &block.payload, self.raise.as_ref(), act)
            && let Some(rival) = self.open(venue, Block { payload, ..block.clone() }, false, act)
        {
            // Both, in either order, or only one of the two.
            let choice = act.rng.random_range(0..4);
            if choice > 0 {
                act.send(to, venue.wrap(Consensus::Proposal(rival.clone())));
            }
            return act.lie((choice < 3).then_some(message));
        }
        Some(message)
    }
}
