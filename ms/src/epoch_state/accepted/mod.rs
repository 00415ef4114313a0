//! What the committee takes in while its epoch is open.

mod certificates;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rota_core::trie::Trie;
use rota_core::{
    Amendment, CarryOver, Certificate, Change, ClusterVersion, Config, Digest, Extensions, Grant,
    Group, GroupId, Incarnation, KEEPERS, MAX_MEMBERS, MemberId, PublicKey, Refusal, Stamp,
    Standing, TablePolicy, table_key,
};

use super::admin_request::{self, AdminRequest, Order};
use super::attestors::Succession;
use super::{Operation, refresh};

/// With so many changes waiting, nodes have to ask again later. The authority has as many more.
const MAX_WAITING: usize = 4096;

pub struct Accepted {
    config: Arc<Config>,
    pub(in crate::epoch_state) carry_over: CarryOver,
    /// In this epoch.
    pub(in crate::epoch_state) revoked: BTreeSet<PublicKey>,
    /// Of the next Config.
    pub(in crate::epoch_state) authority: PublicKey,
    pub(in crate::epoch_state) extensions: Extensions,
    pub(in crate::epoch_state) tables: Trie<Digest, TablePolicy>,
    pub(in crate::epoch_state) succession: Succession,
    /// The groups that have not settled, and the members of each that hold its arc.
    unsettled: BTreeMap<GroupId, (Group, BTreeSet<PublicKey>)>,
    /// A node changes state at most once an epoch, so an old claim cannot undo a newer one.
    turned: BTreeSet<PublicKey>,
}

impl Accepted {
    pub(in crate::epoch_state) fn new(config: Arc<Config>) -> Self {
        let groups = config.body().handovers.iter().filter_map(|h| config.group(h.group));
        let attestors = config.header().attestors.iter().filter(|it| it.predecessor.is_some());
        let groups = groups.chain(attestors.map(|attestors| attestors.group()));
        Self {
            carry_over: config.body().carry_over.clone(),
            revoked: BTreeSet::new(),
            authority: config.header().authority,
            extensions: config.header().extensions.clone(),
            tables: config.body().tables.clone(),
            succession: Succession::default(),
            unsettled: groups.map(|group| (group.id, (group, BTreeSet::new()))).collect(),
            turned: BTreeSet::new(),
            config,
        }
    }

    /// Of the next Config.
    pub fn version(&self) -> ClusterVersion {
        self.extensions.version_at(self.config.epoch().next())
    }

    pub(in crate::epoch_state) fn unsettled(&self) -> impl Iterator<Item = &Group> {
        self.unsettled.values().map(|(group, _)| group)
    }

    pub(in crate::epoch_state) fn is_news(&self, signer: PublicKey, operation: &Operation) -> bool {
        match operation {
            Operation::Join { admission, incarnation } => {
                self.addition(signer, admission, *incarnation).is_some()
            }
            Operation::AttestorsLog(_) => self.succession.awaits(signer, &self.config),
            Operation::Certificate(_) | Operation::AdminRequest(_) => {
                self.verdict_on(operation).is_none()
            }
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
    pub(in crate::epoch_state) fn execute(&mut self, signer: PublicKey, operation: Operation) {
        match operation {
            Operation::Join { admission, incarnation } => {
                let addition = self.addition(signer, &admission, incarnation);
                self.carry_over.changes.extend(addition.map(|change| (signer, change)));
            }
            Operation::Certificate(certificate) => self.obey(certificate.body.grant),
            Operation::AdminRequest(admin_request) => self.carry_out(admin_request.order.body),
            Operation::AttestorsLog(log) => self.succession.take_log(signer, &log, &self.config),
            Operation::Replace { old, new } => {
                self.carry_over.changes.push((signer, Change::Replace { old, new }));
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
            && self.config.size() + self.carry_over.changes.len() < MAX_MEMBERS;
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
            Operation::Certificate(certificate) => self.verdict(certificate),
            Operation::AdminRequest(admin_request) => match self.is_outstanding(admin_request) {
                Ok(true) => None,
                done => Some(done.map(drop)),
            },
            _ => Some(Err(Refusal::Unknown)),
        }
    }

    fn is_outstanding(&self, admin_request: &AdminRequest) -> Result<bool, Refusal> {
        let refresh = self.carry_over.recovery;
        Ok(match admin_request.check(&self.config)? {
            Order::Amend(amendment) => self.amended(amendment)?.is_some(),
            Order::Recover(round) => refresh.round.is_none() && *round == refresh.begun + 1,
        })
    }

    fn amended(&self, amendment: &Amendment) -> Result<Option<TablePolicy>, Refusal> {
        admin_request::amended(
            amendment,
            self.tables.get(&table_key(&amendment.table)),
            self.tables.len(),
            &self.config,
        )
    }

    fn carry_out(&mut self, order: Order) {
        match order {
            Order::Amend(amendment) => {
                let policy = self.amended(&amendment).ok().flatten();
                self.tables.edit(policy.map(|policy| (table_key(&policy.table), Some(policy))));
            }
            Order::Recover(_) => refresh::begin(&mut self.carry_over.recovery),
        }
    }

    /// The first date only starts the schedule.
    pub(in crate::epoch_state) fn follow_schedule(&mut self, due: Stamp) {
        if std::mem::replace(&mut self.carry_over.recovery.due, due) > Stamp::default() {
            refresh::begin(&mut self.carry_over.recovery);
        }
    }

    fn has_room(&self) -> bool {
        self.carry_over.changes.len() < MAX_WAITING
    }

    fn awaits_report(&self, group: GroupId, member: MemberId) -> bool {
        if group == KEEPERS {
            return self.carry_over.new_keeper.is_some_and(|(keeper, _)| keeper == member);
        }
        self.unsettled.get(&group).is_some_and(|(group, holders)| {
            group.members.contains(&member) && !holders.contains(&member.key)
        })
    }

    /// A group is settled once a quorum of its members hold all of its arc.
    fn report(&mut self, id: GroupId, member: MemberId) {
        self.carry_over.new_keeper.take_if(|(keeper, _)| id == KEEPERS && *keeper == member);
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
    pub(in crate::epoch_state) fn may_turn(&self, key: PublicKey, active: bool) -> bool {
        let is_turning = self.waiting(key).any(is_turn);
        let will_be_active = self.config.member(key).map(|member| member.active != is_turning);
        will_be_active == Some(!active)
            && self
                .carry_over
                .recovery
                .turn()
                .is_none_or(|turn| turn.member.key != key || !turn.steps_out)
            && !self.turned.contains(&key)
            && (is_turning || self.has_room())
    }

    /// A change of state that was still waiting is cancelled by its opposite.
    pub(in crate::epoch_state) fn turn(&mut self, key: PublicKey, active: bool) {
        self.turned.insert(key);
        self.carry_over.changes.retain(|(node, change)| *node != key || !is_turn(change));
        if self.config.member(key).is_some_and(|member| member.active != active) {
            let change = if active { Change::Reconnect } else { Change::Inactive };
            self.carry_over.changes.push((key, change));
        }
    }

    pub(in crate::epoch_state) fn waiting(&self, key: PublicKey) -> impl Iterator<Item = &Change> {
        self.carry_over
            .changes
            .iter()
            .filter(move |(node, _)| *node == key)
            .map(|(_, change)| change)
    }
}

fn is_turn(change: &Change) -> bool {
    matches!(change, Change::Inactive | Change::Reconnect)
}
