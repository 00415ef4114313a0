//! What a block leaves for the replica to do.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rota_core::{Digest, codec};

use super::budget::Budget;
use crate::request::{Outcome, Reply, RequestId, Snapshot};
use crate::service::Written;

/// The replies of one block, and the items that the replica has to look at again.
#[derive(Default)]
pub(crate) struct Effects {
    /// The replies to each bundle, by the id of its command.
    pub replies: Vec<(Digest, Vec<Reply>)>,
    /// Those of the commands that take tentative replies, and so are told which block a reply is from.
    pub asking: BTreeSet<Digest>,
    pub budget: Budget,
    /// The items whose waiting queries are all to be asked again.
    pub changed: BTreeSet<Digest>,
    /// What calls have written to each item that they have run on, for the queries that this may concern.
    pub written: BTreeMap<Digest, Written>,
    /// At version 1, the items whose clocks have started a step, with the time that they show.
    pub ticking: Vec<(Digest, Duration)>,
    /// From version 2 on, the items whose clocks or wakes have changed.
    pub clocks: BTreeSet<Digest>,
    /// The items that have asked for a slice.
    pub slices: BTreeSet<Digest>,
    /// The requests that wait for the block's checkpoint, each with its place in `replies`.
    pub(super) snapshots: Vec<(usize, RequestId)>,
}

impl Effects {
    /// Fills in the replies that have waited for the block's checkpoint. Returns whether there were any.
    pub fn answer_with(&mut self, snapshot: impl Fn() -> Snapshot) -> bool {
        for &(command, id) in &self.snapshots {
            for reply in self.replies[command].1.iter_mut().filter(|reply| reply.id == id) {
                reply.outcome = Outcome::Done(codec::pack(&snapshot()));
            }
        }
        !self.snapshots.is_empty()
    }
}
