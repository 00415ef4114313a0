//! Fills a keyspace with keys and leases from elsewhere, under the revisions that they had there.
//!
//! The framework keeps the keyspace out of service from the first [`ImportPart`] to the last. Its `Meta` stays as it
//! was until then, so an import that is cut off and run again ends as if it had run once.

use std::time::Duration;

use bytes::Bytes;
use rota_core::codec;
use rota_dbft::{Rejection, State};
use serde::{Deserialize, Serialize};

use crate::attachments::reattach;
use crate::leases;
use crate::meta::Meta;
use crate::protocol::Cursor;
use crate::slot::Slot;
use crate::store::{META, Store, Wanted, slot, slot_key};
use crate::txn::check_key;
use crate::types::{Error, KeyValue, Keys, LeaseId};
use crate::writers::{WriterId, register_caller};

/// A reply's stamp has 48 bits for the revision, and this leaves half of those values for later writes.
pub const MAX_IMPORTED_REVISION: u64 = 1 << 47;
/// The most leases or keys in one part.
pub const MAX_PART_ENTRIES: usize = 1024;

/// One step of an import. They come in this order.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ImportPart {
    /// Deletes a slice of what the keyspace holds. It is repeated until its reply is empty.
    Clear {
        may_replace: bool,
    },
    /// Each starts with its whole time to live when the import ends.
    Leases(
        #[serde(deserialize_with = "codec::at_most::<MAX_PART_ENTRIES, _, _>")]
        Vec<(LeaseId, Duration)>,
    ),
    Keys(#[serde(deserialize_with = "codec::at_most::<MAX_PART_ENTRIES, _, _>")] Vec<KeyValue>),
    /// The rest of a value that would not fit in one operation beside its counters.
    Tail {
        key: Bytes,
        bytes: Bytes,
    },
    /// Its reply is the keyspace's new revision.
    End {
        revision: u64,
    },
}

pub(crate) fn run(
    state: &mut State,
    part: ImportPart,
    replaced: Option<u64>,
) -> Result<Vec<u8>, Rejection> {
    match part {
        // A keyspace that is out of service already has lost its keys to an earlier import or restore.
        ImportPart::Clear { may_replace } => {
            return clear(state, may_replace || replaced.is_some());
        }
        ImportPart::Leases(leases) => {
            leases.into_iter().try_for_each(|(id, ttl)| leases::import(state, id, ttl))?;
        }
        ImportPart::Keys(entries) => {
            let importer = register_caller(state, 1)?;
            entries.into_iter().try_for_each(|entry| put(state, entry, importer))?;
        }
        ImportPart::Tail { key, bytes } => {
            let mut entry = slot(state, &key)
                .and_then(|slot| slot.key_value(state, &key))
                .ok_or(Error::NoKey)?;
            entry.value = [entry.value, bytes].concat().into();
            let importer = register_caller(state, 1)?;
            put(state, entry, importer)?;
        }
        ImportPart::End { revision } => return end(state, revision, replaced.unwrap_or(1)),
    }
    Ok(Vec::new())
}

fn clear(state: &mut State, may_replace: bool) -> Result<Vec<u8>, Rejection> {
    let store = Store::open(&*state);
    let holds_keys = || store.slots(&Keys::prefix(""), u64::MAX, Wanted::Live).next().is_some();
    if !may_replace && holds_keys() {
        return Err(Error::NotEmpty.into());
    }
    // Written anew, since a faulty backup may have left one that does not decode.
    let meta = codec::pack(&store.meta);
    state.put(META, meta)?;
    state.declare_room_made();

    let (mut slice, mut keys) = (state.slice(), Vec::new());
    let has_more = state.prefix(b"").filter(|(key, _)| key != META).any(|(key, value)| {
        if slice.is_spent() {
            return true;
        }
        slice.spend(key.len() + value.len());
        keys.push(key);
        false
    });
    keys.into_iter().try_for_each(|key| state.delete(key))?;
    Ok(if has_more { b"more".into() } else { Vec::new() })
}

fn put(state: &mut State, entry: KeyValue, importer: Option<WriterId>) -> Result<(), Rejection> {
    let key = entry.key.clone();
    check_key(&key)?;
    entry.lease.map(|id| leases::live(state, id)).transpose()?;
    let old = slot(state, &key).and_then(|slot| slot.record()?.lease);
    reattach(state, &key, old, entry.lease)?;
    state.put(slot_key(&key), codec::pack(&Slot::imported(entry, importer)))
}

/// `replaced` is the revision that the keyspace had.
fn end(state: &mut State, imported: u64, replaced: u64) -> Result<Vec<u8>, Rejection> {
    if !(1..=MAX_IMPORTED_REVISION).contains(&imported) {
        return Err(Rejection::new("the revision of an import is out of range"));
    }
    // No revision that has had changes gets a second meaning. So a watch of the old keys, which waits at
    // `replaced + 1`, is told of a compaction, and does not go on as if it had missed nothing.
    let revision = if replaced > 1 { imported.max(replaced + 1) } else { imported };
    let meta = Meta {
        changes: revision - 1,
        retention: Store::open(&*state).meta.retention,
        ..Meta::default()
    };
    // The revision can be read, but its events are elsewhere, so a watch has to start after it. The first has none.
    let oldest = Cursor { revision, index: u32::MAX };
    let meta = if revision > 1 { Meta { compacted: revision, oldest, ..meta } } else { meta };
    state.put(META, codec::pack(&meta))?;
    leases::wake_for_first(state);
    Ok(codec::pack(&revision).into())
}
