//! Decides when to believe that the cluster refuses this client or joiner.
//!
//! Any one node may be lying, or behind. So a refusal is believed if f+1 nodes give the same
//! reason, or if one node keeps refusing for `GRACE` while nobody grants us a lease. The second
//! case serves a client that knows only one seed.

use std::collections::BTreeMap;
use std::time::Duration;

use rota_core::{Config, Leased, PublicKey, Quorums, Refusal, Time};

/// How long a refusal counts after it was last heard, and how long one that too few nodes share
/// must go uncontradicted.
const GRACE: Duration = Duration::from_secs(2);
const MAX_REFUSERS: usize = 64;

struct Heard {
    reason: Refusal,
    /// Since when the node has kept refusing while we had no lease.
    since: Time,
    last: Time,
}

/// The latest refusal from each node.
#[derive(Default)]
pub(crate) struct Refusals(BTreeMap<PublicKey, Heard>);

impl Refusals {
    /// Notes a refusal. A `lease` shows that some node does serve us, so it restarts the refuser's
    /// count.
    pub fn hear(&mut self, from: PublicKey, reason: Refusal, lease: Option<Leased>, now: Time) {
        self.0.retain(|_, heard| now < heard.last + GRACE);
        let earlier = self.0.remove(&from).filter(|_| lease.is_none());
        if self.0.len() < MAX_REFUSERS {
            let since = earlier.map_or(now, |heard| heard.since);
            self.0.insert(from, Heard { reason, since, last: now });
        }
    }

    /// The reason to report to the user, if any refusal is to be believed.
    pub fn verdict(&self, config: Option<&Config>, now: Time) -> Option<Refusal> {
        let quorums = config.map_or(Quorums::tolerating(1), |config| config.settings().group());
        let recent = || self.0.values().filter(|heard| now < heard.last + GRACE);
        let is_believed = |heard: &&Heard| {
            let agreeing = recent().filter(|other| other.reason == heard.reason).count();
            // A stale address may lead to another cluster, however many of its nodes answer.
            let is_shared = agreeing >= quorums.witnesses() && heard.reason != Refusal::Foreign;
            is_shared || heard.last >= heard.since + GRACE
        };
        recent().find(is_believed).map(|heard| heard.reason)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_refuser_is_believed_only_when_it_persists_while_we_have_no_lease() {
        let (mut refusals, at) = (Refusals::default(), |second| Time(Duration::from_secs(second)));
        for (second, from, is_leased, is_believed) in [
            (0, 1, true, false),
            (1, 1, true, false),
            (2, 1, true, false),
            (3, 1, false, false),
            (4, 1, false, true),
            (10, 2, true, false),
            (11, 3, true, true),
        ] {
            refusals.hear(
                PublicKey([from; 32]),
                Refusal::Revoked,
                is_leased.then(Leased::vouched_by_membership),
                at(second),
            );
            assert_eq!(refusals.verdict(None, at(second)).is_some(), is_believed, "at {second}");
        }
    }
}
