//! A keyspace within its item.
//!
//! ```text
//! D                            the large deletes that are under way
//! H                            the revision from which an admin holds the history
//! m                            the revision, and the state of compaction
//! k | key                      the key's Slot: what it is now, and the event that made it so
//! v | revision | index | key   a large value, which that event has given to the key
//! LOG | revision | index       a Change: what a key became, and its Slot before that revision
//! ```
//!
//! So the past of a key is a chain from its slot back through the history, a watch reads the history
//! in order, and compaction drops its oldest end. A deleted key keeps its slot until then.

use std::ops::Deref;

use bytes::Bytes;
use rota_core::codec;
use rota_dbft::{Rejection, Slice, State};

use crate::attachments::reattach;
use crate::fault::Fault;
use crate::meta::Meta;
use crate::protocol::{ChangeKind, Cursor};
use crate::records::{Key, LOG, SLOTS, StateExt, key_of, load};
use crate::slot::{Change, Note, Record, Slot, value_key};
use crate::sweeps::{SWEEPS, Sweeps};
use crate::terms::term;
use crate::types::{Error, KeyValue, Keys, LeaseId};
use crate::writers::{self, WriterId};

pub(super) const META: &[u8] = b"m";

/// A restore skips so many revisions, since the keyspace may have gone on after the backup. It is
/// eleven days' worth at 10,000 a second.
const SKIPPED_REVISIONS: u64 = 10_000_000_000;

/// Which slots a scan yields.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Wanted {
    All,
    /// Those that have a value. The encoding of a deletion's [`Slot`] is the framework's tombstone.
    Live,
}

/// Whose change an event is. There is no id at version 1.
#[derive(Clone, Copy)]
pub(super) enum Author {
    /// The client that has asked for the put or the delete.
    Client(Option<WriterId>),
    /// The client that has revoked the key's lease.
    Revoker(Option<WriterId>),
    /// The key's lease has run out, as the key's last writer had asked.
    Expiry,
}

/// Either kind of scan, in the room of one. A scan is large, and is moved for each range.
enum Scan<A, L> {
    All(A),
    Live(L),
}

impl<A: Iterator, L: Iterator<Item = A::Item>> Iterator for Scan<A, L> {
    type Item = A::Item;

    fn next(&mut self) -> Option<Self::Item> {
        match self {
            Self::All(scan) => scan.next(),
            Self::Live(scan) => scan.next(),
        }
    }
}

/// A keyspace during one call. `I` is a shared or a mutable reference to its [`State`].
pub(super) struct Store<I> {
    pub state: I,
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
    /// The id of the operation's client, once a write has needed it.
    caller: Option<WriterId>,
}

pub(super) type Reader<'a, 'b> = Store<&'a State<'b>>;
pub(super) type Writer<'a, 'b> = Store<&'a mut State<'b>>;

pub(super) fn slot_key(key: &[u8]) -> Key {
    key_of(&[&[SLOTS], key])
}

/// The first of the range's slots, and the key after the last.
pub(super) fn slot_bounds(keys: &Keys) -> (Key, Key) {
    (slot_key(&keys.start), keys.end.as_deref().map_or(key_of(&[&[SLOTS + 1]]), slot_key))
}

pub(super) fn history_key(cursor: Cursor) -> Key {
    key_of(&[&[LOG], &cursor.revision.to_be_bytes(), &cursor.index.to_be_bytes()])
}

pub(super) fn slot(state: &State, key: &[u8]) -> Option<Slot> {
    Slot::decode(state, &state.get(slot_key(key))?)
}

fn change_at(state: &State, event: Cursor) -> Option<Change> {
    Change::decode(state, &state.get(history_key(event))?)
}

/// A key's entry and the stamp for it, which differs after any change to `key`, also once its deletion has been
/// compacted.
pub(super) fn get_stamped(state: &State, key: &Bytes) -> (Option<KeyValue>, u64) {
    let slot = slot(state, key);
    let is_live = slot.as_ref().is_some_and(Slot::is_live);
    if let Some(deleted) = is_live.then(|| Sweeps::load(state).doom_of(key)).flatten() {
        return (None, deleted);
    }
    let stamp = slot.as_ref().map_or_else(|| Store::open(state).meta.oldest, |slot| slot.event);
    (slot.and_then(|slot| slot.key_value(state, key)), stamp.revision)
}

impl<'b, I: Deref<Target = State<'b>>> Store<I> {
    pub fn open(state: I) -> Self {
        let (meta, sweeps) = (load(&state, META).unwrap_or_default(), Sweeps::load(&state));
        let (is_crowded, slice) = (sweeps.is_full(), state.slice());
        Self { state, meta, added: 0, has_grown: false, sweeps, is_crowded, slice, caller: None }
    }

