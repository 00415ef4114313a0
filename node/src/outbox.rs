//! \[S1\] Holds each message back until every write made before it is durable.

use std::collections::VecDeque;

use crate::{Envelope, Transmit};

/// Of the frames that wait for the node to trust its disk. Their senders repeat the rest.
const MAX_DOUBTED_BYTES: usize = 1 << 20;

enum Parcel {
    ForPeers(Transmit),
    ForMe(Envelope),
}

#[derive(Default)]
pub(crate) struct Outbox {
    /// How many syncs have finished.
    synced: u64,
    /// Each with the count of syncs that releases it. The counts never fall.
    held: VecDeque<(u64, Parcel)>,
    doubted: Vec<Transmit>,
    doubted_bytes: usize,
    ready: VecDeque<Transmit>,
    /// Of the frames that are held or ready.
    bytes: usize,
}

impl Outbox {
    pub fn synced(&self) -> u64 {
        self.synced
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn hold(&mut self, transmit: Transmit, syncs_owed: u64) {
        self.bytes += transmit.frame.len();
        self.held.push_back((self.synced + syncs_owed, Parcel::ForPeers(transmit)));
    }

    /// Ahead of all that is held.
    pub fn pass(&mut self, transmit: Transmit) {
        self.bytes += transmit.frame.len();
        self.ready.push_back(transmit);
    }

    pub fn hold_for_me(&mut self, envelope: Envelope, syncs_owed: u64) {
        self.held.push_back((self.synced + syncs_owed, Parcel::ForMe(envelope)));
    }

    /// Keeps a frame until [`Outbox::trust`].
    pub fn doubt(&mut self, transmit: Transmit) {
        if self.doubted_bytes + transmit.frame.len() <= MAX_DOUBTED_BYTES {
            self.doubted_bytes += transmit.frame.len();
            self.doubted.push(transmit);
        }
    }

    pub fn trust(&mut self, syncs_owed: u64) {
        for transmit in std::mem::take(&mut self.doubted) {
            self.hold(transmit, syncs_owed);
        }
    }

    pub fn finish_sync(&mut self) {
        self.synced += 1;
    }

    pub fn has_released(&self) -> bool {
        self.held.front().is_some_and(|&(after, _)| after <= self.synced)
    }

    /// Readies the frames that the disk no longer holds back, up to the next message to this node.
    pub fn release(&mut self) -> Option<Envelope> {
        while self.has_released() {
            match self.held.pop_front()? {
                (_, Parcel::ForPeers(transmit)) => self.ready.push_back(transmit),
                (_, Parcel::ForMe(envelope)) => return Some(envelope),
            }
        }
        None
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.ready.pop_front().inspect(|transmit| self.bytes -= transmit.frame.len())
    }
}
