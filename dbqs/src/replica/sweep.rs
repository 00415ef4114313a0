//! \[S7\] Deletes what none of this node's groups covers, live or predecessor, a batch at a time.

use rota_core::{Env, Span};

use super::index;
use super::local_store::LocalStore;

const BATCH: usize = 256;

#[derive(Default)]
pub(super) struct Sweep {
    /// What the current Config leaves uncovered.
    gaps: Vec<Span>,
    /// The parts of it that may still hold something. Nothing is ever written into a gap.
    remaining: Vec<Span>,
}

impl Sweep {
    /// Called for each Config, so no batch is chosen under an earlier one.
    pub fn restrict_to(&mut self, gaps: Vec<Span>) {
        if gaps != self.gaps {
            self.remaining.clone_from(&gaps);
            self.gaps = gaps;
        }
    }

    pub fn is_done(&self) -> bool {
        self.remaining.is_empty()
    }

    /// The sync of one batch brings on the next.
    pub fn advance(&mut self, local_store: &mut LocalStore, env: &mut Env) {
        while env.disk.may_do_chores()
            && let Some(span) = self.remaining.pop()
        {
            local_store.horizons.forget(&self.gaps, &mut env.disk);
            let batch = index::listings(span, BATCH, &env.disk);
            for listing in &batch {
                local_store.discard(listing.key, &mut env.disk);
            }
            if let Some(last) = batch.get(BATCH - 1) {
                return self.remaining.push(Span { first: last.key.prefix(), ..span });
            }
        }
    }
}
