//! As a leader it proposes a rival beside each block, and shows everybody its votes for both.

use rota_hotstuff::{Block, Message as Consensus};
use rota_node::Message;

use super::rivals::vote;
use super::venue::Venue;
use super::{Act, Adversary};
use crate::Host;

pub struct DoubleVoter;

impl Adversary for DoubleVoter {
    fn send(&mut self, to: Host, message: Message, act: &mut Act) -> Option<Message> {
        if let Some((venue, Consensus::Proposal(block))) = Venue::read(&message)
            && let Some(instance) = venue.instance(&act.config)
        {
            let rival = Block { payload: "a rival".into(), ..block.clone() };
            for voted in [block, &rival] {
                let signature = vote(&instance, voted, act);
                act.send(to, venue.wrap(Consensus::Vote { position: block.position, signature }));
            }
            act.send(to, venue.wrap(Consensus::Proposal(rival)));
            act.lie(());
        }
        Some(message)
    }
}
