//! Which of a keyspace's entries a backup holds: no history, and so no key that is deleted or doomed.
//!
//! A live value that is stored apart takes the place of its slot. So a backup is the same at every version, and
//! any can restore it.

use std::collections::BTreeSet;

use rota_core::codec;

use crate::attachments::attached_key;
use crate::protocol::Cursor;
use crate::records::{LOG, SLOTS};
use crate::slot::{Slot, VALUES, split_value_key};
use crate::store::slot_key;
use crate::sweeps::{SWEEPS, Sweeps};

/// Is shown the entries of one keyspace, in order. The sweeps come first, so it knows which keys are doomed.
#[derive(Default)]
pub(crate) struct Filter {
    sweeps: Sweeps,
    /// The events of the live values that are apart, and still to come.
    apart: BTreeSet<Cursor>,
}

/// The key that a backup has an entry under, if that is not its own.
pub(crate) fn key_in_backup(key: &[u8]) -> Option<Vec<u8>> {
    split_value_key(key).map(|(_, key)| slot_key(key).to_vec())
}

impl Filter {
    /// A record that cannot be decoded is kept as it is.
    pub fn keeps(&mut self, key: &[u8], value: &[u8]) -> bool {
        let is_spared = |key| self.sweeps.doom_of(key).is_none();
        match key {
            SWEEPS => codec::unpack(value).map(|sweeps| self.sweeps = sweeps).is_err(),
            [LOG, ..] => false,
            [SLOTS, key @ ..] if !is_spared(key) => false,
            [SLOTS, ..] => codec::unpack::<Slot<&[u8]>>(value).ok().is_none_or(|slot| {
                self.apart.extend(slot.is_apart().then_some(slot.event));
                slot.is_live() && !slot.is_apart()
            }),
            [VALUES, ..] => {
                split_value_key(key).is_some_and(|(event, _)| self.apart.remove(&event))
            }
            _ => attached_key(key).is_none_or(is_spared),
        }
    }
}
