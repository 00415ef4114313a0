//! Writes that have yet to go into the tree.

use std::ops::Bound::{Included, Unbounded};

use bytes::Bytes;

use super::layout::log_of;
use super::{Changes, Entry, Key, after_prefix, overlay};
use crate::Geometry;

/// A slice ends with the value that takes it past this.
const SLICE_BYTES: usize = 1 << 20;

/// Those to [logs](log_of) are apart, since they gain nothing by waiting for more.
#[derive(Default)]
pub(super) struct Pending {
    pub logged: Writes,
    pub others: Writes,
}

impl Pending {
    pub fn insert(&mut self, key: Key, value: Option<Bytes>) {
        let writes = if log_of(&key).is_some() { &mut self.logged } else { &mut self.others };
        writes.insert(key, value);
    }

    /// `Some(None)` if it is deleted.
    pub fn get(&self, key: &[u8]) -> Option<&Option<Bytes>> {
        let writes = if log_of(key).is_some() { &self.logged } else { &self.others };
        writes.changes.get(key)
    }

    /// As [`overlay`].
    pub fn over<'a, B: Iterator<Item = Entry>>(
        &'a self,
        base: B,
        start: &[u8],
        end: Option<&[u8]>,
    ) -> impl Iterator<Item = Entry> + use<'a, B> {
        overlay(overlay(base, &self.logged.changes, start, end), &self.others.changes, start, end)
    }

    /// How many [`Pending::take_slice`] gives, at most.
    pub fn slices(&self, geometry: Geometry) -> usize {
        let slices = |Writes { changes, bytes }: &Writes| {
            changes.len().div_ceil(geometry.slice_keys) + bytes / SLICE_BYTES
        };
        slices(&self.logged) + slices(&self.others)
    }

    pub fn is_empty(&self) -> bool {
        self.logged.changes.is_empty() && self.others.changes.is_empty()
    }

    /// It is sorted.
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
        (!slice.is_empty()).then_some(slice)
    }
}

#[derive(Default)]
pub(super) struct Writes {
    changes: Changes,
    bytes: usize,
}

fn size(key_bytes: usize, value: &Option<Bytes>) -> usize {
    key_bytes + value.as_ref().map_or(0, Bytes::len)
}

impl Writes {
    fn insert(&mut self, key: Key, value: Option<Bytes>) {
        let key_bytes = key.len();
        self.bytes += size(key_bytes, &value);
        self.bytes -= self.changes.insert(key, value).map_or(0, |old| size(key_bytes, &old));
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// What the keys of each log among them begin with.
    pub fn logs(&self) -> impl Iterator<Item = &[u8]> {
        let first_from = |start: &[u8]| {
            log_of(self.changes.range::<[u8], _>((Included(start), Unbounded)).next()?.0)
        };
        std::iter::successors(first_from(&[]), move |log| first_from(&after_prefix(log)?))
    }
}
