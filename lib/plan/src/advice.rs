//! The smallest `f` and `f_ms` that are safe and available enough.
//!
//! Appendix D bounds the chance that one committee is drawn with too many hostile members. Here that
//! chance is exact, and is added up over all groups and draws of a year.

use std::time::Duration;

use rota_core::{MAX_FAULTS, Quorums, Setting, Settings};
use statrs::distribution::{Binomial, DiscreteCDF, Hypergeometric};

use crate::Deployment;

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
}

impl Deployment {
    /// `None` with fewer than four nodes.
    pub fn advise(&self, threat: Threat) -> Option<Advice> {
        let changes = 2.0 * self.nodes as f64 * YEAR.div_duration_f64(self.churn.lifetime);
        // A join or a leave ends the groups that the node is in, and the one after those.
        let groups = |size: usize| self.nodes as f64 + changes * (size + 1) as f64;
        // It also ends an epoch, and so does its handover.
        let Settings { epoch, min_epoch, .. } = Settings::default();
        let epochs =
            (YEAR.div_duration_f64(epoch) + 2.0 * changes).min(YEAR.div_duration_f64(min_epoch));
        let (group, committee) =
            (self.choose(threat, groups)?, self.choose(threat, |_| DRAWS * epochs)?);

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

        Some(Advice { group, committee, settings })
    }

    /// Where no size meets both targets, safety comes first.
    fn choose(&self, threat: Threat, in_a_year: impl Fn(usize) -> f64) -> Option<Choice> {
        let hostile = (threat.hostile * self.nodes as f64 - 1e-9).ceil() as u64;
        let choices = (1..=MAX_FAULTS).map_while(|faults| {
            let size = Quorums::tolerating(faults).size();
            let drawn = Hypergeometric::new(self.nodes, hostile, size as u64).ok()?;
            let down = Binomial::new(1.0 - self.churn.availability, size as u64).ok()?;
            let (risk, unavailability) =
                (drawn.sf(faults.into()) * in_a_year(size), down.sf(faults.into()));
            let (is_safe, is_available) =
                (risk <= threat.risk, unavailability <= self.unavailability);
            Some(Choice { faults, risk, unavailability, is_safe, is_available })
        });
        let shortfall =
            |it: &Choice| (it.risk.max(threat.risk), it.unavailability.max(self.unavailability));
        choices.reduce(|best, next| if shortfall(&next) < shortfall(&best) { next } else { best })
    }
}
