//! A member that is taken over after it has left.

use rota_core::Epoch;
use rota_dbqs::{Action, Message as Dbqs, Record, Reply, Request, VersionTag};
use rota_node::Message;

use super::{Act, Adversary};
use crate::Host;

/// Pretends that its epoch never ended. It serves an old, well-signed object, acknowledges writes
/// that it drops, and answers every nonce with a lease that it once overheard. All else is left to
/// the node's own code, which runs from a disk of that epoch.
pub struct FormerMember {
    pub epoch: Epoch,
    pub stale: Record,
    pub old_lease: rota_ms::Message,
}

impl Adversary for FormerMember {
    fn receive(&mut self, from: Host, message: Message, act: &mut Act) -> Option<Message> {
        let answer = match message {
            Message::Ms(rota_ms::Message::AskLease(_)) => {
                act.send(from, Message::Ms(self.old_lease.clone()));
                return Some(message);
            }
            Message::Dbqs(Dbqs::Requests(requests)) => {
                let answer = |Request { id, action, .. }| match (action, self.stale.clone()) {
                    (Action::Write(_), _) => (id, Reply::Stored),
                    (Action::ReadHead(_), Record::Object(head, _)) => (id, Reply::Head(head)),
                    (Action::ReadVersionTag(_), Record::Object(head, _)) => {
                        (id, Reply::VersionTag(VersionTag::Object(head.version)))
                    }
                    (_, stale) => (id, Reply::Record(stale)),
                };
                Message::Dbqs(Dbqs::Replies(requests.into_iter().map(answer).collect()))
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
