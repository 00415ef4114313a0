//! A keyspace within its item.
//!
//! ```text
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
use super::{Cursor, Error, Event, Fault, KeyValue, Keys, LeaseId, Retention, leases};
use crate::state::layout::LOG;
use crate::state::{Key, key_of};
use crate::{Item, Rejection};

const META: &[u8] = b"m";

/// Each operation drops this many old events at most, and twice as many as it adds on top.
const TRIMMED_AT_ONCE: usize = 64;
/// And no more than so many bytes of them, which keeps it well within what a call may read.
const MAX_TRIMMED_BYTES: u64 = 128 << 20;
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
struct Slot<B = Bytes> {
    event: Cursor,
    record: Option<Record<B>>,
}

impl Slot {
    fn key_value(self, key: &Bytes) -> Option<KeyValue> {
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
    meta: Meta,
    /// How many events the revision under way has.
    added: u32,
    /// Whether the operation has put a key or granted a lease.
    pub has_grown: bool,
}

pub(super) type Reader<'a, 'b> = Store<&'a Item<'b>>;
pub(super) type Writer<'a, 'b> = Store<&'a mut Item<'b>>;

fn slot_key(key: &[u8]) -> Key {
    key_of(&[b"k", key])
}

fn history_key(cursor: Cursor) -> Key {
    key_of(&[&[LOG], &cursor.revision.to_be_bytes(), &cursor.index.to_be_bytes()])
}

fn history_cursor(key: &[u8]) -> Option<Cursor> {
    let (&revision, index) = key.get(1..)?.split_first_chunk()?;
    let index = u32::from_be_bytes(index.try_into().ok()?);
    Some(Cursor { revision: u64::from_be_bytes(revision), index })
}

fn slot(item: &Item, key: &[u8]) -> Option<Slot> {
    load(item, &slot_key(key))
}

/// The number differs after any change to `key`, also once its deletion has been compacted.
pub(super) fn get_stamped(item: &Item, key: &Bytes) -> (Option<KeyValue>, u64) {
    let slot = slot(item, key);
    let stamp = slot.as_ref().map_or_else(|| Store::open(item).meta.oldest, |slot| slot.event);
    (slot.and_then(|slot| slot.key_value(key)), stamp.revision)
}

/// A record that does not decode is `None` here, and the executor decides what becomes of the call.
pub(super) fn load<T: DeserializeOwned>(item: &Item, key: &[u8]) -> Option<T> {
    item.decode(&item.get(key)?).ok()
}

impl<'b, I: Deref<Target = Item<'b>>> Store<I> {
    pub fn open(item: I) -> Self {
        Self { meta: load(&item, META).unwrap_or_default(), item, added: 0, has_grown: false }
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

    pub fn get(&self, key: &Bytes) -> Option<KeyValue> {
        slot(&self.item, key)?.key_value(key)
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
        let (start, end) = (slot_key(&keys.start), keys.end.as_deref().map(slot_key));
        let slots = self.item.range(&start, Some(end.as_deref().unwrap_or(b"l")));
        slots.filter_map(move |(key, slot)| {
            let mut slot: Slot = self.item.decode(&slot).ok()?;
            while slot.event.revision > revision {
                slot = load::<Change>(&self.item, &history_key(slot.event))?.before?;
            }
            slot.key_value(&key.slice(1..))
        })
    }

    /// Each change from `from` on, with its size.
    pub fn history<'s>(
        &'s self,
        from: Cursor,
    ) -> impl Iterator<Item = (Change, usize)> + use<'s, 'b, I>
    where
        'b: 's,
    {
        let changes = self.item.range(&history_key(from), None);
        changes.filter_map(|(_, change)| Some((self.item.decode(&change).ok()?, change.len())))
    }
}

impl<'a, 'b> Writer<'a, 'b> {
    /// Runs one operation, whose changes are all kept or all undone.
    pub fn change<T>(
        item: &'a mut Item<'b>,
        operation: impl FnOnce(&mut Self) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let mut store = Self::open(item);
        let events = store.meta.events;
        let result = operation(&mut store).and_then(|result| {
            let added = store.meta.events.saturating_sub(events) as usize;
            if !store.has_grown {
                store.item.declare_room_made();
            }
            store.end_revision();
            store.trim(TRIMMED_AT_ONCE + 2 * added)?;
            store.item.put(META, codec::pack(&store.meta))?;
            Ok(result)
        });
        result.inspect_err(|_| store.item.undo())
    }

    pub fn end_revision(&mut self) {
        self.meta.changes += u64::from(std::mem::take(&mut self.added) > 0);
    }

    /// `None` deletes. Returns what was there.
    pub fn write(
        &mut self,
        key: &Bytes,
        new: Option<(Bytes, Option<LeaseId>)>,
    ) -> Result<Option<KeyValue>, Fault> {
        self.has_grown |= new.is_some();
        let before = slot(self.item, key);
        let old = before.as_ref().and_then(|slot| slot.record.as_ref());
        let event = Cursor { revision: self.meta.changes + 2, index: self.added };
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
        let change = Change { key: key.clone(), sequence: self.item.sequence(), after, before };
        let (change, previous) = (codec::pack(&change), replaced.or(change.before));
        (self.meta.events, self.meta.bytes) =
            (self.meta.events + 1, self.meta.bytes + change.len() as u64);
        self.item.put(history_key(event), change)?;
        self.added += 1;
        Ok(previous.and_then(|slot| slot.key_value(key)))
    }

    pub fn compact(&mut self, revision: u64) -> Result<(), Fault> {
        self.check_revision(revision, false)?;
        if revision <= self.meta.compacted {
            return Err(Error::Compacted(self.meta.compacted).into());
        }
        self.meta.compacted = revision;
        self.trim(64 * TRIMMED_AT_ONCE)
    }

    pub fn retain(&mut self, retention: Retention) {
        self.meta.retention = retention;
    }

    /// Drops the oldest events that are compacted, or that retention does not cover.
    fn trim(&mut self, most: usize) -> Result<(), Fault> {
        let current = self.revision();
        let Self { item, meta, .. } = self;
        meta.compact_to_retention(current);
        let (mut dropped, least_bytes) = (Vec::new(), meta.bytes.saturating_sub(MAX_TRIMMED_BYTES));
        if meta.is_worth_trimming(current) {
            for (key, change) in item.range(&history_key(meta.oldest), None).take(most) {
                let Some(event) = history_cursor(&key) else { break };
                if !meta.may_drop(event.revision, current) || meta.bytes < least_bytes {
                    meta.oldest = event;
                    break;
                }
                meta.drop_oldest(event, change.len() as u64);
                let decoded = item.decode::<Change<&[u8]>>(&change).ok();
                let deletion = decoded.filter(|it| it.after.record.is_none());
                dropped
                    .push((event, deletion.map(|deletion| Bytes::copy_from_slice(deletion.key))));
            }
        }
        for (event, deleted) in dropped {
            self.item.delete(history_key(event))?;
            let is_last =
                |key: &Bytes| slot(self.item, key).is_some_and(|slot| slot.event == event);
            if let Some(key) = deleted.filter(is_last) {
                self.item.delete(slot_key(&key))?;
            }
        }
        Ok(())
    }
}

/// A backup holds no history, and so no deleted keys. A record that cannot be decoded is kept as it is.
pub(crate) fn belongs_in_backup(key: &[u8], value: &Bytes) -> bool {
    match key.first() {
        Some(&LOG) => false,
        Some(b'k') => !codec::unpack::<Slot<&[u8]>>(value).is_ok_and(|slot| slot.record.is_none()),
        _ => true,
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
