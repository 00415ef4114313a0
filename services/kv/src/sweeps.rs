//! Deletes that are too large for one step, from version 2 on.
//!
//! \[S41\] Such a delete takes effect at once and whole: it counts the keys of its range, reserves as many
//! events in its revision, and records a *sweep*. The keys of a sweep's range are *doomed*. Their slots are as
//! they were, and every read at that revision or later leaves them out. Slices then write the deletions
//! and their events, and a watch waits where events are still missing.
//!
//! A doomed range holds no live key but the doomed ones, so a key that is put again is first cut out of it.

use rota_dbft::State;
use serde::{Deserialize, Serialize};

use crate::protocol::Cursor;
use crate::records::{StateExt, load};
use crate::types::Keys;
use crate::writers::WriterId;

/// The key of the [`Sweeps`]. It sorts before the slots and the leases' keys, so that a backup knows what to leave
/// out.
pub(super) const SWEEPS: &[u8] = b"D";
/// With so many, an operation that would add one waits.
const MAX_SWEEPS: usize = 128;

/// What is left to do of one large delete, within one range.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Sweep {
    pub keys: Keys,
    /// The event of its first key, and how many keys it has.
    pub event: Cursor,
    pub length: u32,
    /// The item's sequence number at the delete.
    pub sequence: u64,
    /// The client that has asked for the delete. The slices that write its events have no caller.
    pub writer: Option<WriterId>,
}

impl Sweep {
    /// What is left once `passed` keys are gone, the last of them no later than `key`.
    pub fn after(&self, key: &[u8], passed: u32) -> Option<Self> {
        Some(Self {
            keys: Keys { start: [key, &[0]].concat().into(), end: self.keys.end.clone() },
            event: self.event.plus(passed),
            length: self.length.checked_sub(passed).filter(|&left| left > 0)?,
            sequence: self.sequence,
            writer: self.writer,
        })
    }
}

/// The sweeps that are under way, in the order of their events. Their ranges do not overlap.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Sweeps(pub Vec<Sweep>);

impl Sweeps {
    pub fn load(state: &State) -> Self {
        state.has_slices().then(|| load(state, SWEEPS)).flatten().unwrap_or_default()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.0.len() >= MAX_SWEEPS
    }

    /// The sweep whose range has `key`.
    pub fn over(&self, key: &[u8]) -> Option<&Sweep> {
        self.0.iter().find(|sweep| sweep.keys.contains(key))
    }

    /// The revision that has deleted `key`, if it is doomed.
    pub fn doom_of(&self, key: &[u8]) -> Option<u64> {
        self.over(key).map(|sweep| sweep.event.revision)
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
