//! What a Config records of the modes that are off by default: attested storage and registers. It
//! is here because version 1's encoding of a Config includes it.

use serde::{Deserialize, Serialize};

use crate::{
    Contact, Epoch, Group, GroupId, Handover, PublicKey, Quorums, RingArc, RingId, Seat,
    ServiceKey, Sharing,
};

/// The id under which a new replica of the registers reports that it has mended, as a member
/// reports holding a group's arc.
pub const KEEPERS: GroupId = GroupId { leader: PublicKey([1; 32]), birth: Epoch::GENESIS };

/// The group that keeps attested storage. Its key stays the same while its members change.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attestors {
    pub birth: Epoch,
    pub members: Vec<Contact>,
    pub sharing: Sharing,
    /// How many clean rounds of proactive recovery came before these attestors. Each period begins
    /// in the masking state.
    pub period: u64,
    /// The attestors before these, until these have settled.
    pub predecessor: Option<Group>,
}

impl Attestors {
    pub fn key(&self) -> Option<ServiceKey> {
        self.sharing.public.0.first().copied()
    }

    pub fn quorums(&self) -> Quorums {
        Quorums::among(self.members.len())
    }

    pub fn seat(&self, key: PublicKey) -> Option<Seat> {
        self.members.iter().position(|member| member.id.key == key).map(|seat| seat as Seat)
    }

    /// The attestors as a group, for state transfer. It holds a whole ring of its own, and has no
    /// leading member.
    pub fn group(&self) -> Group {
        Group {
            id: GroupId { leader: PublicKey([0; 32]), birth: self.birth },
            arc: RingArc { after: RingId(u64::MAX), end: RingId(u64::MAX) },
            members: self.members.iter().map(|member| member.id).collect(),
        }
    }

    pub fn handover(&self) -> Option<Handover> {
        Some(Handover { predecessors: vec![self.predecessor.clone()?], group: self.group().id })
    }
}
