//! The members in ring order, and the groups that follow from them.

use serde::{Deserialize, Serialize};

use crate::{
    Admission, Contact, Digest, Epoch, Group, GroupId, Incarnation, MemberId, PublicKey, Quorums,
    RingArc, RingId,
};

pub const MAX_MEMBERS: usize = 10_000;

/// How many salted positions a joiner's place is chosen from.
const CANDIDATES: u32 = 16;
/// A member may come back, as a new incarnation or from being inactive, once in so many epochs, and
/// so many times in a row. Each return ends its groups, which would otherwise never come to rest.
const EPOCHS_PER_RETURN: u64 = 16;
const RETURNS_IN_A_ROW: u64 = 8;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub position: RingId,
    pub contact: Contact,
    pub active: bool,
    pub eligible: bool,
    /// When the group that it leads, or last led, was born.
    pub group_birth: Epoch,
    /// The last epoch in which its admission holds.
    pub admitted_until: Epoch,
    /// When its returns so far would have ended, had they come at the steady rate.
    returns_paid: Epoch,
}

impl Member {
    pub fn key(&self) -> PublicKey {
        self.contact.id.key
    }

    /// The first epoch in which it may come back.
    pub fn next_return(&self) -> Epoch {
        Epoch(self.returns_paid.0.saturating_sub(EPOCHS_PER_RETURN * (RETURNS_IN_A_ROW - 1)))
    }

    pub fn count_return(&mut self, epoch: Epoch) {
        self.returns_paid = Epoch(self.returns_paid.max(epoch).0 + EPOCHS_PER_RETURN);
    }
}

/// Members sorted by position, no two on the same one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ring(Vec<Member>);

impl Ring {
    pub fn members(&self) -> &[Member] {
        &self.0
    }

    pub fn active(&self) -> usize {
        self.0.iter().filter(|member| member.active).count()
    }

    pub fn get_mut(&mut self, key: PublicKey) -> Option<&mut Member> {
        self.0.iter_mut().find(|member| member.key() == key)
    }

    pub fn at(&self, position: RingId) -> Option<&Member> {
        self.search(position).ok().map(|index| &self.0[index])
    }

    /// Adds `member`, in place of any that has its position.
    pub fn put(&mut self, member: Member) -> &Member {
        let index = self.search(member.position).unwrap_or_else(|index| {
            self.0.insert(index, member.clone());
            index
        });
        self.0[index] = member;
        &self.0[index]
    }

    pub fn remove(&mut self, position: RingId) {
        if let Ok(index) = self.search(position) {
            self.0.remove(index);
        }
    }

    /// Places a joiner on the candidate position that is farthest from its nearest neighbour.
    pub fn admit(
        &mut self,
        admission: &Admission,
        incarnation: Incarnation,
        until: Epoch,
    ) -> &Member {
        let candidate =
            |salt| RingId::from(Digest::of("rota place", &(admission.randomness, salt)));
        let free = (0..).map(candidate).filter(|&position| self.at(position).is_none());
        let best = free.take(CANDIDATES as usize).max_by_key(|&position| self.room_at(position));
        self.put(Member {
            position: best.unwrap_or(candidate(0)),
            contact: Contact {
                id: MemberId { key: admission.key, incarnation },
                address: admission.address.clone(),
            },
            active: true,
            eligible: admission.eligible,
            group_birth: Epoch::GENESIS,
            admitted_until: until,
            returns_paid: Epoch::GENESIS,
        })
    }

    fn room_at(&self, position: RingId) -> Option<u64> {
        let after = self.clockwise(position).next()?.position.0.wrapping_sub(position.0);
        let before = position.0.wrapping_sub(self.clockwise(position).next_back()?.position.0);
        Some(after.min(before))
    }

    fn search(&self, position: RingId) -> Result<usize, usize> {
        self.0.binary_search_by_key(&position, |member| member.position)
    }

    /// Every member once, starting with the first at or after `position`.
    fn clockwise(&self, position: RingId) -> impl DoubleEndedIterator<Item = &Member> {
        let (before, after) = self.0.split_at(self.search(position).unwrap_or_else(|index| index));
        after.iter().chain(before)
    }

    /// The first active member at or after `position` leads its group, and that member's active
    /// successors replicate it. Inactive members fill any places left.
    pub fn group_for(&self, position: RingId, quorums: Quorums) -> Option<Group> {
        let leader = self.clockwise(position).find(|member| member.active)?;
        let those = |active| self.clockwise(leader.position).filter(move |m| m.active == active);
        let chosen = those(true).chain(those(false)).take(quorums.size());
        let mut members: Vec<_> = chosen.map(|member| member.contact.id).collect();
        members[1..].sort();
        Some(Group {
            id: GroupId { leader: leader.key(), birth: leader.group_birth },
            arc: RingArc { after: those(true).next_back()?.position, end: leader.position },
            members,
        })
    }

    pub fn groups(&self, quorums: Quorums) -> impl Iterator<Item = Group> + '_ {
        let leaders = self.0.iter().filter(|member| member.active);
        leaders.filter_map(move |leader| self.group_for(leader.position, quorums))
    }
}
