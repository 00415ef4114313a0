//! What the committee has accepted while its epoch is open: joins, replacements, the failure
//! detector's verdicts, reports of finished state transfers, certificates and admins' orders.
//!
//! Nothing here changes the membership yet. A change to a node is queued in the carry-over, and
//! `plan` decides which of those the next Config can make.

mod certificates;
mod domains;
mod rotation;
mod suspensions;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use rota_core::trie::Trie;
use rota_core::{
    Amendment, CarryOver, Certificate, Change, ClusterVersion, Config, Digest, Domain, Epoch,
    Extensions, Group, GroupId, Incarnation, KEEPERS, MAX_MEMBERS, MemberId, PublicKey, Refusal,
    Stamp, Standing, Suspensions, TablePolicy, table_key,
};

use super::admin_request::{self, AdminRequest, Order};
use super::attestors::Succession;
use super::{Operation, refresh};

/// With this many changes queued, nodes have to ask again later. The authority may queue as many
/// more, so that nodes cannot crowd out a revocation.
const MAX_WAITING: usize = 4096;

/// The committee's answer to something that an admin has submitted.
pub type Verdict = Result<(), Refusal>;

/// The state into which the failure detector puts a member.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Activity {
    Active,
    Inactive,
}

/// A group whose state transfer is under way.
struct Unsettled {
    group: Group,
    /// The members that have reported that they hold all of the group's arc.
    holders: BTreeSet<PublicKey>,
}

/// The effects of the operations that have been executed in the open stage.
pub struct Accepted {
    config: Arc<Config>,
    pub(in crate::epoch_state) carry_over: CarryOver,
    /// The keys that were revoked in this epoch.
    pub(in crate::epoch_state) revoked: BTreeSet<PublicKey>,
    /// The entries of credentials that a rotation in this epoch has kept, or no longer keeps.
    pub(in crate::epoch_state) kept: BTreeMap<PublicKey, Epoch>,
    /// The authority of the next Config.
    pub(in crate::epoch_state) authority: PublicKey,
    pub(in crate::epoch_state) extensions: Extensions,
    pub(in crate::epoch_state) tables: Trie<Digest, TablePolicy>,
    /// The domains that members have been given in this epoch.
    pub(in crate::epoch_state) labels: BTreeMap<PublicKey, Domain>,
    /// The domains of the joiners in `carry_over`.
    pub(in crate::epoch_state) joiner_domains: Trie<PublicKey, Domain>,
    pub(in crate::epoch_state) succession: Succession,
    /// The groups that have not settled.
    unsettled: BTreeMap<GroupId, Unsettled>,
    /// The members that have become active or inactive in this epoch. Each does so at most once, so
    /// an old claim cannot undo a newer one.
    changed_activity: BTreeSet<PublicKey>,
    suspensions: Suspensions,
    /// The proofs behind this epoch's suspensions, until the seat takes them.
    proofs: Vec<Bytes>,
}

impl Accepted {
    pub(in crate::epoch_state) fn new(config: Arc<Config>) -> Self {
        let groups = config.body().handovers.iter().filter_map(|h| config.group(h.group));
        let attestors = config.header().attestors.iter().filter(|it| it.predecessor.is_some());
        let groups = groups.chain(attestors.map(|attestors| attestors.group()));
        Self {
            carry_over: config.body().carry_over.clone(),
            revoked: BTreeSet::new(),
            kept: BTreeMap::new(),
            authority: config.header().authority,
            extensions: config.header().extensions.clone(),
            tables: config.body().tables.clone(),
            labels: BTreeMap::new(),
            joiner_domains: config.body().joiner_domains.clone(),
            succession: Succession::default(),
            unsettled: groups
                .map(|group| (group.id, Unsettled { group, holders: BTreeSet::new() }))
                .collect(),
            changed_activity: BTreeSet::new(),
            suspensions: config.header().suspensions(),
            proofs: Vec::new(),
            config,
        }
    }

    /// The cluster version of the next Config.
    pub fn version(&self) -> ClusterVersion {
        self.extensions.version_at(self.config.epoch().next())
    }

    pub(in crate::epoch_state) fn unsettled(&self) -> impl Iterator<Item = &Group> {
        self.unsettled.values().map(|unsettled| &unsettled.group)
    }

