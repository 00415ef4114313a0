//! Buffers the messages that come before the Config or the lease that they need.
//!
//! Dropping them would be safe, since every protocol retransmits. Keeping them for the moment that
//! it takes to catch up saves their senders a timeout at every change of epoch, and at every
//! restart.

use rota_core::{FairQuota, Peer, PublicKey};

use crate::Envelope;

/// The buffer's size, which its senders share fairly.
const MAX_BYTES: usize = 32 << 20;
/// The least that a message counts for, so that many tiny ones cannot take unbounded memory.
const MIN_MESSAGE_BYTES: usize = 4 << 10;

/// A message as it arrived.
pub(crate) struct Received {
    pub peer: Peer,
    pub envelope: Envelope,
    /// The size of its frame.
    pub bytes: usize,
}

/// A bounded buffer of messages, in the order of their arrival.
#[derive(Default)]
pub(crate) struct Early {
    messages: Vec<Received>,
    room: FairQuota<PublicKey, MAX_BYTES>,
}

impl Early {
    /// Keeps a message, or drops it if its sender has used up its share.
    pub fn push(&mut self, peer: Peer, envelope: Envelope, bytes: usize) {
        if self.room.take(peer.key, bytes.max(MIN_MESSAGE_BYTES)) {
            self.messages.push(Received { peer, envelope, bytes });
        }
    }

    /// Empties the buffer. The node receives each message again, and may put it back.
    pub fn take(&mut self) -> Vec<Received> {
        std::mem::take(self).messages
    }
}
