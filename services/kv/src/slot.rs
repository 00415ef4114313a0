//! What a keyspace stores of a key and of an event.
//!
//! A value belongs to three records: its key's slot, the event that wrote it, and the event that replaced it.
//! From version 2 on a large value is stored once, *apart*, and those three have only its length. Its record is
//! the slot as version 1 would store it, so a backup can take it for that slot. It is deleted with the event that
//! replaced the value, which is the last of the three to go.
//!
//! From version 2 on a live slot also has its writer. A deleted key's slot is the framework's tombstone, whose
//! encoding is fixed, so a deletion's writer is in a [`Note`] behind its event. Neither counts towards the size of
//! the history, so a keyspace keeps as many revisions at every version.

use std::marker::PhantomData;
use std::time::Duration;

use bytes::Bytes;
use rota_core::codec;
use rota_dbft::{Rejection, State};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::protocol::{ChangeKind, Cursor};
use crate::records::{Key, StateExt, key_of};
use crate::types::{Event, KeyValue, LeaseId};
use crate::writers::WriterId;

/// The first byte of the key of a value that is stored apart. It sorts after the slots, so a backup knows by then
/// which values are live.
pub(crate) const VALUES: u8 = b'v';
/// A smaller value stays in its slot. Apart it would share a leaf, which each deletion would rewrite.
const MIN_APART_BYTES: usize = 2 << 10;

/// A live key's value, or the length of that, and its counters.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Record<V> {
    pub value: V,
    pub create_revision: u64,
    pub version: u64,
    pub lease: Option<LeaseId>,
}

impl<V> Record<V> {
    fn with<W>(&self, value: W) -> Record<W> {
        let Self { create_revision, version, lease, .. } = *self;
        Record { value, create_revision, version, lease }
    }
}

#[derive(Clone)]
enum Contents<B> {
    Deleted,
    Inline(Record<B>),
    Apart(Record<u64>),
}

/// What a key is now, and the event that made it so. With `&[u8]` for `B` it is read in place.
///
/// It is encoded as the event, a tag, and what the tag calls for. Tags 0 and 1 are release 1's `Option<Record>`.
/// Tag 2 is as long as 1 without the value's bytes, so the size of a history does not depend on where its values are.
/// Tags 3 and 4 are 1 and 2 with a writer.
#[derive(Clone)]
pub(super) struct Slot<B = Bytes> {
    pub event: Cursor,
    contents: Contents<B>,
    writer: Option<WriterId>,
}

impl<B: Serialize> Serialize for Slot<B> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        match (&self.contents, self.writer) {
            (Contents::Deleted, _) => (self.event, 0u8).serialize(to),
            (Contents::Inline(record), None) => (self.event, 1u8, record).serialize(to),
            (Contents::Apart(record), None) => (self.event, 2u8, record).serialize(to),
            (Contents::Inline(record), Some(id)) => (self.event, 3u8, record, id).serialize(to),
            (Contents::Apart(record), Some(id)) => (self.event, 4u8, record, id).serialize(to),
        }
    }
}

/// \[S31\] The tag is one byte, as an `Option`'s. A derived decoder would take longer encodings of it too, in a
/// faulty backup, which release 1 refuses.
impl<'de, B: Deserialize<'de>> Deserialize<'de> for Slot<B> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Tagged<B>(PhantomData<B>);

        fn next<'de, T: Deserialize<'de>, A: de::SeqAccess<'de>>(
            it: &mut A,
        ) -> Result<T, A::Error> {
            it.next_element()?.ok_or_else(|| de::Error::custom("a slot is cut short"))
        }

        impl<'de, B: Deserialize<'de>> de::Visitor<'de> for Tagged<B> {
            type Value = Slot<B>;

            fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
                f.write_str("a slot")
            }

            fn visit_seq<A: de::SeqAccess<'de>>(self, mut it: A) -> Result<Slot<B>, A::Error> {
                let (event, tag): (Cursor, u8) = (next(&mut it)?, next(&mut it)?);
                let contents = match tag {
                    0 => Contents::Deleted,
                    1 | 3 => Contents::Inline(next(&mut it)?),
                    2 | 4 => Contents::Apart(next(&mut it)?),
                    _ => return Err(de::Error::custom("unknown contents")),
                };
                let writer = if tag >= 3 { Some(next(&mut it)?) } else { None };
                Ok(Slot { event, contents, writer })
            }
        }

        deserializer.deserialize_tuple(4, Tagged(PhantomData))
    }
}

/// The key of the value that `event` has given to `key`, if that is stored apart.
pub(super) fn value_key(event: Cursor, key: &[u8]) -> Key {
    key_of(&[&[VALUES], &event.revision.to_be_bytes(), &event.index.to_be_bytes(), key])
}

