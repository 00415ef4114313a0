//! Which of a keyspace's entries a backup holds: no history, and so no key that is deleted or doomed.

use bytes::Bytes;
use rota_core::codec;

use super::leases;
use super::store::Slot;
use super::sweeps::{SWEEPS, Sweeps};
use crate::state::layout::{LOG, SLOTS};

/// It is shown the entries of one keyspace, in order.
#[derive(Default)]
pub(crate) struct BackupFilter(Sweeps);

impl BackupFilter {
    /// A record that cannot be decoded is kept as it is.
    pub fn keeps(&mut self, key: &[u8], value: &Bytes) -> bool {
        let is_spared = |key| self.0.doom_of(key).is_none();
        match key {
            SWEEPS => codec::unpack(value).map(|sweeps| self.0 = sweeps).is_err(),
            [LOG, ..] => false,
            [SLOTS, key @ ..] => {
                is_spared(key) && !codec::unpack::<Slot<&[u8]>>(value).is_ok_and(|it| !it.is_live())
            }
            _ => leases::attached_key(key).is_none_or(is_spared),
        }
    }
}
