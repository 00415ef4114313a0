//! Group commit: holds each message back until every write made before it is durable.
//!
//! \[S1\] A node that voted or acknowledged, and then lost that in a crash, would be as bad as a
//! faulty one. So a protocol writes and then sends without waiting, and the outbox delays the
//! message until the sync that covers the write. All that is written during one sync shares the
//! next, so the cost of a sync is spread over however many messages arrived meanwhile.
//!
//! After a start, the outbox also keeps in *quarantine* the frames that vouch for the disk, until
//! rollback detection has cleared it.

use std::collections::VecDeque;

use crate::{Envelope, Transmit};

/// The most that is kept in quarantine. Further frames are dropped, and their protocols retransmit.
const MAX_QUARANTINED_BYTES: usize = 1 << 20;

enum Parcel {
    ForPeers(Transmit),
    ForMe(Envelope),
}

struct Held {
    /// The count of finished syncs that releases the parcel.
    after: u64,
    parcel: Parcel,
}

/// The messages that have been sent by a protocol, and not yet taken by the driver.
#[derive(Default)]
pub(crate) struct Outbox {
    /// How many syncs have finished.
    synced: u64,
    /// The messages that wait for a sync, in the order in which they were sent.
    held: VecDeque<Held>,
    /// The frames that wait for rollback detection.
    quarantined: Vec<Transmit>,
    quarantined_bytes: usize,
    /// The frames that may leave.
    ready: VecDeque<Transmit>,
    /// The size of the frames that are held or ready, for backpressure.
    bytes: usize,
}

impl Outbox {
    pub fn synced(&self) -> u64 {
        self.synced
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Holds a frame until `syncs_owed` more syncs have finished, which is what the writes so far
    /// take.
    pub fn hold(&mut self, transmit: Transmit, syncs_owed: u64) {
        self.bytes += transmit.frame.len();
        self.held.push_back(Held {
            after: self.synced + syncs_owed,
            parcel: Parcel::ForPeers(transmit),
        });
    }

    /// Readies a frame that promises nothing, ahead of all that is held.
    pub fn pass(&mut self, transmit: Transmit) {
        self.bytes += transmit.frame.len();
        self.ready.push_back(transmit);
    }

    /// As [`Outbox::hold`], for a message of this node to itself.
    pub fn hold_for_me(&mut self, envelope: Envelope, syncs_owed: u64) {
        self.held
            .push_back(Held { after: self.synced + syncs_owed, parcel: Parcel::ForMe(envelope) });
    }

    /// Keeps a frame until [`Outbox::end_quarantine`], if there is room.
    pub fn quarantine(&mut self, transmit: Transmit) {
        if self.quarantined_bytes + transmit.frame.len() <= MAX_QUARANTINED_BYTES {
            self.quarantined_bytes += transmit.frame.len();
            self.quarantined.push(transmit);
        }
    }

    /// Holds the quarantined frames like any others, now that the disk is known to be current.
    pub fn end_quarantine(&mut self, syncs_owed: u64) {
        for transmit in std::mem::take(&mut self.quarantined) {
            self.hold(transmit, syncs_owed);
        }
    }

    pub fn finish_sync(&mut self) {
        self.synced += 1;
    }

    /// Whether [`Outbox::release`] has anything to do.
    pub fn has_released(&self) -> bool {
        self.held.front().is_some_and(|held| held.after <= self.synced)
    }

    /// Readies the frames whose syncs have finished. It stops at the first message to this node
    /// itself, and returns that.
    pub fn release(&mut self) -> Option<Envelope> {
        while self.has_released() {
            match self.held.pop_front()?.parcel {
                Parcel::ForPeers(transmit) => self.ready.push_back(transmit),
                Parcel::ForMe(envelope) => return Some(envelope),
            }
        }
        None
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.ready.pop_front().inspect(|transmit| self.bytes -= transmit.frame.len())
    }
}
