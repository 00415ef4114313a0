//! An authenticated sorted map, or Merkle trie, of which one may hold only a part.
//!
//! It is a binary trie over its keys' first 64 bits, so its shape and its digest follow from its
//! entries alone. It is persistent: copies share whatever neither has changed, so an edit, the next
//! digest and the difference between two copies cost what changed, times the depth. A subtree that
//! is not held is a *stub* with the same digest and count, so a part proves itself; `parts` cuts,
//! joins and encodes those.

mod parts;

use std::cmp::Ordering;
use std::fmt;
use std::sync::{Arc, OnceLock};

use serde::Serialize;

use crate::{Digest, PublicKey, RingId};

const LEAF_ENTRIES: usize = 16;
const MAX_DEPTH: u32 = u64::BITS;

/// A key of a [`Trie`]. Keys should be spread evenly, as hashes are.
pub trait Key: Copy + Ord + Serialize {
    /// The 64 bits that place the key in the trie. A higher key never has a lower path.
    fn path(&self) -> u64;
}

impl Key for RingId {
    fn path(&self) -> u64 {
        self.0
    }
}

impl Key for Digest {
    fn path(&self) -> u64 {
        self.prefix()
    }
}

impl Key for PublicKey {
    fn path(&self) -> u64 {
        Digest(self.0).prefix()
    }
}

pub trait Value: Clone + PartialEq + Serialize {}

impl<V: Clone + PartialEq + Serialize> Value for V {}

/// A path that leads to a part which is not held.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gap(pub u64);

/// A key with its new value, or with `None` to delete it.
pub type Edit<K, V> = (K, Option<V>);

/// A Merkle trie, or a part of one. A clone costs one reference count.
#[derive(Clone)]
pub struct Trie<K, V>(Arc<Node<K, V>>);

#[derive(Clone)]
struct Node<K, V> {
    /// How many entries the subtree has, and `held` how many of them are here.
    len: usize,
    held: usize,
    digest: OnceLock<Digest>,
    shape: Shape<K, V>,
}

#[derive(Clone)]
enum Shape<K, V> {
    Leaf(Vec<(K, V)>),
    Fork([Trie<K, V>; 2]),
    /// The count and the digest of a subtree that is not held. An empty subtree is never a stub.
    Stub(u32, Digest),
}

/// Which half of a fork at `depth` the `path` leads into.
fn side(path: u64, depth: u32) -> usize {
    (path << depth >> (MAX_DEPTH - 1)) as usize
}

impl<K: Key, V: Value> Trie<K, V> {
    fn new(shape: Shape<K, V>) -> Self {
        let (len, held) = match &shape {
            Shape::Leaf(entries) => (entries.len(), entries.len()),
            Shape::Fork([low, high]) => (low.len() + high.len(), low.held() + high.held()),
            Shape::Stub(len, _) => (*len as usize, 0),
        };
        Self(Arc::new(Node { len, held, digest: OnceLock::new(), shape }))
    }

    fn of_sorted(mut entries: Vec<(K, V)>, depth: u32) -> Self {
        if entries.len() <= LEAF_ENTRIES || depth == MAX_DEPTH {
            entries.shrink_to_fit();
            return Self::new(Shape::Leaf(entries));
        }
        let middle = entries.partition_point(|(key, _)| side(key.path(), depth) == 0);
        let high = entries.split_off(middle);
        Self::new(Shape::Fork([entries, high].map(|half| Self::of_sorted(half, depth + 1))))
    }

