//! The planner's part once domains are on: which changes of members must wait, and which of the
//! listed groups move in the next Config.
//!
//! A group keeps its listed members until the committee moves it. A change of members therefore
//! ends only the groups whose arcs it changes, and those that lose the member for good. All others
//! that should have other members follow as soon as \[S5\] they have settled.

use std::collections::{BTreeMap, BTreeSet};

use rota_core::{
    Body, Census, Change, Config, Domain, Group, GroupId, Member, MemberId, PublicKey, Quorums,
    Regrouping, Ring, RingId, Settings,
};

use super::Accepted;

/// Moves that nothing makes urgent, as after `domains=on` or a new label, wait while one in this
/// many groups is in a handover, so that clients keep most of the disks and links.
const PACE: usize = 16;
/// In a small cluster they wait while this many are.
const LEAST_PACE: usize = 4;

/// Follows the plan's ring through its changes.
pub(super) struct Placer {
    census: Census,
    /// The members whose revocation has been accepted, and the census of all others.
    revoked: BTreeSet<RingId>,
    staying: Census,
    /// The members of unsettled groups.
    pinned: BTreeSet<MemberId>,
    /// For each member that may be removed or replaced, how many groups list it.
    listings: BTreeMap<RingId, usize>,
}

/// What [`Placer::regroup`] has done.
pub(super) struct Regrouped {
    /// The leaders of the groups whose members may have changed.
    pub leaders: Vec<RingId>,
    /// Whether every group now keeps within the cap of f.
    pub is_capped: bool,
}

/// Gives the members of `ring` the labels that have been accepted.
pub(super) fn apply_labels(accepted: &Accepted, ring: &mut Ring) {
    for (&key, domain) in &accepted.labels {
        let position = ring.member(key).expect("only members are labelled").position;
        ring.label(position, domain.clone());
    }
}

/// Forgets the domains of the joiners that no longer wait.
pub(super) fn forget_joiners(body: &mut Body) {
    let changes = body.carry_over.changes.iter();
    let waiting: BTreeSet<_> = changes.map(|&(key, _)| key).collect();
    let known = body.joiner_domains.clone();
    let gone = known.iter().filter(|(key, _)| !waiting.contains(key));
    body.joiner_domains.edit(gone.map(|&(key, _)| (key, None)));
}

impl Placer {
    /// `ring` is `config`'s, with the accepted labels. If domains are just being turned on, its
    /// groups are first listed as they are, so that turning them on ends none.
    pub fn new(config: &Config, accepted: &Accepted, ring: &mut Ring) -> Self {
        if !config.header().has_domains() {
            ring.list_successors(config.settings().group());
        }
        let census =
            if accepted.labels.is_empty() { config.census().clone() } else { Census::of(ring) };
        let (mut revoked, mut staying) = (BTreeSet::new(), census.clone());
        for member in revoked_members(&accepted.carry_over.changes, ring) {
            revoked.insert(member.position);
            staying.remove(ring.domain_at(member.position), member.active);
        }
        // The attestors are a group too, but have no arc of the ring.
        let unsettled = accepted.unsettled().filter(|it| config.member(it.id.leader).is_some());
        let pinned = unsettled.flat_map(|group| group.members.iter().copied()).collect();

        let changing = accepted.carry_over.changes.iter().map(|(key, _)| key);
        let members = changing.chain(accepted.carry_over.silence.keys());
        let mut listings: BTreeMap<_, _> =
            members.filter_map(|&key| Some((config.member(key)?.position, 0))).collect();
        if !listings.is_empty() {
            for position in ring.labels().iter().flat_map(|(_, label)| &label.replicas[..]) {
                listings.entry(*position).and_modify(|count| *count += 1);
            }
        }
        Self { census, revoked, staying, pinned, listings }
    }

    /// \[S61\] Whether f or f_ms may rise to that of `quorums`.
    pub fn can_staff(&self, quorums: Quorums) -> bool {
        self.staying.fills(quorums) && self.staying.active_places(quorums) >= quorums.quorum()
    }

