//! Deletes that are too large for one step, from version 2 on.
//!
//! \[S41\] Such a delete takes effect at once and whole: it counts the keys of its range, reserves as many
//! events in its revision, and records a *sweep*. The keys of a sweep's range are *doomed*. Their slots are as
//! they were, and every read at that revision or later leaves them out. Slices then write the deletions
//! and their events, and a watch waits where events are still missing.
//!
//! A doomed range holds no live key but the doomed ones, so a key that is put again is first cut out of it.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::store::{Writer, load};
use super::{Cursor, Fault, Keys};
use crate::Item;
use crate::state::Wanted;

/// It sorts before all other keys of a keyspace, so that a backup knows what to leave out.
pub(super) const SWEEPS: &[u8] = b"D";
/// With so many, an operation that would add one waits.
const MAX_SWEEPS: usize = 128;

#[derive(Clone, Serialize, Deserialize)]
struct Sweep {
    keys: Keys,
    /// The event of its first key, and how many keys it has.
    event: Cursor,
    length: u32,
    /// The item's, at the delete.
    sequence: u64,
}

impl Sweep {
    /// What is left once `passed` keys are gone, the last of them no later than `key`.
    fn after(&self, key: &[u8], passed: u32) -> Option<Self> {
        Some(Self {
            keys: Keys { start: [key, &[0]].concat().into(), end: self.keys.end.clone() },
            event: self.event.plus(passed),
            length: self.length.checked_sub(passed).filter(|&left| left > 0)?,
            sequence: self.sequence,
        })
    }
}

impl Cursor {
    fn plus(self, events: u32) -> Self {
        Self { index: self.index + events, ..self }
    }
}

/// In the order of their events. Their ranges do not overlap.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Sweeps(Vec<Sweep>);

impl Sweeps {
    pub fn load(item: &Item) -> Self {
        item.has_slices().then(|| load(item, SWEEPS)).flatten().unwrap_or_default()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.0.len() >= MAX_SWEEPS
    }

    /// The revision that has deleted `key`, if it is doomed.
    pub fn doom_of(&self, key: &[u8]) -> Option<u64> {
        self.0.iter().find(|sweep| sweep.keys.contains(key)).map(|sweep| sweep.event.revision)
    }

    /// The first of a run of missing events that ends after `from`.
    pub fn first_hole(&self, from: Cursor) -> Option<Cursor> {
        self.0.iter().find(|sweep| sweep.event.plus(sweep.length) > from).map(|sweep| sweep.event)
    }

    /// The parts of `keys` that are not doomed as of `revision`, in order.
    pub fn spared(&self, keys: &Keys, revision: u64) -> Vec<Keys> {
        let doomed = self.0.iter().filter(|sweep| sweep.event.revision <= revision);
        let mut doomed: Vec<_> = doomed.map(|sweep| &sweep.keys).collect();
        doomed.sort_by_key(|doomed| &doomed.start);
        let (mut parts, mut rest) = (Vec::new(), keys.clone());
        for Keys { start, end } in doomed {
            if rest.end.as_ref().is_some_and(|limit| limit <= start) {
                break;
            }
            if rest.start < *start {
                parts.push(Keys { start: rest.start.clone(), end: Some(start.clone()) });
            }
            let Some(end) = end else { return parts };
            rest.start = rest.start.max(end.clone());
        }
        parts.push(rest);
        parts
    }
}

impl Writer<'_, '_> {
    /// Deletes what fits in this operation's slice, and dooms the rest. Returns how many keys there were.
    pub fn delete_range(&mut self, keys: &Keys) -> Result<u64, Fault> {
        let (some, next) = self.take_slice_of(keys, self.revision());
        some.iter().try_for_each(|key| self.write(key, None).map(drop))?;
        let mut deleted = some.len() as u64;
        let Some(start) = next else { return Ok(deleted) };

        self.wait_if_crowded()?;
        for keys in self.sweeps.spared(&Keys { start, end: keys.end.clone() }, u64::MAX) {
            let length = self.count_slots(&keys) as u32;
            if length > 0 {
                let (event, sequence) = (self.reserve_events(length), self.item.sequence());
                self.sweeps.0.push(Sweep { keys, event, length, sequence });
                deleted += u64::from(length);
            }
        }
        Ok(deleted)
    }

    /// The first keys of the range, as far as the slice lasts, and the key after those.
    fn take_slice_of(&mut self, keys: &Keys, revision: u64) -> (Vec<Bytes>, Option<Bytes>) {
        let (mut slice, mut taken) = (self.slice, Vec::new());
        let next = self.slots(keys, revision, Wanted::Live).find_map(|(key, slot)| {
            if slice.is_spent() {
                return Some(key);
            }
            slice.spend(key.len() + slot.len());
            taken.push(key);
            None
        });
        self.slice = slice;
        (taken, next)
    }

    /// Comes before a write to `key`. If that is in a doomed range, it cuts the range in two there, and
    /// writes the key's deletion ahead of its turn.
    pub fn cut_out_of_sweep(&mut self, key: &Bytes) -> Result<(), Fault> {
        let Some(at) = self.sweeps.0.iter().position(|it| it.keys.contains(key)) else {
            return Ok(());
        };
        self.wait_if_crowded()?;
        let sweep = self.sweeps.0[at].clone();
        let keys = Keys::between(&sweep.keys.start, key);
        let length = self.count_slots(&keys) as u32;
        let is_doomed = self.slots(&Keys::one(key), 0, Wanted::Live).next().is_some();
        if is_doomed {
            self.record(key, None, sweep.event.plus(length), sweep.sequence)?;
        }
        let after = sweep.after(key, length + u32::from(is_doomed));
        let before = (length > 0).then_some(Sweep { keys, length, ..sweep });
        self.sweeps.0.splice(at..=at, before.into_iter().chain(after));
        Ok(())
    }

    /// Writes deletions for as long as the slice lasts.
    pub fn sweep(&mut self) -> Result<(), Fault> {
        while !self.slice.is_spent() && !self.sweeps.is_empty() {
            let sweep = self.sweeps.0[0].clone();
            // As of revision 0 nothing is doomed.
            let (keys, _) = self.take_slice_of(&sweep.keys, 0);
            for (key, passed) in keys.iter().zip(0..) {
                self.record(key, None, sweep.event.plus(passed), sweep.sequence)?;
            }
            let rest = keys.last().and_then(|last| sweep.after(last, keys.len() as u32));
            self.sweeps.0.splice(..1, rest);
        }
        Ok(())
    }
}
