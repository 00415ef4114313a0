//! \[S1\] Holds each message back until every write made before it is durable.

use std::collections::VecDeque;

pub(crate) struct Outbox<T> {
    /// How many syncs have finished.
    synced: u64,
    /// Each with the count of syncs that releases it. The counts never fall.
    held: VecDeque<(u64, T)>,
}

impl<T> Outbox<T> {
    pub fn new() -> Self {
        Self { synced: 0, held: VecDeque::new() }
    }

    pub fn synced(&self) -> u64 {
        self.synced
    }

    pub fn hold(&mut self, message: T, syncs_owed: u64) {
        self.held.push_back((self.synced + syncs_owed, message));
    }

    pub fn finish_sync(&mut self) {
        self.synced += 1;
    }

    pub fn has_released(&self) -> bool {
        self.held.front().is_some_and(|&(after, _)| after <= self.synced)
    }

    pub fn release(&mut self) -> Option<T> {
        self.held.pop_front_if(|(after, _)| *after <= self.synced).map(|(_, message)| message)
    }
}
