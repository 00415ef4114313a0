//! Puts keys back as they were, each only if nobody has changed it since, from version 2 on.
//!
//! The old values go from the history to their keys within the replicas. So it does not matter how large they are,
//! or whether they are encrypted.

use std::ops::Deref;
use std::time::Duration;

use bytes::Bytes;
use rota_dbft::{Slice, State};

use crate::fault::Fault;
use crate::leases;
use crate::protocol::{Cursor, Undo, UndoSource, Verdict};
use crate::slot::{Change, Slot};
use crate::store::{Reader, Store, Writer, history_key, slot};
use crate::txn::check_key;
use crate::types::{Error, LeaseId};
use crate::writers::WriterKeys;

/// The time to live of a lease that has to be granted again, if its own is not known.
const FALLBACK_TTL: Duration = Duration::from_hours(1);

/// A key's value and lease; `None` if there is no such key.
type Contents = Option<(Bytes, Option<LeaseId>)>;

/// Puts the first keys back in one revision, as many as fit in a slice, and says what became of each.
pub(super) fn run(store: &mut Writer, undos: &[Undo]) -> Result<Vec<Verdict>, Fault> {
    let (mut verdicts, mut slice) = (Vec::new(), store.slice);
    for undo in undos {
        let (verdict, wanted) = judge(store, undo, &mut slice)?;
        if let (Verdict::PutBack | Verdict::AsBefore, Some((_, Some(lease)))) = (verdict, &wanted) {
            revive(store, *lease, undo.ttl)?;
        }
        if let Verdict::PutBack | Verdict::Deleted = verdict {
            store.write(&undo.key, wanted)?;
        }
        verdicts.push(verdict);
        // Each write may split a sweep.
        if slice.is_spent() || store.sweeps.is_full() {
            break;
        }
    }
    Ok(verdicts)
}

/// What [`run`] would say.
pub(super) fn dry_run(store: &Reader, undos: &[Undo]) -> Result<Vec<Verdict>, Fault> {
    let (mut verdicts, mut slice) = (Vec::new(), store.slice);
    for undo in undos {
        verdicts.push(judge(store, undo, &mut slice)?.0);
        if slice.is_spent() {
            break;
        }
    }
    Ok(verdicts)
}

/// Grants a lease again that has ended. Nothing tells whether a thief has ended it, and if its holder is gone it runs
/// out once more. A lease with another time to live than it had has been granted anew, and gets its own back.
fn revive(store: &mut Writer, lease: LeaseId, ttl: Option<Duration>) -> Result<(), Fault> {
    if leases::is_clearing(store.state, lease) {
        return Err(store.state.defer().into());
    }
    match (leases::live(store.state, lease), ttl) {
        (Err(_), _) => leases::grant(store, Some(lease), ttl.unwrap_or(FALLBACK_TTL)).map(drop),
        (Ok(present), Some(ttl)) if present != ttl => leases::set_ttl(store.state, lease, ttl),
        (Ok(_), _) => Ok(()),
    }
}

/// Reads an event, and charges for it. The caller chooses the event, which may hold megabytes.
fn read_event(state: &State, event: Cursor, slice: &mut Slice) -> Option<Change> {
    let encoded = state.get(history_key(event))?;
    slice.spend(encoded.len());
    Change::decode(state, &encoded)
}

/// What is to become of one key, and the contents that it is to have.
fn judge<'b>(
    store: &Store<impl Deref<Target = State<'b>>>,
    Undo { key, changed_at, source, .. }: &Undo,
    slice: &mut Slice,
) -> Result<(Verdict, Contents), Error> {
    check_key(key)?;
    let state: &State = &store.state;
    let contents = |slot: Slot| slot.key_value(state, key).map(|entry| (entry.value, entry.lease));
    let wanted: Option<Contents> = match source {
        UndoSource::Before(event) => read_event(state, *event, slice)
            .filter(|change| change.key == key)
            .map(|change| change.before.and_then(contents)),
        UndoSource::Given(given) => Some(given.clone()),
        UndoSource::Unknown => None,
    };

    let slot = slot(state, key);
    let is_live = slot.as_ref().is_some_and(Slot::is_live);
    let (latest, present) = match store.sweeps.over(key).filter(|_| is_live) {
        Some(sweep) => (Some((sweep.event.revision, sweep.writer)), None),
        None => {
            // A deleted key's writer is in its event.
            let mut writer = |slot: &Slot| match is_live {
                true => slot.writer(),
                false => read_event(state, slot.event, slice)?.writer(),
            };
            (slot.as_ref().map(|it| (it.event.revision, writer(it))), slot.and_then(contents))
        }
    };
    let bytes = |contents: &Contents| contents.as_ref().map_or(0, |(value, _)| value.len());
    slice.spend(key.len() + bytes(&present) + wanted.as_ref().map_or(0, bytes));

    let verdict = match (latest, &wanted) {
        (_, Some(wanted)) if *wanted == present => Verdict::AsBefore,
        // [S57] A deleted key's slot counts too, or a key that was put and deleted again would look untouched.
        (Some((revision, writer)), _) if Some(revision) != *changed_at => {
            Verdict::ChangedSince { revision, writer: WriterKeys::default().get(state, writer) }
        }
        (_, None) => Verdict::Lost,
        // The slot has been trimmed with its event, and a later change may have been too.
        (None, _) if changed_at.is_some() => Verdict::Lost,
        (_, Some(Some(_))) => Verdict::PutBack,
        (_, Some(None)) => Verdict::Deleted,
    };
    Ok((verdict, wanted.flatten()))
}
