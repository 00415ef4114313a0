//! The nodes that are kept in memory. Those that are read again and again outlast a scan.

use std::hash::{BuildHasherDefault, DefaultHasher};
use std::sync::Arc;

use quick_cache::Weighter;
use quick_cache::unsync::{self, DefaultLifecycle};
use rota_core::Digest;

use super::Node;

const BYTES: u64 = 80 << 20;
const OVERHEAD_BYTES: u64 = 160;
const EXPECTED_NODES: usize = 20_000;

#[derive(Clone)]
struct Size;

impl Weighter<Key, Arc<Node>> for Size {
    fn weight(&self, _: &Key, node: &Arc<Node>) -> u64 {
        node.bytes().len() as u64 + OVERHEAD_BYTES
    }
}

#[derive(PartialEq, Eq)]
struct Key(Digest);

impl std::hash::Hash for Key {
    fn hash<H: std::hash::Hasher>(&self, hasher: &mut H) {
        hasher.write_u64(self.0.prefix());
    }
}

/// Its hasher takes no randomness from the system.
pub(super) struct Cache(unsync::Cache<Key, Arc<Node>, Size, BuildHasherDefault<DefaultHasher>>);

impl Default for Cache {
    fn default() -> Self {
        Self(unsync::Cache::with(
            EXPECTED_NODES,
            BYTES,
            Size,
            Default::default(),
            DefaultLifecycle::default(),
        ))
    }
}

impl Cache {
    pub fn get(&self, digest: Digest) -> Option<Arc<Node>> {
        self.0.get(&Key(digest)).cloned()
    }

    pub fn insert(&mut self, digest: Digest, node: Arc<Node>) {
        self.0.insert(Key(digest), node);
    }

    pub fn remove(&mut self, digest: Digest) {
        self.0.remove(&Key(digest));
    }
}
