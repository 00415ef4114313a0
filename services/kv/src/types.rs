//! What programs build and get back.

#![warn(missing_docs)]

use std::time::Duration;

use bytes::Bytes;
use rota_core::codec;
use serde::{Deserialize, Serialize};

/// The length of the longest key: 4 KiB.
pub const MAX_KEY_BYTES: usize = 4 << 10;
/// The most comparisons, and the most operations in one branch, of a transaction with those nested in it.
pub const MAX_TXN_OPS: usize = 128;

/// Why the service would not do something. Nothing was changed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The key is empty or too long.
    #[error("a key must have from 1 to {MAX_KEY_BYTES} bytes")]
    KeyLength,
    /// The transaction is too long.
    #[error("a transaction has at most {MAX_TXN_OPS} operations")]
    TooManyOps,
    /// The revision is older than this one, the oldest that is kept.
    #[error("that revision has been compacted; the oldest that is kept is {0}")]
    Compacted(u64),
    /// The revision is newer than this one, the current.
    #[error("that revision has not been reached; the current one is {0}")]
    FutureRevision(u64),
    /// The lease was never granted, or has been revoked or has expired.
    #[error("there is no such lease; it may have expired")]
    NoLease,
    /// A lease has the id that was asked for.
    #[error("a lease with that id exists already")]
    LeaseExists,
    /// The time to live is out of range.
    #[error("a lease must last from 1 second to 285 years")]
    LeaseLength,
    /// An increment met something other than a decimal 64-bit number, or would overflow.
    #[error("the value is not a whole number, or the result would not fit in 64 bits")]
    NotANumber,
    /// A put was to keep the value or the lease of a key that does not exist.
    #[error("there is no such key, and so no value or lease to keep")]
    NoKey,
    /// An import was to replace no keys, and the keyspace has some.
    #[error("the keyspace holds keys, and nothing was changed")]
    NotEmpty,
}

/// Names a lease within its keyspace.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LeaseId(pub u64);

/// A lease on keys: unless it is renewed in time, they are deleted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Lease {
    /// What a [`Put`] names.
    pub id: LeaseId,
    /// How long it lasts after each renewal.
    pub ttl: Duration,
    /// How much of that is left, to half a second.
    pub remaining: Duration,
}

/// A key as it is, or was.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct KeyValue {
    /// The key.
    pub key: Bytes,
    /// Its value.
    #[serde(deserialize_with = "codec::shared")]
    pub value: Bytes,
    /// The revision that created it, since it was last deleted.
    pub create_revision: u64,
    /// The revision that last changed it.
    pub mod_revision: u64,
    /// How often it has been put since it was created, counting from 1.
    pub version: u64,
    /// The lease that it goes with.
    pub lease: Option<LeaseId>,
}

impl KeyValue {
    /// A key that was put once, at `revision`, and has no lease. An import sets the other fields as it needs them.
    pub fn new(key: impl Into<Bytes>, value: impl Into<Bytes>, revision: u64) -> Self {
        let (key, value) = (key.into(), value.into());
        Self {
            key,
            value,
            create_revision: revision,
            mod_revision: revision,
            version: 1,
            lease: None,
        }
    }
}

/// One change to one key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Event {
    /// The changes of one transaction share it.
    pub revision: u64,
    /// The key.
    pub key: Bytes,
    /// `None` if the key was deleted.
    pub current: Option<KeyValue>,
    /// As of the revision before; `None` if the key did not exist then.
    pub previous: Option<KeyValue>,
}

fn bytes(bytes: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(bytes.as_ref())
}

/// A range of keys, in the order of their bytes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Keys {
    pub(super) start: Bytes,
    pub(super) end: Option<Bytes>,
}

impl Keys {
    /// Just this key.
    pub fn one(key: impl AsRef<[u8]>) -> Self {
        Self::between(&key, [key.as_ref(), &[0]].concat())
    }

    /// Those that start with `prefix`. The empty prefix is all keys.
    pub fn prefix(prefix: impl AsRef<[u8]>) -> Self {
        let start = bytes(prefix);
        // The range ends where the last byte that can be raised is one higher. All 255s have no end.
        let raised = start.iter().rposition(|&byte| byte < u8::MAX);
        Self { end: raised.map(|at| [&start[..at], &[start[at] + 1]].concat().into()), start }
    }

    /// From `start` up to, and without, `end`.
    pub fn between(start: impl AsRef<[u8]>, end: impl AsRef<[u8]>) -> Self {
        Self { start: bytes(start), end: Some(bytes(end)) }
    }

    /// From `start` on.
    pub fn starting_at(start: impl AsRef<[u8]>) -> Self {
        Self { start: bytes(start), end: None }
    }

