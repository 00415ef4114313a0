//! Reconfiguration's planner: turns the accepted changes into the next membership.
//!
//! Each change is tried on a copy of the ring. It is kept if the cluster still has enough members,
//! the list of handovers has room, and \[S5\] no group ends before it has settled, that is, before
//! its own state transfer is done. A change that fails stays in the carry-over for the next
//! committee, and changes elsewhere on the ring go ahead. Every group whose arc or members have
//! changed is then born anew, with a handover from its predecessors.

use std::collections::{BTreeMap, BTreeSet};

use rota_core::{
    Attestors, Body, Change, Config, Contact, Epoch, Extensions, Group, GroupId, Handover, Header,
    Member, PublicKey, Quorums, Removal, Ring, RingId, Settings, Suspensions,
};

use super::handover_limit::{may_end_all_groups, room_for_changes};
use super::placement::{self, Placer, Regrouped};
use super::{Accepted, attestors, committee_size, refresh, suspension};

/// Who will hold the service key in the next epoch.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum NextCommittee {
    /// A committee that the coin draws.
    Drawn,
    /// The sitting committee, which reshares to itself. Its size, and so `f_ms`, cannot rise, and can
    /// fall only with domains on.
    Sitting,
}

/// The next Config, but for its committee and its list of leavers, which depend on the coin.
pub struct Plan {
    pub settings: Settings,
    pub body: Body,
    authority: PublicKey,
    extensions: Extensions,
    attestors: Option<Box<Attestors>>,
    keepers: Vec<Contact>,
    epoch: Epoch,
    /// The groups that must not end.
    unsettled: BTreeMap<GroupId, Group>,
    /// How many more changes may be made.
    room: usize,
    /// `None` while domains are off.
    placer: Option<Placer>,
    suspensions: Suspensions,
}

impl Plan {
    /// Plans the Config after `config`. It changes nothing, so it also serves to ask whether the
    /// epoch has anything to show.
    pub(super) fn new(config: &Config, accepted: &Accepted, committee: NextCommittee) -> Self {
        let (old, wanted) = (config.settings(), accepted.carry_over.settings);
        let unsettled = accepted.unsettled().map(|group| (group.id, group.clone())).collect();
        let mut plan = Self {
            settings: Settings { f: old.f, f_ms: old.f_ms, ..wanted },
            body: Body {
                carry_over: accepted.carry_over.clone(),
                tables: accepted.tables.clone(),
                joiner_domains: accepted.joiner_domains.clone(),
                ..config.body().clone()
            },
            authority: accepted.authority,
            extensions: accepted.extensions.clone(),
            attestors: None,
            keepers: Vec::new(),
            epoch: config.epoch().next(),
            room: room_for_changes(config, &unsettled),
            suspensions: accepted.suspensions().clone(),
            unsettled,
            placer: None,
        };
        placement::apply_labels(accepted, &mut plan.body.ring);
        if plan.extensions.has_domains() {
            plan.placer = Some(Placer::new(config, accepted, &mut plan.body.ring));
        }
        if plan.authority != config.header().authority {
            // A thief of the former key may have run the serial up.
            plan.body.carry_over.serial = 0;
        }
        plan.body.revoked.edit(accepted.revoked.iter().map(|&key| (key, Some(plan.epoch))));
        plan.body.revoked.edit(accepted.kept.iter().map(|(&entry, &end)| (entry, Some(end))));
        let spent =
            config.body().removed.iter().filter(|(_, removal)| removal.remember_until < plan.epoch);
        plan.body.removed.edit(spent.map(|&(key, _)| (key, None)));

        let mut waiting = std::mem::take(&mut plan.body.carry_over.changes);
        suspension::enforce(&plan.suspensions, config, &mut plan.body, &mut waiting);
        waiting.extend(plan.overdue(accepted).map(|key| (key, Change::Evict)));
        let is_active = |key: &PublicKey| config.member(*key).is_some_and(|member| member.active);
        // [S28] Proactive recovery takes a member out on purpose, so it waits while any other is
        // changing or silent.
        let is_undisturbed = waiting.is_empty()
            && !accepted.carry_over.silence.keys().any(is_active)
            && !(plan.placer.is_some() && accepted.has_relabelled());
        waiting.extend(refresh::advance(&mut plan.body.carry_over.refresh, config, is_undisturbed));
        let is_auto = plan.extensions.has_auto_committee();
        if is_auto {
            // The carry-over keeps the fall, in case this committee has to reshare to itself.
            plan.body.carry_over.settings.f_ms =
                committee_size::lowered(config, accepted, &plan.body);
        }
        let is_drawn = committee == NextCommittee::Drawn;
        let f_ms = match plan.body.carry_over.settings.f_ms {
            wanted if is_drawn => wanted,
            // [S63] Revocations may leave too few members to fill the old size within the caps.
            wanted if plan.has_domains() => wanted.min(old.f_ms),
            _ => old.f_ms,
        };
        let f = if may_end_all_groups(config) { wanted.f } else { old.f };
        // One change can make room for another, as a joiner does for a leaver.
        loop {
            let before = (waiting.len(), plan.settings);
            plan.try_faults(f, f_ms);
            waiting.retain(|(key, change)| !plan.try_change(*key, change));
            if before == (waiting.len(), plan.settings) {
                break;
            }
        }
        if is_auto && is_drawn {
            plan.body.carry_over.settings.f_ms = committee_size::raised(f_ms, accepted, &plan.body);
            plan.try_faults(plan.settings.f, plan.body.carry_over.settings.f_ms);
        }
        // An eviction is decided afresh in each epoch, so a reconnection cancels one that waits.
        waiting.retain(|(_, change)| *change != Change::Evict);
        plan.body.carry_over.changes = waiting;
        assert!(
            plan.settings.f == old.f || plan.unsettled.is_empty(),
            "a change of f would end an unsettled group"
        );
        placement::forget_joiners(&mut plan.body);
        let regrouped = plan.regroup(config, accepted);
        plan.start_handovers(config, &regrouped);
        plan.staff_modes(config, accepted);
        suspension::record(&plan.suspensions, &plan.body, &mut plan.extensions);
        plan
    }

