//! Messages that come before the Config or the lease that they need. Keeping them for the moment that it
//! takes to get that saves their senders a retry at every change of epoch, and at every restart.

use rota_core::{FairQuota, Peer, PublicKey};

use crate::Envelope;

const MAX_BYTES: usize = 32 << 20;
/// What a message counts for at least.
const MIN_MESSAGE_BYTES: usize = 4 << 10;

#[derive(Default)]
pub(crate) struct Early {
    messages: Vec<(Peer, Envelope, usize)>,
    room: FairQuota<PublicKey, MAX_BYTES>,
}

impl Early {
    pub fn push(&mut self, peer: Peer, envelope: Envelope, bytes: usize) {
        if self.room.take(peer.key, bytes.max(MIN_MESSAGE_BYTES)) {
            self.messages.push((peer, envelope, bytes));
        }
    }

    pub fn take(&mut self) -> Vec<(Peer, Envelope, usize)> {
        std::mem::take(self).messages
    }
}
