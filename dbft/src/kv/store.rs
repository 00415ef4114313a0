//! A keyspace within its item.
//!
//! ```text
//! D                        the large deletes that are under way
//! m                        the revision, and the state of compaction
//! k | key                  the key's Slot: what it is now, and the event that made it so
//! LOG | revision | index   a Change: what a key became, and its Slot before that revision
//! ```
//!
//! So the past of a key is a chain from its slot back through the history, a watch reads the history
//! in order, and compaction drops its oldest end. A deleted key keeps its slot until then.

use std::ops::Deref;

use bytes::Bytes;
use rota_core::codec;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::meta::Meta;
use super::sweeps::{SWEEPS, Sweeps};
use super::{Cursor, Error, Event, Fault, KeyValue, Keys, LeaseId, leases};
use crate::slice::Slice;
use crate::state::layout::{LOG, SLOTS};
use crate::state::{Key, Wanted, key_of};
use crate::{Item, Rejection};

const META: &[u8] = b"m";

/// A restore skips so many revisions, since the keyspace may have gone on after the backup. It is
/// eleven days' worth at 10,000 a second.
const SKIPPED_REVISIONS: u64 = 10_000_000_000;

#[derive(Clone, Serialize, Deserialize)]
struct Record<B = Bytes> {
    value: B,
    create_revision: u64,
    version: u64,
    lease: Option<LeaseId>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Slot<B = Bytes> {
    pub event: Cursor,
    record: Option<Record<B>>,
}

impl<B> Slot<B> {
    pub fn is_live(&self) -> bool {
        self.record.is_some()
    }

    /// Whether it has a value, which it had at `revision` already.
    pub fn is_live_since(&self, revision: u64) -> bool {
        self.is_live() && self.event.revision <= revision
    }
}

impl Slot {
    pub fn key_value(self, key: &Bytes) -> Option<KeyValue> {
        let Record { value, create_revision, version, lease } = self.record?;
        Some(KeyValue {
            key: key.clone(),
            value,
            create_revision,
            mod_revision: self.event.revision,
            version,
            lease,
        })
    }
}

/// With `&[u8]` for `B` it is read in place.
#[derive(Serialize, Deserialize)]
pub(super) struct Change<B = Bytes> {
    pub key: B,
    /// The item's, when it was made.
    pub sequence: u64,
    after: Slot<B>,
    before: Option<Slot<B>>,
}

impl<B> Change<B> {
    pub fn had_value(&self) -> bool {
        self.before.as_ref().is_some_and(Slot::is_live)
    }

    pub fn has_value(&self) -> bool {
        self.after.is_live()
    }
}

impl Change {
    pub fn cursor(&self) -> Cursor {
        self.after.event
    }

    pub fn into_event(self) -> Event {
        let previous = self.before.and_then(|slot| slot.key_value(&self.key));
        Event {
            revision: self.after.event.revision,
            current: self.after.key_value(&self.key),
            previous,
            key: self.key,
        }
    }
}

pub(super) struct Store<I> {
    pub item: I,
    pub meta: Meta,
    /// How many events the revision under way has.
    added: u32,
    /// Whether the operation has put a key or granted a lease.
    pub has_grown: bool,
    pub sweeps: Sweeps,
    /// Whether there was no room for another sweep when the operation began.
    is_crowded: bool,
    /// What the operation may still do of deleting, expiring and sweeping.
    pub slice: Slice,
}

pub(super) type Reader<'a, 'b> = Store<&'a Item<'b>>;
pub(super) type Writer<'a, 'b> = Store<&'a mut Item<'b>>;

pub(super) fn slot_key(key: &[u8]) -> Key {
    key_of(&[&[SLOTS], key])
}

/// The first of the range's slots, and the key after the last.
fn slot_bounds(keys: &Keys) -> (Key, Key) {
    (slot_key(&keys.start), keys.end.as_deref().map_or(key_of(&[&[SLOTS + 1]]), slot_key))
}

pub(super) fn history_key(cursor: Cursor) -> Key {
    key_of(&[&[LOG], &cursor.revision.to_be_bytes(), &cursor.index.to_be_bytes()])
}

pub(super) fn slot(item: &Item, key: &[u8]) -> Option<Slot> {
    load(item, &slot_key(key))
}

/// The number differs after any change to `key`, also once its deletion has been compacted.
pub(super) fn get_stamped(item: &Item, key: &Bytes) -> (Option<KeyValue>, u64) {
    let slot = slot(item, key);
    let is_live = slot.as_ref().is_some_and(Slot::is_live);
    if let Some(deleted) = is_live.then(|| Sweeps::load(item).doom_of(key)).flatten() {
        return (None, deleted);
    }
    let stamp = slot.as_ref().map_or_else(|| Store::open(item).meta.oldest, |slot| slot.event);
    (slot.and_then(|slot| slot.key_value(key)), stamp.revision)
}

/// A record that does not decode is `None` here, and the executor decides what becomes of the call.
pub(super) fn load<T: DeserializeOwned>(item: &Item, key: &[u8]) -> Option<T> {
    item.decode(&item.get(key)?).ok()
}

impl<'b, I: Deref<Target = Item<'b>>> Store<I> {
    pub fn open(item: I) -> Self {
        let (meta, sweeps) = (load(&item, META).unwrap_or_default(), Sweeps::load(&item));
        let (is_crowded, slice) = (sweeps.is_full(), item.slice());
        Self { item, meta, added: 0, has_grown: false, sweeps, is_crowded, slice }
    }