    /// With domains on, moves the listed groups, and returns the leaders of those that may differ.
    fn regroup(&mut self, old: &Config, accepted: &Accepted) -> Vec<RingId> {
        let Some(placer) = &self.placer else { return Vec::new() };
        let Regrouped { leaders, is_capped } =
            placer.regroup(old, &mut self.body, self.settings.group(), &self.unsettled, self.room);
        // A new label may put a group past its cap that has ended and is still handing over.
        let since = self.extensions.capped_since().filter(|_| !accepted.has_relabelled());
        self.extensions.set_domains(is_capped.then(|| since.unwrap_or(self.epoch)));
        leaders
    }

    /// Whether the next Config has domains on.
    pub(super) fn has_domains(&self) -> bool {
        self.extensions.has_domains()
    }

    /// Chooses the attestors and the registers' keepers from the planned membership.
    fn staff_modes(&mut self, old: &Config, accepted: &Accepted) {
        let has_settled = old
            .header()
            .attestors
            .as_ref()
            .is_none_or(|sitting| !self.unsettled.contains_key(&sitting.group().id));
        let (epoch, settings, has_domains) = (self.epoch, self.settings, self.has_domains());
        let next = attestors::Next { epoch, settings, has_domains };
        self.attestors = accepted.succession.attestors(old, has_settled, &next, &mut self.body);
        self.keepers = attestors::keepers(&old.header().keepers, &next, &mut self.body);
    }

    /// Whether the plan is worth ending the epoch early for. The lengths of silence do not count,
    /// since they change all the time.
    pub(super) fn differs_from(&self, config: &Config) -> bool {
        let (new, old) = (&self.body, config.body());
        self.settings != *config.settings()
            || self.authority != config.header().authority
            || new.ring != old.ring
            || self.suspensions != config.header().suspensions()
            || new.tables != old.tables
            || self.attestors != config.header().attestors
            || self.keepers != config.header().keepers
            || new.carry_over.successors != old.carry_over.successors
            || new.carry_over.refresh != old.carry_over.refresh
            || new.carry_over.new_keeper != old.carry_over.new_keeper
            || new.handovers != old.handovers
            || new.revoked.len() != old.revoked.len()
            || new.carry_over.serial != old.carry_over.serial
    }

    /// The members to evict: those that have been inactive for `remove_after`, and are not waiting
    /// to return. \[S69\] A suspended member stays, or it could come back with a clean record.
    fn overdue(&self, accepted: &Accepted) -> impl Iterator<Item = PublicKey> {
        let limit = self.settings.silence_until_inactive() + self.settings.remove_after;
        let silent =
            accepted.carry_over.silence.iter().filter(move |&(_, &silence)| silence >= limit);
        silent.map(|(&key, _)| key).filter(|&key| {
            self.body.ring.member(key).is_some_and(|member| !member.active)
                && !self.suspensions.contains(key)
                && !accepted.waiting(key).any(Change::is_return)
        })
    }

