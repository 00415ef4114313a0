//! The reads that wait while a job fetches their records from the device.

use std::collections::{BTreeMap, BTreeSet};

use rota_core::{Disk, FairQuota, LinkId, Misses, Peer, PublicKey, Ticket};

use crate::message::{Request, TOGETHER_BYTES};

/// How many reads are parked, shared fairly among clients. Further ones are dropped, and their clients retransmit.
const MAX_PARKED_READS: usize = 1 << 14;
/// About what the records take on the disk that one message can answer with.
const FETCHED_BYTES: usize = 2 * TOGETHER_BYTES;

/// Reads that came in one message. They stay together, so that they too are answered with one message's worth.
pub(super) struct Reads {
    pub peer: Peer,
    pub requests: Vec<Request>,
    pub attempts: u8,
}

#[derive(Default)]
pub(super) struct Parked {
    reads: BTreeMap<Ticket, Reads>,
    ids: BTreeSet<(LinkId, u64)>,
    room: FairQuota<PublicKey, MAX_PARKED_READS>,
}

impl Parked {
    pub fn contains(&self, link: LinkId, id: u64) -> bool {
        self.ids.contains(&(link, id))
    }

    /// Orders the records that `reads` have missed, if their client has room.
    pub fn add(&mut self, reads: Reads, misses: Misses, disk: &mut Disk) {
        if self.room.take(reads.peer.key, reads.requests.len()) {
            self.ids.extend(reads.requests.iter().map(|request| (reads.peer.link, request.id)));
            self.reads.insert(disk.fetch(reads.peer.key, misses, FETCHED_BYTES), reads);
        }
    }

    pub fn take(&mut self, ticket: Ticket) -> Option<Reads> {
        let reads = self.reads.remove(&ticket)?;
        self.room.give_back(reads.peer.key, reads.requests.len());
        reads
            .requests
            .iter()
            .for_each(|request| _ = self.ids.remove(&(reads.peer.link, request.id)));
        Some(reads)
    }
}
