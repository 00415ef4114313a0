//! Which of a keyspace's entries a backup holds: no history, and so no key that is deleted or doomed.

use rota_core::codec;

use crate::attachments::attached_key;
use crate::records::{LOG, SLOTS};
use crate::store::Slot;
use crate::sweeps::{SWEEPS, Sweeps};

/// Is shown the entries of one keyspace, in order. The sweeps come first, so it knows which keys are doomed.
#[derive(Default)]
pub(crate) struct Filter(Sweeps);

impl Filter {
    /// A record that cannot be decoded is kept as it is.
    pub fn keeps(&mut self, key: &[u8], value: &[u8]) -> bool {
        let is_spared = |key| self.0.doom_of(key).is_none();
        match key {
            SWEEPS => codec::unpack(value).map(|sweeps| self.0 = sweeps).is_err(),
            [LOG, ..] => false,
            [SLOTS, key @ ..] => {
                is_spared(key) && !codec::unpack::<Slot<&[u8]>>(value).is_ok_and(|it| !it.is_live())
            }
            _ => attached_key(key).is_none_or(is_spared),
        }
    }
}
