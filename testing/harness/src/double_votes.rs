//! The fault of a [`Liar`](crate::Liar) that votes twice.

use std::collections::BTreeMap;

use rota_core::{Config, SecretKey};
use rota_dbft::GroupMessage;
use rota_hotstuff::{Block, Claim, Height, Instance, Message as Consensus, Position, Qc, View};
use rota_node::{Envelope, Message, Transmit};

/// What to send beside `transmit`: two blocks for one position, and a vote for each. As a leader it
/// does that with each proposal. One that has lost the lead does it for the first view, which was its own.
pub(crate) fn beside(
    transmit: &Transmit,
    key: &SecretKey,
    config: &Config,
) -> Option<[Transmit; 4]> {
    let Envelope { epoch, message } = Envelope::decode(&transmit.frame).ok()?;
    let Message::Dbft(rota_dbft::Message { group, body }) = message else { return None };
    let GroupMessage::Consensus { has_ended, message } = body else { return None };
    let id = rota_dbft::instance_id(config.cluster(), group);
    let block = match *message {
        Consensus::Proposal(block) => block,
        Consensus::Vote { position, .. }
            if position.view > View::FIRST && group.leader == key.public() =>
        {
            let justify = Qc { position: Position::default(), block: id, votes: BTreeMap::new() };
            let position = Position { view: View::FIRST, n: 0 };
            Block { position, height: Height(1), justify, entry: None, payload: "late".into() }
        }
        _ => return None,
    };
    let instance = Instance::new(config.cluster(), id, Vec::new(), config.version_at(group.birth));
    let rival = Block { payload: "a rival".into(), ..block.clone() };
    let [first, second] = [&block, &rival].map(|it| {
        let signature = instance.sign(key, Claim::Vote { position: it.position, block: it.hash() });
        Consensus::Vote { position: it.position, signature }
    });
    Some([Consensus::Proposal(block), Consensus::Proposal(rival), first, second].map(|message| {
        let body = GroupMessage::Consensus { has_ended, message: Box::new(message) };
        let message = Message::Dbft(rota_dbft::Message { group, body });
        Transmit { frame: Envelope { epoch, message }.encode(), ..transmit.clone() }
    }))
}
