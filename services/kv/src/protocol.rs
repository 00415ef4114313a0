//! What travels between the client and the service. A reply is a `Result<Reply, Error>`.

use std::time::Duration;

use bytes::Bytes;
use rota_core::codec::at_most;
use serde::{Deserialize, Serialize};

use crate::types::{
    Event, History, KeyValue, Keys, Lease, LeaseId, MAX_TXN_OPS, Page, Range, Retention, Txn,
    TxnResult,
};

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
}

/// An event's place in the history.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Cursor {
    pub revision: u64,
    pub index: u32,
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
}
