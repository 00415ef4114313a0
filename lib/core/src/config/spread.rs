//! Placement across domains: the members that each group should have.
//!
//! \[S59\] A group is its leader and the nearest members after it, passing over any whose domain
//! has f places already. Inactive members fill the places that active ones cannot. Only if all
//! members together cannot fill a group is the cap loosened, and only for the places left.
//!
//! The committee moves the Config's lists towards these groups, and nobody else computes them. A
//! walk from each leader could take a whole lap where one domain has nearly all members. So the
//! ring is swept backwards instead, carrying the few members that a walk from there could choose.

use std::collections::{BTreeMap, BTreeSet};

use crate::{Census, Quorums, Ring, RingId};

/// How fit a member is for a place. Later ranks fill only the places that earlier ones leave.
#[derive(Clone, Copy, PartialEq)]
enum Rank {
    Staying,
    /// Active, but waiting to be removed.
    Departing,
    Inactive,
}

const RANKS: usize = 3;

#[derive(Clone, Copy)]
struct Candidate {
    position: RingId,
    /// The domain's number, which is quicker to compare than its name.
    domain: usize,
    rank: Rank,
}

/// For each rank, the members that a walk from the sweep's position would take under one cap.
struct Shortlists {
    cap: usize,
    size: usize,
    by_rank: [Vec<Candidate>; RANKS],
}

impl Shortlists {
    /// Moves the sweep back to `nearest`. That displaces the farthest of its own domain if the
    /// domain is at its cap, and otherwise the farthest of all.
    fn pass(&mut self, nearest: Candidate) {
        let list = &mut self.by_rank[nearest.rank as usize];
        list.retain(|other| other.position != nearest.position);
        list.insert(0, nearest);
        let mut same = (0..list.len()).filter(|&at| list[at].domain == nearest.domain);
        match same.nth(self.cap) {
            Some(surplus) => _ = list.remove(surplus),
            None => list.truncate(self.size),
        }
    }

    /// Adds members to `group`, as far as the cap allows.
    fn fill(&self, group: &mut Vec<Candidate>) {
        for &candidate in self.by_rank.iter().flatten() {
            if group.len() == self.size {
                return;
            }
            let taken = group.iter().filter(|other| other.domain == candidate.domain).count();
            if taken < self.cap && group.iter().all(|other| other.position != candidate.position) {
                group.push(candidate);
            }
        }
    }
}

/// A member whose label does not list the group that it should lead.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Regrouping {
    pub leader: RingId,
    /// As in a [`Label`](crate::Label): empty if the member is inactive.
    pub replicas: Box<[RingId]>,
}

impl Ring {
    /// The lists that differ from what they should be, in ring order. `census` is this ring's, and
    /// `departing` are the members whose removal is waiting.
    pub fn regroupings(
        &self,
        quorums: Quorums,
        census: &Census,
        departing: &BTreeSet<RingId>,
    ) -> Vec<Regrouping> {
        let numbers: BTreeMap<_, _> = census.domains().map(|(name, _)| name).zip(0..).collect();
        let labelled = self.members_with_labels().filter_map(|(member, label)| {
            let rank = match member.active {
                true if departing.contains(&member.position) => Rank::Departing,
                true => Rank::Staying,
                false => Rank::Inactive,
            };
            let domain = *numbers.get(&label?.domain)?;
            Some((Candidate { position: member.position, domain, rank }, &label?.replicas))
        });
        let members: Vec<_> = labelled.collect();

        let (f, size) = (quorums.faults(), quorums.size());
        let caps = BTreeSet::from([f, census.cap(f, size)]);
        let shortlists = |cap| Shortlists { cap, size, by_rank: Default::default() };
        let mut passes: Vec<_> = caps.into_iter().map(shortlists).collect();
        // The first lap finds what the last members' walks come to after they have passed zero.
        for &(member, _) in members.iter().rev() {
            passes.iter_mut().for_each(|pass| pass.pass(member));
        }
        let (mut found, mut group, mut replicas) = (Vec::new(), Vec::new(), Vec::new());
        for &(member, listed) in members.iter().rev() {
            passes.iter_mut().for_each(|pass| pass.pass(member));
            group.clear();
            if member.rank != Rank::Inactive {
                group.push(member);
                passes.iter().for_each(|pass| pass.fill(&mut group));
            }
            replicas.clear();
            replicas.extend(group.iter().skip(1).map(|replica| replica.position));
            replicas.sort();
            if replicas[..] != listed[..] {
                found.push(Regrouping { leader: member.position, replicas: replicas[..].into() });
            }
        }
        found.reverse();
        found
    }

    /// Lists every group as it should be, all at once. That is for a ring that holds no data yet.
    pub fn spread(&mut self, quorums: Quorums) {
        let regroupings = self.regroupings(quorums, &Census::of(self), &BTreeSet::new());
        for Regrouping { leader, replicas } in regroupings {
            self.list(leader, replicas);
        }
    }
}