/// The inverse of [`value_key`].
pub(super) fn split_value_key(key: &[u8]) -> Option<(Cursor, &[u8])> {
    let (&revision, rest) = key.strip_prefix(&[VALUES])?.split_first_chunk()?;
    let (&index, key) = rest.split_first_chunk()?;
    Some((Cursor { revision: u64::from_be_bytes(revision), index: u32::from_be_bytes(index) }, key))
}

impl<B: AsRef<[u8]>> Slot<B> {
    pub fn decode<'a>(state: &State, encoded: &'a [u8]) -> Option<Self>
    where
        B: Deserialize<'a>,
    {
        state.decode(encoded).ok().filter(|slot: &Self| slot.is_readable(state))
    }

    /// \[S31\] Release 1 cannot decode a slot that has a writer, or whose value is apart. Only a faulty backup brings
    /// one to version 1.
    fn is_readable(&self, state: &State) -> bool {
        let is_readable = self.writer.is_none() && !self.is_apart() || state.has_slices();
        if !is_readable {
            state.report_undecodable();
        }
        is_readable
    }

    pub fn is_live(&self) -> bool {
        !matches!(self.contents, Contents::Deleted)
    }

    /// The client that has put a live key. `None` if that was at version 1.
    pub fn writer(&self) -> Option<WriterId> {
        let restored = || self.event.index.checked_sub(WriterId::LIMIT).map(WriterId);
        self.writer.or_else(restored)
    }

    /// Whether it has a value, which it had at `revision` already.
    pub fn is_live_since(&self, revision: u64) -> bool {
        self.is_live() && self.event.revision <= revision
    }

    pub fn is_apart(&self) -> bool {
        matches!(self.contents, Contents::Apart(_))
    }

    /// The counters of a live key, with the length of its value.
    pub fn record(&self) -> Option<Record<usize>> {
        match &self.contents {
            Contents::Deleted => None,
            Contents::Inline(record) => Some(record.with(record.value.as_ref().len())),
            // The bound keeps sums from overflowing on the length in a faulty backup.
            Contents::Apart(record) => {
                Some(record.with(record.value.min(u32::MAX.into()) as usize))
            }
        }
    }

    pub fn value_bytes(&self) -> usize {
        self.record().map_or(0, |record| record.value)
    }

    /// How much longer the slot's encoding would be with its value in it.
    pub fn apart_bytes(&self) -> usize {
        if self.is_apart() { self.value_bytes() } else { 0 }
    }
}

impl Slot {
    /// A slot with its value in it. Without a record the key is deleted.
    pub fn new(event: Cursor, record: Option<Record<Bytes>>, writer: Option<WriterId>) -> Self {
        let writer = writer.filter(|_| record.is_some());
        Self { event, contents: record.map_or(Contents::Deleted, Contents::Inline), writer }
    }

    /// The slot as a backup holds it, if that differs. Every release and version has to be able to restore it, so it
    /// has release 1's encoding, and its writer takes the place of its event's index. A restore drops the history,
    /// so nothing looks that event up, and no revision has so many events that a true index could be taken for one.
    pub fn for_backup(self) -> Option<Self> {
        let event = Cursor { index: WriterId::LIMIT | self.writer?.0, ..self.event };
        Some(Self { event, writer: None, ..self })
    }

    /// The slot of a key whose latest change was made elsewhere. Its event is not in the history, and no read asks
    /// for it, since all revisions before an import's are compacted.
    pub fn imported(entry: KeyValue, importer: Option<WriterId>) -> Self {
        let KeyValue { value, create_revision, mod_revision, version, lease, .. } = entry;
        let record = Record { value, create_revision, version, lease };
        Self::new(Cursor { revision: mod_revision, index: 0 }, Some(record), importer)
    }

    /// Stores the value of a new slot apart if it is large, and returns the slot that stands for it.
    pub fn set_apart(self, state: &mut State, key: &[u8]) -> Result<Self, Rejection> {
        match &self.contents {
            // [S31] Version 1 stores every value in place.
            Contents::Inline(it) if it.value.len() >= MIN_APART_BYTES && state.has_slices() => {
                state.put(value_key(self.event, key), codec::pack(&self))?;
                Ok(Self { contents: Contents::Apart(it.with(it.value.len() as u64)), ..self })
            }
            _ => Ok(self),
        }
    }

