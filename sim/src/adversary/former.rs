//! A member that is taken over after it has left.

use rota_core::Epoch;
use rota_dbqs::{Action, Item, Message as Dbqs, Reply, Request};
use rota_node::Message;

use super::{Act, Adversary};
use crate::Host;

/// Pretends that its epoch never ended. It serves an old, well-signed object, acknowledges writes
/// that it drops, and answers every nonce with a lease that it once overheard. All else is left to
/// the node's own code, which runs from a disk of that epoch.
pub struct FormerMember {
    pub epoch: Epoch,
    pub stale: Item,
    pub old_lease: rota_ms::Message,
}

impl Adversary for FormerMember {
    fn receive(&mut self, from: Host, message: Message, act: &mut Act) -> Option<Message> {
        let answer = match message {
            Message::Ms(rota_ms::Message::AskLease(_)) => {
                act.send(from, Message::Ms(self.old_lease.clone()));
                return Some(message);
            }
            Message::Dbqs(Dbqs::Request(Request { id, action, .. })) => {
                let reply = match (action, self.stale.clone()) {
                    (Action::Write(_), _) => Reply::Stored,
                    (Action::ReadHead(_), Item::Object(head, _)) => Reply::Head(head),
                    (_, stale) => Reply::Item(stale),
                };
                Message::Dbqs(Dbqs::Reply { id, reply })
            }
            Message::Mark(rota_node::MarkMessage::Kept(_)) => {
                return Some(Message::Mark(rota_node::MarkMessage::Kept(None)));
            }
            _ => return Some(message),
        };
        act.epoch = self.epoch;
        act.send(from, answer);
        act.lie(None)
    }
}