    /// How much of the plan's room `change` takes. That is counted in changes that each end as many
    /// groups as one does without domains, but a member of a small domain is in many more.
    pub fn cost(&self, change: &Change, position: RingId, quorums: Quorums) -> usize {
        let ends_all = matches!(change, Change::Revoke | Change::Evict | Change::Replace { .. });
        let listings = self.listings.get(&position).filter(|_| ends_all).copied().unwrap_or(0);
        (2 + listings).div_ceil(quorums.size() + 1)
    }

    /// Whether `change`, which turns the ring `old` into `new` at `position`, may be made now. If
    /// so, it counts as made.
    pub fn try_change(
        &mut self,
        change: &Change,
        position: RingId,
        [old, new]: [&Ring; 2],
        settings: &Settings,
    ) -> bool {
        let id = |ring: &Ring| ring.at(position).map(|member| member.contact.id);
        // [S5] A group that lists the member would end, however far away on the ring it is.
        if id(old).is_some_and(|was| id(new) != Some(was) && self.pinned.contains(&was)) {
            return false;
        }
        let slack = |census: &Census| (census.shortfall(settings), census.looseness(settings));
        let (slack_before, had_quorums) =
            (slack(&self.staying), self.census.has_active_quorums(settings));
        self.recount(position, old, new);
        let keeps_quorums = !had_quorums || self.census.has_active_quorums(settings);
        let is_allowed = match change {
            // [S60] Otherwise whoever kept a domain silent for `remove_after` would win a second
            // place. Only the authority may give a domain up. A member whose revocation waits is
            // as good as gone, and must not be what makes this one spare.
            Change::Evict => keeps_quorums && slack(&self.staying) == slack_before,
            // Groups that could never settle would block every later change.
            Change::Revoke => keeps_quorums,
            _ => true,
        };
        if !is_allowed {
            self.recount(position, new, old);
        }
        is_allowed
    }

    fn recount(&mut self, position: RingId, from: &Ring, to: &Ring) {
        let staying = (!self.revoked.contains(&position)).then_some(&mut self.staying);
        for census in staying.into_iter().chain([&mut self.census]) {
            if let Some(member) = from.at(position) {
                census.remove(from.domain_at(position), member.active);
            }
            if let Some(member) = to.at(position) {
                census.add(to.domain_at(position), member.active);
            }
        }
    }

    /// Lists other members for the groups that have lost one, and for as many as may move of those
    /// that should. `room` is the plan's, in changes.
    pub fn regroup(
        &self,
        old: &Config,
        body: &mut Body,
        quorums: Quorums,
        unsettled: &BTreeMap<GroupId, Group>,
        room: usize,
    ) -> Regrouped {
        let (awaited, ring) = (self.awaited(body, old), &mut body.ring);
        let changed: BTreeSet<_> = ring.changed_since(&old.body().ring).into_iter().collect();
        let mut room = room * (quorums.size() + 1);
        let mut pace = (ring.size() / PACE).max(LEAST_PACE).saturating_sub(unsettled.len());
        let (mut leaders, mut is_capped) = (Vec::new(), self.census.fills(quorums));
        // These end in any case, since their arcs change.
        let near = changed.iter().flat_map(|&position| ring.groups_near(position, quorums));
        let ending: BTreeSet<_> = near
            .filter(|group| old.group_for(group.arc.end).is_some_and(|was| was.arc != group.arc))
            .map(|group| group.arc.end)
            .collect();

        for regrouping in ring.regroupings(quorums, &self.census, &self.revoked) {
            let leader = regrouping.leader;
            let (listed, replicas) =
                (ring.replicas_of(leader), keep_fillers(regrouping, ring, old));
            if *listed == *replicas {
                continue;
            }
            let is_unsettled =
                ring.at(leader).is_some_and(|it| unsettled.contains_key(&led_by(it)));
            let is_broken =
                listed.len() != replicas.len() || listed.iter().any(|&it| ring.at(it).is_none());
            assert!(!is_broken || !is_unsettled, "a change has ended an unsettled group");
            if !is_broken {
                let mut dropped = listed.iter().filter(|it| !replicas.contains(it));
                let is_urgent = ending.contains(&leader)
                    || dropped.any(|it| !is_active(ring, *it) || self.revoked.contains(it))
                    || replicas.iter().any(|it| changed.contains(it) && !listed.contains(it));
                let members = || replicas.iter().chain([&leader]);
                let can_settle =
                    members().filter(|&&it| is_active(ring, it)).count() >= quorums.quorum();
                let is_due = is_urgent || pace > 0 && !members().any(|it| awaited.contains(it));
                // [S5] Only a settled group moves.
                if is_unsettled || !can_settle || !is_due || room == 0 {
                    is_capped = is_capped && is_within_cap(ring, leader, quorums);
                    continue;
                }
                (room, pace) = (room - 1, pace - usize::from(!is_urgent));
            }
            ring.list(leader, replicas);
            leaders.push(leader);
        }
        // A list names a position, so it stays as it is when a new incarnation takes that.
        if !changed.is_empty() {
            let lists = ring.labels().iter();
            let naming = lists.filter(|(_, it)| it.replicas.iter().any(|at| changed.contains(at)));
            leaders.extend(naming.map(|&(leader, _)| leader));
        }
        Regrouped { leaders, is_capped }
    }

