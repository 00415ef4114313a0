//! One item's state, as a service sees it during one call.

use std::cell::Cell;
use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use compact_str::CompactString;
use rota_core::{ClusterVersion, PublicKey};

use super::interest::Interest;
use super::rejection::Rejection;
use super::slice::Slice;
use crate::geometry::Geometry;
use crate::request::MAX_REPLY_BYTES;
use crate::state::layout::{LOG, SLOTS};
use crate::state::{Changes, Key, View, Wanted, after_prefix, changes_within, key_of, merge};

const MAX_KEY_BYTES: usize = 8 << 10;
const MAX_VALUE_BYTES: usize = 4 << 20;
const MAX_WRITTEN_BYTES: usize = 64 << 20;
/// What a write costs in memory besides its bytes.
const WRITE_OVERHEAD_BYTES: usize = 64;

/// Of what one call reads, in which each entry counts for `READ_OVERHEAD_BYTES` more. That keeps a
/// call to about a second.
const MAX_READ_BYTES: usize = 512 << 20;
const READ_OVERHEAD_BYTES: usize = 256;
/// So many bytes of reading or writing cost as much as one byte of a reply.
pub(crate) const BYTES_PER_COST: usize = 16;
/// What a count costs, as so many bytes of reading.
const COUNT_BYTES: usize = 64 << 10;

/// The state of one item: an ordered key-value space. Its writes take effect together when the call succeeds.
///
/// A key has up to 8 KiB and a value up to 4 MiB, and one call writes up to 64 MiB. A call that
/// reads more than 512 MiB, or two million entries, is rejected.
///
/// Two first bytes of a key have a meaning: [`State::LOG_PREFIX`] and [`State::COUNTED_PREFIX`].
pub struct State<'a> {
    view: View<'a>,
    /// What this item's keys begin with in its group's tree.
    prefix: Key,
    context: CallContext,
    /// The item's name and whether the caller is an admin, during a client's operation.
    origin: Option<(CompactString, bool)>,
    version: ClusterVersion,
    slice: Slice,
    writes: Changes,
    written_bytes: usize,
    read_bytes: Cell<usize>,
    wake: Option<Duration>,
    makes_room: bool,
    more_log_bytes: usize,
    has_more_work: bool,
    must_wait: bool,
    has_read_time: Cell<bool>,
    stamp: Cell<u64>,
    has_met_undecodable: Cell<bool>,
    interest: Cell<Option<Box<Interest>>>,
}

/// Who makes a call, and where the item's counters stand when it begins.
#[derive(Clone, Copy)]
pub(crate) struct CallContext {
    pub caller: Option<PublicKey>,
    pub has_quota: bool,
    pub sequence: u64,
    pub now: Duration,
    pub wake: Option<Duration>,
}

/// What a call leaves for the executor to apply.
pub(crate) struct Results {
    pub writes: Changes,
    pub wake: Option<Duration>,
    pub makes_room: bool,
    pub more_log_bytes: usize,
    pub has_more_work: bool,
}

impl<'a> State<'a> {
    /// Keys that begin with this byte are stored in larger pieces, which suits a log that grows at one end.
    pub const LOG_PREFIX: u8 = LOG;

    /// Entries whose keys begin with this byte are *counted*, so that [`State::count`] need not read them.
    ///
    /// The exception is a *tombstone*, a value that only records a deletion: the byte 1, a `u64` and a `u32` as
    /// bincode's varints, and the byte 0. No value is one that begins or ends with another byte.
    pub const COUNTED_PREFIX: u8 = SLOTS;

    /// The size of the largest reply.
    pub const MAX_REPLY_BYTES: usize = MAX_REPLY_BYTES;

    pub(crate) fn new(
        view: View<'a>,
        prefix: Key,
        context: CallContext,
        (version, geometry): (ClusterVersion, Geometry),
    ) -> Self {
        Self {
            view,
            prefix,
            context,
            origin: None,
            version,
            slice: if version > ClusterVersion::V1 { Slice::new(geometry) } else { Slice::ENDLESS },
            writes: Changes::new(),
            written_bytes: 0,
            read_bytes: Cell::new(0),
            wake: context.wake,
            makes_room: false,
            more_log_bytes: 0,
            has_more_work: false,
            must_wait: false,
            has_read_time: Cell::new(false),
            stamp: Cell::new(context.sequence),
            has_met_undecodable: Cell::new(false),
            interest: Cell::new(None),
        }
    }

