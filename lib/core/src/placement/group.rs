//! Members, the groups that they form, and the sizes of quorums.

use serde::{Deserialize, Serialize};

use crate::{Address, Epoch, Incarnation, PublicKey, RingArc};

/// A place in a committee or a consensus instance, counted from 0.
pub type Seat = u16;

/// \[S8\] A member: a key together with the disk that it made its promises on. A node that has lost
/// its disk has forgotten its votes, so it must not count as the member that cast them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct MemberId {
    pub key: PublicKey,
    pub incarnation: Incarnation,
}

/// A member, and where to reach it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contact {
    pub id: MemberId,
    pub address: Address,
}

/// The sizes in a Byzantine quorum system of 3f+1 members.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Quorums {
    f: usize,
}

impl Quorums {
    pub const fn tolerating(f: u8) -> Self {
        Self { f: f as usize }
    }

    /// The quorums of a set of `members`, which tolerates as many faults as it can.
    pub fn among(members: usize) -> Self {
        Self { f: members.saturating_sub(1) / 3 }
    }

    pub fn faults(self) -> usize {
        self.f
    }

    /// f+1: any set of this size includes an honest member.
    pub fn witnesses(self) -> usize {
        self.f + 1
    }

    /// 2f+1: any two sets of this size share an honest member, and the honest members alone make
    /// one.
    pub const fn quorum(self) -> usize {
        2 * self.f + 1
    }

    pub const fn size(self) -> usize {
        3 * self.f + 1
    }
}

/// A group's name: the member at the end of its arc, and the epoch in which the group was born.
/// That member need not be the leader of the group's current consensus view.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct GroupId {
    pub leader: PublicKey,
    pub birth: Epoch,
}

/// The members that hold one arc. A group lives until a Config changes its arc or its members.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Group {
    pub id: GroupId,
    pub arc: RingArc,
    /// The leading member, then the others by key.
    pub members: Vec<MemberId>,
}

impl Group {
    pub fn quorums(&self) -> Quorums {
        Quorums::among(self.members.len())
    }

    pub fn keys(&self) -> impl Iterator<Item = PublicKey> + '_ {
        self.members.iter().map(|member| member.key)
    }

    pub fn has_key(&self, key: PublicKey) -> bool {
        self.keys().any(|member| member == key)
    }

    /// Whether `other` has the same arc and members, whenever it was born.
    pub fn has_shape_of(&self, other: &Self) -> bool {
        self.arc == other.arc && self.members == other.members
    }
}
