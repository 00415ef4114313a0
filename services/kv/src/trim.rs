//! Drops the old end of a keyspace's history, with the large values that its events have replaced, and the slots of
//! the keys whose deletions go with it. An admin can *hold* the history from some revision on, and nothing of that
//! is dropped, whatever writers compact or retain.

use bytes::Bytes;
use rota_core::codec;
use rota_dbft::{Rejection, State};

use crate::fault::Fault;
use crate::meta::Meta;
use crate::protocol::{Cursor, HOLD_NEEDS_ADMIN};
use crate::records::{StateExt, load};
use crate::slot::{Change, value_key};
use crate::store::{Writer, history_key, slot, slot_key};
use crate::types::{Error, Retention};

/// Each operation drops this many old events at most, and twice as many as it adds on top.
const TRIMMED_AT_ONCE: usize = 64;
/// And no more than so many bytes of them, which keeps it well within what a call may read.
const MAX_TRIMMED_BYTES: u64 = 128 << 20;
/// An event that is dropped is only read, so it takes this part of its bytes from a slice.
const TRIMMED_PART: usize = 2;

const HOLD: &[u8] = b"H";

/// The revision from which the history is held. \[S31\] Version 1 has no hold, though a backup may bring it one.
pub(super) fn hold(state: &State) -> Option<u64> {
    state.has_slices().then(|| load(state, HOLD)).flatten()
}

fn history_cursor(key: &[u8]) -> Option<Cursor> {
    let (&revision, index) = key.get(1..)?.split_first_chunk()?;
    let index = u32::from_be_bytes(index.try_into().ok()?);
    Some(Cursor { revision: u64::from_be_bytes(revision), index })
}

impl Writer<'_, '_> {
    pub fn compact(&mut self, revision: u64) -> Result<(), Fault> {
        self.check_revision(revision, false)?;
        if revision <= self.meta.compacted {
            return Err(Error::Compacted(self.meta.compacted).into());
        }
        self.meta.compacted = revision;
        // No event records this, but the client is among the keyspace's writers from now on.
        self.caller()?;
        self.trim(64 * TRIMMED_AT_ONCE)
    }

    pub fn retain(&mut self, retention: Retention) -> Result<(), Fault> {
        self.meta.set_limits(retention, self.state.cluster_version());
        Ok(self.caller().map(drop)?)
    }

    /// Holds the history from `revision` on in place of any earlier hold, or with `None` releases it.
    pub fn set_hold(&mut self, revision: Option<u64>) -> Result<(), Fault> {
        // [S57] Otherwise a stolen writer's profile could release the record of what it has done.
        if !self.state.caller_is_admin() {
            return Err(Rejection::new(HOLD_NEEDS_ADMIN).into());
        }
        match revision {
            Some(revision) if revision > self.revision() => {
                Err(Error::FutureRevision(self.revision()).into())
            }
            Some(revision) => Ok(self.state.put(HOLD, codec::pack(&revision))?),
            None => Ok(self.state.delete(HOLD)?),
        }
    }

    /// Follows an operation that has added so many events.
    pub fn trim_after(&mut self, added: usize) -> Result<(), Fault> {
        self.trim(TRIMMED_AT_ONCE + 2 * added)
    }

    /// Drops the oldest events that are compacted, or that retention does not cover.
    /// It takes a slice of its own, and stops short of a revision that is still being swept.
    pub fn trim(&mut self, most: usize) -> Result<(), Fault> {
        let (current, mut slice) = (self.revision(), self.state.slice());
        let unswept = self.sweeps.first_hole(Cursor::default());
        let end = unswept.map(|hole| history_key(Cursor { index: 0, ..hole }));
        let Self { state, meta, .. } = self;
        let limits = meta.limits_for_a_writer(state.cluster_version(), state.has_quota());
        meta.compact_to_retention(current, limits);
        let (mut dropped, least_bytes) = (Vec::new(), meta.bytes.saturating_sub(MAX_TRIMMED_BYTES));
        let mut replaced = Vec::new();
        let has_slices = state.has_slices();
        let is_heavy = |meta: &Meta| has_slices && meta.outweighs_tail(current);
        let is_due = meta.is_worth_trimming(current, limits) || is_heavy(meta);
        // [S57] No event from this revision on is dropped.
        let held_from = is_due.then(|| hold(state)).flatten().unwrap_or(u64::MAX);
        if is_due && meta.oldest.revision < held_from {
            for (key, change) in state.range(&history_key(meta.oldest), end.as_deref()).take(most) {
                let Some(event) = history_cursor(&key) else { break };
                let may_drop = meta.may_drop(event.revision, current, limits) || is_heavy(meta);
                let is_held = event.revision >= held_from;
                if !may_drop || is_held || meta.bytes < least_bytes || slice.is_spent() {
                    meta.oldest = event;
                    break;
                }
                let decoded = Change::<&[u8]>::decode(state, &change);
                let bytes = decoded.as_ref().map_or(change.len(), |it| it.counted_bytes(&change));
                slice.spend(bytes / TRIMMED_PART);
                meta.drop_oldest(event, bytes as u64, current);
                replaced.extend(decoded.as_ref().and_then(|it| {
                    let before = it.before.as_ref().filter(|it| it.is_apart())?;
                    Some((value_key(before.event, it.key), before.apart_bytes()))
                }));
                let deletion = decoded.filter(|it| !it.has_value());
                dropped
                    .push((event, deletion.map(|deletion| Bytes::copy_from_slice(deletion.key))));
            }
        }
        if !dropped.is_empty() && (meta.is_worth_trimming(current, limits) || is_heavy(meta)) {
            state.ask_for_slice();
        }
        for (value, bytes) in replaced {
            self.state.count_as_read(bytes);
            self.state.delete(value)?;
        }
        for (event, deleted) in dropped {
            self.state.delete(history_key(event))?;
            let is_last =
                |key: &Bytes| slot(self.state, key).is_some_and(|slot| slot.event == event);
            if let Some(key) = deleted.filter(is_last) {
                self.state.delete(slot_key(&key))?;
            }
        }
        Ok(())
    }
}