    pub(crate) fn into_results(self) -> Results {
        let Self { writes, wake, makes_room, more_log_bytes, has_more_work, .. } = self;
        Results { writes, wake, makes_room, more_log_bytes, has_more_work }
    }

    /// The cluster version by whose rules the call runs. All replicas switch after the same block, so a service can
    /// change what an operation does from some version on.
    pub fn version(&self) -> u16 {
        self.version.0
    }

    /// Whether the call's version does long work in slices.
    pub(crate) fn has_slices(&self) -> bool {
        self.version > ClusterVersion::V1
    }

    /// A fresh allowance of long work, for the service to count down.
    pub fn slice(&self) -> Slice {
        self.slice
    }

    /// Has a service that [works in slices](crate::Service::works_in_slices) woken as soon as the group can order
    /// that, with other requests in between. It does nothing at version 1, where only [`State::wake_at`] helps.
    pub fn ask_for_slice(&mut self) {
        self.has_more_work = self.has_slices();
    }

    /// Ends an operation as if it had not come yet, for instance until slices have worked off a backlog. Return
    /// the rejection. Nothing is changed or remembered, and the client sends the operation again until its timeout.
    pub fn defer(&mut self) -> Rejection {
        self.must_wait = true;
        Rejection::not_yet()
    }

    pub(crate) fn must_wait(&self) -> bool {
        self.must_wait
    }

    /// As [`Rejection::not_yet`], for a query that need not be asked again until there is a write of `interest`.
    // Hidden while only a keyspace's watches use it.
    #[doc(hidden)]
    pub fn wait_for(&self, interest: Interest) -> Rejection {
        self.interest.set(Some(Box::new(interest)));
        Rejection::not_yet()
    }

    pub(crate) fn take_interest(&self) -> Option<Box<Interest>> {
        self.interest.take()
    }

    /// Whether the operation's client has a quota, and so pays for all that the call keeps.
    pub fn has_quota(&self) -> bool {
        self.context.has_quota
    }

    /// Lets the call pass its client's quota, unless it starts the item. It is for a call that deletes, though the
    /// record of that takes room for now: a client that is over its quota could otherwise never get back under it.
    pub fn declare_room_made(&mut self) {
        self.makes_room = true;
    }

    /// Makes the call's log entries count for so many more bytes against a waiting query's interest, for entries that
    /// refer to data elsewhere.
    #[doc(hidden)]
    pub fn count_as_logged(&mut self, bytes: usize) {
        self.more_log_bytes += bytes;
    }

