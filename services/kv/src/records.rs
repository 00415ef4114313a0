//! How a keyspace builds the keys of its records, and reads them.

use rota_core::ClusterVersion;
use rota_core::codec::{self, DecodeError};
use rota_dbft::State;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use smallvec::SmallVec;

/// The first byte of a slot's key. The framework counts the live slots, which keeps a count of keys short.
pub(crate) const SLOTS: u8 = State::COUNTED_PREFIX;
/// The first byte of a key of the history.
pub(crate) const LOG: u8 = State::LOG_PREFIX;

/// The key of a record. Most need no allocation.
pub(crate) type Key = SmallVec<[u8; 64]>;

pub(crate) fn key_of(parts: &[&[u8]]) -> Key {
    parts.iter().fold(Key::new(), |mut key, part| {
        key.extend_from_slice(part);
        key
    })
}

/// What every module here asks of the state.
pub(crate) trait StateExt {
    fn cluster_version(&self) -> ClusterVersion;

    /// Whether the call's version has counts, and does long work in slices.
    fn has_slices(&self) -> bool;

    /// Decodes a stored record. \[S35\] The executor learns of a failure, whatever the service makes of it.
    fn decode<'a, T: Deserialize<'a>>(&self, record: &'a [u8]) -> Result<T, DecodeError>;
}

impl StateExt for State<'_> {
    fn cluster_version(&self) -> ClusterVersion {
        ClusterVersion(self.version())
    }

    fn has_slices(&self) -> bool {
        self.cluster_version() > ClusterVersion::V1
    }

    fn decode<'a, T: Deserialize<'a>>(&self, record: &'a [u8]) -> Result<T, DecodeError> {
        codec::unpack(record).inspect_err(|_| self.report_undecodable())
    }
}

/// A record that does not decode is `None` here, and the executor decides what becomes of the call.
pub(super) fn load<T: DeserializeOwned>(state: &State, key: &[u8]) -> Option<T> {
    state.decode(&state.get(key)?).ok()
}
