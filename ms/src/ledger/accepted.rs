//! What the committee takes in while its epoch is open.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rota_core::trie::Trie;
use rota_core::{
    Amendment, Backlog, Certificate, Change, Charter, Config, Digest, Grant, Group, GroupId,
    Incarnation, KEEPERS, MAX_FORMER_AUTHORITIES, MAX_MEMBERS, MAX_REVOKED, MemberId, MobileTerms,
    PublicKey, Refusal, Settings, Stamp, Standing, table_key,
};

use super::attestors::Succession;
use super::motion::{self, Motion, Order};
use super::plan::may_end_all_groups;
use super::{Operation, recovery};

/// With so many changes waiting, nodes have to ask again later. The authority has as many more.
const MAX_WAITING: usize = 4096;

pub struct Accepted {
    config: Arc<Config>,
    pub(super) backlog: Backlog,
    /// In this epoch.
    pub(super) revoked: BTreeSet<PublicKey>,
    /// Of the next Config.
    pub(super) authority: PublicKey,
    pub(super) tables: Trie<Digest, Charter>,
    pub(super) succession: Succession,
    /// The groups that have not settled, and the members of each that hold its arc.
    unsettled: BTreeMap<GroupId, (Group, BTreeSet<PublicKey>)>,
    /// A node changes state at most once an epoch, so an old claim cannot undo a newer one.
    turned: BTreeSet<PublicKey>,
}

impl Accepted {
    pub(super) fn new(config: Arc<Config>) -> Self {
        let groups = config.body().handovers.iter().filter_map(|h| config.group(h.group));
        let attestors = config.header().attestors.iter().filter(|it| it.predecessor.is_some());
        let groups = groups.chain(attestors.map(|attestors| attestors.group()));
        Self {
            backlog: config.body().backlog.clone(),
            revoked: BTreeSet::new(),
            authority: config.header().authority,
            tables: config.body().tables.clone(),
            succession: Succession::default(),
            unsettled: groups.map(|group| (group.id, (group, BTreeSet::new()))).collect(),
            turned: BTreeSet::new(),
            config,
        }
    }

    pub(super) fn unsettled(&self) -> impl Iterator<Item = &Group> {
        self.unsettled.values().map(|(group, _)| group)
    }

    pub(super) fn is_news(&self, signer: PublicKey, operation: &Operation) -> bool {
        match operation {
            Operation::Join { admission, incarnation } => {
                self.addition(signer, admission, *incarnation).is_some()
            }
            Operation::AttestorsLog(_) => self.succession.awaits(signer, &self.config),
            Operation::Decree(_) | Operation::Motion(_) => self.verdict_on(operation).is_none(),
            // [S8] It applies only while the Config holds the old value.
            Operation::Replace { old, new } => {
                old != new
                    && self.has_room()
                    && self.config.has_member(MemberId { key: signer, incarnation: *old })
                    && !self.waiting(signer).any(|change| matches!(change, Change::Replace { .. }))
            }
            Operation::Holds { incarnation, groups } => {
                let member = MemberId { key: signer, incarnation: *incarnation };
                groups.iter().any(|&group| self.awaits_report(group, member))
            }
            Operation::Witness(_) | Operation::Silence(_) | Operation::Log { .. } => false,
        }
    }

    /// `operation` is news.
    pub(super) fn execute(&mut self, signer: PublicKey, operation: Operation) {
        match operation {
            Operation::Join { admission, incarnation } => {
                let addition = self.addition(signer, &admission, incarnation);
                self.backlog.changes.extend(addition.map(|change| (signer, change)));
            }
            Operation::Decree(certificate) => self.obey(certificate.body.grant),
            Operation::Motion(motion) => self.carry_out(motion.order.body),
            Operation::AttestorsLog(log) => self.succession.take_log(signer, &log, &self.config),
            Operation::Replace { old, new } => {
                self.backlog.changes.push((signer, Change::Replace { old, new }));
            }
            Operation::Holds { incarnation, groups } => {
                for group in groups {
                    self.report(group, MemberId { key: signer, incarnation });
                }
            }
            Operation::Witness(_) | Operation::Silence(_) | Operation::Log { .. } => {}
        }
    }

