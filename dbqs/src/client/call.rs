//! What a caller asks of quorum storage, and what it gets back.

use bytes::Bytes;
use rota_core::{Access, ClusterId, Digest, Need, PublicKey, Refusal, Span, StoreKind};

use crate::table::{self, Columns, RowName};
use crate::{Chunk, Head, Keys, ObjectName, Record, RecordName};

/// One operation on quorum storage.
#[derive(Clone, Debug)]
pub enum Call {
    PutChunk(Chunk),
    GetChunk(Digest),
    /// Writes an object's next version. A value of `None` writes a tombstone.
    PutObject(ObjectName, Option<Bytes>),
    GetObject(ObjectName),
    /// Reads an object with its signatures, for a backup.
    CopyObject(Digest),
    /// Writes an object from a backup of the cluster with this id.
    RestoreObject(ClusterId, Box<Head>, Bytes),
    /// Lists the keys in a span of the ring, as far as one group holds it. Only an admin may.
    List(Span),
    Row(table::Call),
    /// Reads a row by its key, for a backup. It asks a quorum, whatever the table's consistency.
    CopyRow(Digest),
}

impl Call {
    /// The scope that the call takes; `None` for those of a backup or a restore, which none allows.
    pub fn need(&self) -> Option<Need<'_>> {
        match self {
            Self::PutChunk(_) => Some(Need::any(Access::Write, StoreKind::Blob)),
            Self::GetChunk(_) => Some(Need::any(Access::Read, StoreKind::Blob)),
            Self::PutObject(name, _) => Some(name.need(Access::Write)),
            Self::GetObject(name) => Some(name.need(Access::Read)),
            Self::Row(call) => {
                Some(call.name().need(if call.is_write() { Access::Write } else { Access::Read }))
            }
            Self::CopyObject(_) | Self::RestoreObject(..) | Self::List(_) | Self::CopyRow(_) => {
                None
            }
        }
    }

    /// The name of the record that the call reads, if the caller has given one.
    pub(super) fn record_name(&self) -> Option<RecordName> {
        match self {
            Self::GetChunk(key) => Some(RecordName::Chunk(*key)),
            Self::PutObject(name, _) | Self::GetObject(name) => {
                Some(RecordName::Object(name.clone()))
            }
            Self::Row(call) => Some(RecordName::Row(call.name().clone())),
            _ => None,
        }
    }
}

/// The result of a call that succeeded.
#[derive(Clone, Debug)]
pub enum Found {
    /// The bytes of a chunk or an object. `None` if there is no such value, and after any write.
    Value(Option<Bytes>),
    /// The result of [`Call::CopyObject`], which may be a tombstone.
    Object(Record),
    /// A row's columns, tombstones included. Empty if there is no such row.
    Columns(Columns),
    /// The result of [`Call::CopyRow`] for a row that exists.
    Row(RowName, Columns),
    /// The part of the call's span that one group holds, and its keys: every key with a completed
    /// write, and perhaps others. `None` if there are too many for one reply.
    Keys(Span, Option<Keys>),
    /// A restore has left the object alone, since its writers have given it another value.
    Kept,
}

/// Why a call failed. A call that merely gets no quorum goes on until it is cancelled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// At least f+1 members gave this reason, or the table's policy rules the call out.
    Refused(Refusal),
    /// This writer has run the object's counter up to its limit, so no later version can be signed
    /// until the next epoch.
    Frozen(PublicKey),
    NoTable,
}

pub(super) type Outcome = Result<Found, Failure>;
