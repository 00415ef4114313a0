//! What the framework keeps about an item.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rota_core::{Digest, GroupId, PublicKey, codec};
use serde::{Deserialize, Serialize};

use crate::request::RequestId;
use crate::service::CallContext;
use crate::state::layout::{Part, key};
use crate::state::{Key, Tree, View, key_of};

/// The framework's record of one item. It is in the tree, and so moves with the item in a handover.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Meta {
    pub service: String,
    /// How many operations and wakes have run.
    pub sequence: u64,
    pub(super) memory: Memory,
    /// Whether the item has a record of bills.
    pub is_billed: bool,
    /// What the item's clock shows.
    pub now: Duration,
    /// When the service wants to be woken.
    pub wake: Option<Duration>,
    /// At version 1, who has said that the current step is over. Only one group's members add up.
    pub witnesses: Option<(GroupId, BTreeSet<PublicKey>)>,
    pub(super) restoring: Option<Restoring>,
    /// How many restores have been completed.
    pub restores: u16,
}

impl Meta {
    /// An item that does not exist has the default.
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

    pub fn call_context(&self, caller: Option<PublicKey>) -> CallContext {
        CallContext {
            caller,
            has_quota: false,
            sequence: self.sequence,
            now: self.now,
            wake: self.wake,
        }
    }

    pub fn write(&self, item: Digest, tree: &mut Tree) {
        tree.write(key(item, Part::Meta, &[]), Some(codec::pack(self)));
    }
}

/// Names a call in its item's memory. Calls sort by `seen`, which is the order in which they are forgotten.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct CallId {
    pub seen: u64,
    /// Covers the caller's key, so nobody can take another's place.
    pub hash: [u8; 16],
}

impl CallId {
    pub fn new(seen: u64, caller: PublicKey, id: RequestId) -> Self {
        let digest = Digest::of("rota call", &(caller, id));
        Self { seen, hash: std::array::from_fn(|byte| digest.0[byte]) }
    }

    pub fn key(self, item: Digest) -> Key {
        key(item, Part::Calls, &key_of(&[&self.seen.to_be_bytes(), &self.hash]))
    }

    pub fn from_key(key: &[u8]) -> Option<Self> {
        let (rest, &hash) = key.split_last_chunk()?;
        Some(Self { seen: u64::from_be_bytes(*rest.last_chunk()?), hash })
    }
}

/// The bounds of an item's memory of calls, which `calls` keeps.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Memory {
    pub calls: u64,
    /// A call that has seen no more than this one may have run, though it is not remembered.
    pub last_forgotten: Option<CallId>,
    pub long_bytes: u64,
    /// No long reply has a lower sequence number.
    pub oldest_long: u64,
}

/// A restore that has begun and not finished.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Restoring {
    /// Tells one restore's steps from another's.
    pub run: u64,
    /// The highest number that the service has read from the item before it was cleared.
    pub carried: u64,
}

/// How many bytes each client with a quota has added.
pub(super) type Bills = BTreeMap<PublicKey, u64>;
