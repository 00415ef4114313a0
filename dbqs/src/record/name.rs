//! A record's name: what its key is the hash of, and what a scope is matched against.

use rota_core::{Access, Digest, Need, StoreKind};
use serde::{Deserialize, Serialize};

use super::ObjectName;
use crate::table::RowName;

/// What a scoped client reads by. A key alone says nothing of the table or the object that it is for,
/// and a replica that looked that up would show whether there is one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RecordName {
    Chunk(Digest),
    Object(ObjectName),
    Row(RowName),
}

impl RecordName {
    pub fn key(&self) -> Digest {
        match self {
            Self::Chunk(key) => *key,
            Self::Object(name) => name.key(),
            Self::Row(name) => name.key(),
        }
    }

    pub(crate) fn need(&self, access: Access) -> Need<'_> {
        match self {
            Self::Chunk(_) => Need::any(access, StoreKind::Blob),
            Self::Object(name) => name.need(access),
            Self::Row(name) => name.need(access),
        }
    }
}
