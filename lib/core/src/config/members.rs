//! Consistent hashing: the members in ring order, and the replica groups that follow from them.
//!
//! Each active member leads the group for the arc that ends at its position, together with its next
//! 3f active successors. Groups are computed and never stored, so whoever has the same Config finds
//! the same group for a key.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::trie::{Edit, Gap, Trie};
use crate::{
    Admission, Contact, Digest, Epoch, Group, GroupId, Incarnation, MemberId, PublicKey, Quorums,
    RingArc, RingId,
};

pub const MAX_MEMBERS: usize = 120_000;

/// How many salted positions a joiner's place is chosen from.
const CANDIDATES: u32 = 16;
/// The rate limit on returns: a member may come back, as a new incarnation or from being inactive,
/// once in this many epochs, with bursts of `RETURNS_IN_A_ROW`. Each return ends the member's
/// groups, which would otherwise never come to rest.
const EPOCHS_PER_RETURN: u64 = 16;
const RETURNS_IN_A_ROW: u64 = 8;

/// A node's entry in the ring.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub position: RingId,
    pub contact: Contact,
    /// False while the member is held to be silent, or has stepped out for proactive recovery.
    pub active: bool,
    /// Whether the coin may draw the member into a committee.
    pub eligible: bool,
    /// The epoch in which the group that the member leads, or last led, was born.
    pub group_birth: Epoch,
    /// The last epoch in which the member's admission holds.
    pub admitted_until: Epoch,
    /// The state of the rate limit, a leaky bucket: the epoch by which the returns so far have
    /// drained.
    returns_paid: Epoch,
}

impl Member {
    pub fn key(&self) -> PublicKey {
        self.contact.id.key
    }

    /// The first epoch in which the rate limit lets the member come back.
    pub fn next_return(&self) -> Epoch {
        Epoch(self.returns_paid.0.saturating_sub(EPOCHS_PER_RETURN * (RETURNS_IN_A_ROW - 1)))
    }

    pub fn count_return(&mut self, epoch: Epoch) {
        self.returns_paid = Epoch(self.returns_paid.max(epoch).0 + EPOCHS_PER_RETURN);
    }
}

/// Members sorted by position, no two on the same one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ring {
    members: Trie<RingId, Member>,
    /// An index by key. Like `active`, it covers only the members that are held.
    positions: Trie<PublicKey, RingId>,
    active: usize,
}

impl From<Trie<RingId, Member>> for Ring {
    fn from(members: Trie<RingId, Member>) -> Self {
        let positions =
            members.iter().map(|(position, member)| (member.key(), *position)).collect();
        let active = members.iter().filter(|(_, member)| member.active).count();
        Self { members, positions, active }
    }
}

impl Ring {
    pub fn by_position(&self) -> &Trie<RingId, Member> {
        &self.members
    }

    pub(super) fn positions(&self) -> &Trie<PublicKey, RingId> {
        &self.positions
    }

    pub fn members(&self) -> impl Iterator<Item = &Member> + Clone {
        self.members.iter().map(|(_, member)| member)
    }

    pub fn size(&self) -> usize {
        self.members.len()
    }

    pub fn active(&self) -> usize {
        self.active
    }

    pub fn member(&self, key: PublicKey) -> Option<&Member> {
        self.at(*self.positions.get(&key)?)
    }

    pub fn at(&self, position: RingId) -> Option<&Member> {
        self.members.get(&position)
    }

    /// The positions whose members differ from `old`'s, in order.
    pub fn changed_since(&self, old: &Self) -> Vec<RingId> {
        self.members.edits_since(&old.members).into_iter().map(|(position, _)| position).collect()
    }

    /// Adds `member`, in place of any that has its position.
    pub fn put(&mut self, member: Member) {
        self.edit([(member.position, Some(member))]);
    }

    /// Applies `edits`, and brings the index and the count up to date. Those follow the outcome and
    /// not the edits: a liar's delta may reach the right members by way of wrong ones, and the
    /// digest does not cover the index.
    pub fn edit(&mut self, edits: impl IntoIterator<Item = Edit<RingId, Member>>) {
        let old = self.members.clone();
        self.members.edit(edits);
        let (mut gone, mut come) = (Vec::new(), Vec::new());
        for (position, is) in self.members.edits_since(&old) {
            let was = old.get(&position);
            self.active += usize::from(is.as_ref().is_some_and(|member| member.active));
            self.active -= usize::from(was.is_some_and(|member| member.active));
            if was.map(Member::key) != is.as_ref().map(Member::key) {
                gone.extend(was.map(|member| (member.key(), None)));
                come.extend(is.map(|member| (member.key(), Some(position))));
            }
        }
        self.positions.edit(gone.into_iter().chain(come));
    }