    /// Puts the wanted `f` and `f_ms` in force, each if there are enough members for it.
    fn try_faults(&mut self, f: u8, f_ms: u8) {
        let ring = &self.body.ring;
        let can_staff = |f, in_force| {
            let quorums = Quorums::tolerating(f);
            ring.size() >= quorums.size()
                && ring.active() >= quorums.quorum()
                && (f <= in_force || self.placer.as_ref().is_none_or(|it| it.can_staff(quorums)))
        };
        // A change of f ends every group.
        if can_staff(f, self.settings.f) && self.unsettled.is_empty() {
            self.settings.f = f;
        }
        if can_staff(f_ms, self.settings.f_ms) {
            self.settings.f_ms = f_ms;
        }
    }

    /// Applies one change if it may be made now. Returns whether the change is done with, by taking
    /// effect or by no longer applying; otherwise it waits.
    fn try_change(&mut self, key: PublicKey, change: &Change) -> bool {
        let mut ring = self.body.ring.clone();
        let mut removed = None;
        let position = match (change, ring.member(key).cloned()) {
            (Change::Add { admission, incarnation, until }, None) => {
                let position = ring.admit(admission, *incarnation, *until).position;
                if let Some(domain) = self.body.joiner_domains.get(&key) {
                    ring.label(position, domain.clone());
                }
                position
            }
            (Change::Revoke | Change::Evict, Some(Member { position, admitted_until, .. })) => {
                removed = Some(admitted_until);
                ring.edit([(position, None)]);
                position
            }
            // Each return ends the member's groups. Unmetered, one member that flaps would keep
            // them in state transfer for ever.
            (_, Some(member)) if change.is_return() && self.epoch < member.next_return() => {
                return false;
            }
            (_, Some(member)) => {
                let position = member.position;
                let Some(member) = self.changed(member, change) else { return true };
                ring.put(member);
                position
            }
            (_, None) => return true,
        };
        let is_staffed = self.is_staffed(&ring, removed.is_some());
        let cost =
            self.placer.as_ref().map_or(1, |it| it.cost(change, position, self.settings.group()));
        if self.room < cost || !is_staffed || !self.spares_unsettled_groups(&ring, position) {
            return false;
        }
        if let Some(placer) = &mut self.placer
            && !placer.try_change(change, position, [&self.body.ring, &ring], &self.settings)
        {
            return false;
        }
        (self.body.ring, self.room) = (ring, self.room - cost);
        if let Some(admitted_until) = removed {
            self.remember_removal(key, admitted_until);
        }
        true
    }

    /// The member as `change` leaves it; `None` if the change no longer applies.
    fn changed(&self, mut member: Member, change: &Change) -> Option<Member> {
        match change {
            Change::Replace { old, new } if member.contact.id.incarnation == *old => {
                // The new incarnation's answers to probes did not count while it waited, so it may
                // have been marked inactive. [S69] A suspended member gets its new incarnation too,
                // since groups that have no spare still count on it, but stays inactive.
                member.contact.id.incarnation = *new;
                member.active = !self.suspensions.contains(member.key());
            }
            Change::Inactive => member.active = false,
            Change::Reconnect => member.active = true,
            Change::Move(address) => member.contact.address = address.clone(),
            _ => return None,
        }
        if change.is_return() {
            member.count_return(self.epoch);
        }
        Some(member)
    }

    /// Whether `ring` has enough members. Groups and f never shrink by themselves. Nor may a
    /// removal leave groups that cannot settle for want of active members, since those would block
    /// every later change.
    fn is_staffed(&self, ring: &Ring, is_removal: bool) -> bool {
        let largest = self.settings.largest();
        let active_needed = if is_removal { largest.quorum() } else { 1 };
        ring.size() >= self.settings.members_needed() && ring.active() >= active_needed
    }

    /// \[S5\] Whether `ring`, which differs at `changed`, leaves every unsettled group as it is. A
    /// group that ended before it held its arc would leave its successor nobody to fetch the arc
    /// from.
    fn spares_unsettled_groups(&self, ring: &Ring, changed: RingId) -> bool {
        let near = self.body.ring.groups_near(changed, self.settings.group());
        near.iter().filter_map(|group| self.unsettled.get(&group.id)).all(|group| {
            let successor = ring.group_for(group.arc.end, self.settings.group());
            successor.is_some_and(|successor| successor.has_shape_of(group))
        })
    }