    /// With the changes made so far.
    pub fn revision(&self) -> u64 {
        self.meta.changes + 1 + u64::from(self.added > 0)
    }

    pub fn history_bytes(&self) -> u64 {
        self.meta.bytes
    }

    pub fn check_revision(&self, revision: u64, may_use_tail: bool) -> Result<(), Error> {
        if revision > self.revision() {
            return Err(Error::FutureRevision(self.revision()));
        }
        self.check_kept(Cursor { revision, index: 0 }, may_use_tail)
    }

    pub fn check_kept(&self, from: Cursor, may_use_tail: bool) -> Result<(), Error> {
        let is_kept =
            from.revision >= self.meta.compacted || may_use_tail && from >= self.meta.oldest;
        is_kept.then_some(()).ok_or(Error::Compacted(self.meta.compacted))
    }

    /// As [`Store::check_kept`], for a watch. A revision that can be read may have lost its first events.
    pub fn check_events_kept(&self, from: Cursor, may_use_tail: bool) -> Result<(), Error> {
        let oldest = self.meta.oldest;
        let is_cut = self.item.has_slices() && from.revision == oldest.revision && from < oldest;
        if is_cut && from.revision >= self.meta.compacted {
            return Err(Error::Compacted(from.revision + 1));
        }
        self.check_kept(from, may_use_tail)
    }

    pub fn get(&self, key: &Bytes) -> Option<KeyValue> {
        slot(&self.item, key).filter(|_| self.sweeps.doom_of(key).is_none())?.key_value(key)
    }

    /// The keys with their encoded slots, but for those that are doomed as of `revision`.
    pub fn slots<'s>(
        &'s self,
        keys: &Keys,
        revision: u64,
        wanted: Wanted,
    ) -> impl Iterator<Item = (Bytes, Bytes)> + use<'s, 'b, I>
    where
        'b: 's,
    {
        self.sweeps.spared(keys, revision).into_iter().flat_map(move |keys| {
            let (start, end) = slot_bounds(&keys);
            self.item.select(&start, Some(&end), wanted).map(|(key, slot)| (key.slice(1..), slot))
        })
    }

    /// How many slots of the range have a value, doomed or not.
    pub fn count_slots(&self, keys: &Keys) -> u64 {
        let (start, end) = slot_bounds(keys);
        self.item.count(&start, &end)
    }

    /// How many of those are not doomed as of `revision`.
    pub fn count(&self, keys: &Keys, revision: u64) -> u64 {
        self.sweeps.spared(keys, revision).iter().map(|keys| self.count_slots(keys)).sum()
    }

    /// As they were at `revision`, which has been checked.
    pub fn range<'s>(
        &'s self,
        keys: &Keys,
        revision: u64,
    ) -> impl Iterator<Item = KeyValue> + use<'s, 'b, I>
    where
        'b: 's,
    {
        // [S31] Version 1 charges for the deleted keys that a read passes.
        let skips_deleted = self.item.has_slices() && revision == self.revision();
        let wanted = if skips_deleted { Wanted::Live } else { Wanted::All };
        self.slots(keys, revision, wanted).filter_map(move |(key, slot)| {
            let mut slot: Slot = self.item.decode(&slot).ok()?;
            while slot.event.revision > revision {
                slot = load::<Change>(&self.item, &history_key(slot.event))?.before?;
            }
            slot.key_value(&key)
        })
    }

    pub fn encoded_history<'s>(
        &'s self,
        from: Cursor,
        end: Option<Cursor>,
    ) -> impl Iterator<Item = Bytes> + use<'s, 'b, I>
    where
        'b: 's,
    {
        let end = end.map(history_key);
        self.item.range(&history_key(from), end.as_deref()).map(|(_, change)| change)
    }

    /// Each change from `from` on, with its size, up to the first that a sweep has yet to write.
    pub fn history<'s>(
        &'s self,
        from: Cursor,
    ) -> impl Iterator<Item = (Change, usize)> + use<'s, 'b, I>
    where
        'b: 's,
    {
        let changes = self.encoded_history(from, self.sweeps.first_hole(from));
        changes.filter_map(|change| Some((self.item.decode(&change).ok()?, change.len())))
    }
}

