//! The reads that wait while a job fetches nodes of the state tree from the device.

use std::collections::{BTreeMap, BTreeSet};

use rota_core::{Env, LinkId, Misses, Ticket, Time};

use super::sleepers::Read;
use crate::request::RequestId;

/// One read's job stops after so many bytes of nodes. A scan that needs more is parked again.
const FETCHED_BYTES: usize = 4 << 20;

#[derive(Default)]
pub(super) struct Parked {
    /// Each with the time when it was parked.
    reads: BTreeMap<Ticket, (Read, Time)>,
    ids: BTreeSet<(LinkId, RequestId)>,
}

impl Parked {
    pub fn contains(&self, read: &Read) -> bool {
        self.ids.contains(&(read.link, read.request.id))
    }

    pub fn ids(&self) -> impl Iterator<Item = (LinkId, RequestId)> + '_ {
        self.ids.iter().copied()
    }

    /// When the read that has waited longest was parked.
    pub fn oldest(&self) -> Option<Time> {
        self.reads.values().next().map(|&(_, since)| since)
    }

    /// Orders the nodes that `read` has missed.
    pub fn add(&mut self, mut read: Read, misses: Misses, env: &mut Env) {
        read.attempts += 1;
        self.ids.insert((read.link, read.request.id));
        self.reads.insert(env.disk.fetch(read.caller, misses, FETCHED_BYTES), (read, env.now));
    }

    pub fn take(&mut self, ticket: Ticket) -> Option<Read> {
        let (read, _) = self.reads.remove(&ticket)?;
        self.ids.remove(&(read.link, read.request.id));
        Some(read)
    }
}