    /// Whether `operation` is allowed to `signer`, and would change something.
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
                // A replacement that was signed for an earlier disk must not undo a later one.
                old != new
                    && self.has_room()
                    && self.config.has_member(MemberId { key: signer, incarnation: *old })
                    && !self.waiting(signer).any(|change| matches!(change, Change::Replace { .. }))
            }
            Operation::Holds { incarnation, groups } => {
                let member = MemberId { key: signer, incarnation: *incarnation };
                groups.iter().any(|&group| self.awaits_report(group, member))
            }
            Operation::Evidence(evidence) => self.offence_in(evidence).is_some(),
            Operation::Witness(_) | Operation::Silence(_) | Operation::Log { .. } => false,
        }
    }

    /// Executes an operation for which [`Accepted::is_news`] holds.
    pub(in crate::epoch_state) fn execute(&mut self, signer: PublicKey, operation: Operation) {
        match operation {
            Operation::Join { admission, incarnation } => {
                let addition = self.addition(signer, &admission, incarnation);
                if let Some((_, Some(domain))) = admission.body.grant.admission() {
                    self.joiner_domains.edit([(signer, Some(domain.clone()))]);
                }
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
            Operation::Evidence(evidence) => self.take_evidence(evidence),
            Operation::Witness(_) | Operation::Silence(_) | Operation::Log { .. } => {}
        }
    }

    /// The change that admits `joiner`; `None` if it is not wanted now, or `certificate` does not
    /// admit it.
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
        match (self.config.standing_of(joiner, &certificate), certificate.body.grant.admission()?) {
            // [S61] The Config does not show yet that domains have been turned on in this epoch.
            (_, (_, None)) if self.extensions.has_domains() => None,
            (Ok(Standing::Joiner), (admission, _)) => {
                let until = certificate.body.last_epoch?;
                Some(Change::Add { admission: admission.clone(), incarnation, until })
            }
            _ => None,
        }
    }

    /// The answer to an admin's submission; `None` while it is acceptable and has yet to be
    /// executed.
    pub fn verdict_on(&self, operation: &Operation) -> Option<Verdict> {
        match operation {
            Operation::Certificate(certificate) => self.verdict(certificate),
            Operation::AdminRequest(admin_request) => match self.is_outstanding(admin_request) {
                Ok(true) => None,
                done => Some(done.map(drop)),
            },
            _ => Some(Err(Refusal::Unknown)),
        }
    }

    /// Whether the order is valid and has yet to take effect.
    fn is_outstanding(&self, admin_request: &AdminRequest) -> Result<bool, Refusal> {
        let refresh = self.carry_over.refresh;
        Ok(match admin_request.check(&self.config)? {
            Order::Amend(amendment) => self.amended(amendment)?.is_some(),
            Order::Refresh(round) => refresh.round.is_none() && *round == refresh.begun + 1,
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
            Order::Refresh(_) => refresh::begin(&mut self.carry_over.refresh),
        }
    }

    /// Begins a round of proactive recovery, since its schedule has come to `due`. The first date
    /// only starts the schedule, or turning it on would begin a round at once.
    pub(in crate::epoch_state) fn follow_schedule(&mut self, due: Stamp) {
        if std::mem::replace(&mut self.carry_over.refresh.due, due) > Stamp::default() {
            refresh::begin(&mut self.carry_over.refresh);
        }
    }

    fn has_room(&self) -> bool {
        self.carry_over.changes.len() < MAX_WAITING
    }

    /// Whether a report that `member` holds the arc of `group` would count.
    fn awaits_report(&self, group: GroupId, member: MemberId) -> bool {
        if group == KEEPERS {
            return self.carry_over.new_keeper.is_some_and(|(keeper, _)| keeper == member);
        }
        self.unsettled.get(&group).is_some_and(|Unsettled { group, holders }| {
            group.members.contains(&member) && !holders.contains(&member.key)
        })
    }

    /// Counts a member's report. A group is settled once a quorum of its members hold all of its
    /// arc.
    fn report(&mut self, id: GroupId, member: MemberId) {
        self.carry_over.new_keeper.take_if(|(keeper, _)| id == KEEPERS && *keeper == member);
        if self.awaits_report(id, member)
            && let Some(Unsettled { group, holders }) = self.unsettled.get_mut(&id)
        {
            holders.insert(member.key);
            if holders.len() >= group.quorums().quorum() {
                self.unsettled.remove(&id);
            }
        }
    }

    /// Whether the failure detector may put the member into `activity`: it is, or waits to be, in
    /// the other state, and has not changed in this epoch.
    ///
    /// A member that has stepped out for proactive recovery still answers probes, and must not be
    /// reconnected for that.
    pub(in crate::epoch_state) fn may_become(&self, key: PublicKey, activity: Activity) -> bool {
        let active = activity == Activity::Active;
        let is_changing = self.waiting(key).any(is_activity_change);
        let will_be_active = self.config.member(key).map(|member| member.active != is_changing);
        will_be_active == Some(!active)
            && self
                .carry_over
                .refresh
                .turn()
                .is_none_or(|turn| turn.member.key != key || !turn.steps_out)
            && !self.changed_activity.contains(&key)
            && (is_changing || self.has_room())
    }

    /// Queues the member's change of state. If the opposite change was still waiting, the two
    /// cancel out.
    pub(in crate::epoch_state) fn set_activity(&mut self, key: PublicKey, activity: Activity) {
        let active = activity == Activity::Active;
        self.changed_activity.insert(key);
        self.carry_over
            .changes
            .retain(|(node, change)| *node != key || !is_activity_change(change));
        if self.config.member(key).is_some_and(|member| member.active != active) {
            let change = if active { Change::Reconnect } else { Change::Inactive };
            self.carry_over.changes.push((key, change));
        }
    }

    /// The queued changes to one node.
    pub(in crate::epoch_state) fn waiting(&self, key: PublicKey) -> impl Iterator<Item = &Change> {
        self.carry_over
            .changes
            .iter()
            .filter(move |(node, _)| *node == key)
            .map(|(_, change)| change)
    }
}

fn is_activity_change(change: &Change) -> bool {
    matches!(change, Change::Inactive | Change::Reconnect)
}
