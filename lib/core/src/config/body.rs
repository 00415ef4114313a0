//! The part of a Config that grows with the cluster.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    Address, Admission, Contact, Digest, Epoch, Group, GroupId, Incarnation, PublicKey, Ring,
    Settings, merkle,
};

pub const MAX_REVOKED: usize = 100_000;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Body {
    pub ring: Ring,
    /// \[S6\] Former members that a handover or the committee still names.
    pub leaving: Vec<Contact>,
    /// Keys of nodes and clients, each with the first epoch that revoked it. They stay for good,
    /// because a credential need not expire.
    pub revoked: BTreeMap<PublicKey, Epoch>,
    /// \[S4\] Keys that were removed while their admission still holds.
    pub removed: BTreeMap<PublicKey, Removal>,
    pub handovers: Vec<Handover>,
    pub backlog: Backlog,
}

impl Body {
    pub fn digest(&self) -> Digest {
        Digest::of("rota body", self)
    }

    /// The keys of all members and leavers, sorted.
    pub fn roster(&self) -> Vec<PublicKey> {
        let members = self.ring.members().iter().map(|member| &member.contact);
        let keys = members.chain(&self.leaving).map(|contact| contact.id.key);
        keys.collect::<BTreeSet<_>>().into_iter().collect()
    }

    pub(crate) fn roster_root(&self) -> Digest {
        merkle::Tree::new(&self.roster()).root()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Removal {
    /// Admissions that start before this epoch are spent.
    pub epoch: Epoch,
    pub remember_until: Epoch,
}

/// A group that has not settled, and the ended groups that held parts of its arc.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Handover {
    pub group: GroupId,
    pub predecessors: Vec<Group>,
}

/// What one committee leaves to the next.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Backlog {
    /// Accepted, and waiting for a handover or for more members. Oldest first.
    pub changes: Vec<(PublicKey, Change)>,
    /// What the authority has asked for. `f` and `f_ms` may not be in force yet.
    pub settings: Settings,
    /// Of the last settings or move certificate accepted from the current authority.
    pub serial: u64,
    /// The medians of the probe databases: how long each silent member has been so.
    pub silence: BTreeMap<PublicKey, Duration>,
}

/// What is to happen to one node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    Add {
        admission: Admission,
        incarnation: Incarnation,
        until: Epoch,
    },
    Revoke,
    Replace {
        old: Incarnation,
        new: Incarnation,
    },
    Inactive,
    Reconnect,
    /// It has been inactive for `remove_after`.
    Evict,
    Move(Address),
}

impl Change {
    /// Whether it is one of those that a member can bring about again and again.
    pub fn is_return(&self) -> bool {
        matches!(self, Self::Replace { .. } | Self::Reconnect)
    }
}
