//! Hosts that have been taken over. They hold their keys and whatever was on their disks.

use rota_core::{Epoch, Peer};
use rota_dbqs::{Action, Item, Reply, Request};
use rota_node::{Envelope, Message, Transmit};

pub trait Adversary {
    fn handle_frame(&mut self, from: &Peer, frame: &[u8]) -> Vec<Transmit>;
}

/// A former member that pretends that its epoch never ended. It serves an old, well-signed object,
/// acknowledges writes that it drops, and answers every nonce with a lease that it once overheard.
pub struct FormerMember {
    pub epoch: Epoch,
    pub stale: Item,
    pub old_lease: rota_ms::Message,
}

impl Adversary for FormerMember {
    fn handle_frame(&mut self, from: &Peer, frame: &[u8]) -> Vec<Transmit> {
        let message = match Envelope::decode(frame).map(|envelope| envelope.message) {
            Ok(Message::Ms(rota_ms::Message::AskLease(_))) => Message::Ms(self.old_lease.clone()),
            Ok(Message::Dbqs(rota_dbqs::Message::Request(Request { id, action, .. }))) => {
                let reply = match (action, self.stale.clone()) {
                    (Action::Write(_), _) => Reply::Stored,
                    (Action::ReadHead(_), Item::Object(head, _)) => Reply::Head(head),
                    (_, stale) => Reply::Item(stale),
                };
                Message::Dbqs(rota_dbqs::Message::Reply { id, reply })
            }
            _ => return Vec::new(),
        };
        let frame = Envelope { epoch: self.epoch, message }.encode();
        vec![Transmit { to: vec![from.into()], is_urgent: false, frame }]
    }
}