    /// The same slot with its value in it. `None` has been reported as undecodable.
    pub fn with_value(self, state: &State, key: &[u8]) -> Option<Self> {
        let Contents::Apart(record) = &self.contents else { return Some(self) };
        let stored = state.get(value_key(self.event, key)).unwrap_or_default();
        match state.decode::<Slot<&[u8]>>(&stored).ok()?.contents {
            Contents::Inline(Record { value, .. }) if value.len() as u64 == record.value => {
                let contents = Contents::Inline(record.with(stored.slice_ref(value)));
                Some(Self { contents, ..self })
            }
            _ => {
                state.report_undecodable();
                None
            }
        }
    }

    /// The key's entry, if it is live.
    pub fn key_value(self, state: &State, key: &Bytes) -> Option<KeyValue> {
        self.with_value(state, key)?.into_entry(key)
    }

    /// The key's entry, if it is live and its value is in the slot.
    pub fn into_entry(self, key: &Bytes) -> Option<KeyValue> {
        let entry = self.key_only(key)?;
        let Contents::Inline(Record { value, .. }) = self.contents else { return None };
        Some(KeyValue { value, ..entry })
    }

    /// As [`Slot::key_value`], with an empty value, which takes no further read.
    pub fn key_only(&self, key: &Bytes) -> Option<KeyValue> {
        let Record { create_revision, version, lease, .. } = self.record()?;
        let (key, value, mod_revision) = (key.clone(), Bytes::new(), self.event.revision);
        Some(KeyValue { key, value, create_revision, mod_revision, version, lease })
    }
}

/// An event of the history.
#[derive(Serialize, Deserialize)]
pub(super) struct Change<B = Bytes> {
    pub key: B,
    /// The item's sequence number when the change was made.
    pub sequence: u64,
    pub after: Slot<B>,
    /// The key's slot as of the revision before.
    pub before: Option<Slot<B>>,
    /// It is encoded behind the rest, and takes no byte where there is none.
    #[serde(skip)]
    pub note: Option<Note>,
}

/// What version 2 records of an event that deletes its key, or takes it off a lease.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Note {
    pub writer: Option<WriterId>,
    pub kind: ChangeKind,
    /// With its time to live, so that the lease can be granted again when the key is put back.
    pub left_lease: Option<(LeaseId, Duration)>,
}

impl<B: AsRef<[u8]>> Change<B> {
    pub fn decode<'a>(state: &State, encoded: &'a [u8]) -> Option<Self>
    where
        B: Deserialize<'a>,
    {
        let change: Self = match codec::unpack(encoded) {
            Ok(change) => change,
            Err(_) if state.has_slices() => {
                let (change, note): (Self, Note) = state.decode(encoded).ok()?;
                Self { note: Some(note), ..change }
            }
            Err(_) => state.decode(encoded).ok()?,
        };
        let is_readable = change.slots().all(|slot| slot.is_readable(state));
        is_readable.then_some(change)
    }

    fn slots(&self) -> impl Iterator<Item = &Slot<B>> {
        self.before.iter().chain([&self.after])
    }

    /// `None` if the event, or the put whose lease has run out, was at version 1.
    pub fn writer(&self) -> Option<WriterId> {
        self.note.map_or(self.after.writer, |note| note.writer)
    }

    pub fn kind(&self) -> ChangeKind {
        let plain = if self.has_value() { ChangeKind::Put } else { ChangeKind::Delete };
        self.note.map_or(plain, |note| note.kind)
    }

    pub fn had_value(&self) -> bool {
        self.before.as_ref().is_some_and(Slot::is_live)
    }

    pub fn has_value(&self) -> bool {
        self.after.is_live()
    }

    /// How much longer the event's encoding would be with its values in it.
    pub fn apart_bytes(&self) -> usize {
        self.slots().map(Slot::apart_bytes).sum()
    }

    /// What the event counts for in the history, given its `encoded` form: the size that version 1 would store.
    pub fn counted_bytes(&self, encoded: &[u8]) -> usize {
        let writers = self.slots().filter_map(|slot| slot.writer).map(|id| codec::size(&id));
        let of_audit = writers.sum::<usize>() + self.note.as_ref().map_or(0, codec::size);
        encoded.len() + self.apart_bytes() - of_audit
    }
}

impl Change {
    pub fn encode(&self) -> Bytes {
        self.note.map_or_else(|| codec::pack(self), |note| codec::pack(&(self, note)))
    }

    pub fn cursor(&self) -> Cursor {
        self.after.event
    }

    pub fn into_event(self, state: &State) -> Event {
        let previous = self.before.and_then(|slot| slot.key_value(state, &self.key));
        Event {
            revision: self.after.event.revision,
            current: self.after.key_value(state, &self.key),
            previous,
            key: self.key,
        }
    }
}
