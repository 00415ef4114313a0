//! The commands by which a follower times its leader. They are clients' alone: with members' commands
//! in its followers' pools, a leader could buy itself time.

use std::time::Duration;

use rota_core::{ClusterId, PublicKey};

use super::overdue::TIME_PER_BYTE;
use super::{Arrival, MAX_BYTES, Pool, one_quantum};
use crate::message::GroupMessage;
use crate::replica::GroupIo;

/// The oldest quantum of clients' commands. An honest leader that has these commands proposes them at once, as
/// far as a block has room.
pub(in crate::replica) struct Sample {
    /// The place of its latest command.
    last: u64,
    /// What a leader may need for the clients' bytes in the pool, whose order there may differ.
    pub time_for_bytes: Duration,
}

impl Pool {
    /// The clients' commands up to the place `last`, oldest first.
    fn of_clients_up_to(&self, last: u64) -> impl Iterator<Item = &Arrival> {
        self.of_clients.range(..=last).filter_map(|place| self.queue.get(place))
    }

    /// `None` if no client waits.
    pub fn sample(&self) -> Option<Sample> {
        let last = *self.places.get(&one_quantum(self.of_clients_up_to(u64::MAX)).last()?.id)?;
        let bytes: usize = self.of_clients_up_to(u64::MAX).map(|it| it.command.len()).sum();
        Some(Sample { last, time_for_bytes: TIME_PER_BYTE * bytes.min(MAX_BYTES) as u32 })
    }

    pub fn holds_any_of(&self, sample: &Sample) -> bool {
        self.of_clients_up_to(sample.last).next().is_some()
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
        for waiting in self.of_clients_up_to(sample.last) {
            io.send(leader, GroupMessage::Order(waiting.command.clone()));
        }
    }
}