    fn addition(
        &self,
        joiner: PublicKey,
        certificate: &Certificate,
        incarnation: Incarnation,
    ) -> Option<Change> {
        let is_wanted = !self.config.lists(joiner)
            && !self.revoked.contains(&joiner)
            && self.waiting(joiner).next().is_none()
            && self.has_room()
            && self.config.size() + self.backlog.changes.len() < MAX_MEMBERS;
        let certificate =
            is_wanted.then(|| certificate.clone().verify(self.config.cluster()))??;
        match (self.config.standing_of(joiner, &certificate), &certificate.body.grant) {
            (Ok(Standing::Joiner), Grant::Admit(admission)) => {
                let until = certificate.body.last_epoch?;
                Some(Change::Add { admission: admission.clone(), incarnation, until })
            }
            _ => None,
        }
    }

    /// What has become of something that an admin has submitted; `None` if it has yet to be executed.
    pub fn verdict_on(&self, operation: &Operation) -> Option<Result<(), Refusal>> {
        match operation {
            Operation::Decree(certificate) => self.verdict(certificate),
            Operation::Motion(motion) => match self.is_outstanding(motion) {
                Ok(true) => None,
                done => Some(done.map(drop)),
            },
            _ => Some(Err(Refusal::Unknown)),
        }
    }

    fn is_outstanding(&self, motion: &Motion) -> Result<bool, Refusal> {
        let recovery = self.backlog.recovery;
        Ok(match motion.check(&self.config)? {
            Order::Amend(amendment) => self.amended(amendment)?.is_some(),
            Order::Recover(round) => recovery.round.is_none() && *round == recovery.begun + 1,
        })
    }

    fn amended(&self, amendment: &Amendment) -> Result<Option<Charter>, Refusal> {
        motion::amended(
            amendment,
            self.tables.get(&table_key(&amendment.table)),
            self.tables.len(),
            &self.config,
        )
    }

    fn carry_out(&mut self, order: Order) {
        match order {
            Order::Amend(amendment) => {
                let charter = self.amended(&amendment).ok().flatten();
                self.tables.edit(charter.map(|charter| (table_key(&charter.table), Some(charter))));
            }
            Order::Recover(_) => recovery::begin(&mut self.backlog.recovery),
        }
    }

    /// The first date only starts the schedule.
    pub(super) fn follow_schedule(&mut self, due: Stamp) {
        if std::mem::replace(&mut self.backlog.recovery.due, due) > Stamp::default() {
            recovery::begin(&mut self.backlog.recovery);
        }
    }

    /// A certificate that is already in force counts as accepted, so that a retry succeeds.
    pub(super) fn verdict(&self, certificate: &Certificate) -> Option<Result<(), Refusal>> {
        let verified = certificate.clone().verify(self.config.cluster());
        let honoured = verified.map_or(Err(Refusal::Unknown), |c| self.config.honours(&c));
        let grant = &certificate.body.grant;
        if honoured != Err(Refusal::Unknown) && self.is_in_force(grant) {
            return Some(Ok(()));
        }
        honoured.err().or_else(|| self.objection(grant)).map(Err)
    }

    fn is_in_force(&self, grant: &Grant) -> bool {
        match grant {
            Grant::Revoke { key } => self.is_revoked(*key),
            Grant::Set { serial, .. } | Grant::Move { serial, .. } => {
                *serial == self.backlog.serial
            }
            Grant::Authority { key } => *key == self.authority,
            Grant::Admit(_) | Grant::Client { .. } | Grant::Fence {} => false,
        }
    }

    fn objection(&self, grant: &Grant) -> Option<Refusal> {
        let header = self.config.header();
        let revoked = self.config.body().revoked.len() + self.revoked.len();
        Some(match grant {
            Grant::Admit(_) | Grant::Client { .. } | Grant::Fence {} => Refusal::Unknown,
            Grant::Revoke { key } if [header.authority, self.authority].contains(key) => {
                Refusal::Unknown
            }
            Grant::Revoke { .. } if revoked >= MAX_REVOKED => Refusal::PastLimit,
            Grant::Revoke { key } | Grant::Move { key, .. }
                if self.backlog.changes.len() >= 2 * MAX_WAITING && self.config.lists(*key) =>
            {
                Refusal::PastLimit
            }
            // [S4] Settings and moves apply only if they are newer than the last.
            Grant::Set { serial, .. } | Grant::Move { serial, .. }
                if *serial < self.backlog.serial =>
            {
                Refusal::Superseded
            }
            Grant::Set { settings, .. } if !self.allows(self.backlog.settings.with(settings)) => {
                Refusal::PastLimit
            }
            Grant::Set { settings, .. } => {
                return self.objection_to_modes(self.backlog.settings.with(settings));
            }
            Grant::Move { key, .. } if self.config.member(*key).is_none() => Refusal::NoMember,
            Grant::Authority { key } if self.is_revoked(*key) => Refusal::Revoked,
            // [S4] A key that came back would bring its certificates back with it.
            Grant::Authority { key }
                if header.is_or_was_authority(*key) || self.authority != header.authority =>
            {
                Refusal::Superseded
            }
            Grant::Authority { .. }
                if header.former_authorities.len() >= MAX_FORMER_AUTHORITIES =>
            {
                Refusal::PastLimit
            }
            _ => return None,
        })
    }

