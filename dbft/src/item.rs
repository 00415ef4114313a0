//! One item, as a service sees it during one call.

#![warn(missing_docs)]

use std::cell::Cell;
use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use rota_core::PublicKey;
use rota_core::codec::{self, DecodeError};
use serde::Deserialize;

use crate::Rejection;
use crate::state::{Changes, Key, View, after_prefix, key_of, overlay};

const MAX_KEY_BYTES: usize = 8 << 10;
const MAX_VALUE_BYTES: usize = 4 << 20;
const MAX_WRITTEN_BYTES: usize = 64 << 20;
/// What a write costs in memory besides its bytes.
const WRITE_OVERHEAD_BYTES: usize = 64;

/// Of what one call reads, in which each entry counts for `READ_OVERHEAD_BYTES` more. That keeps a
/// call to about a second.
const MAX_READ_BYTES: usize = 512 << 20;
const READ_OVERHEAD_BYTES: usize = 256;

/// An ordered key-value space. Its writes take effect together when the call succeeds.
///
/// A key has up to 8 KiB and a value up to 4 MiB, and one call writes up to 64 MiB. A call that
/// reads more than 512 MiB, or two million entries, is rejected.
///
/// Keys that begin with the byte 255 are stored in larger pieces, which suits a log that grows at one end.
pub struct Item<'a> {
    view: View<'a>,
    /// Of this item's keys in its group's tree.
    prefix: Key,
    context: Context,
    writes: Changes,
    written_bytes: usize,
    read_bytes: Cell<usize>,
    wake: Option<Duration>,
    makes_room: bool,
    stamp: Cell<u64>,
    has_met_undecodable: Cell<bool>,
}

#[derive(Clone, Copy)]
pub(crate) struct Context {
    pub caller: Option<PublicKey>,
    pub sequence: u64,
    pub now: Duration,
    pub wake: Option<Duration>,
}

impl<'a> Item<'a> {
    pub(crate) fn new(view: View<'a>, prefix: Key, context: Context) -> Self {
        Self {
            view,
            prefix,
            context,
            writes: Changes::new(),
            written_bytes: 0,
            read_bytes: Cell::new(0),
            wake: context.wake,
            makes_room: false,
            stamp: Cell::new(context.sequence),
            has_met_undecodable: Cell::new(false),
        }
    }

    /// What the call wrote, when it wants to be woken, and whether it makes room.
    pub(crate) fn into_effects(self) -> (Changes, Option<Duration>, bool) {
        (self.writes, self.wake, self.makes_room)
    }

    /// Lets the call pass a quota: it deletes, though the record of that takes room for now.
    pub(crate) fn declare_room_made(&mut self) {
        self.makes_room = true;
    }

    fn full(&self, key: &[u8]) -> Key {
        key_of(&[&self.prefix, key])
    }

