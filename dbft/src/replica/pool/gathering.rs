//! Blocks that grow with load.
//!
//! Whatever its size, a block costs each replica a sync, a vote and the check of a certificate, which is as much as
//! dozens of small requests cost. A leader that proposes whatever it has splits its clients into several cohorts,
//! each with a block of its own. So while many clients are busy, it waits for those of its last block to come back.
//! They have their tentative replies, and their commands are still in the pool. Consensus bounds the wait, and allows
//! it only while nobody waits for a commit.

use super::Pool;

/// Fewer senders than this are never waited for, and have the lowest latency.
const MIN_SENDERS: usize = 8;
/// A pool with so many requests or bytes makes blocks that spread their cost well enough.
const ENOUGH_WEIGHT: usize = 128;
const ENOUGH_BYTES: usize = 128 << 10;

impl Pool {
    /// Notes that this replica has proposed a block.
    pub fn note_proposal(&mut self) {
        self.arrivals = 0;
    }

    /// Whether fewer commands have come since the latest proposal than there are senders, and the next block would
    /// be small.
    pub fn expects_more(&self) -> bool {
        self.senders.len() >= MIN_SENDERS
            && self.arrivals < self.senders.len()
            && self.bytes < ENOUGH_BYTES
            && self.queue.values().map(|waiting| waiting.weight).sum::<usize>() < ENOUGH_WEIGHT
    }
}
