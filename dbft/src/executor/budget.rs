//! How much of one block's work and replies each client gets. Past its budget a request does not
//! run, and its client sends it again.

use std::collections::BTreeMap;

use rota_core::PublicKey;

/// A client gets the lesser once all together have had the last.
const MAX_CLIENT_BYTES: usize = 4 << 20;
const MIN_CLIENT_BYTES: usize = 64 << 10;
const MAX_BLOCK_BYTES: usize = 16 << 20;

/// A leader can order a client's old bundles again. What those use up must not stop its new writes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum BudgetClass {
    NewOperations,
    ReadsAndRepeats,
}

#[derive(Default)]
pub(crate) struct Budget {
    spent: BTreeMap<(PublicKey, BudgetClass), usize>,
    total: usize,
}

impl Budget {
    pub fn total(&self) -> usize {
        self.total
    }

    pub(super) fn has_left(&self, client: PublicKey, class: BudgetClass) -> bool {
        let limit = if self.total < MAX_BLOCK_BYTES { MAX_CLIENT_BYTES } else { MIN_CLIENT_BYTES };
        self.spent.get(&(client, class)).is_none_or(|&spent| spent < limit)
    }

    /// For work that no client has asked for.
    pub(super) fn spend_on_upkeep(&mut self, bytes: usize) {
        self.total += bytes;
    }

    pub(super) fn spend(&mut self, client: PublicKey, class: BudgetClass, bytes: usize) {
        *self.spent.entry((client, class)).or_default() += bytes;
        self.total += bytes;
    }
}
