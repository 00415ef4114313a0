//! How much long work one call does, from version 2 on.

use crate::geometry::Geometry;

/// What an entry costs besides its bytes.
const ENTRY_BYTES: usize = 1024;
/// A slice's size, in slices of a checkpoint, whose keys cost less each and need no round of consensus.
const CHECKPOINT_SLICES: usize = 4;

/// An allowance of long work: 2,048 small entries or 2 MiB, which take from 10 to 30 ms.
///
/// It counts work and not time, so that all replicas stop at the same entry. At version 1 it is never spent.
#[derive(Clone, Copy, Debug)]
pub struct Slice(Option<usize>);

impl Slice {
    pub(crate) const ENDLESS: Self = Self(None);

    pub(crate) fn new(geometry: Geometry) -> Self {
        Self(Some(CHECKPOINT_SLICES * geometry.slice_keys * ENTRY_BYTES))
    }

    /// Whether the call should stop, and leave the rest to a later one.
    pub fn is_spent(self) -> bool {
        self.0 == Some(0)
    }

    /// Charges for one entry of so many bytes.
    pub fn spend(&mut self, bytes: usize) {
        self.0 = self.0.map(|left| left.saturating_sub(bytes.saturating_add(ENTRY_BYTES)));
    }
}
