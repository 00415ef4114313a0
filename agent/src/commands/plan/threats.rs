//! The part of a plan that is about liars: what is tolerated, and how soon one more takes over.

use rota_core::{Pool, Quorums};
use rota_plan::{Choice, Domains};
use serde_json::{Value, json};

use super::Case;
use super::units::{after, chance};

/// A node that holds this many times the average is worth a warning.
const HEAVY: f64 = 2.0;

/// What follows from a [`Case`] for liars that stay.
pub(super) struct Threats<'a> {
    case: &'a Case,
    /// The `f_ms` that `f_ms=auto` gives.
    auto: u8,
    /// `None` if no domains are given, or too few.
    domains: Option<Domains>,
}

fn some(count: impl Into<u64>, noun: &str) -> String {
    let count = count.into();
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

impl<'a> Threats<'a> {
    pub fn of(case: &'a Case) -> Self {
        let Case { deployment, advice, domains } = case;
        let auto = match domains {
            Some(domains) => domains.auto_f_ms(),
            None => Pool::uncapped(deployment.nodes as usize).auto_f_ms(),
        };
        let domains = domains.as_ref().and_then(|domains| deployment.across(domains, advice));
        Self { case, auto, domains }
    }

    pub fn has_domains(&self) -> bool {
        self.domains.is_some()
    }

    /// Whether `f_ms=auto` gives a larger committee than the smallest that meets the targets. Setting
    /// that smallest number would turn it off, and let fewer liars take over.
    pub fn prefers_auto(&self) -> bool {
        let Choice { faults, is_safe, is_available, .. } = self.case.advice.committee;
        self.auto > faults && is_safe && is_available
    }

    pub fn warning(&self) -> Option<String> {
        self.case.domains.as_ref()?;
        match &self.domains {
            None => Some(
                "no whole domain is tolerated: domains=on takes four domains or more".to_owned(),
            ),
            Some(domains) => (domains.heaviest >= HEAVY).then(|| {
                format!(
                    "each node of the smallest domain holds at least {:.1} times the average; \
                     give that domain more nodes",
                    domains.heaviest
                )
            }),
        }
    }

    /// Adds its figures to a plan's.
    pub fn extend(&self, all: &mut Value) {
        let Case { deployment, advice, .. } = self.case;
        let domains = self.domains.as_ref();
        all["tolerates"] =
            json!({ "nodes": advice.tolerated(), "domains": domains.map_or(0, |it| it.tolerated) });
        all["group"]["takeover_chance"] = json!(deployment.group_takeover(advice.group.faults));
        all["committee"]["takeover_seconds"] =
            json!(deployment.committee_takeover(advice.committee.faults));
        all["auto"] = json!({ "f_ms": self.auto, "takeover_seconds": deployment.committee_takeover(self.auto) });
        all["domains"] = json!(domains.map(|it| json!({
            "takeover_seconds": it.takeover_seconds,
            "uncapped_takeover_seconds": it.uncapped_takeover_seconds,
            "heaviest": it.heaviest,
        })));
    }

    /// The risk from the liars that `--hostile` assumes.
    pub fn risk(&self, name: &str, choice: Choice) -> String {
        let (size, liars) = (choice.size(), self.case.advice.liars);
        let risk = if liars <= choice.faults.into() {
            format!("{} cannot take one over", some(liars, "liar"))
        } else {
            let risk = chance(choice.risk.min(1.0));
            format!("the chance in a year that {liars} liars take one over is {risk}")
        };
        let unavailability = chance(choice.unavailability);
        format!(
            "With {name} of {size}, {risk}, and each lacks a quorum for {unavailability} of the time."
        )
    }

    pub fn lines(&self) -> Vec<String> {
        let Case { deployment, advice, .. } = self.case;
        let committee = |f_ms: u8| {
            let (size, seconds) =
                (Quorums::tolerating(f_ms).size(), deployment.committee_takeover(f_ms));
            format!(
                "{} liars take over a committee of {size} after {} on average",
                f_ms + 1,
                after(seconds)
            )
        };
        let (f, f_ms) = (advice.group.faults, advice.committee.faults);
        let mut lines = vec![
            format!(
                "\nThat tolerates {} at once. With more, and domains off:",
                some(advice.tolerated(), "hostile node")
            ),
            format!("  {}.", committee(f_ms)),
            format!(
                "  {} liars share a group from the start with a chance of {}.",
                f + 1,
                chance(deployment.group_takeover(f))
            ),
        ];
        if self.auto > f_ms {
            let auto = self.auto;
            lines.push(format!("  With f_ms=auto, which is {auto} here, {}.", committee(auto)));
        }
        if let Some(Domains { tolerated, takeover_seconds, uncapped_takeover_seconds, .. }) =
            self.domains
        {
            let whole = some(tolerated as u64, "whole domain");
            lines.push(format!("With domains=on it tolerates {whole} instead."));
            lines.extend(takeover_seconds.map(|seconds| {
                let (hostile, time) = (tolerated + 1, after(seconds));
                format!("  The largest {hostile} take over a committee after {time} on average.")
            }));
            lines.extend(uncapped_takeover_seconds.map(|seconds| {
                format!("  Without domains=on, the largest alone does so after {}.", after(seconds))
            }));
        }
        lines
    }
}
