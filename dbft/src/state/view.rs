//! Reads a state: the recent writes over the frozen ones, and those over the tree.

use std::cmp::Ordering;
use std::ops::Bound;

use bytes::Bytes;
use rota_core::{Disk, codec};
use serde::de::DeserializeOwned;

use super::forest::ScanStep;
use super::{Changes, Entry, Forest, Key, Tree, Wanted, is_before, layout};

/// After so many deletions in a row a scan looks for a known gap, and it remembers a run of this length.
const MIN_GAP: usize = 32;

/// An entry, or with `None` its deletion.
pub(super) type Write = (Bytes, Option<Bytes>);

/// A read-only view of a state, with all that it takes to load tree nodes.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub(super) state: &'a Tree,
    pub(super) forest: &'a Forest,
    pub(super) disk: &'a Disk,
}

impl<'a> View<'a> {
    pub fn get(self, key: &[u8]) -> Option<Bytes> {
        let Tree { root, frozen, recent, .. } = self.state;
        let written = recent.get(key).or_else(|| frozen.get(key));
        written.cloned().unwrap_or_else(|| self.forest.find((*root)?, key, self.disk))
    }

    /// Reads and decodes a record that the framework wrote itself.
    pub fn read<T: DeserializeOwned>(self, key: &[u8]) -> Option<T> {
        self.decode(&self.get(key)?)
    }

    /// \[S35\] The framework's own record lies under a verified hash, so one that does not decode stops the node.
    pub fn decode<T: DeserializeOwned>(self, record: &[u8]) -> Option<T> {
        let report = |_| self.disk.report_undecodable("a record of a group's state");
        codec::unpack(record).map_err(report).ok()
    }

    /// By how much writing `value` would change the number of live entries.
    pub fn delta(self, key: &[u8], value: Option<&Bytes>) -> i64 {
        if !layout::may_be_live(key) {
            return 0;
        }
        let count =
            |value: Option<&Bytes>| i64::from(value.is_some_and(|it| layout::is_live(key, it)));
        count(value) - count(self.get(key).as_ref())
    }

    /// How many live entries there are from `start` up to, and without, `end`.
    pub fn count(self, start: &[u8], end: &[u8]) -> i64 {
        let Tree { root, frozen, recent, .. } = self.state;
        let stored =
            root.map_or(Ok(0), |root| self.forest.count(root, start, Some(end), self.disk));
        let stored = stored.map_err(|missing| missing.report(self.disk)).unwrap_or(0);
        stored as i64 + frozen.delta(start, end) + recent.delta(start, end)
    }

