//! A plan, for people and for programs.

use std::time::Duration;

use bytesize::ByteSize;
use rota_core::{MAX_MEMBERS, Settings};
use rota_plan::Choice;
use serde_json::{Value, json};

use super::Case;

const SETTINGS: [&str; 4] = ["f", "f_ms", "probe_interval", "inactive_after"];

fn settings(case: &Case) -> impl Iterator<Item = String> {
    let pairs = Settings::default().with(&case.advice.settings).pairs().into_iter();
    pairs.filter(|(name, _)| SETTINGS.contains(name)).map(|(name, value)| format!("{name}={value}"))
}

fn warnings(Case { deployment, advice }: &Case) -> Vec<String> {
    let mut warnings = Vec::new();
    for (name, choice) in [("f", advice.group), ("f_ms", advice.committee)] {
        if !choice.is_safe {
            warnings.push(format!(
                "no {name} meets the risk; that takes a smaller share of hostile nodes"
            ));
        } else if !choice.is_available {
            warnings.push(format!(
                "no {name} meets the availability, since over two thirds of its members \
                 must be up; that takes steadier nodes or a shorter --evict-after"
            ));
        }
    }
    if deployment.nodes > MAX_MEMBERS as u64 {
        warnings.push(format!("a cluster has at most {MAX_MEMBERS} members"));
    }
    warnings
}

fn figures(case: &Case) -> Value {
    let (Case { deployment, advice }, [replicated, coded, rota]) = (case, case.bandwidths_kbps());
    json!({
        "evict_after_seconds": deployment.churn.evict_after.as_secs_f64(),
        "lifetime_seconds": deployment.churn.lifetime.as_secs_f64(),
        "availability": deployment.churn.availability,
        "replicas": deployment.replicas(),
        "coding_factor": deployment.coding_factor(),
        "bandwidth_kbps": replicated,
        "coding_bandwidth_kbps": coded,
        "rota_bandwidth_kbps": rota,
        "probe_interval_seconds": deployment.churn.probe_interval().as_secs_f64(),
        "f": advice.group.faults,
        "f_ms": advice.committee.faults,
    })
}

pub(super) fn json(case: &Case, by_delay: &[(Case, u64)]) -> Value {
    let chances = |choice: Choice| json!({ "risk": choice.risk.min(1.0), "unavailability": choice.unavailability });
    let row = |(case, leaves): &(Case, u64)| {
        let mut row = figures(case);
        row["leaves"] = json!(leaves);
        row
    };
    let mut all = figures(case);
    all["nodes"] = json!(case.deployment.nodes);
    (all["group"], all["committee"]) = (chances(case.advice.group), chances(case.advice.committee));
    (all["settings"], all["warnings"]) = (settings(case).collect(), json!(warnings(case)));
    all["delays"] = by_delay.iter().map(row).collect();
    all
}

/// To a tenth of its unit.
pub(super) fn roughly(duration: Duration) -> String {
    let (seconds, units) = (duration.as_secs_f64(), [(86_400.0, "d"), (3600.0, "h"), (60.0, "m")]);
    let (length, unit) =
        units.into_iter().find(|&(length, _)| seconds >= length * 0.999).unwrap_or((1.0, "s"));
    format!("{}{unit}", (seconds / length * 10.0).round() / 10.0)
}

fn chance(chance: f64) -> String {
    if chance.fract() == 0.0 { chance.to_string() } else { format!("{chance:.1e}") }
}

fn table(by_delay: &[(Case, u64)]) -> impl Iterator<Item = String> {
    let head = "evict after  availability   lifetime  replicas        kbps   f  Rota's kbps";
    let rows = by_delay.iter().map(|(case, leaves)| {
        let (churn, [replicated, _, rota]) = (case.deployment.churn, case.bandwidths_kbps());
        let lifetime =
            format!("{}{}", if *leaves == 0 { "over " } else { "" }, roughly(churn.lifetime));
        let (delay, replicas, faults) =
            (roughly(churn.evict_after), case.deployment.replicas(), case.advice.group.faults);
        format!(
            "{delay:>11}  {:>11.3}% {lifetime:>10} {replicas:>9} {replicated:>11.1} \
             {faults:>3} {rota:>12.1}",
            100.0 * churn.availability
        )
    });
    [head.into()].into_iter().chain(rows).chain([String::new()]).filter(|_| !by_delay.is_empty())
}

pub(super) fn text(case: &Case, by_delay: &[(Case, u64)]) -> String {
    let (Case { deployment, advice }, churn) = (case, case.deployment.churn);
    let mut lines: Vec<_> = table(by_delay).collect();
    lines.push(format!(
        "{} nodes that stay for {}, are up {:.2}% of the time, and are evicted after {}:\n",
        deployment.nodes,
        roughly(churn.lifetime),
        100.0 * churn.availability,
        roughly(churn.evict_after)
    ));
    lines.push(format!(
        "{:34} {:>10} {:>11} {:>12}",
        "", "redundancy", "disk a node", "kbps a node"
    ));
    let schemes =
        ["replication, if any copy will do", "coding, with one whole copy", "Rota's groups"];
    for (scheme, redundancy) in schemes.into_iter().zip(case.redundancies()) {
        let disk =
            ByteSize(deployment.bytes_per_node(redundancy) as u64).display().si().to_string();
        lines.push(format!(
            "{scheme:34} {redundancy:>10.2} {disk:>11} {:>12.1}",
            deployment.bandwidth_kbps(redundancy)
        ));
    }
    lines.push(format!(
        "\nA probe every {} keeps false evictions under 0.1%.",
        roughly(churn.probe_interval())
    ));
    for (name, choice) in [("groups", advice.group), ("committees", advice.committee)] {
        lines.push(format!(
            "With {name} of {}, the chance in a year that one is taken over is {}, and \
             each lacks a quorum for {} of the time.",
            choice.size(),
            chance(choice.risk.min(1.0)),
            chance(choice.unavailability)
        ));
    }
    lines.extend(warnings(case).iter().map(|warning| format!("Warning: {warning}.")));
    lines.push(format!(
        "\nSettings: {}",
        settings(case).map(|it| format!("--set {it}")).collect::<Vec<_>>().join(" ")
    ));
    lines.join("\n")
}
