//! The body: the part of a Config that grows with the cluster. What can be large is in Merkle
//! tries, so an epoch costs only what it changes, and a client can hold a part.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::trie::Trie;
use crate::{
    Address, Admission, Contact, Digest, Domain, Epoch, Group, GroupId, Incarnation, MemberId,
    PublicKey, Refresh, Ring, Settings, TablePolicy,
};

pub const MAX_REVOKED: usize = 100_000;

/// A Config's body. A node's is always whole; a client may hold only [excerpts](crate::Excerpt).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Body {
    pub ring: Ring,
    /// Keys of nodes and clients, each with the first epoch that revoked it. They stay for good,
    /// because a credential need not expire. A credential that a rotation has kept has an entry too:
    /// see `config::authority`.
    pub revoked: Trie<PublicKey, Epoch>,
    /// \[S4\] Keys that were removed while their admission still holds.
    pub removed: Trie<PublicKey, Removal>,
    /// The tables' policies, by [`table_key`](crate::table_key).
    pub tables: Trie<Digest, TablePolicy>,
    /// \[S6\] Former members that a handover or the committee still names.
    pub leaving: Vec<Contact>,
    pub handovers: Vec<Handover>,
    /// The state that one committee leaves to the next.
    pub carry_over: CarryOver,
    /// The domains of the joiners in `carry_over`. They are among the [`Labels`](crate::Labels),
    /// which the body's digest and its excerpts leave out.
    pub joiner_domains: Trie<PublicKey, Domain>,
    /// The digest of the [`Affairs`], if an excerpt has left them out. Their three fields then look
    /// empty.
    pub omitted: Option<Digest>,
}

/// The reconfiguration that is under way: the fields of a body that are in no trie, and so travel
/// in one piece. The committee keeps them small enough for a frame.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Affairs {
    leaving: Vec<Contact>,
    handovers: Vec<Handover>,
    carry_over: CarryOver,
}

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
        // This tuple encodes as `Affairs` does, and needs no copy.
        let affairs = (&self.leaving, &self.handovers, &self.carry_over);
        self.omitted.unwrap_or_else(|| Digest::of("rota affairs", &affairs))
    }

    pub fn affairs(&self) -> Affairs {
        Affairs {
            leaving: self.leaving.clone(),
            handovers: self.handovers.clone(),
            carry_over: self.carry_over.clone(),
        }
    }

    pub fn with_affairs(self, Affairs { leaving, handovers, carry_over }: Affairs) -> Self {
        Self { leaving, handovers, carry_over, omitted: None, ..self }
    }

    /// The members in ring order, and then the leavers.
    pub fn contacts(&self) -> impl Iterator<Item = &Contact> {
        self.ring.members().map(|member| &member.contact).chain(&self.leaving)
    }
}

/// \[S4\] The record of a removed key, which keeps its old admissions from being replayed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Removal {
    /// Admissions that start before this epoch are spent.
    pub epoch: Epoch,
    /// The last epoch in which an admission that the node has used still holds.
    pub remember_until: Epoch,
}

/// A state transfer: a group that has not settled, and the ended groups that held parts of its arc.
/// The group is *settled* once a quorum of its members has reported holding all of the arc.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Handover {
    pub group: GroupId,
    pub predecessors: Vec<Group>,
}

/// The state that one committee leaves to the next. A new committee has no log but its own, so all
/// that must outlast an epoch is here.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CarryOver {
    /// The changes that were accepted but could not be made yet, oldest first.
    pub changes: Vec<(PublicKey, Change)>,
    /// The settings that the authority has asked for. `f` and `f_ms` may not be in force yet.
    pub settings: Settings,
    /// The serial of the last settings or move certificate that was accepted from the current
    /// authority.
    pub serial: u64,
    /// The failure detector's state: how long each silent member has been silent, by the median of
    /// a quorum of seats.
    pub silence: BTreeMap<PublicKey, Duration>,
    /// The next attestors, to whom the key of attested storage is dealt in this epoch.
    pub successors: Vec<Contact>,
    /// The progress of proactive recovery.
    pub refresh: Refresh,
    /// The registers' newest replica until it has reported that it has mended, and the epoch in
    /// which it came.
    pub new_keeper: Option<(MemberId, Epoch)>,
}

/// A change of membership that concerns one node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    /// The node joins. Its admission holds `until` that epoch.
    Add {
        admission: Admission,
        incarnation: Incarnation,
        until: Epoch,
    },
    /// The authority has revoked the member's key.
    Revoke,
    /// The member has lost its disk, and returns as a new incarnation.
    Replace {
        old: Incarnation,
        new: Incarnation,
    },
    /// The member is silent, or steps out for proactive recovery. It keeps its position, but active
    /// members take its places in groups.
    Inactive,
    /// An inactive member answers again.
    Reconnect,
    /// The member has been inactive for `remove_after`.
    Evict,
    Move(Address),
}

impl Change {
    /// Whether a member can bring this change about again and again, so that it has to be metered.
    /// See [`Member::next_return`](crate::Member::next_return).
    pub fn is_return(&self) -> bool {
        matches!(self, Self::Replace { .. } | Self::Reconnect)
    }
}
