//! What a Config says of the modes that are off by default: attested storage, registers and proactive recovery.

use serde::{Deserialize, Serialize};

use crate::{
    Contact, Epoch, Group, GroupId, Handover, MemberId, PublicKey, Quorums, RingArc, RingId, Seat,
    ServiceKey, Sharing, Stamp,
};

/// What a new keeper of the registers reports that it holds, once it has mended.
pub const KEEPERS: GroupId = GroupId { leader: PublicKey([1; 32]), birth: Epoch::GENESIS };

/// The group that keeps attested storage. Its key stays the same while its members change.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attestors {
    pub birth: Epoch,
    pub members: Vec<Contact>,
    pub sharing: Sharing,
    /// How many times all its members have been recovered. Each period begins in the masking state.
    pub period: u64,
    /// Until it has settled.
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

    /// It holds a whole ring of its own, and has no leading member.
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

/// Proactive recovery: in each round the members take new incarnations, one at a time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Refresh {
    pub begun: u64,
    /// Of those, the rounds that every active member took part in.
    pub clean: u64,
    /// Whether the last one has passed a member over.
    pub has_skipped: bool,
    /// The last date that the schedule has come to.
    pub due: Stamp,
    pub round: Option<Round>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Round {
    /// Members up to this position have had their turns.
    pub reached: Option<RingId>,
    pub is_clean: bool,
    pub turn: Option<Turn>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Turn {
    pub member: MemberId,
    /// Whether there is a spare, so that it can hand its data over first.
    pub steps_out: bool,
    /// Since when it may give up its store.
    pub released: Option<Epoch>,
}

impl Refresh {
    pub fn turn(&self) -> Option<Turn> {
        self.round?.turn
    }
}
