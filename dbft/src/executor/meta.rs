//! What the framework keeps about an item.

use std::collections::BTreeSet;
use std::time::Duration;

use rota_core::{Digest, GroupId, PublicKey, codec};
use serde::{Deserialize, Serialize};

use super::calls::Memory;
use super::restore::Restoring;
use crate::item::Context;
use crate::state::layout::{Part, key};
use crate::state::{State, View};

/// It moves with the item.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Meta {
    pub service: String,
    pub sequence: u64,
    pub(super) memory: Memory,
    pub is_billed: bool,
    pub now: Duration,
    pub wake: Option<Duration>,
    /// At version 1, who has said that the current step is over. Only one group's members add up.
    pub witnesses: Option<(GroupId, BTreeSet<PublicKey>)>,
    pub(super) restoring: Option<Restoring>,
    /// How many restores have been completed.
    pub restores: u16,
}

impl Meta {
    pub fn read(item: Digest, view: View) -> Self {
        view.read(&key(item, Part::Meta, &[])).unwrap_or_default()
    }

    pub fn is_half_restored(&self) -> bool {
        self.restoring.is_some()
    }

    pub fn is_wake_due(&self) -> bool {
        self.wake.is_some_and(|wake| wake <= self.now)
    }

    pub fn may_hold_a_backups_bytes(&self) -> bool {
        self.restores > 0 || self.is_half_restored()
    }

    pub fn context(&self, caller: Option<PublicKey>) -> Context {
        Context { caller, sequence: self.sequence, now: self.now, wake: self.wake }
    }

    pub fn write(&self, item: Digest, state: &mut State) {
        state.write(key(item, Part::Meta, &[]), Some(codec::pack(self)));
    }
}
