//! Decides when to believe that the cluster refuses this client or joiner.
//!
//! Any one node may be lying, or behind. So a refusal is believed if f+1 nodes give the same
//! reason, or if one node keeps refusing for `GRACE` while nobody grants us a lease. The second
//! case serves a client that knows only one seed.
//!
//! The refusers are any nodes and no group, so a hostile domain may have more than f of them. With
//! domains on, f+1 therefore have to span two domains.

use std::collections::BTreeMap;
use std::time::Duration;

use rota_core::{Config, Leased, Pool, PublicKey, Quorums, Refusal, Time};

/// How long a refusal counts after it was last heard, and how long one that too few nodes share
/// must go uncontradicted.
const GRACE: Duration = Duration::from_secs(2);
/// Without a Config nobody's domain is known. So unless every seed refuses, the others get this long
/// to send one.
const WAIT_FOR_CONFIG: Duration = Duration::from_millis(500);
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

    /// The reason to report to the user, if any refusal is to be believed. `seeds` is how many there
    /// are to ask.
    pub fn verdict(&self, config: Option<&Config>, seeds: usize, now: Time) -> Option<Refusal> {
        let recent = || self.0.iter().filter(|(_, heard)| now < heard.last + GRACE);
        let is_believed = |heard: &&Heard| {
            let agreeing = recent().filter(|(_, other)| other.reason == heard.reason);
            let agreeing: Vec<_> = agreeing.map(|(&key, _)| key).collect();
            let is_shared = match config {
                Some(config) => includes_an_honest_node(&agreeing, config),
                None => {
                    agreeing.len() >= Quorums::tolerating(1).witnesses()
                        && (agreeing.len() >= seeds || now >= heard.since + WAIT_FOR_CONFIG)
                }
            };
            // A stale address may lead to another cluster, however many of its nodes answer.
            is_shared && heard.reason != Refusal::Foreign || heard.last >= heard.since + GRACE
        };
        recent().map(|(_, heard)| heard).find(is_believed).map(|heard| heard.reason)
    }
}

/// \[S64\] With domains on, at most f of one domain count, and none whose domain is not known.
fn includes_an_honest_node(nodes: &[PublicKey], config: &Config) -> bool {
    let quorums = config.settings().group();
    if !config.header().has_domains() {
        return nodes.len() >= quorums.witnesses();
    }
    let domains = Pool::of(nodes.iter().map(|&key| config.domain(key)).filter(Option::is_some));
    domains.seats(quorums.faults()) >= quorums.witnesses()
}

#[cfg(test)]
mod tests {
    use rota_core::{Settings, fixtures};

    use super::*;

    #[test]
    fn one_domain_cannot_make_a_client_believe_that_it_is_refused() {
        let genesis = fixtures::labelled_genesis(&[0, 0, 0, 1, 2, 3], Settings::default(), 0);
        let (off, on) = (genesis.config(), genesis.with_domains_on().unwrap().config());
        let is_believed = |refusers: &[usize], config: Option<&Config>, after: Duration| {
            let mut refusals = Refusals::default();
            for &n in refusers {
                refusals.hear(fixtures::member(n).key, Refusal::Revoked, None, Time::ZERO);
            }
            refusals.verdict(config, 6, Time(after)).is_some()
        };
        assert!(!is_believed(&[0, 1, 2, 9], Some(&on), WAIT_FOR_CONFIG));
        assert!(is_believed(&[0, 3], Some(&on), Duration::ZERO));
        assert!(is_believed(&[0, 1], Some(&off), Duration::ZERO));
        assert!(!is_believed(&[0, 1, 2], None, Duration::ZERO));
        assert!(is_believed(&[0, 1, 2], None, WAIT_FOR_CONFIG));
        assert!(is_believed(&[0, 1, 2, 3, 4, 5], None, Duration::ZERO));
    }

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
            assert_eq!(refusals.verdict(None, 4, at(second)).is_some(), is_believed, "at {second}");
        }
    }
}