    /// Whether the range has room for just one key, which is `start`.
    pub(super) fn is_one(&self) -> bool {
        self.end.as_ref().and_then(|end| end.strip_suffix(&[0])) == Some(&self.start)
    }

    pub(super) fn contains(&self, key: &[u8]) -> bool {
        key >= self.start && self.end.as_ref().is_none_or(|end| key < end)
    }
}

/// A read of some keys.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Range {
    pub(super) keys: Keys,
    pub(super) limit: Option<u64>,
    pub(super) revision: Option<u64>,
    pub(super) keys_only: bool,
    pub(super) count: bool,
    pub(super) is_whole: bool,
    /// A later page may be read a little behind a compaction.
    pub(super) is_resumed: bool,
}

impl Range {
    /// As many as fit in a page, as they are now.
    pub fn new(keys: Keys) -> Self {
        Self {
            keys,
            limit: None,
            revision: None,
            keys_only: false,
            count: false,
            is_whole: false,
            is_resumed: false,
        }
    }

    /// At most so many.
    pub fn limit(self, limit: u64) -> Self {
        Self { limit: Some(limit), ..self }
    }

    /// As they were at a past revision.
    pub fn at(self, revision: u64) -> Self {
        Self { revision: Some(revision), ..self }
    }

    /// With empty values.
    pub fn keys_only(self) -> Self {
        Self { keys_only: true, ..self }
    }

    /// Also counts all keys in the range. A cluster at version 1 has to read them for that.
    pub fn count(self) -> Self {
        Self { count: true, ..self }
    }

    /// In one page, or the call is rejected, as it is once its reply passes 6 MiB.
    pub fn whole(self) -> Self {
        Self { is_whole: true, ..self }
    }

    /// The read for the page after `page`, at the same revision; `None` if that was the last.
    pub fn after(&self, page: &Page) -> Option<Self> {
        let last = page.entries.last().filter(|_| page.more)?;
        let keys =
            Keys { start: [&last.key[..], &[0]].concat().into(), end: self.keys.end.clone() };
        let revision = self.revision.or(Some(page.revision));
        Some(Self { keys, revision, is_resumed: true, ..self.clone() })
    }
}

/// The result of a [`Range`]. It ends once it holds 2 MiB, or has left out 64 MiB of values.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Page {
    /// The keyspace's current revision.
    pub revision: u64,
    /// In order.
    pub entries: Vec<KeyValue>,
    /// Whether the range has keys after these.
    pub more: bool,
    /// If it was asked for.
    pub count: Option<u64>,
}

/// A write of one key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Put {
    pub(super) key: Bytes,
    /// `None` keeps it.
    #[serde(default, deserialize_with = "codec::shared_option")]
    pub(super) value: Option<Bytes>,
    pub(super) lease: Option<LeaseId>,
    pub(super) keeps_lease: bool,
    pub(super) previous: bool,
}

impl Put {
    /// It takes the key off any lease.
    pub fn new(key: impl AsRef<[u8]>, value: impl Into<Bytes>) -> Self {
        Self {
            key: bytes(key),
            value: Some(value.into()),
            lease: None,
            keeps_lease: false,
            previous: false,
        }
    }

    /// The key is deleted when the lease ends.
    pub fn lease(self, lease: LeaseId) -> Self {
        Self { lease: Some(lease), keeps_lease: false, ..self }
    }

    /// The key, which must exist, keeps the value that it has.
    pub fn keep_value(self) -> Self {
        Self { value: None, ..self }
    }

    /// The key, which must exist, stays with whatever lease it has.
    pub fn keep_lease(self) -> Self {
        Self { lease: None, keeps_lease: true, ..self }
    }

    /// Returns what it replaces.
    pub fn with_previous(self) -> Self {
        Self { previous: true, ..self }
    }
}

/// A deletion of some keys.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Delete {
    pub(super) keys: Keys,
    pub(super) previous: bool,
}

impl Delete {
    /// All of them, in one revision.
    pub fn new(keys: Keys) -> Self {
        Self { keys, previous: false }
    }

    /// Returns what it deletes.
    pub fn with_previous(self) -> Self {
        Self { previous: true, ..self }
    }
}

/// How what is stored must stand to what is given.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Relation {
    /// `==`
    Equal,
    /// `!=`
    NotEqual,
    /// `<`
    Less,
    /// `>`
    Greater,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Target {
    Value(Bytes),
    Version(u64),
    CreateRevision(u64),
    ModRevision(u64),
    Lease(Option<LeaseId>),
}

/// A condition on every key in a range. If there is none, the numbers count as 0, and any
/// comparison of values fails.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Compare {
    pub(super) keys: Keys,
    pub(super) relation: Relation,
    pub(super) target: Target,
}

