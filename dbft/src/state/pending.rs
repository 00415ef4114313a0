//! The writes that have yet to go into the tree: the state's memtable.

use std::ops::Bound::{Included, Unbounded};

use bytes::Bytes;

use super::deltas::Deltas;
use super::layout::log_of;
use super::view::{Write, overlay};
use super::{Changes, Key, after_prefix, changes_within};
use crate::Geometry;

/// A slice ends with the value that takes it past this.
const SLICE_BYTES: usize = 1 << 20;

/// One layer of writes. Those to [logs](log_of) are kept separately, so that they can be flushed
/// early: a log only grows at its end, so waiting for more writes saves no rewriting of leaves.
#[derive(Default)]
pub(super) struct Pending {
    pub logged: Writes,
    pub others: Writes,
    /// How `others` change the counts. Keys in logs are never counted.
    pub deltas: Deltas,
}

impl Pending {
    /// Returns the write that this one replaces, as [`Pending::get`] would have.
    pub fn insert(&mut self, key: Key, value: Option<Bytes>) -> Option<Option<Bytes>> {
        self.writes_for(&key).insert(key, value)
    }

    /// Takes back this layer's write to `key`.
    pub fn remove(&mut self, key: &[u8]) {
        let writes = self.writes_for(key);
        writes.bytes -= writes.changes.remove(key).map_or(0, |old| size(key.len(), &old));
    }

    fn writes_for(&mut self, key: &[u8]) -> &mut Writes {
        if log_of(key).is_some() { &mut self.logged } else { &mut self.others }
    }

    /// This layer's write to `key`, as in [`Changes`], or `None` if a lower layer has to be asked.
    pub fn get(&self, key: &[u8]) -> Option<&Option<Bytes>> {
        let writes = if log_of(key).is_some() { &self.logged } else { &self.others };
        writes.changes.get(key)
    }

    /// Lays these writes over `base`, which is sorted and holds only keys from `start` to `end`.
    pub fn over<'a, B: Iterator<Item = Write>>(
        &'a self,
        base: B,
        start: &[u8],
        end: Option<&[u8]>,
    ) -> impl Iterator<Item = Write> + use<'a, B> {
        let [logged, others] =
            [&self.logged, &self.others].map(|writes| changes_within(&writes.changes, start, end));
        overlay(overlay(base, logged), others)
    }

    /// How many live entries these writes add from `start` up to, and without, `end`. Slices are taken
    /// in the order of their keys, so the tree already counts whatever is below the first that is left.
    pub fn delta(&self, start: &[u8], end: &[u8]) -> i64 {
        let first = self.others.changes.first_key_value();
        first.map_or(0, |(first, _)| self.deltas.between(start.max(first), end))
    }

    /// An upper bound on how many slices [`Pending::take_slice`] has left to give.
    pub fn slices(&self, geometry: Geometry) -> usize {
        let slices = |Writes { changes, bytes }: &Writes| {
            changes.len().div_ceil(geometry.slice_keys) + bytes / SLICE_BYTES
        };
        slices(&self.logged) + slices(&self.others)
    }

    pub fn is_empty(&self) -> bool {
        self.logged.changes.is_empty() && self.others.changes.is_empty()
    }

    /// Removes and returns the next slice to flush, sorted by key. Writes to logs go first.
    pub fn take_slice(&mut self, geometry: Geometry) -> Option<Vec<(Key, Option<Bytes>)>> {
        let writes = if self.logged.bytes > 0 { &mut self.logged } else { &mut self.others };
        let mut slice = Vec::with_capacity(geometry.slice_keys.min(writes.changes.len()));
        let mut taken = 0;
        while slice.len() < geometry.slice_keys
            && taken < SLICE_BYTES
            && let Some((key, value)) = writes.changes.pop_first()
        {
            taken += size(key.len(), &value);
            slice.push((key, value));
        }
        writes.bytes -= taken;
        if self.is_empty() {
            self.deltas = Deltas::default();
        }
        (!slice.is_empty()).then_some(slice)
    }
}

/// Writes by key, with the total size of their keys and values.
#[derive(Default)]
pub(super) struct Writes {
    changes: Changes,
    bytes: usize,
}

fn size(key_bytes: usize, value: &Option<Bytes>) -> usize {
    key_bytes + value.as_ref().map_or(0, Bytes::len)
}

impl Writes {
    fn insert(&mut self, key: Key, value: Option<Bytes>) -> Option<Option<Bytes>> {
        let key_bytes = key.len();
        self.bytes += size(key_bytes, &value);
        self.changes.insert(key, value).inspect(|old| self.bytes -= size(key_bytes, old))
    }

    pub fn len(&self) -> usize {
        self.changes.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The key prefix of each log that has been written to.
    pub fn logs(&self) -> impl Iterator<Item = &[u8]> {
        let first_from = |start: &[u8]| {
            log_of(self.changes.range::<[u8], _>((Included(start), Unbounded)).next()?.0)
        };
        std::iter::successors(first_from(&[]), move |log| first_from(&after_prefix(log)?))
    }
}