    /// The members whose revocation or new disk waits for their groups to settle. A member of a small
    /// domain is in many groups, and would wait for as long as others of them began to move.
    fn awaited(&self, body: &Body, old: &Config) -> BTreeSet<RingId> {
        let waiting = body.carry_over.changes.iter().filter_map(|(key, change)| {
            let member = body.ring.member(*key)?;
            let is_due = match change {
                Change::Replace { .. } => member.next_return() <= old.epoch().next(),
                other => *other == Change::Revoke,
            };
            (is_due && self.pinned.contains(&member.contact.id)).then_some(member.position)
        });
        waiting.collect()
    }
}

fn revoked_members<'a>(
    changes: &'a [(PublicKey, Change)],
    ring: &'a Ring,
) -> impl Iterator<Item = &'a Member> {
    let revocations = changes.iter().filter(|(_, change)| *change == Change::Revoke);
    revocations.filter_map(|&(key, _)| ring.member(key))
}

fn is_active(ring: &Ring, position: RingId) -> bool {
    ring.at(position).is_some_and(|member| member.active)
}

/// The wanted replicas, but with the inactive members that hold the arc in `old` in place of other
/// inactive ones, as far as the cap allows.
///
/// A member that has just been cut off has the data, and may return. If a nearer one that died long
/// ago took its place, one liar could keep the new group from ever settling, and so from moving back.
fn keep_fillers(
    Regrouping { leader, mut replicas }: Regrouping,
    ring: &Ring,
    old: &Config,
) -> Box<[RingId]> {
    if replicas.iter().all(|&it| is_active(ring, it)) {
        return replicas;
    }
    let holders = old.group_for(leader).map(|group| group.members).unwrap_or_default();
    let holders = holders.iter().filter_map(|id| ring.member(id.key));
    let fillers: Vec<_> = holders.filter(|it| !it.active).map(|it| it.position).collect();
    let f = Quorums::among(1 + replicas.len()).faults();
    for &filler in &fillers {
        let is_kin = |position: RingId| ring.domain_at(position) == ring.domain_at(filler);
        let has_room = replicas.iter().chain([&leader]).filter(|&&it| is_kin(it)).count() < f;
        let is_spare = |&it: &RingId| {
            !is_active(ring, it) && !fillers.contains(&it) && (has_room || is_kin(it))
        };
        if let Some(at) = replicas.iter().position(is_spare).filter(|_| !replicas.contains(&filler))
        {
            replicas[at] = filler;
        }
    }
    replicas.sort();
    replicas
}

/// The group that `member` leads, or last led.
fn led_by(member: &Member) -> GroupId {
    GroupId { leader: member.key(), birth: member.group_birth }
}

/// Whether no domain has more than f places in the group that is listed at `leader`.
fn is_within_cap(ring: &Ring, leader: RingId, quorums: Quorums) -> bool {
    let members = ring.replicas_of(leader).iter().chain([&leader]);
    let domains: Vec<Option<&Domain>> = members.map(|&it| ring.domain_at(it)).collect();
    domains.iter().all(|one| domains.iter().filter(|&it| it == one).count() <= quorums.faults())
}