    /// Charges the call as for reading a value of so many bytes that it deletes unread. Only a checkpoint gives that
    /// space back, and an idle group takes one only after enough work.
    #[doc(hidden)]
    pub fn count_as_read(&self, bytes: usize) {
        self.may_read(bytes);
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

    /// Says that a stored value cannot be decoded, as when a newer program has written it. The node then stops,
    /// rather than go on with a state that differs from its group's. Never call this for a client's bytes.
    ///
    /// If the item has ever been restored, the backup may be at fault, and every replica has the same bytes. Then
    /// no node stops, and from version 2 on the call is rejected.
    pub fn report_undecodable(&self) {
        self.has_met_undecodable.set(true);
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

    /// Whether the call has passed its limit. Its ranges have then ended early, so its result is worthless.
    pub(crate) fn has_read_too_much(&self) -> bool {
        self.read_bytes.get() > MAX_READ_BYTES
    }

    /// What the call has cost, as so many bytes of reply would. It is the same on every replica.
    pub(crate) fn cost(&self) -> usize {
        (self.read_bytes.get() + self.written_bytes) / BYTES_PER_COST
    }

    /// The entries from `start` up to, and without, `end`, in order. `None` is no end.
    pub fn range(
        &self,
        start: &[u8],
        end: Option<&[u8]>,
    ) -> impl Iterator<Item = (Bytes, Bytes)> + use<'_, 'a> {
        self.select(start, end, Wanted::All)
    }

    /// As [`State::range`], for the [counted](State::COUNTED_PREFIX) entries alone. The call is not charged for
    /// the stored tombstones that it skips.
    pub fn counted_range(
        &self,
        start: &[u8],
        end: Option<&[u8]>,
    ) -> impl Iterator<Item = (Bytes, Bytes)> + use<'_, 'a> {
        self.select(start, end, Wanted::Live)
    }

    fn select(
        &self,
        start: &[u8],
        end: Option<&[u8]>,
        wanted: Wanted,
    ) -> impl Iterator<Item = (Bytes, Bytes)> + use<'_, 'a> {
        let start = self.full(start);
        let end =
            end.map(|end| self.full(end)).or_else(|| after_prefix(&self.prefix).map(Key::from));
        let stored = self.view.select(&start, end.as_deref(), wanted);
        merge(stored, changes_within(&self.writes, &start, end.as_deref()))
            .take_while(|(key, value)| self.may_read(key.len() + value.len()))
            .filter(move |(key, value)| wanted.includes(key, value))
            .map(|(key, value)| (key.slice(self.prefix.len()..), value))
    }

    /// How many [counted](State::COUNTED_PREFIX) entries there are from `start` up to, and without, `end`. From
    /// version 2 on the tree has the sums, so the time does not grow with the answer.
    pub fn count(&self, start: &[u8], end: &[u8]) -> u64 {
        self.may_read(COUNT_BYTES);
        let (start, end) = (self.full(start), self.full(end));
        let own = changes_within(&self.writes, &start, Some(&end));
        let own = own.take_while(|(key, _)| self.may_read(key.len()));
        let own: i64 = own.map(|(key, value)| self.view.delta(key, value.as_ref())).sum();
        (self.view.count(&start, &end) + own).max(0) as u64
    }

    /// The entries whose keys start with `prefix`, in order.
    pub fn prefix(&self, prefix: &[u8]) -> impl Iterator<Item = (Bytes, Bytes)> + use<'_, 'a> {
        self.range(prefix, after_prefix(prefix).as_deref())
    }

    /// Sets the value of `key`. Fails only past a limit.
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl Into<Bytes>) -> Result<(), Rejection> {
        self.write(key.as_ref(), Some(value.into()))
    }

    /// Removes `key`, if it is there. Fails only past a limit.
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
        self.has_more_work = false;
    }

    /// The Ed25519 key of the client that asked; `None` in [`Service::wake`](crate::Service::wake).
    pub fn caller(&self) -> Option<[u8; 32]> {
        self.context.caller.map(|key| key.0)
    }

    pub(crate) fn set_origin(&mut self, item_name: CompactString, is_admin: bool) {
        self.origin = Some((item_name, is_admin));
    }

    /// The name that the operation's client has called the item by; `None` outside an operation.
    // Hidden, like the next, while only keyspaces need it.
    #[doc(hidden)]
    pub fn item_name(&self) -> Option<&str> {
        self.origin.as_ref().map(|(name, _)| name.as_str())
    }

    /// Whether the operation has come with an admin's credential.
    #[doc(hidden)]
    pub fn caller_is_admin(&self) -> bool {
        matches!(self.origin, Some((_, true)))
    }

    /// How many operations and wakes have run on this item, any current one included.
    pub fn sequence(&self) -> u64 {
        self.context.sequence
    }

    /// Speeds up a query on an item that is busy with other things.
    ///
    /// Replicas' answers match only if their stamps do, and the stamp is [`State::sequence`] unless a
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
    /// It runs only while a wake is pending and the group is working. It never runs fast, but it may be up to
    /// [`State::TICK`] behind when it is read: add that to be sure of a wait.
    ///
    /// A clock that nobody reads steps seldom. A call that reads it then is run again once it has caught up.
    pub fn now(&self) -> Duration {
        self.has_read_time.set(true);
        self.context.now
    }

    /// What the clock showed at its last step, however far that lags. It tells whether a time given to
    /// [`State::wake_at`] has come, and unlike [`State::now`] never makes the call wait. Start no timer from it.
    pub fn last_step(&self) -> Duration {
        self.context.now
    }

    /// Whether the call's result rests on [`State::now`] being recent.
    pub(crate) fn has_read_time(&self) -> bool {
        self.has_read_time.get()
    }

    /// The most that [`State::now`] can be behind.
    pub const TICK: Duration = Duration::from_millis(500);

    /// Has [`Service::wake`](crate::Service::wake) called once [`State::now`] reaches `time`, in place
    /// of any earlier wish.
    pub fn wake_at(&mut self, time: Option<Duration>) {
        self.wake = time;
    }
}

impl fmt::Debug for State<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("State").field("sequence", &self.sequence()).finish_non_exhaustive()
    }
}
