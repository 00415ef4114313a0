//! The part of a Config that grows with the cluster.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Excerpt;
use crate::trie::Trie;
use crate::{
    Address, Admission, Contact, Digest, Epoch, Group, GroupId, Incarnation, MemberId, PublicKey,
    Refresh, Ring, Settings, TablePolicy,
};

pub const MAX_REVOKED: usize = 100_000;

/// A node's is always whole. A client may hold only [excerpts](Excerpt).
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Excerpt", into = "Excerpt")]
pub struct Body {
    pub ring: Ring,
    /// Keys of nodes and clients, each with the first epoch that revoked it. They stay for good,
    /// because a credential need not expire.
    pub revoked: Trie<PublicKey, Epoch>,
    /// \[S4\] Keys that were removed while their admission still holds.
    pub removed: Trie<PublicKey, Removal>,
    /// By [`table_key`](crate::table_key).
    pub tables: Trie<Digest, TablePolicy>,
    /// \[S6\] Former members that a handover or the committee still names.
    pub leaving: Vec<Contact>,
    pub handovers: Vec<Handover>,
    pub carry_over: CarryOver,
    /// The digest of the [`Affairs`], if they are left out and so look empty.
    pub omitted: Option<Digest>,
}

/// What is under way: the part of a body that travels in one piece. The epoch state keeps it to a frame.
pub type Affairs = (Vec<Contact>, Vec<Handover>, CarryOver);

impl Body {
    pub fn digest(&self) -> Digest {
        let tries = [
            self.ring.by_position().summary(),
            self.revoked.summary(),
            self.removed.summary(),
            self.tables.summary(),
        ];
        Digest::of("rota body", &(tries, self.affairs_digest()))
    }

    pub(super) fn affairs_digest(&self) -> Digest {
        let affairs = (&self.leaving, &self.handovers, &self.carry_over);
        self.omitted.unwrap_or_else(|| Digest::of("rota affairs", &affairs))
    }

    pub fn affairs(&self) -> Affairs {
        (self.leaving.clone(), self.handovers.clone(), self.carry_over.clone())
    }

    pub fn with_affairs(self, (leaving, handovers, carry_over): Affairs) -> Self {
        Self { leaving, handovers, carry_over, omitted: None, ..self }
    }

    /// The members in ring order, and then the leavers.
    pub fn contacts(&self) -> impl Iterator<Item = &Contact> {
        self.ring.members().map(|member| &member.contact).chain(&self.leaving)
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
pub struct CarryOver {
    /// Accepted, and waiting for a handover or for more members. Oldest first.
    pub changes: Vec<(PublicKey, Change)>,
    /// What the authority has asked for. `f` and `f_ms` may not be in force yet.
    pub settings: Settings,
    /// Of the last settings or move certificate accepted from the current authority.
    pub serial: u64,
    /// The medians of the probe databases: how long each silent member has been so.
    pub silence: BTreeMap<PublicKey, Duration>,
    /// Those to whom the key of attested storage is dealt in this epoch.
    pub successors: Vec<Contact>,
    pub recovery: Refresh,
    /// Of the registers, until it has mended; and since when.
    pub new_keeper: Option<(MemberId, Epoch)>,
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
