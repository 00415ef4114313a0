//! The commands by which a follower times its leader.

use std::time::Duration;

use rota_core::{ClusterId, PublicKey};

use super::overdue::TIME_PER_BYTE;
use super::{MAX_BYTES, Pool, one_quantum};
use crate::message::GroupMessage;
use crate::replica::GroupIo;

/// The oldest quantum of a pool. An honest leader that has these commands proposes them at once, as
/// far as a block has room.
pub(in crate::replica) struct Sample {
    /// The place of its latest command.
    last: u64,
    /// What a leader may need for the clients' bytes in the pool, whose order there may differ.
    pub time_for_bytes: Duration,
}

impl Pool {
    /// `None` if the pool is empty.
    pub fn sample(&self) -> Option<Sample> {
        let last = *self.places.get(&one_quantum(self.queue.values()).last()?.id)?;
        // Not members' bytes, or the leader could buy itself time by filling its followers' pools.
        let of_clients = self.queue.values().filter(|waiting| waiting.link.is_some());
        let bytes: usize = of_clients.map(|waiting| waiting.command.len()).sum();
        Some(Sample { last, time_for_bytes: TIME_PER_BYTE * bytes.min(MAX_BYTES) as u32 })
    }

    pub fn holds_any_of(&self, sample: &Sample) -> bool {
        self.queue.range(..=sample.last).next().is_some()
    }

    /// Sends the leader those commands of `sample` that have yet to commit.
    pub fn forward_sample(
        &mut self,
        sample: &Sample,
        leader: PublicKey,
        cluster: ClusterId,
        io: &mut GroupIo,
    ) {
        // [S51] A bundle with a bad signature leaves the pool here, before it counts against the leader.
        self.check_signatures(cluster);
        for (_, waiting) in self.queue.range(..=sample.last) {
            io.send(leader, GroupMessage::Order(waiting.command.clone()));
        }
    }
}
