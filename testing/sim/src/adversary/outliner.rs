//! Abuses the proposals that name their commands by id.

use std::collections::BTreeMap;

use bytes::Bytes;
use rand::RngExt;
use rota_core::{Digest, GroupId, codec};
use rota_dbft::{Chore, Command, GroupMessage, Outline, Part};
use rota_hotstuff::{Block, Message as Consensus};
use rota_node::Message;

use super::equivocator::counterfeit;
use super::venue::Venue;
use super::{Act, Adversary};
use crate::Host;

/// So many copies of any bundle are more than a block holds.
const TOO_MANY: usize = 8000;

/// As a leader it sends outlines that nobody can fill, or that would be too large, and supplies a counterfeit
/// for a command that it has named. As a follower it claims to lack what it has, and what does not exist.
#[derive(Default)]
pub struct FalseOutliner {
    /// The latest bundle for each group, which its followers are likely to have too.
    bundles: BTreeMap<GroupId, Bytes>,
    /// What it answers each group's followers with.
    supplies: BTreeMap<GroupId, Vec<Bytes>>,
}

/// The place in its group's log that `message` proposes a block for, as an outline with no parts.
fn proposed(message: &Message) -> Option<(GroupId, Outline)> {
    let Message::Dbft(rota_dbft::Message { group, body }) = message else { return None };
    let (position, height, justify) = match (body, Venue::read(message)) {
        (GroupMessage::Outline(it), _) => (it.position, it.height, it.justify.clone()),
        (_, Some((_, Consensus::Proposal(it)))) if it.entry.is_none() && !it.payload.is_empty() => {
            (it.position, it.height, it.justify.clone())
        }
        _ => return None,
    };
    Some((*group, Outline { position, height, justify, parts: Vec::new() }))
}

fn to_group(group: GroupId, body: GroupMessage) -> Message {
    Message::Dbft(rota_dbft::Message { group, body })
}

impl Adversary for FalseOutliner {
    fn receive(&mut self, from: Host, message: Message, act: &mut Act) -> Option<Message> {
        if let Some((group, Outline { position, .. })) = proposed(&message) {
            let indices = (0..2).map(|_| act.rng.random_range(0..3)).collect();
            act.send(from, to_group(group, GroupMessage::Lacks { position, indices }));
            return act.lie(Some(message));
        }
        let Message::Dbft(rota_dbft::Message { group, body }) = &message else {
            return Some(message);
        };
        match (body, self.supplies.get(group)) {
            (GroupMessage::Order(command), _)
                if matches!(codec::unpack(command), Ok(Command::Bundle(_))) =>
            {
                self.bundles.insert(*group, command.clone());
            }
            (&GroupMessage::Lacks { position, .. }, Some(commands)) => {
                let commands = commands.clone();
                act.send(from, to_group(*group, GroupMessage::Commands { position, commands }));
                return act.lie(None);
            }
            _ => {}
        }
        Some(message)
    }

    fn send(&mut self, to: Host, message: Message, act: &mut Act) -> Option<Message> {
        let Some((group, mut outline)) = proposed(&message) else { return Some(message) };
        let Some(bundle) = self.bundles.get(&group) else { return Some(message) };
        let named = Part::Named(Command::id(bundle));
        outline.parts = match act.rng.random_range(0..12) {
            0 => vec![Part::Named(Digest(act.rng.random()))],
            1 => vec![named; TOO_MANY],
            2..6 => {
                // The chore is valid, and in no pool, so the follower has to ask.
                let chore = Chore::Slice { item: Digest(act.rng.random()), sequence: 0 };
                let chore = codec::pack(&Command::Chore(chore));
                let parts = vec![named, Part::Named(Command::id(&chore))];
                let commands = vec![counterfeit(bundle, act)?, chore];
                // The follower refuses the block when it comes whole, which shows it to the wiretap.
                let Outline { position, height, justify, .. } = outline.clone();
                let payload = codec::pack(&commands);
                let block = Block { position, height, justify, entry: None, payload };
                act.send(to, Venue::Group(group).wrap(Consensus::Proposal(block)));
                self.supplies.insert(group, commands);
                parts
            }
            _ => return Some(message),
        };
        act.lie(Some(to_group(group, GroupMessage::Outline(Box::new(outline)))))
    }
}