    /// The current revision, counting the changes that this call has made so far.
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
        let is_cut = self.state.has_slices() && from.revision == oldest.revision && from < oldest;
        if is_cut && from.revision >= self.meta.compacted {
            return Err(Error::Compacted(from.revision + 1));
        }
        self.check_kept(from, may_use_tail)
    }

    /// The key with its slot, if it is live.
    pub fn look_up(&self, key: &Bytes) -> Option<(Bytes, Slot)> {
        let slot = slot(&self.state, key).filter(|_| self.sweeps.doom_of(key).is_none());
        slot.filter(Slot::is_live).map(|slot| (key.clone(), slot))
    }

    pub fn get(&self, key: &Bytes) -> Option<KeyValue> {
        self.look_up(key)?.1.key_value(&self.state, key)
    }

    /// Whether [`Store::look_up`] may stand in for a scan of `keys`, which costs several times as much.
    /// \[S31\] Version 1 always scans, since a call's cost counts against its budget.
    pub fn can_look_up(&self, keys: &Keys) -> bool {
        self.state.has_slices() && keys.is_one()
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
            let slots = match wanted {
                Wanted::All => Scan::All(self.state.range(&start, Some(&end))),
                Wanted::Live => Scan::Live(self.state.counted_range(&start, Some(&end))),
            };
            slots.map(|(key, slot)| (key.slice(1..), slot))
        })
    }

    /// How many slots of the range have a value, doomed or not.
    pub fn count_slots(&self, keys: &Keys) -> u64 {
        let (start, end) = slot_bounds(keys);
        self.state.count(&start, &end)
    }

    /// How many of those are not doomed as of `revision`.
    pub fn count(&self, keys: &Keys, revision: u64) -> u64 {
        self.sweeps.spared(keys, revision).iter().map(|keys| self.count_slots(keys)).sum()
    }

    /// The range's live keys with their slots, as they were at `revision`, which has been checked.
    pub fn range<'s>(
        &'s self,
        keys: &Keys,
        revision: u64,
    ) -> impl Iterator<Item = (Bytes, Slot)> + use<'s, 'b, I>
    where
        'b: 's,
    {
        // [S31] Version 1 charges for the deleted keys that a read passes.
        let skips_deleted = self.state.has_slices() && revision == self.revision();
        let wanted = if skips_deleted { Wanted::Live } else { Wanted::All };
        self.slots(keys, revision, wanted).filter_map(move |(key, slot)| {
            let mut slot: Slot = Slot::decode(&self.state, &slot)?;
            while slot.event.revision > revision {
                slot = change_at(&self.state, slot.event)?.before?;
            }
            slot.is_live().then_some((key, slot))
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
        self.state.range(&history_key(from), end.as_deref()).map(|(_, change)| change)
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
        changes.filter_map(|encoded| {
            let change: Change = Change::decode(&self.state, &encoded)?;
            let bytes = change.counted_bytes(&encoded);
            Some((change, bytes))
        })
    }
}

impl<'a, 'b> Writer<'a, 'b> {
    /// Runs one operation, whose changes are all kept or all undone.
    pub fn change<T>(
        state: &'a mut State<'b>,
        operation: impl FnOnce(&mut Self) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let mut store = Self::open(state);
        let (events, had_sweeps) = (store.meta.events, !store.sweeps.is_empty());
        let result = operation(&mut store).and_then(|result| {
            let added = store.meta.events.saturating_sub(events) as usize;
            // A delete adds to the history, and would otherwise be refused to a client that is over its quota.
            if !store.has_grown {
                store.state.declare_room_made();
            }
            store.end_revision();
            store.trim_after(added)?;
            store.state.put(META, codec::pack(&store.meta))?;
            if !store.sweeps.is_empty() {
                store.state.put(SWEEPS, codec::pack(&store.sweeps))?;
                store.state.ask_for_slice();
            } else if had_sweeps {
                store.state.delete(SWEEPS)?;
            }
            Ok(result)
        });
        // An `Error` is a successful reply to the framework, which would keep the writes.
        result.inspect_err(|_| store.state.undo())
    }

    pub fn end_revision(&mut self) {
        self.meta.changes += u64::from(std::mem::take(&mut self.added) > 0);
    }

    /// Defers an operation that is about to add a sweep, if there is no room for one.
    pub fn wait_if_crowded(&mut self) -> Result<(), Rejection> {
        if self.is_crowded { Err(self.state.defer()) } else { Ok(()) }
    }

    /// Takes so many events of the revision under way, and returns the first.
    pub fn reserve_events(&mut self, events: u32) -> Cursor {
        let first = Cursor { revision: self.meta.changes + 2, index: self.added };
        self.added += events;
        first
    }

    /// The id of the operation's client. A series looks it up once for all of its writes.
    pub fn caller(&mut self) -> Result<Option<WriterId>, Rejection> {
        if self.caller.is_none() {
            self.caller = writers::register_caller(self.state, self.meta.changes + 2)?;
        }
        Ok(self.caller)
    }

    /// Puts a value with its lease, or with `None` deletes, as the next event of this revision. Returns the slot
    /// that was there.
    pub fn write(
        &mut self,
        key: &Bytes,
        new: Option<(Bytes, Option<LeaseId>)>,
    ) -> Result<Option<Slot>, Fault> {
        let author = Author::Client(self.caller()?);
        self.write_as(key, new, author)
    }

    /// As [`Store::write`], for a change that may not be the caller's.
    pub fn write_as(
        &mut self,
        key: &Bytes,
        new: Option<(Bytes, Option<LeaseId>)>,
        author: Author,
    ) -> Result<Option<Slot>, Fault> {
        self.cut_out_of_sweep(key)?;
        let event = self.reserve_events(1);
        self.record(key, new, event, self.state.sequence(), author)
    }

    /// Writes the slot and the event of a change by the operation with this `sequence` number.
    pub fn record(
        &mut self,
        key: &Bytes,
        new: Option<(Bytes, Option<LeaseId>)>,
        event: Cursor,
        sequence: u64,
        author: Author,
    ) -> Result<Option<Slot>, Fault> {
        self.has_grown |= new.is_some();
        let before = slot(self.state, key);
        let old = before.as_ref().and_then(Slot::record);
        let record = new.map(|(value, lease)| {
            let (create_revision, version) =
                old.map_or((event.revision, 0), |old| (old.create_revision, old.version));
            Record { value, create_revision, version: version + 1, lease }
        });
        let lease = record.as_ref().and_then(|record| record.lease);
        let old_lease = old.and_then(|old| old.lease);
        reattach(self.state, key, old_lease, lease)?;
        let (writer, kind) = match author {
            Author::Client(writer) if record.is_some() => (writer, ChangeKind::Put),
            Author::Client(writer) => (writer, ChangeKind::Delete),
            Author::Revoker(writer) => (writer, ChangeKind::Revoke),
            Author::Expiry => (before.as_ref().and_then(Slot::writer), ChangeKind::Expire),
        };
        let left = old_lease.filter(|_| old_lease != lease);
        // [S31] Version 1 stores no note.
        let note = (self.state.has_slices() && (record.is_none() || left.is_some())).then(|| {
            let left_lease = left.and_then(|id| Some((id, term(self.state, id)?.ttl)));
            Note { writer, kind, left_lease }
        });
        // As in etcd, an event's previous value is that of the revision before, however often its own
        // has written the key.
        let (before, replaced) = match before {
            Some(slot) if slot.event.revision == event.revision => self.supersede(key, slot)?,
            before => (before, None),
        };
        let after = Slot::new(event, record, writer).set_apart(self.state, key)?;
        self.state.put(slot_key(key), codec::pack(&after))?;
        let change = Change { key: key.clone(), sequence, after, before, note };
        let encoded = change.encode();
        self.meta.events += 1;
        self.meta.bytes += change.counted_bytes(&encoded) as u64;
        self.state.count_as_logged(change.apart_bytes());
        self.state.put(history_key(event), encoded)?;
        Ok(replaced.or(change.before))
    }

    /// Prepares for a second write to `key` in the revision that has made `slot`. Returns the key's slot as of the
    /// revision before, and `slot`, both with their values in them.
    ///
    /// A value that is apart has to be the previous value of exactly one event, which deletes it when it is trimmed.
    /// But the earlier value would be that of two, and the value in `slot` that of none. So the new event gets a copy
    /// of the one, and the other moves into its own event.
    fn supersede(
        &mut self,
        key: &[u8],
        slot: Slot,
    ) -> Result<(Option<Slot>, Option<Slot>), Rejection> {
        let (event, was_apart) = (slot.event, slot.is_apart());
        let (change, slot) = (change_at(self.state, event), slot.with_value(self.state, key));
        let Some(mut change) = change else { return Ok((None, slot)) };
        if let Some(slot) = slot.as_ref().filter(|_| was_apart) {
            change.after = slot.clone();
            self.state.put(history_key(event), change.encode())?;
            self.state.delete(value_key(event, key))?;
        }
        Ok((change.before.and_then(|before| before.with_value(self.state, key)), slot))
    }
}

/// Ends a restore. No revision is used twice, and every watch finds its place compacted.
pub(crate) fn begin_history_after(state: &mut State, replaced: u64) -> Result<(), Rejection> {
    let restored = Store::open(&*state);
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
    state.put(META, codec::pack(&meta))
}
