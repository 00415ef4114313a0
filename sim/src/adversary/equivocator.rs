//! As a leader it offers a rival beside each block. As a follower it votes for everything.

use bytes::Bytes;
use rand::RngExt;
use rota_core::{Certificate, ClusterVersion, Signed, codec};
use rota_dbft::Command;
use rota_hotstuff::{Block, Message as Consensus};
use rota_ms::{EpochMessage, Operation, Question, Request};
use rota_node::Message;

use super::rivals::{Rivals, vote};
use super::venue::Venue;
use super::{Act, Adversary, in_epoch};
use crate::Host;

#[derive(Default)]
pub struct Equivocator {
    rivals: Rivals,
    /// The last that an admin has submitted, which the committee may have refused.
    raise: Option<Certificate>,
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
                self.rivals.count(venue, position, signature, act);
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
            && let Some(rival) = self.rivals.open(venue, Block { payload, ..block.clone() }, act)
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
