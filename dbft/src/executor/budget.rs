//! How much of one block's work and replies each client gets. Past its budget a request does not
//! run, and its client sends it again.

use std::collections::BTreeMap;

use rota_core::PublicKey;

/// A client's budget in each class. It drops to `MIN_CLIENT_BYTES` once the block has cost `MAX_BLOCK_BYTES`, so
/// that many greedy clients cannot shut out a modest one.
const MAX_CLIENT_BYTES: usize = 4 << 20;
const MIN_CLIENT_BYTES: usize = 64 << 10;
const MAX_BLOCK_BYTES: usize = 16 << 20;

/// A client has a budget for each class. A faulty leader can order its old bundles again, and what those use up
/// must not stop its new writes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum BudgetClass {
    NewOperations,
    ReadsAndRepeats,
}

/// What one block has cost so far, in bytes of reply or their equivalent in work.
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

    /// Counts work that no client has asked for.
    pub(super) fn spend_on_upkeep(&mut self, bytes: usize) {
        self.total += bytes;
    }

    pub(super) fn spend(&mut self, client: PublicKey, class: BudgetClass, bytes: usize) {
        *self.spent.entry((client, class)).or_default() += bytes;
        self.total += bytes;
    }
}
