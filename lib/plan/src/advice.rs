//! The smallest `f` and `f_ms` that are safe and available enough.
//!
//! Appendix D bounds the chance that one committee is drawn with too many hostile members. Here that
//! chance is exact, and is added up over all groups and draws of a year.

use std::time::Duration;

use rota_core::{MAX_FAULTS, Pool, Quorums, Setting, Settings};
use statrs::distribution::{Binomial, DiscreteCDF};

use crate::{Deployment, takeover};

const YEAR: Duration = Duration::from_hours(8766);
/// Nobody can bias the coin, but liars can have a committee drawn so many times in one epoch.
const DRAWS: f64 = 3.0;
/// With fewer, one lost packet would evict a node.
const LEAST_PROBES: u64 = 3;

#[derive(Clone, Copy, Debug)]
pub struct Threat {
    /// The share of the nodes.
    pub hostile: f64,
    /// That is acceptable, as in [`Choice::risk`].
    pub risk: f64,
}

#[derive(Clone, Copy, Debug)]
pub struct Choice {
    pub faults: u8,
    /// The chance that, within a year, one has more hostile members than it tolerates. It is a sum,
    /// and may be above 1.
    pub risk: f64,
    /// The share of the time in which one has no quorum up.
    pub unavailability: f64,
    pub is_safe: bool,
    pub is_available: bool,
}

impl Choice {
    pub fn size(&self) -> usize {
        Quorums::tolerating(self.faults).size()
    }
}

#[derive(Clone, Debug)]
pub struct Advice {
    pub group: Choice,
    pub committee: Choice,
    pub settings: Vec<Setting>,
    /// How many nodes the threat's share comes to.
    pub liars: u64,
}

impl Advice {
    /// How many nodes may be hostile at once, wherever they are placed.
    pub fn tolerated(&self) -> u8 {
        self.group.faults.min(self.committee.faults)
    }
}

/// What `domains=on` does for a deployment. Times are means, and `None` is never.
#[derive(Clone, Copy, Debug)]
pub struct Domains {
    /// How many whole domains may be hostile at once.
    pub tolerated: usize,
    /// Until one more than that, the largest ones, take over a committee.
    pub takeover_seconds: Option<f64>,
    /// Until the largest alone does so, if domains are off.
    pub uncapped_takeover_seconds: Option<f64>,
    /// The least that a node of the smallest domain holds, over the average of all nodes.
    pub heaviest: f64,
}

impl Deployment {
    /// The joins and leaves of a year.
    fn changes(&self) -> f64 {
        2.0 * self.nodes as f64 * YEAR.div_duration_f64(self.churn.lifetime)
    }

    /// The epochs of a year, at the default settings. A change ends one, and so does its handover.
    fn epochs(&self) -> f64 {
        let Settings { epoch, min_epoch, .. } = Settings::default();
        (YEAR.div_duration_f64(epoch) + 2.0 * self.changes()).min(YEAR.div_duration_f64(min_epoch))
    }

    /// The mean seconds until something happens that has this chance in each epoch.
    fn seconds_until(&self, chance: f64) -> Option<f64> {
        (chance > 0.0).then(|| YEAR.as_secs_f64() / (self.epochs() * chance))
    }

    /// The mean seconds until `f_ms`+1 liars are all drawn into one committee.
    pub fn committee_takeover(&self, f_ms: u8) -> f64 {
        let chance =
            takeover::in_a_free_draw(self.nodes, u64::from(f_ms) + 1, Quorums::tolerating(f_ms));
        chance.and_then(|chance| self.seconds_until(chance)).unwrap_or(f64::INFINITY)
    }

    /// The chance that `f`+1 liars are all in one group, with domains off. Groups are not drawn anew,
    /// so that lasts until a member near them changes.
    pub fn group_takeover(&self, f: u8) -> f64 {
        takeover::as_neighbours(self.nodes, Quorums::tolerating(f))
    }