impl Compare {
    /// Of [`KeyValue::value`].
    pub fn value(keys: Keys, relation: Relation, value: impl Into<Bytes>) -> Self {
        Self { keys, relation, target: Target::Value(value.into()) }
    }

    /// Of [`KeyValue::version`]. A key that does not exist has version 0.
    pub fn version(keys: Keys, relation: Relation, version: u64) -> Self {
        Self { keys, relation, target: Target::Version(version) }
    }

    /// Of [`KeyValue::create_revision`].
    pub fn create_revision(keys: Keys, relation: Relation, revision: u64) -> Self {
        Self { keys, relation, target: Target::CreateRevision(revision) }
    }

    /// Of [`KeyValue::mod_revision`].
    pub fn mod_revision(keys: Keys, relation: Relation, revision: u64) -> Self {
        Self { keys, relation, target: Target::ModRevision(revision) }
    }

    /// Of [`KeyValue::lease`].
    pub fn lease(keys: Keys, relation: Relation, lease: Option<LeaseId>) -> Self {
        Self { keys, relation, target: Target::Lease(lease) }
    }
}

/// One step of a transaction: a [`Range`], a [`Put`], a [`Delete`] or another [`Txn`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Op(pub(super) Step);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Step {
    Range(Range),
    Put(Put),
    Delete(Delete),
    /// Encoded, so that decoding never recurses however deep a caller nests them.
    Txn(Bytes),
}

impl From<Range> for Op {
    fn from(range: Range) -> Self {
        Self(Step::Range(range))
    }
}

impl From<Put> for Op {
    fn from(put: Put) -> Self {
        Self(Step::Put(put))
    }
}

impl From<Delete> for Op {
    fn from(delete: Delete) -> Self {
        Self(Step::Delete(delete))
    }
}

impl From<Txn> for Op {
    fn from(txn: Txn) -> Self {
        Self(Step::Txn(codec::pack(&txn)))
    }
}

/// Compares, and then runs one of two branches, all at once and in one revision. Every comparison,
/// also a nested one, sees the state from before; a read sees the writes before it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Txn {
    pub(super) conditions: Vec<Compare>,
    pub(super) then: Vec<Op>,
    pub(super) otherwise: Vec<Op>,
}

impl Txn {
    /// With no conditions, and so it succeeds.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a condition. All must hold.
    pub fn when(mut self, condition: Compare) -> Self {
        self.conditions.push(condition);
        self
    }

    /// Adds a step for when they do.
    pub fn then(mut self, op: impl Into<Op>) -> Self {
        self.then.push(op.into());
        self
    }

    /// Adds a step for when they do not.
    pub fn otherwise(mut self, op: impl Into<Op>) -> Self {
        self.otherwise.push(op.into());
        self
    }
}

/// The result of a [`Txn`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TxnResult {
    /// The keyspace's revision afterwards.
    pub revision: u64,
    /// Whether the conditions held.
    pub succeeded: bool,
    /// One for each step of the branch that ran.
    pub results: Vec<OpResult>,
}

/// The result of an [`Op`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum OpResult {
    /// What was read.
    Range(Page),
    /// What was replaced, if that was asked for.
    Put(Option<KeyValue>),
    /// How many keys were deleted, and those keys if they were asked for.
    Delete(u64, Vec<KeyValue>),
    /// The nested transaction's.
    Txn(TxnResult),
}

/// How much history a keyspace keeps before it compacts by itself: whichever is less.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retention {
    pub(super) revisions: u64,
    pub(super) bytes: u64,
}

impl Retention {
    /// The default of a cluster at version 1: 100,000 revisions or 64 MiB.
    pub const OF_VERSION_1: Self = Self { revisions: 100_000, bytes: 64 << 20 };

    /// `u64::MAX` for both leaves compaction to you.
    pub fn new(revisions: u64, bytes: u64) -> Self {
        Self { revisions, bytes }
    }

    /// The most revisions that are kept.
    pub fn revisions(self) -> u64 {
        self.revisions
    }

    /// The most bytes that are kept. A change counts with its key, its value and the value that it replaced.
    pub fn bytes(self) -> u64 {
        self.bytes
    }
}

impl Default for Retention {
    /// A million revisions or 5 GiB, which holds from cluster version 2 on. Kubernetes compacts every five minutes,
    /// to the revision of five minutes before, and this lasts those ten minutes at 700 overwrites of 5 KB a second.
    fn default() -> Self {
        Self::new(1_000_000, 5 << 30)
    }
}

/// How much history a keyspace has, and may have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct History {
    /// The current revision.
    pub revision: u64,
    /// The oldest revision that can be read; 0 if none has been compacted.
    pub compacted: u64,
    /// The size of the changes that are kept, with those that are compacted and not yet dropped.
    pub bytes: u64,
    /// The limits that are in force.
    pub retention: Retention,
}