    /// The value of `key`.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Option<Bytes> {
        let key = self.full(key.as_ref());
        let value = self.writes.get(&key[..]).cloned().unwrap_or_else(|| self.view.get(&key));
        self.may_read(key.len() + value.as_ref().map_or(0, Bytes::len));
        value
    }

    /// Decodes a bundled service's record. The executor learns of a failure, whatever the service makes of it.
    pub(crate) fn decode<'b, T: Deserialize<'b>>(
        &self,
        record: &'b [u8],
    ) -> Result<T, DecodeError> {
        codec::unpack(record).inspect_err(|_| self.has_met_undecodable.set(true))
    }

    pub(crate) fn has_met_undecodable(&self) -> bool {
        self.has_met_undecodable.get()
    }

    pub(crate) fn forget_undecodable(&self) {
        self.has_met_undecodable.set(false);
    }

    fn may_read(&self, bytes: usize) -> bool {
        self.read_bytes.update(|read| read + bytes + READ_OVERHEAD_BYTES);
        !self.has_read_too_much()
    }

    /// If so its ranges have ended early, and its result is worthless.
    pub(crate) fn has_read_too_much(&self) -> bool {
        self.read_bytes.get() > MAX_READ_BYTES
    }

    /// What the call has cost, as so many bytes of reply would. It is the same on every replica.
    pub(crate) fn cost(&self) -> usize {
        (self.read_bytes.get() + self.written_bytes) / 16
    }

    /// The entries from `start` up to, and without, `end`, in order. `None` is no end.
    pub fn range(
        &self,
        start: &[u8],
        end: Option<&[u8]>,
    ) -> impl Iterator<Item = (Bytes, Bytes)> + use<'_, 'a> {
        let start = self.full(start);
        let end =
            end.map(|end| self.full(end)).or_else(|| after_prefix(&self.prefix).map(Key::from));
        let stored = self.view.range(&start, end.as_deref());
        overlay(stored, &self.writes, &start, end.as_deref())
            .take_while(|(key, value)| self.may_read(key.len() + value.len()))
            .map(|(key, value)| (key.slice(self.prefix.len()..), value))
    }

    /// The entries whose keys start with `prefix`, in order.
    pub fn prefix(&self, prefix: &[u8]) -> impl Iterator<Item = (Bytes, Bytes)> + use<'_, 'a> {
        self.range(prefix, after_prefix(prefix).as_deref())
    }

    /// Fails only past a limit.
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl Into<Bytes>) -> Result<(), Rejection> {
        self.write(key.as_ref(), Some(value.into()))
    }

    /// Fails only past a limit.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) -> Result<(), Rejection> {
        self.write(key.as_ref(), None)
    }

    fn write(&mut self, key: &[u8], value: Option<Bytes>) -> Result<(), Rejection> {
        let value_bytes = value.as_ref().map_or(0, Bytes::len);
        self.written_bytes += key.len() + value_bytes + WRITE_OVERHEAD_BYTES;
        if key.len() > MAX_KEY_BYTES || value_bytes > MAX_VALUE_BYTES {
            return Err(Rejection::new(
                "an item's key has at most 8 KiB, and its value at most 4 MiB",
            ));
        }
        if self.written_bytes > MAX_WRITTEN_BYTES {
            return Err(Rejection::new("one operation writes at most 64 MiB; do it in parts"));
        }
        self.writes.insert(self.full(key), value);
        Ok(())
    }

    /// Takes back all that this call has done so far.
    pub fn undo(&mut self) {
        (self.writes, self.written_bytes, self.wake) = (Changes::new(), 0, self.context.wake);
    }

    /// The Ed25519 key of the client that asked; `None` in [`Service::wake`](crate::Service::wake).
    pub fn caller(&self) -> Option<[u8; 32]> {
        self.context.caller.map(|key| key.0)
    }

    /// How many operations and wakes have run on this item, any current one included.
    pub fn sequence(&self) -> u64 {
        self.context.sequence
    }

    /// Speeds up a query on an item that is busy with other things.
    ///
    /// Replicas' answers match only if their stamps do, and the stamp is [`Item::sequence`] unless a
    /// query gives its own, such as the version of what it has read. An answer that has changed must
    /// never come back with the same stamp.
    pub fn stamp(&self, stamp: u64) {
        self.stamp.set(stamp);
    }

    pub(crate) fn stamped(&self) -> u64 {
        self.stamp.get()
    }

    /// The item's own clock, on which all replicas agree.
    ///
    /// It runs only while a wake is pending and the group is working, in steps of [`Item::TICK`]. It
    /// never runs fast, but a step may be nearly over when it is read: add one to be sure of a wait.
    pub fn now(&self) -> Duration {
        self.context.now
    }

    /// The step of [`Item::now`].
    pub const TICK: Duration = Duration::from_millis(500);

    /// Has [`Service::wake`](crate::Service::wake) called once [`Item::now`] reaches `time`, in place
    /// of any earlier wish.
    pub fn wake_at(&mut self, time: Option<Duration>) {
        self.wake = time;
    }
}

impl fmt::Debug for Item<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Item").field("sequence", &self.sequence()).finish_non_exhaustive()
    }
}
