//! `rota plan`.

mod chart;
mod report;
mod threats;
mod units;

use std::path::Path;
use std::time::Duration;

use rota_core::Pool;
use rota_plan::{Advice, Churn, Deployment, MAX_SHEET_BYTES, Observed, Threat, Trace};

use super::print_line;
use crate::cli::Plan;
use crate::failure::{Failure, Result};
use crate::files::{self, Access};

/// Those that a trace is tried with, besides the chosen one.
const DELAYS_IN_MINUTES: [u64; 12] = [1, 5, 15, 60, 180, 360, 720, 1080, 1440, 2880, 4320, 10_080];

/// One set of inputs, and what follows from it.
struct Case {
    deployment: Deployment,
    advice: Advice,
    domains: Option<Pool>,
}

impl Case {
    /// By replication, by coding with the whole copy that repairs need, and by Rota's groups.
    fn redundancies(&self) -> [f64; 3] {
        [
            self.deployment.replicas() as f64,
            self.deployment.coding_factor() + 1.0,
            self.advice.group.size() as f64,
        ]
    }

    fn bandwidths_kbps(&self) -> [f64; 3] {
        self.redundancies().map(|redundancy| self.deployment.bandwidth_kbps(redundancy))
    }
}

pub fn run(args: &Plan) -> Result {
    let read = |path: &Path| {
        Trace::parse(&files::read_up_to(path, MAX_SHEET_BYTES)?).map_err(files::invalid(path))
    };
    let trace = args.trace.as_deref().map(read).transpose()?;
    trace
        .iter()
        .for_each(|trace| super::note(format!("the trace spans {}", units::roughly(trace.span()))));
    let nodes = args
        .nodes
        .or(trace.as_ref().map(|trace| trace.observe(args.evict_after).members.round() as u64))
        .or_else(|| args.domains.as_ref()?.nodes())
        .ok_or_else(|| {
            Failure::bad_input("give --nodes, or each domain's nodes, such as --domains 5,3,3,3")
        })?;
    let domains = args.domains.as_ref().map(|it| domains(&it.0, nodes)).transpose()?;
    let case = |churn| {
        let unavailability = 0.1_f64.powi(args.nines.into());
        let deployment = Deployment { nodes, data_bytes: args.data, churn, unavailability };
        let threat = Threat { hostile: args.hostile, risk: args.risk };
        let advice = match &domains {
            Some(domains) => deployment.advise_across(domains, threat),
            None => deployment.advise(threat),
        };
        let too_few = || {
            Failure::bad_input(format!(
                "a cluster has at least 4 nodes, and the trace has {nodes} at a time; give --nodes"
            ))
        };
        advice
            .map(|advice| Case { deployment, advice, domains: domains.clone() })
            .ok_or_else(too_few)
    };
    let (evict_after, lifetime) = (args.evict_after, args.lifetime.unwrap_or_default());
    let given =
        Churn { evict_after, lifetime, availability: args.availability.unwrap_or_default() };
    let chosen = case(trace.as_ref().map_or(given, |trace| trace.observe(evict_after).churn))?;

    let mut delays = [&DELAYS_IN_MINUTES.map(Duration::from_mins)[..], &[evict_after]].concat();
    delays.sort();
    delays.dedup();
    let observed = trace.iter().flat_map(|trace| delays.iter().map(|&delay| trace.observe(delay)));
    let by_delay: Vec<(Case, u64)> = observed
        .map(|Observed { churn, leaves, .. }| Ok((case(churn)?, leaves)))
        .collect::<Result<_>>()?;

    if let Some(path) = &args.svg {
        let svg = if trace.is_some() {
            chart::against_delay(by_delay.iter().map(|(case, _)| case))
        } else {
            let cases = (100..=200)
                .map(|halves| case(Churn { availability: f64::from(halves) / 200.0, ..given }));
            chart::against_availability(cases.collect::<Result<Vec<_>>>()?.iter())
        };
        save(&svg?, path)?;
    }
    if args.json {
        print_line(report::json(&chosen, &by_delay))
    } else {
        print_line(report::text(&chosen, &by_delay))
    }
}

/// `given` is each domain's size, or else how many domains share the nodes evenly.
fn domains(given: &[u64], nodes: u64) -> Result<Pool> {
    let sizes = match *given {
        [count] if count > nodes => {
            return Err(Failure::bad_input(format!(
                "{nodes} nodes cannot be in {count} domains; give fewer --domains"
            )));
        }
        [count] => (0..count).map(|n| (nodes + n) / count).collect(),
        _ => given.to_vec(),
    };
    match sizes.iter().sum::<u64>() {
        sum if sum == nodes => {
            Ok(Pool::of_sizes(sizes.into_iter().map(|it| it as usize).collect()))
        }
        sum => Err(Failure::bad_input(format!(
            "the --domains have {sum} nodes, and the cluster has {nodes}; give --nodes {sum}, or other sizes"
        ))),
    }
}

fn save(svg: &str, path: &Path) -> Result {
    let is_chart =
        || files::read_text(path).is_ok_and(|text| text.is_empty() || text.starts_with("<svg"));
    if files::is_standard_stream(path) || path.is_file() && !is_chart() {
        return Err(Failure::bad_input(format!(
            "--svg takes a new file or an earlier chart, and {} is neither",
            path.display()
        )));
    }
    files::replace(path, svg, Access::Public)
}
