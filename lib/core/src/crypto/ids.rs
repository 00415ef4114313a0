//! Hashes with domain separation, and the identifiers of clusters, disks and epochs.

use std::cell::Cell;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::codec;
use crate::encoding::hex_array::hex_array;

hex_array!(
    /// A BLAKE3 hash, taken under a purpose so that no two uses collide.
    Digest,
    32
);

/// The BLAKE3 key of a purpose. Deriving it costs as much as hashing most values, so each thread
/// caches recent keys by the address of the purpose's text.
fn key_for(purpose: &'static str) -> [u8; 32] {
    type Slot = Cell<Option<(&'static str, [u8; 32])>>;
    const SLOTS: usize = 61;
    thread_local! {
        static KEYS: [Slot; SLOTS] = const { [const { Cell::new(None) }; SLOTS] };
    }
    KEYS.with(|keys| {
        let slot = &keys[purpose.as_ptr().addr() % SLOTS];
        let known = slot.get().filter(|&(known, _)| std::ptr::eq(known, purpose));
        let (_, key) = known.unwrap_or_else(|| (purpose, blake3::hash(purpose.as_bytes()).into()));
        slot.set(Some((purpose, key)));
        key
    })
}

impl Digest {
    /// Hashes the encoding of `value`.
    pub fn of<T: Serialize + ?Sized>(purpose: &'static str, value: &T) -> Self {
        codec::with_encoding(value, |bytes| Self::of_bytes(purpose, bytes))
    }

    pub fn of_bytes(purpose: &'static str, bytes: &[u8]) -> Self {
        // The purpose goes into the key, which keeps large inputs aligned for SIMD.
        Self(blake3::keyed_hash(&key_for(purpose), bytes).into())
    }

    /// The first eight bytes as a number. It orders digests as their bytes do.
    pub fn prefix(&self) -> u64 {
        u64::from_be_bytes(std::array::from_fn(|at| self.0[at]))
    }
}

hex_array!(
    /// The hash of a cluster's genesis.
    ClusterId,
    32
);

hex_array!(
    /// A random value created with a data directory. A node that loses its disk gets another.
    Incarnation,
    16
);

/// Counts Configs. Epoch 0 is the genesis, during which the founders make the service key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Epoch(pub u64);

impl Epoch {
    pub const GENESIS: Self = Self(0);
    pub const FIRST: Self = Self(1);

    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}