    /// \[S4\] Remembers a removed key until its admissions have run out, so that none can be
    /// replayed to bring it back.
    fn remember_removal(&mut self, key: PublicKey, admitted_until: Epoch) {
        self.body.carry_over.silence.remove(&key);
        let earlier = self.body.removed.get(&key).map(|removal| removal.remember_until);
        let remember_until = admitted_until.max(earlier.unwrap_or_default());
        if remember_until >= self.epoch && !self.body.revoked.contains_key(&key) {
            self.body.removed.edit([(key, Some(Removal { epoch: self.epoch, remember_until }))]);
        }
    }

    /// Records the birth of each group whose arc or members are new, and where its data is.
    fn start_handovers(&mut self, old: &Config, regrouped: &[RingId]) {
        self.body.handovers.retain(|h| self.unsettled.contains_key(&h.group));
        let is_newborn = |group: &Group| {
            !old.group_for(group.arc.end).is_some_and(|earlier| earlier.has_shape_of(group))
        };
        let newborn: BTreeMap<_, _> = (self.touched(old, regrouped).into_iter().filter(is_newborn))
            .map(|group| (group.arc.end, group))
            .collect();
        for (position, mut group) in newborn {
            group.id.birth = self.epoch;
            if let Some(mut leader) = self.body.ring.at(position).cloned() {
                leader.group_birth = self.epoch;
                self.body.ring.put(leader);
            }
            let predecessors = predecessors(old, &group);
            self.body.handovers.push(Handover { group: group.id, predecessors });
        }
    }

    /// The groups that may differ from `old`'s. `regrouped` are the leaders of such listed groups.
    fn touched(&self, old: &Config, regrouped: &[RingId]) -> Vec<Group> {
        let (ring, quorums) = (&self.body.ring, self.settings.group());
        // An inactive member that fills a place does so in every group.
        if quorums != old.settings().group() || old.body().ring.active() < quorums.size() {
            return ring.groups(quorums).collect();
        }
        let changed = ring.changed_since(&old.body().ring).into_iter();
        let listed = regrouped.iter().filter_map(|&leader| ring.group_for(leader, quorums));
        changed.flat_map(|position| ring.groups_near(position, quorums)).chain(listed).collect()
    }

    /// The next header, with the old one's committee and roots.
    pub(super) fn header(&self, old: &Header) -> Header {
        let (epoch, settings, authority) = (self.epoch, self.settings, self.authority);
        let (attestors, keepers) = (self.attestors.clone(), self.keepers.clone());
        let mut header = Header { epoch, settings, authority, attestors, keepers, ..old.clone() };
        header.extensions = self.extensions.clone();
        header.former_authorities.extend((authority != old.authority).then_some(old.authority));
        header
    }

    /// The contact of a seat of the sitting committee, with its new address if it is moving.
    pub(super) fn contact_of(&self, seat: &Contact) -> Contact {
        let contact = self.body.ring.member(seat.id.key).map(|member| &member.contact);
        contact.filter(|contact| contact.id == seat.id).unwrap_or(seat).clone()
    }

    /// The next body. \[S6\] A former member stays listed as *leaving* while a handover or the
    /// header names it, since others still need its data or its vote.
    pub(super) fn body_with_leavers(&self, old: &Config, header: &Header) -> Body {
        let (ring, was) = (&self.body.ring, &old.body().ring);
        let predecessors = self.body.handovers.iter().flat_map(|h| &h.predecessors);
        let predecessors = predecessors.chain(self.attestors.iter().flat_map(|it| &it.predecessor));
        let handing_over: BTreeSet<_> = predecessors.flat_map(|group| &group.members).collect();
        let is_leaving = |contact: &&Contact| {
            let is_named = header.contacts().any(|named| named.id == contact.id)
                || handing_over.contains(&contact.id);
            is_named && ring.member(contact.id.key).is_none_or(|m| m.contact.id != contact.id)
        };
        let changed = ring.changed_since(was).into_iter().filter_map(|position| was.at(position));
        let known = changed.map(|member| &member.contact).chain(&old.body().leaving);
        Body { leaving: known.filter(is_leaving).cloned().collect(), ..self.body.clone() }
    }
}

/// The groups of `old` that hold parts of the newborn's arc, in ring order.
fn predecessors(old: &Config, newborn: &Group) -> Vec<Group> {
    let mut found: Vec<Group> = Vec::new();
    let mut position = newborn.arc.first();
    while let Some(group) = old.group_for(position) {
        let is_round = found.first().is_some_and(|first| first.id == group.id);
        if is_round || group.arc.overlap(&newborn.arc).is_empty() {
            break;
        }
        position = RingId(group.arc.end.0.wrapping_add(1));
        found.push(group);
    }
    found
}