    fn allows(&self, wanted: Settings) -> bool {
        let keeps_groups = [self.config.settings().f, self.backlog.settings.f].contains(&wanted.f);
        wanted.check().is_ok() && (keeps_groups || may_end_all_groups(&self.config))
    }

    fn objection_to_modes(&self, wanted: Settings) -> Option<Refusal> {
        let (old, new) = (MobileTerms::of(self.config.settings()), MobileTerms::of(&wanted));
        let needed = wanted.members_for_modes();
        if old.zip(new).is_some_and(|(old, new)| old != new)
            || self.config.settings().f_attested > 0 && wanted.f_attested == 0
        {
            return Some(Refusal::InUse);
        }
        (needed > self.config.size()).then_some(Refusal::TooFewMembers(needed as u16))
    }

    fn has_room(&self) -> bool {
        self.backlog.changes.len() < MAX_WAITING
    }

    fn is_revoked(&self, key: PublicKey) -> bool {
        self.config.body().revoked.contains_key(&key) || self.revoked.contains(&key)
    }

    fn obey(&mut self, grant: Grant) {
        match grant {
            Grant::Revoke { key } => {
                self.revoked.insert(key);
                if self.config.member(key).is_some() {
                    self.backlog.changes.push((key, Change::Revoke));
                } else {
                    self.backlog.changes.retain(|&(joiner, _)| joiner != key);
                }
            }
            Grant::Set { serial, settings } => {
                self.backlog.settings = self.backlog.settings.with(&settings);
                self.backlog.serial = serial;
            }
            Grant::Move { serial, key, address } => {
                self.backlog.changes.push((key, Change::Move(address)));
                self.backlog.serial = serial;
            }
            Grant::Authority { key } => self.authority = key,
            Grant::Admit(_) | Grant::Client { .. } | Grant::Fence {} => {}
        }
    }

    fn awaits_report(&self, group: GroupId, member: MemberId) -> bool {
        if group == KEEPERS {
            return self.backlog.new_keeper == Some(member);
        }
        self.unsettled.get(&group).is_some_and(|(group, holders)| {
            group.members.contains(&member) && !holders.contains(&member.key)
        })
    }

    /// A group is settled once a quorum of its members hold all of its arc.
    fn report(&mut self, id: GroupId, member: MemberId) {
        self.backlog.new_keeper.take_if(|keeper| id == KEEPERS && *keeper == member);
        if self.awaits_report(id, member)
            && let Some((group, holders)) = self.unsettled.get_mut(&id)
        {
            holders.insert(member.key);
            if holders.len() >= group.quorums().quorum() {
                self.unsettled.remove(&id);
            }
        }
    }

    /// Whether the member is, or waits to become, the opposite of `active`, and may still change.
    pub(super) fn may_turn(&self, key: PublicKey, active: bool) -> bool {
        let is_turning = self.waiting(key).any(is_turn);
        let will_be_active = self.config.member(key).map(|member| member.active != is_turning);
        will_be_active == Some(!active)
            && self
                .backlog
                .recovery
                .turn()
                .is_none_or(|turn| turn.member.key != key || !turn.steps_out)
            && !self.turned.contains(&key)
            && (is_turning || self.has_room())
    }

    /// A change of state that was still waiting is cancelled by its opposite.
    pub(super) fn turn(&mut self, key: PublicKey, active: bool) {
        self.turned.insert(key);
        self.backlog.changes.retain(|(node, change)| *node != key || !is_turn(change));
        if self.config.member(key).is_some_and(|member| member.active != active) {
            let change = if active { Change::Reconnect } else { Change::Inactive };
            self.backlog.changes.push((key, change));
        }
    }

    pub(super) fn waiting(&self, key: PublicKey) -> impl Iterator<Item = &Change> {
        self.backlog.changes.iter().filter(move |(node, _)| *node == key).map(|(_, change)| change)
    }
}

fn is_turn(change: &Change) -> bool {
    matches!(change, Change::Inactive | Change::Reconnect)
}
