//! Consistent hashing: the members in ring order, and the replica groups that follow from them.
//!
//! Each active member leads the group for the arc that ends at its position, together with its next
//! 3f active successors. Once domains are on, its label lists the group's other members instead.
//! Either way, whoever has the same Config finds the same group for a key.

use std::collections::BTreeSet;

use serde::{Deserialize, Deserializer, Serialize};

use crate::trie::{Edit, Gap, Trie};
use crate::{
    Admission, Contact, Digest, Domain, Epoch, Group, GroupId, Incarnation, MAX_FAULTS, MemberId,
    PublicKey, Quorums, RingArc, RingId, codec,
};

pub const MAX_MEMBERS: usize = 120_000;
const MAX_REPLICAS: usize = Quorums::tolerating(MAX_FAULTS).size() - 1;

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

/// What a Config says of a member that has a domain.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    pub domain: Domain,
    /// The positions of the other members of the group that this one leads, in order. It is empty
    /// while domains are off, and for an inactive member, which leads no group.
    #[serde(deserialize_with = "replicas")]
    pub replicas: Box<[RingId]>,
}

fn replicas<'de, D: Deserializer<'de>>(from: D) -> Result<Box<[RingId]>, D::Error> {
    codec::at_most::<MAX_REPLICAS, _, _>(from).map(Vec::into_boxed_slice)
}

/// Members sorted by position, no two on the same one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ring {
    members: Trie<RingId, Member>,
    /// An index by key. Like `active`, it covers only the members that are held.
    positions: Trie<PublicKey, RingId>,
    active: usize,
    /// The labels of the members that have a domain.
    labels: Trie<RingId, Label>,
}

impl From<Trie<RingId, Member>> for Ring {
    fn from(members: Trie<RingId, Member>) -> Self {
        let positions =
            members.iter().map(|(position, member)| (member.key(), *position)).collect();
        let active = members.iter().filter(|(_, member)| member.active).count();
        Self { members, positions, active, labels: Trie::default() }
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

    pub fn labels(&self) -> &Trie<RingId, Label> {
        &self.labels
    }

    pub(super) fn with_labels(self, labels: Trie<RingId, Label>) -> Self {
        Self { labels, ..self }
    }

    /// The domain of the member with `key`.
    pub fn domain(&self, key: PublicKey) -> Option<&Domain> {
        self.domain_at(*self.positions.get(&key)?)
    }

    pub fn domain_at(&self, position: RingId) -> Option<&Domain> {
        Some(&self.labels.get(&position)?.domain)
    }

    /// The members in ring order, each with its domain. That costs no lookups.
    pub fn members_with_domains(&self) -> impl Iterator<Item = (&Member, Option<&Domain>)> {
        self.members_with_labels().map(|(member, label)| (member, label.map(|it| &it.domain)))
    }

    pub(super) fn members_with_labels(&self) -> impl Iterator<Item = (&Member, Option<&Label>)> {
        let mut labels = self.labels.iter().peekable();
        self.members().map(move |member| {
            // In a part of a ring, a label may be held without its member.
            while labels.next_if(|(position, _)| *position < member.position).is_some() {}
            let own = labels.next_if(|(position, _)| *position == member.position);
            (member, own.map(|(_, label)| label))
        })
    }

    /// Gives the member at `position` a domain, or another.
    pub fn label(&mut self, position: RingId, domain: Domain) {
        let replicas = self.replicas_of(position).into();
        self.labels.edit([(position, Some(Label { domain, replicas }))]);
    }

    /// The other members of the group that the member at `leader` leads, if its label lists them.
    pub fn replicas_of(&self, leader: RingId) -> &[RingId] {
        self.labels.get(&leader).map_or(&[], |label| &label.replicas)
    }

    /// Lists the other members of the group at `leader`, which has a domain.
    pub fn list(&mut self, leader: RingId, replicas: Box<[RingId]>) {
        let domain = self.domain_at(leader).expect("a listed group's leader has a domain").clone();
        self.labels.edit([(leader, Some(Label { domain, replicas }))]);
    }

    /// Lists every group as it is without domains. Every member has a label, and none lists a group.
    pub fn list_successors(&mut self, quorums: Quorums) {
        let active: Vec<_> = self.members().filter(|it| it.active).map(|it| it.position).collect();
        let others = |leader: RingId| -> Vec<RingId> {
            match active.binary_search(&leader) {
                Err(_) => Vec::new(),
                Ok(at) if active.len() >= quorums.size() => {
                    (1..quorums.size()).map(|step| active[(at + step) % active.len()]).collect()
                }
                Ok(_) => {
                    let members =
                        self.group_for(leader, quorums).into_iter().flat_map(|it| it.members);
                    members.skip(1).filter_map(|id| self.positions.get(&id.key).copied()).collect()
                }
            }
        };
        let listed = self.labels.iter().map(|(leader, label)| {
            let mut replicas = others(*leader);
            replicas.sort();
            (*leader, Label { domain: label.domain.clone(), replicas: replicas.into() })
        });
        self.labels = listed.collect();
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
            if is.is_none() && self.labels.contains_key(&position) {
                self.labels.edit([(position, None)]);
            }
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
        let labels = self.labels.with(&other.labels);
        Self { members: self.members.with(&other.members), positions, active, labels }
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
    /// The first active member at or after `position` leads the group. Unless its label lists the
    /// others, those are its active successors, and inactive members fill any places left, so a
    /// group never shrinks.
    pub fn find_group(&self, position: RingId, quorums: Quorums) -> Result<Option<Group>, Gap> {
        let active = self.those(true, position);
        let Some((leader, last)) = active.clone().next().zip(active.clone().next_back()) else {
            return Ok(None);
        };
        let (leader, last) = (leader?, last?);
        let mut members = match self.labels.search(&leader.position)? {
            (_, Some(Label { replicas, .. })) if !replicas.is_empty() => {
                let mut members = vec![leader.contact.id];
                for position in replicas {
                    // Only a ring that is being planned lists a member that it has lost.
                    let (_, Some(member)) = self.members.search(position)? else { return Ok(None) };
                    members.push(member.contact.id);
                }
                members
            }
            _ => {
                let fillers = std::iter::once_with(|| self.those(false, leader.position)).flatten();
                let chosen = active.chain(fillers).take(quorums.size());
                chosen.map(|member| Ok(member?.contact.id)).collect::<Result<Vec<_>, _>>()?
            }
        };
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
    /// would change, and perhaps a few others. Of listed groups, those are only the ones whose arcs
    /// would change.
    pub fn groups_near(&self, position: RingId, quorums: Quorums) -> Vec<Group> {
        let active = self.those(true, position).flatten();
        let leaders = active.clone().take(2).chain(active.rev().take(quorums.size()));
        let leaders: BTreeSet<_> = leaders.map(|leader| leader.position).collect();
        leaders.into_iter().filter_map(|leader| self.group_for(leader, quorums)).collect()
    }

    /// In ring order, the listed groups that the member at `position` is in. A member of a small
    /// domain may be listed anywhere, so this reads all lists. A node asks a few times for each Config.
    pub fn groups_listing(&self, position: RingId, quorums: Quorums) -> Vec<Group> {
        let listing = self.labels.iter().filter(|(leader, Label { replicas, .. })| {
            replicas.contains(&position) || *leader == position && !replicas.is_empty()
        });
        listing.filter_map(|&(leader, _)| self.group_for(leader, quorums)).collect()
    }
}
