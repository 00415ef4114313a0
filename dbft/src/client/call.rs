//! What a client is asked, and what comes of it.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use rota_core::{Access, ClusterVersion, Digest, Need, Refusal};

use crate::request::{self, InvalidCall, ItemName};
use crate::service::{Service, Services, unless_it_panics};

/// A bundle, and so a series, has at most so many bytes of requests, unless it has only one.
pub(super) const BUNDLE_BYTES: usize = 256 << 10;

/// Whether a call writes, reads, or asks for a snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Execute,
    Query,
    /// Its reply is a [`Snapshot`](crate::backup::Snapshot) of the item's whole group. The version is the
    /// cluster's, as far as the caller knows and can read it. A group that has gone further rejects the call.
    Snapshot(ClusterVersion),
}

/// An operation, a query or a request for a snapshot, checked against the limits.
#[derive(Clone)]
pub struct Call {
    pub(crate) name: ItemName,
    /// The item's key, which follows from `name`.
    pub(super) key: Digest,
    pub(super) kind: Kind,
    pub(crate) body: Bytes,
    /// Whether the call is a query that is meant to wait for its item.
    pub(super) is_long_poll: bool,
    /// The call's service and its kind of series, if that service may join it with others.
    pub(super) joiner: Option<(Arc<dyn Service>, u8)>,
}

impl fmt::Debug for Call {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { name, kind, body, .. } = self;
        let mut call = f.debug_struct("Call");
        call.field("name", name).field("kind", kind).field("body", body).finish_non_exhaustive()
    }
}

impl Call {
    pub fn new(service: &str, item: &str, kind: Kind, body: Bytes) -> Result<Self, InvalidCall> {
        request::check(service, item, &body)?;
        let name = ItemName::new(service, item);
        Ok(Self { key: name.key(), name, kind, body, is_long_poll: false, joiner: None })
    }

    /// Lets the call go in a series, if its service is among `services` and [allows that](Service::series_kind).
    #[must_use]
    pub fn joinable_by(self, services: &Services) -> Self {
        let service = services.find(&self.name.service).filter(|_| self.kind == Kind::Execute);
        let kind = service.and_then(|it| unless_it_panics(|| it.series_kind(&self.body))?);
        Self { joiner: service.zip(kind).map(|(service, kind)| (service.clone(), kind)), ..self }
    }

    /// Marks a query that is meant to wait for its item, so that silence is not soon taken for loss.
    #[must_use]
    pub fn long_poll(self) -> Self {
        Self { is_long_poll: true, ..self }
    }

    /// An admin's call on whatever item has this key.
    pub fn by_key(key: Digest, kind: Kind, body: Bytes) -> Self {
        let name = ItemName::new(request::ADMINISTRATION, &key.to_string());
        Self { name, key, kind, body, is_long_poll: false, joiner: None }
    }

    /// The scope that the call takes; `None` if it is for admins, whatever their scopes.
    pub fn need(&self) -> Option<Need<'_>> {
        let access = match self.kind {
            Kind::Execute => Access::Write,
            Kind::Query => Access::Read,
            Kind::Snapshot(_) => return None,
        };
        let ItemName { service, item } = &self.name;
        (service != request::ADMINISTRATION).then(|| Need::item(access, service, item))
    }

    /// Whether the call may go in a series.
    pub fn is_joinable(&self) -> bool {
        self.joiner.is_some()
    }

    pub fn bytes(&self) -> usize {
        self.body.len()
    }
}

/// The reply that a quorum has agreed on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Response {
    pub reply: Bytes,
    /// A sequence number that the item has reached.
    pub sequence: u64,
}

/// Why a call has no reply.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    Refused(Refusal),
    /// The service has rejected the call, which changed nothing.
    Rejected(String),
    /// The operation may have run, and never will again.
    OutcomeUnknown,
    /// The item is half restored, and nothing was changed.
    Restoring,
}
