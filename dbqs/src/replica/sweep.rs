//! Garbage collection after a reconfiguration: deletes the records in arcs that this node no longer
//! holds, a batch at a time.
//!
//! \[S7\] It deletes only what none of the node's groups covers, live or predecessor. So a node
//! that has left a group keeps that data for state transfer until the successor has settled.

use rota_core::{Env, Span};

use super::index;
use super::local_store::LocalStore;

/// How many records one step deletes from a span before it yields.
const BATCH: usize = 256;

/// The deletions that the current Config allows, and how far they have got.
#[derive(Default)]
pub(super) struct Sweep {
    /// The spans that the current Config leaves uncovered.
    gaps: Vec<Span>,
    /// The parts of `gaps` that may still hold something. Nothing is ever written into a gap, so
    /// one pass over each is enough.
    remaining: Vec<Span>,
}

impl Sweep {
    /// Sets the spans to delete. It is called for each Config, so that no batch is chosen under an
    /// earlier one, in which a span that has since come back was a gap.
    pub fn restrict_to(&mut self, gaps: Vec<Span>) {
        if gaps != self.gaps {
            self.remaining.clone_from(&gaps);
            self.gaps = gaps;
        }
    }

    pub fn is_done(&self) -> bool {
        self.remaining.is_empty()
    }

    /// Deletes a batch, if the disk has time for chores. No timer is needed, since the sync of one
    /// batch brings on the next step.
    pub fn advance(&mut self, store: &mut LocalStore, env: &mut Env) {
        while env.disk.may_do_chores()
            && let Some(span) = self.remaining.pop()
        {
            store.horizons.forget(&self.gaps, &mut env.disk);
            let batch = index::listings(span, BATCH, &env.disk);
            for listing in &batch {
                store.discard(listing.key, &mut env.disk);
            }
            if let Some(last) = batch.get(BATCH - 1) {
                return self.remaining.push(Span { first: last.key.prefix(), ..span });
            }
        }
    }
}
