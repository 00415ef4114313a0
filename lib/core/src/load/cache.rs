//! A bounded cache of values by digest. It is scan-resistant: values that are read again and again
//! outlast a run of single reads.

use std::hash::{BuildHasherDefault, Hash, Hasher};

use quick_cache::Weighter;
use quick_cache::unsync::{self, DefaultLifecycle};

use crate::Digest;

pub struct Cache<V>(unsync::Cache<Key, V, Weight<V>, BuildHasherDefault<Unchanged>>);

#[derive(PartialEq, Eq)]
struct Key(Digest);

/// A digest is a hash already, so its last bytes serve. Its first bytes would not: they are a place
/// on the ring, and so are alike in one node's keys.
impl Hash for Key {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write(&self.0.0[24..]);
    }
}

#[derive(Default)]
struct Unchanged(u64);

impl Hasher for Unchanged {
    #[inline]
    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.first_chunk().copied().map_or(0, u64::from_le_bytes);
    }

    #[inline]
    fn finish(&self) -> u64 {
        self.0
    }
}

struct Weight<V>(fn(&V) -> usize);

impl<V> Weighter<Key, V> for Weight<V> {
    fn weight(&self, _: &Key, value: &V) -> u64 {
        (self.0)(value) as u64
    }
}

impl<V> Cache<V> {
    pub fn of_entries(entries: usize) -> Self {
        Self::weighing(|_| 1, entries, entries)
    }

    /// A cache whose values' weights add up to `total` at most. `entries` is an estimate of how
    /// many that is.
    pub fn weighing(weigh: fn(&V) -> usize, total: usize, entries: usize) -> Self {
        let (hasher, lifecycle) = (Default::default(), DefaultLifecycle::default());
        Self(unsync::Cache::with(entries, total as u64, Weight(weigh), hasher, lifecycle))
    }

    pub fn get(&self, digest: Digest) -> Option<&V> {
        self.0.get(&Key(digest))
    }

    /// Whether it is so full that new values push others out.
    pub fn is_full(&self) -> bool {
        self.0.weight() >= self.0.capacity() - self.0.capacity() / 16
    }

    pub fn insert(&mut self, digest: Digest, value: V) {
        self.0.insert(Key(digest), value);
    }

    pub fn remove(&mut self, digest: Digest) -> Option<V> {
        self.0.remove(&Key(digest)).map(|(_, value)| value)
    }
}
