//! Reads that say who has written what, from version 2 on.

use bytes::Bytes;
use rota_core::PublicKey;
use rota_dbft::{Rejection, State};

use crate::fault::Fault;
use crate::protocol::{
    Changes, Cursor, Extent, Previous, Reply, Tenure, Trail, TrailEntry, TrailPage,
};
use crate::slot::Change;
use crate::store::{Reader, slot};
use crate::types::Range;
use crate::writers::{self, WriterId, WriterKeys};
use crate::{changes, trim, txn};

/// A key with its last writer. As for a plain get, replicas agree on it while other keys change.
pub(super) fn get(state: &State, key: &Bytes) -> Result<Reply, Fault> {
    let entry = txn::get(state, key)?;
    let id = entry.as_ref().and_then(|_| slot(state, key)?.writer());
    Ok(Reply::ValueWithWriter(entry, WriterKeys::default().get(state, id)))
}

/// A page, with the last writer of each of its keys.
pub(super) fn range(store: &Reader, range: &Range) -> Result<Reply, Fault> {
    store.state.stamp(store.revision());
    let mut ids = Vec::new();
    let page = txn::range_noting(store, range, &mut |id| ids.push(id))?;
    Ok(Reply::PageWithWriters(page, keys_of(store, ids)))
}

/// A watch's next events, with the writer of each.
pub(super) fn changes(store: &Reader, query: &Changes) -> Result<Reply, Fault> {
    let mut ids = Vec::new();
    let (events, next) = changes::after(store, query, |change| ids.push(change.writer()))?;
    Ok(Reply::ChangesWithWriters { events, next, writers: keys_of(store, ids) })
}

fn keys_of(store: &Reader, ids: Vec<Option<WriterId>>) -> Vec<Option<PublicKey>> {
    let mut keys = WriterKeys::default();
    ids.into_iter().map(|id| keys.get(store.state, id)).collect()
}

pub(super) fn extent(store: &Reader) -> Extent {
    Extent {
        revision: store.revision(),
        kept_from: store.meta.oldest_whole_revision(),
        held_from: trim::hold(store.state),
    }
}

pub(super) fn tenure(store: &Reader, key: PublicKey) -> Tenure {
    let revision = store.revision();
    Tenure {
        revision,
        recorded_from: writers::recorded_from(store.state).unwrap_or(revision + 1),
        first_write: writers::look_up(store.state, key).map(|it| it.first_write),
    }
}

/// One writer's events in one slice of the history. It reads all that is still stored, compacted or not.
///
/// As for a watch, the query and the history fix where the page ends, and a replica that has not come so far waits.
pub(super) fn trail(store: &Reader, query: &Trail) -> Result<TrailPage, Fault> {
    // The answer changes only as the history loses its old end, and so never changes back.
    store.state.stamp(0);
    if store.revision() < query.through {
        return Err(Rejection::not_yet().into());
    }
    let skipped_to = (query.from < store.meta.oldest).then(|| store.meta.oldest_whole_revision());
    // What is left of a revision that has lost its first events is listed too. Otherwise those deletions would be
    // known to nobody, though their keys' slots still tell of them.
    let from = query.from.max(store.meta.oldest);
    let end = Cursor::start_of(query.through + 1);
    let mut page = TrailPage { entries: Vec::new(), next: None, skipped_to };
    if from >= end {
        return Ok(page);
    }
    // [S41] A sweep has yet to write the events from here on.
    let hole = store.sweeps.first_hole(from).filter(|&hole| hole < end);
    let (wanted, mut slice) =
        (writers::look_up(store.state, query.writer).map(|it| it.id), store.slice);
    for encoded in store.encoded_history(from, Some(hole.unwrap_or(end).max(from))) {
        let Some(change) = Change::<&[u8]>::decode(store.state, &encoded) else { break };
        if wanted.is_some() && change.writer() == wanted {
            page.entries.push(entry(&change));
        }
        slice.spend(encoded.len());
        if slice.is_spent() {
            return Ok(TrailPage { next: Some(change.after.event.plus(1)), ..page });
        }
    }
    if hole.is_some() { Err(Rejection::not_yet().into()) } else { Ok(page) }
}

fn entry(change: &Change<&[u8]>) -> TrailEntry {
    let previous = change.before.as_ref().map(|slot| Previous {
        revision: slot.event.revision,
        lease: slot.record().and_then(|record| record.lease),
        may_be_own: !slot.is_live() || slot.writer() == change.writer(),
    });
    TrailEntry {
        event: change.after.event,
        key: change.key.to_vec().into(),
        kind: change.kind(),
        previous,
        left_lease: change.note.and_then(|note| note.left_lease),
    }
}