    /// The entries from `start` up to, and without, `end`, in order.
    pub fn range(self, start: &[u8], end: Option<&[u8]>) -> impl Iterator<Item = Entry> + use<'a> {
        self.select(start, end, Wanted::All)
    }

    /// As [`View::range`], for the `wanted` entries alone.
    pub fn select(
        self,
        start: &[u8],
        end: Option<&[u8]>,
        wanted: Wanted,
    ) -> impl Iterator<Item = Entry> + use<'a> {
        // Most ranges are of one key, and a lookup costs less.
        let is_one = end.is_some_and(|end| end.strip_suffix(&[0]) == Some(start));
        let one = is_one
            .then(|| self.get(start).filter(|value| wanted.includes(start, value)))
            .flatten()
            .map(|value| (Bytes::copy_from_slice(start), value));
        let many = (!is_one).then(|| self.scan(start, end, wanted));
        one.into_iter().chain(many.into_iter().flatten())
    }

    /// Filters [`View::walk`] down to the `wanted` entries, jumping over known gaps and recording
    /// new ones.
    fn scan(
        self,
        start: &[u8],
        end: Option<&[u8]>,
        wanted: Wanted,
    ) -> impl Iterator<Item = Entry> + use<'a> {
        let gaps = &self.state.gaps[wanted as usize];
        let (mut walk, end) = (self.walk(start, end, wanted), end.map(Key::from_slice));
        std::iter::from_fn(move || {
            // The run of keys that this call passes over: its length and its two ends.
            let (mut passed, mut first, mut last) = (0, Bytes::new(), Bytes::new());
            let found = loop {
                match walk.next() {
                    Some((key, Some(value))) if wanted.includes(&key, &value) => {
                        break Some((key, value));
                    }
                    Some((key, _)) if passed == 0 => first = key,
                    Some((key, _)) => last = key,
                    None => break None,
                }
                passed += 1;
                if passed % MIN_GAP == 0
                    && let Some(beyond) = gaps.borrow().end_of(&last)
                {
                    walk = self.walk(&beyond, end.as_deref(), wanted);
                }
            };
            // [S58] A scan that has missed a leaf may have passed over its keys.
            if passed >= MIN_GAP && !self.disk.has_missed() {
                gaps.borrow_mut().insert(&first, &last);
            }
            self.state.walked.update(|walked| walked + passed + 1);
            found
        })
    }

    /// Every entry and every deletion in the range, except in subtrees that have nothing `wanted`.
    fn walk(
        self,
        start: &[u8],
        end: Option<&[u8]>,
        wanted: Wanted,
    ) -> impl Iterator<Item = Write> + use<'a> {
        let Tree { root, frozen, recent, .. } = self.state;
        let (mut next, limit) = (Some(Bytes::copy_from_slice(start)), end.map(Key::from_slice));
        let mut steps = 0;
        let leaves = std::iter::from_fn(move || {
            let (from, root) = next.take().zip(*root)?;
            let Some(ScanStep { leaf, following }) =
                self.forest.leaf_from(root, &from, wanted, self.disk)
            else {
                // Each attempt gets twice as far as the last, so a long scan needs few.
                if self.disk.has_missed() {
                    self.forest.read_ahead(root, (&from, limit.as_deref()), steps, self.disk);
                }
                return None;
            };
            steps += 1;
            next = following.filter(|following| is_before(following, limit.as_deref()));
            Some(leaf.map(|leaf| {
                leaf.within(&from, limit.as_deref()).map(move |index| leaf.entry(index))
            }))
        });
        let stored = leaves.flatten().flatten().map(|(key, value)| (key, Some(value)));
        recent.over(frozen.over(stored, start, end), start, end)
    }
}

/// The changes from `start` up to, and without, `end`.
pub(crate) fn changes_within<'a>(
    changes: &'a Changes,
    start: &[u8],
    end: Option<&[u8]>,
) -> impl Iterator<Item = (&'a Key, &'a Option<Bytes>)> + use<'a> {
    let end = end.map_or(Bound::Unbounded, |end| Bound::Excluded(end.max(start)));
    changes.range::<[u8], _>((Bound::Included(start), end))
}

/// `base` with `changes` applied. Both are sorted.
pub(crate) fn merge<'a>(
    base: impl Iterator<Item = Entry>,
    changes: impl Iterator<Item = (&'a Key, &'a Option<Bytes>)>,
) -> impl Iterator<Item = Entry> {
    let writes = overlay(base.map(|(key, value)| (key, Some(value))), changes);
    writes.filter_map(|(key, value)| Some((key, value?)))
}

/// As [`merge`], but the deletions stay in.
pub(super) fn overlay<'a>(
    base: impl Iterator<Item = Write>,
    changes: impl Iterator<Item = (&'a Key, &'a Option<Bytes>)>,
) -> impl Iterator<Item = Write> {
    let (mut base, mut changes) = (base.peekable(), changes.peekable());
    std::iter::from_fn(move || {
        let Some(&(key, value)) = changes.peek() else { return base.next() };
        let key = match base.peek().map(|(old, _)| old[..].cmp(key)) {
            Some(Ordering::Less) => return base.next(),
            Some(Ordering::Equal) => base.next()?.0,
            Some(Ordering::Greater) | None => Bytes::copy_from_slice(key),
        };
        changes.next();
        Some((key, value.clone()))
    })
}