    /// `None` if the `domains` cannot fill the groups and committees of `advice` within the caps.
    pub fn across(&self, domains: &Pool, advice: &Advice) -> Option<Domains> {
        let [group, committee] =
            [advice.group, advice.committee].map(|choice| Quorums::tolerating(choice.faults));
        let (smallest, largest) = (*domains.sizes().first()?, *domains.sizes().last()?);
        domains.fills(group.max(committee)).then(|| {
            let tolerated = domains.tolerated_domains(advice.tolerated().into());
            let capped = takeover::in_a_capped_draw(domains, tolerated + 1, committee);
            let uncapped = takeover::in_a_free_draw(self.nodes, largest as u64, committee);
            // The places in each group that the other domains cannot fill.
            let by_others = domains.seats(group.faults()) - smallest.min(group.faults());
            let copies = group.size().saturating_sub(by_others) as f64;
            Domains {
                tolerated,
                takeover_seconds: self.seconds_until(capped),
                uncapped_takeover_seconds: uncapped.and_then(|chance| self.seconds_until(chance)),
                heaviest: copies / smallest as f64 * self.nodes as f64 / group.size() as f64,
            }
        })
    }

    /// `None` with fewer than four nodes.
    pub fn advise(&self, threat: Threat) -> Option<Advice> {
        self.advise_up_to(MAX_FAULTS, threat)
    }

    /// As [`Deployment::advise`], with only sizes that `domains` can fill within the caps, if any.
    pub fn advise_across(&self, domains: &Pool, threat: Threat) -> Option<Advice> {
        self.advise_up_to(domains.largest_filled(MAX_FAULTS).unwrap_or(MAX_FAULTS), threat)
    }

    fn advise_up_to(&self, most: u8, threat: Threat) -> Option<Advice> {
        // A join or a leave ends the groups that the node is in, and the one after those.
        let groups = |size: usize| self.nodes as f64 + self.changes() * (size + 1) as f64;
        let group = self.choose(most, threat, groups)?;
        let committee = self.choose(most, threat, |_| DRAWS * self.epochs())?;

        let evict_after = self.churn.evict_after.min(YEAR);
        let probes = self
            .churn
            .probes()
            .max(LEAST_PROBES)
            .min(evict_after.as_millis() as u64 / 10)
            .clamp(1, 1_000_000);
        let settings = vec![
            Setting::F(group.faults),
            Setting::FMs(committee.faults),
            Setting::ProbeInterval(Duration::from_millis(evict_after.as_millis() as u64 / probes)),
            Setting::InactiveAfter(probes as u32),
        ];

        Some(Advice { group, committee, settings, liars: self.liars(threat) })
    }

    fn liars(&self, threat: Threat) -> u64 {
        (threat.hostile * self.nodes as f64 - 1e-9).ceil() as u64
    }

    /// Where no size meets both targets, safety comes first.
    fn choose(&self, most: u8, threat: Threat, in_a_year: impl Fn(usize) -> f64) -> Option<Choice> {
        let choices = (1..=most).map_while(|faults| {
            let (quorums, size) = (Quorums::tolerating(faults), Quorums::tolerating(faults).size());
            let taken = takeover::in_a_free_draw(self.nodes, self.liars(threat), quorums)?;
            let down = Binomial::new(1.0 - self.churn.availability, size as u64).ok()?;
            let (risk, unavailability) = (taken * in_a_year(size), down.sf(faults.into()));
            let (is_safe, is_available) =
                (risk <= threat.risk, unavailability <= self.unavailability);
            Some(Choice { faults, risk, unavailability, is_safe, is_available })
        });
        let shortfall =
            |it: &Choice| (it.risk.max(threat.risk), it.unavailability.max(self.unavailability));
        choices.reduce(|best, next| if shortfall(&next) < shortfall(&best) { next } else { best })
    }
}
