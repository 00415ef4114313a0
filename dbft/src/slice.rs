//! How much long work one call of a bundled service does, from version 2 on.

use crate::Geometry;

/// What an entry costs besides its bytes.
const ENTRY_BYTES: usize = 1024;
/// In slices of a checkpoint, whose keys cost less each and need no round of consensus.
const CHECKPOINT_SLICES: usize = 4;

/// What is left of it: 2,048 small entries or 2 MiB, which take from 10 to 30 ms.
#[derive(Clone, Copy)]
pub(crate) struct Slice(Option<usize>);

impl Slice {
    /// As at version 1.
    pub const ENDLESS: Self = Self(None);

    pub fn new(geometry: Geometry) -> Self {
        Self(Some(CHECKPOINT_SLICES * geometry.slice_keys * ENTRY_BYTES))
    }

    pub fn is_spent(self) -> bool {
        self.0 == Some(0)
    }

    /// For one entry.
    pub fn spend(&mut self, bytes: usize) {
        self.0 = self.0.map(|left| left.saturating_sub(ENTRY_BYTES + bytes));
    }
}
