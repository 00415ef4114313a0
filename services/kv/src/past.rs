//! Reads a range as it was at a past revision, from version 2 on.
//!
//! There are two ways. One follows each slot of the range back, and so passes every key that has been deleted
//! and not compacted, and visits every key to count them. The other takes the live keys and their count as they
//! are, and undoes the events since. A page takes whichever reads less.

use std::collections::BTreeMap;
use std::ops::Deref;

use bytes::Bytes;
use rota_dbft::State;

use crate::protocol::Cursor;
use crate::slot::{Change, Slot};
use crate::store::{Store, Wanted};
use crate::txn::PAGE_BYTES;
use crate::types::Range;

/// What reading an entry costs besides its bytes.
const ENTRY_BYTES: i64 = 1024;

/// The keys of a range that have changed since a revision.
#[derive(Default)]
pub(super) struct Changed(BTreeMap<Bytes, Difference>);

struct Difference {
    /// The key's first change since, if it had a value before that.
    first: Option<Bytes>,
    is_live: bool,
}

impl<'b, I: Deref<Target = State<'b>>> Store<I> {
    /// `None` if following the slots back reads less. It finds out by going both ways in step.
    pub fn changed_since(&self, range: &Range, revision: u64) -> Option<Changed> {
        let mut changed = Changed::default();
        if revision == self.revision() {
            return Some(changed);
        }
        let mut events = self.encoded_history(Cursor { revision: revision + 1, index: 0 }, None);
        let mut slots = self.slots(&range.keys, revision, Wanted::All);
        // How much more it has read of the history. To count, the other way has to read every live key.
        let live = if range.count { self.count(&range.keys, revision) } else { 0 };
        let mut lead = -ENTRY_BYTES * live as i64;
        let (mut entries, mut bytes) = (0, 0);
        loop {
            // Whichever way has read less takes the next step, so finding out costs at most about twice the
            // cheaper one.
            if lead <= 0 {
                let Some(event) = events.next() else { return Some(changed) };
                lead += ENTRY_BYTES + event.len() as i64;
                let change = Change::<&[u8]>::decode(&self.state, &event)?;
                if range.keys.contains(change.key) {
                    let first = change.had_value().then(|| event.clone());
                    let known = changed.0.entry(event.slice_ref(change.key));
                    known.or_insert(Difference { first, is_live: false }).is_live =
                        change.has_value();
                }
            } else {
                let (_, encoded) = slots.next()?;
                lead -= ENTRY_BYTES + encoded.len() as i64;
                let slot = Slot::<&[u8]>::decode(&self.state, &encoded)?;
                if slot.is_live_since(revision) {
                    (entries, bytes) = (entries + 1, bytes + encoded.len() + slot.apart_bytes());
                }
                let fills_a_page = range.limit.is_some_and(|limit| entries > limit)
                    || bytes > PAGE_BYTES && !range.is_whole;
                if fills_a_page && !range.count {
                    return None;
                }
            }
        }
    }

    /// The range's live keys with their slots at `revision`, and their number if that is asked for.
    pub fn undo<'s>(
        &'s self,
        range: &Range,
        revision: u64,
        Changed(changed): Changed,
    ) -> (impl Iterator<Item = (Bytes, Slot)> + use<'s, 'b, I>, Option<u64>)
    where
        'b: 's,
    {
        let count = range.count.then(|| {
            let lost =
                changed.values().map(|it| i64::from(it.first.is_some()) - i64::from(it.is_live));
            self.count(&range.keys, revision).saturating_add_signed(lost.sum())
        });
        let unchanged =
            self.slots(&range.keys, revision, Wanted::Live).filter_map(move |(key, slot)| {
                let slot: Slot = Slot::decode(&self.state, &slot)?;
                slot.is_live_since(revision).then_some((key, slot))
            });
        let undone = changed.into_values().filter_map(|Difference { first, .. }| {
            let change: Change = Change::decode(&self.state, &first?)?;
            Some((change.key, change.before?))
        });
        let (mut unchanged, mut undone) = (unchanged.peekable(), undone.peekable());
        let entries = std::iter::from_fn(move || {
            let bound = undone.peek().map(|(key, _)| key);
            let is_next = |(key, _): &(Bytes, Slot)| bound.is_none_or(|bound| key < bound);
            unchanged.next_if(is_next).or_else(|| undone.next())
        });
        (entries, count)
    }
}