impl<'a, 'b> Writer<'a, 'b> {
    /// Runs one operation, whose changes are all kept or all undone.
    pub fn change<T>(
        item: &'a mut Item<'b>,
        operation: impl FnOnce(&mut Self) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let mut store = Self::open(item);
        let (events, had_sweeps) = (store.meta.events, !store.sweeps.is_empty());
        let result = operation(&mut store).and_then(|result| {
            let added = store.meta.events.saturating_sub(events) as usize;
            if !store.has_grown {
                store.item.declare_room_made();
            }
            store.end_revision();
            store.trim_after(added)?;
            store.item.put(META, codec::pack(&store.meta))?;
            if !store.sweeps.is_empty() {
                store.item.put(SWEEPS, codec::pack(&store.sweeps))?;
                store.item.ask_for_slice();
            } else if had_sweeps {
                store.item.delete(SWEEPS)?;
            }
            Ok(result)
        });
        result.inspect_err(|_| store.item.undo())
    }

    pub fn end_revision(&mut self) {
        self.meta.changes += u64::from(std::mem::take(&mut self.added) > 0);
    }

    /// The operation is about to add a sweep.
    pub fn wait_if_crowded(&mut self) -> Result<(), Rejection> {
        if self.is_crowded { Err(self.item.wait()) } else { Ok(()) }
    }

    /// Takes so many events of the revision under way, and returns the first.
    pub fn reserve_events(&mut self, events: u32) -> Cursor {
        let first = Cursor { revision: self.meta.changes + 2, index: self.added };
        self.added += events;
        first
    }

    /// `None` deletes. Returns what was there.
    pub fn write(
        &mut self,
        key: &Bytes,
        new: Option<(Bytes, Option<LeaseId>)>,
    ) -> Result<Option<KeyValue>, Fault> {
        self.cut_out_of_sweep(key)?;
        let event = self.reserve_events(1);
        self.record(key, new, event, self.item.sequence())
    }

    /// Writes the slot and the event of a change by the operation with this `sequence` number.
    pub fn record(
        &mut self,
        key: &Bytes,
        new: Option<(Bytes, Option<LeaseId>)>,
        event: Cursor,
        sequence: u64,
    ) -> Result<Option<KeyValue>, Fault> {
        self.has_grown |= new.is_some();
        let before = slot(self.item, key);
        let old = before.as_ref().and_then(|slot| slot.record.as_ref());
        let record = new.map(|(value, lease)| {
            let (create_revision, version) =
                old.map_or((event.revision, 0), |old| (old.create_revision, old.version));
            Record { value, create_revision, version: version + 1, lease }
        });
        let lease = record.as_ref().and_then(|record| record.lease);
        leases::reattach(self.item, key, old.and_then(|old| old.lease), lease)?;
        // As in etcd, an event's previous value is that of the revision before, however often its own
        // has written the key.
        let (before, replaced) = match before {
            Some(slot) if slot.event.revision == event.revision => {
                let change = load::<Change>(self.item, &history_key(slot.event));
                (change.and_then(|change| change.before), Some(slot))
            }
            before => (before, None),
        };
        let after = Slot { event, record };
        self.item.put(slot_key(key), codec::pack(&after))?;
        let change = Change { key: key.clone(), sequence, after, before };
        let (change, previous) = (codec::pack(&change), replaced.or(change.before));
        (self.meta.events, self.meta.bytes) =
            (self.meta.events + 1, self.meta.bytes + change.len() as u64);
        self.item.put(history_key(event), change)?;
        Ok(previous.and_then(|slot| slot.key_value(key)))
    }
}

pub(crate) fn revision(item: &Item) -> u64 {
    Store::open(item).revision()
}

/// Ends a restore. No revision is used twice, and every watch finds its place compacted.
pub(crate) fn begin_history_after(item: &mut Item, replaced: u64) -> Result<(), Rejection> {
    let restored = Store::open(&*item);
    let revision = restored.revision().max(replaced) + SKIPPED_REVISIONS;
    let oldest = Cursor { revision, index: 0 };
    let meta = Meta {
        changes: revision - 1,
        compacted: revision,
        oldest,
        events: 0,
        bytes: 0,
        ..restored.meta
    };
    item.put(META, codec::pack(&meta))
}
