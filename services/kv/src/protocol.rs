//! What travels between the client and the service. A reply is a `Result<Reply, Error>`.

use std::time::Duration;

use bytes::Bytes;
use rota_core::PublicKey;
use rota_core::codec::at_most;
use serde::{Deserialize, Serialize};

use crate::types::{
    Event, History, KeyValue, Keys, Lease, LeaseId, MAX_TXN_OPS, Page, Range, Retention, Txn,
    TxnResult,
};

/// The most keys in one operation or query that puts keys back.
pub const MAX_UNDOS: usize = 1024;
/// The rejection of an [`Operation::Hold`] from any other role.
pub const HOLD_NEEDS_ADMIN: &str = "only an admin can hold a keyspace's history, or release it";

/// What a keyspace executes. The order of the variants is part of the format.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Operation {
    Txn(Txn),
    Increment {
        key: Bytes,
        by: i64,
    },
    Compact {
        revision: u64,
    },
    Retain(Retention),
    Grant {
        id: Option<LeaseId>,
        ttl: Duration,
    },
    Renew(LeaseId),
    Revoke(LeaseId),
    Series(Vec<PlainPut>),
    /// A series of short transactions, from version 2 on.
    Txns(#[serde(deserialize_with = "at_most::<MAX_TXN_OPS, _, _>")] Vec<Txn>),
    /// Keeps the events from this revision on, whatever is compacted; `None` ends that. From version 2 on.
    Hold(Option<u64>),
    /// From version 2 on.
    Undo(#[serde(deserialize_with = "at_most::<MAX_UNDOS, _, _>")] Vec<Undo>),
}

/// A put that sets a value and asks nothing, so it cannot fail, and can go in a series.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PlainPut {
    pub key: Bytes,
    #[serde(deserialize_with = "rota_core::codec::shared")]
    pub value: Bytes,
}

/// What a keyspace answers without changing.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Query {
    /// Its reply has no revision, so replicas agree on it while other keys change.
    Get(Bytes),
    Range(Range),
    Revision,
    Changes(Changes),
    Lease(LeaseId),
    Leases,
    Txn(Txn),
    /// Waits until the keys of a lease that has ended are gone.
    Cleared(LeaseId),
    /// From version 2 on.
    History,
    /// From version 2 on.
    Audit(Audit),
}

/// A query about who has written what.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Audit {
    /// As [`Query::Get`], with the writer.
    Get(Bytes),
    /// As [`Query::Range`], with the writers.
    Range(Range),
    /// As [`Query::Changes`], with the writers.
    Changes(Changes),
    Extent,
    Tenure(PublicKey),
    Trail(Trail),
    /// What [`Operation::Undo`] would reply.
    Undo(#[serde(deserialize_with = "at_most::<MAX_UNDOS, _, _>")] Vec<Undo>),
}

/// How far the stored history reaches. A compaction hides revisions from reads and watches before they are dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    pub revision: u64,
    /// No event of this revision or a later one has been dropped.
    pub kept_from: u64,
    pub held_from: Option<u64>,
}

/// Which revisions one client can have written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tenure {
    /// The current revision.
    pub revision: u64,
    /// The revisions before this one were made at version 1.
    pub recorded_from: u64,
    /// No earlier revision is on record as the client's; `None` if none at all is.
    pub first_write: Option<u64>,
}

/// Asks for the next page of one writer's events, up to and including the revision `through`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Trail {
    pub writer: PublicKey,
    pub from: Cursor,
    pub through: u64,
}

/// The answer to a [`Trail`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TrailPage {
    pub entries: Vec<TrailEntry>,
    /// `None` on the last page.
    pub next: Option<Cursor>,
    /// The first revision that is whole, if earlier events that were asked for have been dropped.
    pub skipped_to: Option<u64>,
}

/// One event of a writer, without its values.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TrailEntry {
    pub event: Cursor,
    pub key: Bytes,
    pub kind: ChangeKind,
    /// `None` if the key was new, or its deletion had been dropped from the history.
    pub previous: Option<Previous>,
    /// The lease that the event has taken the key off, with its time to live.
    pub left_lease: Option<(LeaseId, Duration)>,
}

/// The change to a key before an event's revision.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Previous {
    pub revision: u64,
    /// The lease that it has left the key with.
    pub lease: Option<LeaseId>,
    /// Whether that was a put by the same writer, or a deletion, whose writer only its own event has.
    pub may_be_own: bool,
}

/// How a key was changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ChangeKind {
    /// The writer has set it.
    Put,
    /// The writer has deleted it.
    Delete,
    /// It was deleted because the writer has revoked its lease.
    Revoke,
    /// It was deleted because the lease that the writer had put it with ran out.
    Expire,
}

/// Asks to put one key back.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Undo {
    pub key: Bytes,
    /// The revision that has to be the key's latest; `None` if there has to be no trace of the key.
    pub changed_at: Option<u64>,
    pub source: UndoSource,
    /// The time to live of the key's old lease, should that have to be granted again.
    pub ttl: Option<Duration>,
}

/// Where an [`Undo`] finds what its key is to be.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum UndoSource {
    /// In the history: as the key was before this event's revision.
    Before(Cursor),
    /// A value and a lease, or `None` for no key.
    Given(Option<(Bytes, Option<LeaseId>)>),
    /// Nowhere. The verdict still says whether the key has changed since.
    Unknown,
}

/// What comes of an [`Undo`]. Only the first two change anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    PutBack,
    Deleted,
    AsBefore,
    ChangedSince { revision: u64, writer: Option<PublicKey> },
    Lost,
}

/// An event's place in the history.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Cursor {
    pub revision: u64,
    pub index: u32,
}

impl Cursor {
    /// The place of a revision's first event.
    pub fn start_of(revision: u64) -> Self {
        Self { revision, index: 0 }
    }

    pub(crate) fn plus(self, events: u32) -> Self {
        Self { index: self.index + events, ..self }
    }
}

/// Waits for events. Replicas that are at different points give the same answer.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Changes {
    pub keys: Keys,
    pub from: Cursor,
    /// A sequence number that the item is known to have reached. The answer goes that far.
    pub through: u64,
    /// A watch's first query only checks that its revision is kept. Later ones may read a little
    /// behind a compaction.
    pub is_resumed: bool,
}

/// The answer to an operation or a query.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reply {
    Done,
    Number(i64),
    Value(Option<KeyValue>),
    Page(Page),
    Txn(TxnResult),
    Changes {
        events: Vec<Event>,
        next: Cursor,
    },
    Lease(Lease),
    LeaseKeys(Lease, Vec<Bytes>),
    Leases(Vec<LeaseId>),
    /// The lease has ended, and some of its keys are left.
    Clearing,
    /// The revisions of a series' first puts. The others have not run.
    Revisions(std::ops::Range<u64>),
    History(History),
    /// The encoded replies of a series' first transactions. The others have not run.
    Replies(Vec<Bytes>),
    ValueWithWriter(Option<KeyValue>, Option<PublicKey>),
    /// There is a writer for each entry.
    PageWithWriters(Page, Vec<Option<PublicKey>>),
    /// There is a writer for each event.
    ChangesWithWriters {
        events: Vec<Event>,
        next: Cursor,
        writers: Vec<Option<PublicKey>>,
    },
    Extent(Extent),
    Tenure(Tenure),
    Trail(TrailPage),
    /// The verdicts on the first keys. The others have not been looked at.
    Verdicts(Vec<Verdict>),
}
