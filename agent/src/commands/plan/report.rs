//! A plan, for people and for programs.

use bytesize::ByteSize;
use rota_core::{MAX_MEMBERS, Settings};
use rota_plan::Choice;
use serde_json::{Value, json};

use super::Case;
use super::threats::Threats;
use super::units::roughly;

const SETTINGS: [&str; 4] = ["f", "f_ms", "probe_interval", "inactive_after"];

fn settings(case: &Case, threats: &Threats) -> impl Iterator<Item = String> + use<> {
    let pairs = Settings::default().with(&case.advice.settings).pairs().into_iter();
    let chosen = pairs.filter(|(name, _)| SETTINGS.contains(name));
    let domains = threats.has_domains().then(|| "domains=on".into());
    let is_auto = threats.prefers_auto();
    let typed = move |(name, value): (&str, String)| match name {
        "f_ms" if is_auto => "f_ms=auto".into(),
        _ => format!("{name}={value}"),
    };
    chosen.map(typed).chain(domains)
}

fn warnings(Case { deployment, advice, .. }: &Case, threats: &Threats) -> Vec<String> {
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
    warnings.extend(threats.warning());
    warnings
}

fn figures(case: &Case) -> Value {
    let (Case { deployment, advice, .. }, [replicated, coded, rota]) =
        (case, case.bandwidths_kbps());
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
    let (mut all, threats) = (figures(case), Threats::of(case));
    all["nodes"] = json!(case.deployment.nodes);
    (all["group"], all["committee"]) = (chances(case.advice.group), chances(case.advice.committee));
    (all["settings"], all["warnings"]) =
        (settings(case, &threats).collect(), json!(warnings(case, &threats)));
    threats.extend(&mut all);
    all["delays"] = by_delay.iter().map(row).collect();
    all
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
    let (Case { deployment, advice, .. }, churn) = (case, case.deployment.churn);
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
    let threats = Threats::of(case);
    lines.extend([
        threats.risk("groups", advice.group),
        threats.risk("committees", advice.committee),
    ]);
    lines.extend(threats.lines());
    lines.extend(warnings(case, &threats).iter().map(|warning| format!("Warning: {warning}.")));
    lines.push(format!(
        "\nSettings: {}",
        settings(case, &threats).map(|it| format!("--set {it}")).collect::<Vec<_>>().join(" ")
    ));
    lines.join("\n")
}