    /// How many entries there are, held or not.
    pub fn len(&self) -> usize {
        self.0.len
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn held(&self) -> usize {
        self.0.held
    }

    /// The count and the digest that stand for all entries. A fork's digest covers its halves'
    /// counts, so a stub cannot lie about its size.
    pub fn summary(&self) -> (usize, Digest) {
        let digest = self.0.digest.get_or_init(|| match &self.0.shape {
            Shape::Leaf(entries) => Digest::of("rota trie leaf", entries),
            Shape::Fork([low, high]) => {
                Digest::of("rota trie fork", &(low.summary(), high.summary()))
            }
            Shape::Stub(_, digest) => *digest,
        });
        (self.len(), *digest)
    }

    /// The rank of `key`, which is how many keys are lower, and its value if it has one. `Err` if
    /// that part is not held.
    pub fn search(&self, key: &K) -> Result<(usize, Option<&V>), Gap> {
        let (mut node, mut depth, mut lower) = (self, 0, 0);
        loop {
            match &node.0.shape {
                Shape::Leaf(entries) => {
                    let at = entries.partition_point(|(other, _)| other < key);
                    let found = entries.get(at).filter(|(other, _)| other == key);
                    return Ok((lower + at, found.map(|(_, value)| value)));
                }
                Shape::Fork(halves) => {
                    let side = side(key.path(), depth);
                    (node, depth, lower) =
                        (&halves[side], depth + 1, lower + side * halves[0].len());
                }
                Shape::Stub(..) => return Err(Gap(key.path())),
            }
        }
    }

    /// The value of `key`; `None` also if that part is not held. Use [`Trie::search`] where absence
    /// has to be proved.
    pub fn get(&self, key: &K) -> Option<&V> {
        self.search(key).ok()?.1
    }

    pub fn contains_key(&self, key: &K) -> bool {
        self.get(key).is_some()
    }

    /// The value of rank `index`, which must be below [`Trie::len`].
    pub fn nth(&self, index: usize) -> Result<&V, Gap> {
        self.count_to(index, Self::len)
    }

    pub fn nth_held(&self, index: usize) -> Option<&V> {
        self.count_to(index, Self::held).ok()
    }

    fn count_to(&self, mut index: usize, count: impl Fn(&Self) -> usize) -> Result<&V, Gap> {
        let (mut node, mut path, mut bit) = (self, 0, 1 << (MAX_DEPTH - 1));
        while let Shape::Fork([low, high]) = &node.0.shape {
            (node, index, path) = match index.checked_sub(count(low)) {
                Some(rest) => (high, rest, path | bit),
                None => (low, index, path),
            };
            bit >>= 1;
        }
        node.own_entries().get(index).map(|(_, value)| value).ok_or(Gap(path))
    }

    fn own_entries(&self) -> &[(K, V)] {
        if let Shape::Leaf(entries) = &self.0.shape { entries } else { &[] }
    }

    /// All nodes in pre-order.
    fn nodes(&self) -> impl Iterator<Item = &Self> + Clone {
        let mut stack = vec![self];
        std::iter::from_fn(move || {
            stack.pop().inspect(|node| {
                if let Shape::Fork([low, high]) = &node.0.shape {
                    stack.extend([high, low]);
                }
            })
        })
    }

    /// The entries that are held, in order.
    pub fn iter(&self) -> impl Iterator<Item = &(K, V)> + Clone {
        self.nodes().flat_map(Self::own_entries)
    }

    /// Applies `edits` in order. An edit to a part that is not held is ignored.
    pub fn edit(&mut self, edits: impl IntoIterator<Item = Edit<K, V>>) {
        for edit in edits {
            *self = self.edited(edit, 0);
        }
    }

    fn edited(&self, (key, value): Edit<K, V>, depth: u32) -> Self {
        match &self.0.shape {
            Shape::Leaf(entries) => {
                let lower = entries.iter().take_while(|(other, _)| *other < key).cloned();
                let higher = entries.iter().skip_while(|(other, _)| *other <= key).cloned();
                let own = value.map(|value| (key, value));
                Self::of_sorted(lower.chain(own).chain(higher).collect(), depth)
            }
            Shape::Fork(halves) => {
                let (mut halves, side) = (halves.clone(), side(key.path(), depth));
                halves[side] = halves[side].edited((key, value), depth + 1);
                // A fork that has shrunk becomes a leaf again, or the digest would depend on the
                // order of edits.
                match Self::new(Shape::Fork(halves)) {
                    fork if fork.len() > LEAF_ENTRIES => fork,
                    fork => Self::of_sorted(fork.iter().cloned().collect(), depth),
                }
            }
            Shape::Stub(..) => self.clone(),
        }
    }

    /// The edits that turn `old` into this trie, in key order. Both must be whole.
    pub fn edits_since(&self, old: &Self) -> Vec<Edit<K, V>> {
        let mut edits = Vec::new();
        self.compare(old, &mut edits);
        edits
    }

    fn compare(&self, old: &Self, edits: &mut Vec<Edit<K, V>>) {
        if Arc::ptr_eq(&self.0, &old.0) {
            return;
        }
        if let (Shape::Fork(new), Shape::Fork(old)) = (&self.0.shape, &old.0.shape) {
            return new.iter().zip(old).for_each(|(new, old)| new.compare(old, edits));
        }
        let (mut new, mut old) = (self.iter().peekable(), old.iter().peekable());
        loop {
            let order = match (new.peek(), old.peek()) {
                (Some((new, _)), Some((old, _))) => new.cmp(old),
                (Some(_), None) => Ordering::Less,
                (None, Some(_)) => Ordering::Greater,
                (None, None) => return,
            };
            match (new.next_if(|_| order.is_le()), old.next_if(|_| order.is_ge())) {
                (is, was) if is == was => {}
                (Some((key, value)), _) => edits.push((*key, Some(value.clone()))),
                (None, was) => edits.extend(was.map(|(key, _)| (*key, None))),
            }
        }
    }
}

impl<K: Key, V: Value> Default for Trie<K, V> {
    fn default() -> Self {
        Self::new(Shape::Leaf(Vec::new()))
    }
}

impl<K: Key, V: Value> FromIterator<(K, V)> for Trie<K, V> {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(entries: I) -> Self {
        let sorted: std::collections::BTreeMap<_, _> = entries.into_iter().collect();
        Self::of_sorted(sorted.into_iter().collect(), 0)
    }
}

impl<K: Key, V: Value> PartialEq for Trie<K, V> {
    fn eq(&self, other: &Self) -> bool {
        self.summary() == other.summary()
    }
}

impl<K: Key, V: Value> Eq for Trie<K, V> {}

impl<K: Key + fmt::Debug, V: Value + fmt::Debug> fmt::Debug for Trie<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}
