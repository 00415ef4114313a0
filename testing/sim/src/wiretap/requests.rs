//! The committee does only what it was asked to.

use std::collections::BTreeSet;

use rota_core::{Config, GroupId, Incarnation, MemberId, PublicKey};
use rota_ms::{EpochMessage, Operation};
use rota_node::Message;

use crate::Verdict;
use crate::checks::ensure;

/// What anybody has submitted, in any epoch.
#[derive(Default)]
pub(crate) struct Requests {
    reports: BTreeSet<(GroupId, PublicKey)>,
    /// Each with the incarnation that is to follow.
    replacements: BTreeSet<(MemberId, Incarnation)>,
}

impl Requests {
    pub(super) fn note(&mut self, message: &Message) {
        let Message::Ms(rota_ms::Message::InEpoch(_, EpochMessage::Submit(request))) = message
        else {
            return;
        };
        let key = request.signer;
        match request.body.operation {
            Operation::Holds { ref groups, .. } => {
                self.reports.extend(groups.iter().map(|&group| (group, key)));
            }
            Operation::Replace { old, new } => {
                self.replacements.insert((MemberId { key, incarnation: old }, new));
            }
            _ => {}
        }
    }

    pub fn has_reported(&self, group: GroupId, member: PublicKey) -> bool {
        self.reports.contains(&(group, member))
    }

    /// `new` has just followed `old`.
    pub fn check(&self, old: &Config, new: &Config) -> Verdict {
        let epoch = new.epoch();
        let gone = old.body().handovers.iter().filter(|it| new.handover(it.group).is_none());
        // [S5]
        for group in gone.filter_map(|handover| old.group(handover.group)) {
            let reports = group.keys().filter(|&key| self.has_reported(group.id, key));
            ensure(reports.count() >= group.quorums().quorum(), || {
                format!("epoch {epoch} ends the handover of {:?}, which has not settled", group.id)
            })?;
        }
        // [S8]
        new.members().try_for_each(|member| {
            let is = member.contact.id;
            let was = old.member(is.key).map_or(is, |member| member.contact.id);
            ensure(was == is || self.replacements.contains(&(was, is.incarnation)), || {
                format!("epoch {epoch} replaces an incarnation that nobody has given up")
            })
        })
    }
}
