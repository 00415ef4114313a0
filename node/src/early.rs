//! Messages from peers that have a later Config. Keeping them for the moment that it takes to fetch
//! it saves their senders a retry at every change of epoch.

use std::collections::VecDeque;

use rota_core::Peer;

use crate::Envelope;

const MAX_MESSAGES: usize = 4096;
const MAX_BYTES: usize = 16 << 20;

#[derive(Default)]
pub(crate) struct Early {
    messages: VecDeque<(Peer, Envelope, usize)>,
    bytes: usize,
}

impl Early {
    /// The oldest make room.
    pub fn push(&mut self, peer: Peer, envelope: Envelope, bytes: usize) {
        self.messages.push_back((peer, envelope, bytes));
        self.bytes += bytes;
        while (self.messages.len() > MAX_MESSAGES || self.bytes > MAX_BYTES)
            && let Some((_, _, bytes)) = self.messages.pop_front()
        {
            self.bytes -= bytes;
        }
    }

    pub fn take(&mut self) -> VecDeque<(Peer, Envelope, usize)> {
        std::mem::take(self).messages
    }
}