    /// The union of two parts of one ring.
    pub(super) fn with(&self, other: &Self) -> Self {
        let new = || other.members().filter(|member| self.at(member.position).is_none());
        let mut positions = self.positions.clone();
        positions.edit(new().map(|member| (member.key(), Some(member.position))));
        let active = self.active + new().filter(|member| member.active).count();
        Self { members: self.members.with(&other.members), positions, active }
    }

    /// Places a joiner on the candidate position that is farthest from its nearest neighbour, which
    /// keeps the arcs even. The candidates follow from the authority's randomness, so a node cannot
    /// choose the groups that it joins.
    pub fn admit(
        &mut self,
        admission: &Admission,
        incarnation: Incarnation,
        until: Epoch,
    ) -> Member {
        let candidate =
            |salt| RingId::from(Digest::of("rota place", &(admission.randomness, salt)));
        let free = (0..).map(candidate).filter(|&position| self.at(position).is_none());
        let best = free.take(CANDIDATES as usize).max_by_key(|&position| self.room_at(position));
        let member = Member {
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
        };
        self.put(member.clone());
        member
    }

    /// The distance from `position` to the nearest member.
    fn room_at(&self, position: RingId) -> Option<u64> {
        let mut round = self.clockwise(position);
        let after = round.clone().next()?.ok()?.position.0.wrapping_sub(position.0);
        let before = position.0.wrapping_sub(round.next_back()?.ok()?.position.0);
        Some(after.min(before))
    }

    /// Every member once, starting with the first at or after `position`.
    fn clockwise(
        &self,
        position: RingId,
    ) -> impl DoubleEndedIterator<Item = Result<&Member, Gap>> + Clone {
        let first = self.members.search(&position).map(|(lower, _)| lower);
        (0..self.size()).map(move |step| self.members.nth((first? + step) % self.size()))
    }

    /// As [`Ring::clockwise`], with only the active members or only the inactive ones. A gap is
    /// passed on, since it might hide either.
    fn those(
        &self,
        active: bool,
        position: RingId,
    ) -> impl DoubleEndedIterator<Item = Result<&Member, Gap>> + Clone {
        self.clockwise(position)
            .filter(move |member| member.ok().is_none_or(|m| m.active == active))
    }

    /// The group that holds `position`; `None` if no member is active, and `Err` if a part of the
    /// ring that it depends on is not held.
    ///
    /// The first active member at or after `position` leads the group, and its active successors
    /// replicate it. Inactive members fill any places left, so a group never shrinks.
    pub fn find_group(&self, position: RingId, quorums: Quorums) -> Result<Option<Group>, Gap> {
        let active = self.those(true, position);
        let Some((leader, last)) = active.clone().next().zip(active.clone().next_back()) else {
            return Ok(None);
        };
        let (leader, last) = (leader?, last?);
        let fillers = std::iter::once_with(|| self.those(false, leader.position)).flatten();
        let chosen = active.chain(fillers).take(quorums.size());
        let mut members =
            chosen.map(|member| Ok(member?.contact.id)).collect::<Result<Vec<_>, _>>()?;
        // Sorted, so that a group's shape does not depend on which of its members are fillers.
        members[1..].sort();
        Ok(Some(Group {
            id: GroupId { leader: leader.key(), birth: leader.group_birth },
            arc: RingArc { after: last.position, end: leader.position },
            members,
        }))
    }

    /// As [`Ring::find_group`], with `None` also if a part of the ring is missing.
    pub fn group_for(&self, position: RingId, quorums: Quorums) -> Option<Group> {
        self.find_group(position, quorums).ok()?
    }

    pub fn groups(&self, quorums: Quorums) -> impl Iterator<Item = Group> + '_ {
        let leaders = self.members().filter(|member| member.active);
        leaders.filter_map(move |leader| self.group_for(leader.position, quorums))
    }

    /// In ring order: every group that a member at `position` is in, or that its coming or going
    /// would change, and perhaps a few others.
    pub fn groups_near(&self, position: RingId, quorums: Quorums) -> Vec<Group> {
        let active = self.those(true, position).flatten();
        let leaders = active.clone().take(2).chain(active.rev().take(quorums.size()));
        let leaders: BTreeSet<_> = leaders.map(|leader| leader.position).collect();
        leaders.into_iter().filter_map(|leader| self.group_for(leader, quorums)).collect()
    }
}
