//! \[S40\] A horizon says that its replica has every write from before it. So a quorum must have been surveyed
//! since.

use std::collections::{BTreeMap, BTreeSet};

use rota_core::{GroupId, PublicKey, RingId, Span, Stamp};
use rota_dbqs::{Message as Dbqs, Want};
use rota_node::Message;

use crate::auditor::Auditor;
use crate::checks::ensure;
use crate::{Host, Verdict};

/// What one node has asked and heard.
#[derive(Default)]
struct Surveyor {
    questions: BTreeSet<u64>,
    /// For each of its groups, when each peer last answered a survey.
    answered: BTreeMap<GroupId, BTreeMap<PublicKey, Stamp>>,
}

#[derive(Default)]
pub(crate) struct Surveys(BTreeMap<Host, Surveyor>);

impl Surveys {
    pub(super) fn sent(&mut self, host: Host, message: &Message) {
        if let &Message::Dbqs(Dbqs::Pull { id, want: Want::Survey(_), .. }) = message {
            self.0.entry(host).or_default().questions.insert(id);
        }
    }

    /// `date` is the receiver's.
    pub fn delivered(&mut self, host: Host, from: PublicKey, message: &Message, date: Stamp) {
        if let Message::Dbqs(Dbqs::Pulled { id, group, .. }) = message
            && let Some(surveyor) = self.0.get_mut(&host).filter(|it| it.questions.contains(id))
        {
            surveyor.answered.entry(*group).or_default().insert(from, date);
        }
    }

    /// An honest node has stored these.
    pub fn check(&self, host: Host, horizons: &[(Span, Stamp)], auditor: &Auditor) -> Verdict {
        let answered = self.0.get(&host).into_iter().flat_map(|surveyor| &surveyor.answered);
        horizons.iter().try_for_each(|&(span, horizon)| {
            let has_earned_it = |(&id, peers): (&GroupId, &BTreeMap<PublicKey, Stamp>)| {
                auditor.group(id).is_some_and(|group| {
                    let since = peers.values().filter(|&&date| date >= horizon).count();
                    group.arc.contains(RingId(span.first)) && since + 1 >= group.quorums().quorum()
                })
            };
            ensure(horizon == Stamp(0) || answered.clone().any(has_earned_it), || {
                format!("node {host} has a horizon that is later than its survey of a quorum")
            })
        })
    }
}
