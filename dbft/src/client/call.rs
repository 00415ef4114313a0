//! What a client is asked, and what comes of it.

use bytes::Bytes;
use rota_core::{ClusterVersion, Digest, Refusal, codec};

use crate::kv::{self, PlainPut};
use crate::request::{self, InvalidCall, ItemName};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Execute,
    Query,
    /// Its reply is a [`Snapshot`](crate::backup::Snapshot) of the item's whole group. The version is the
    /// cluster's, as far as the caller knows and can read it. A group that has gone further rejects the call.
    Snapshot(ClusterVersion),
}

#[derive(Clone, Debug)]
pub struct Call {
    pub(super) name: ItemName,
    /// Of that name.
    pub(super) key: Digest,
    pub(super) kind: Kind,
    pub(super) body: Bytes,
    /// If the body is no more than this.
    pub(super) put: Option<Box<PlainPut>>,
}

impl Call {
    pub fn new(service: &str, item: &str, kind: Kind, body: Bytes) -> Result<Self, InvalidCall> {
        request::check(service, item, &body)?;
        let name = ItemName::new(service, item);
        Ok(Self { key: name.key(), name, kind, body, put: None })
    }

    pub fn on_keyspace(keyspace: &str, operation: &kv::Operation) -> Result<Self, InvalidCall> {
        let call = Self::new(kv::SERVICE, keyspace, Kind::Execute, codec::pack(operation))?;
        Ok(Self { put: PlainPut::of(operation).map(Box::new), ..call })
    }

    /// An admin's call on whatever item has this key.
    pub fn by_key(key: Digest, kind: Kind, body: Bytes) -> Self {
        let name = ItemName::new(request::ADMINISTRATION, &key.to_string());
        Self { name, key, kind, body, put: None }
    }

    pub fn is_plain_put(&self) -> bool {
        self.put.is_some()
    }

    pub fn bytes(&self) -> usize {
        self.body.len()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Response {
    pub reply: Bytes,
    /// One that the item has reached.
    pub sequence: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    Refused(Refusal),
    /// By the service, which changed nothing.
    Rejected(String),
    OutcomeUnknown,
    /// The item is half restored, and nothing was changed.
    Restoring,
}
