//! What the benchmarks share. They read `/proc`, so they need Linux.

use std::fs;
use std::process::ExitCode;

use crate::{Cluster, Process, wait_until};

/// The most that the process has had resident; `None` once it has exited.
pub fn peak_mib(process: &Process) -> Option<f64> {
    memory_mib(process.0.id(), "VmHWM:")
}

pub fn resident_mib(process: &Process) -> Option<f64> {
    memory_mib(process.0.id(), "VmRSS:")
}

fn memory_mib(pid: u32, field: &str) -> Option<f64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let kib =
        status.lines().find_map(|line| line.strip_prefix(field))?.split_whitespace().next()?;
    Some(kib.parse::<f64>().ok()? / 1024.0)
}

pub fn largest(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().fold(0.0, f64::max)
}

/// Prints each figure beside its limit, and fails if any has reached it.
pub fn judge(figures: &[(&str, f64, f64)]) -> ExitCode {
    for (what, figure, limit) in figures {
        println!("{what:44} {figure:8.2}   limit {limit}");
    }
    if figures.iter().all(|(_, figure, limit)| figure < limit) {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    }
}

/// User and system time, of all threads. Linux reports it in hundredths of a second.
pub fn cpu_seconds(process: &Process) -> f64 {
    let stat = fs::read_to_string(format!("/proc/{}/stat", process.0.id())).unwrap();
    let fields = stat.rsplit_once(')').unwrap().1.split_whitespace();
    fields.skip(11).take(2).map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>() / 100.0
}

/// Of the process that calls it.
pub fn own_resident_mib() -> f64 {
    memory_mib(std::process::id(), "VmRSS:").unwrap()
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

const IDLE_CORES: f64 = 0.1;

/// So that what is measured is not the tidying after what came before it.
pub fn wait_until_quiet(cluster: &Cluster) {
    wait_until_below(cluster, IDLE_CORES);
}

/// A scrub takes a tenth of each node's time, and one of much data goes on for long.
pub fn wait_until_quiet_but_for_scrubs(cluster: &Cluster) {
    wait_until_below(cluster, IDLE_CORES + cluster.nodes.len() as f64 / 10.0);
}

fn wait_until_below(cluster: &Cluster, cores: f64) {
    let busy = || cluster.nodes.iter().flat_map(|node| &node.process).map(cpu_seconds).sum::<f64>();
    wait_until("the nodes to be idle", || {
        let before = busy();
        std::thread::sleep(std::time::Duration::from_secs(1));
        busy() - before < cores
    });
}

/// Prints a figure that has to reach `least`, and says whether it does.
pub fn at_least(what: &str, figure: f64, least: f64) -> bool {
    println!("{what:56} {figure:10.2}   at least {least}");
    figure >= least
}

pub fn at_most(what: &str, figure: f64, most: f64) -> bool {
    println!("{what:56} {figure:10.2}   at most {most}");
    figure <= most
}

/// It says whether its targets are met.
pub type Part = (&'static str, fn() -> bool);

/// Runs those that the command line names, or else all.
pub fn run_parts(parts: &[Part]) -> ExitCode {
    verdict(chosen(parts).into_iter().map(|part| part()))
}

/// The parts that the command line names, or else all.
pub fn chosen<P: Copy>(parts: &[(&str, P)]) -> Vec<P> {
    let named: Vec<_> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    let names: Vec<_> = parts.iter().map(|(name, _)| name.to_string()).collect();
    assert!(named.iter().all(|name| names.contains(name)), "the parts are {names:?}");
    let is_chosen = |name: &str| named.is_empty() || named.iter().any(|named| named == name);
    parts.iter().filter(|(name, _)| is_chosen(name)).map(|&(_, part)| part).collect()
}

/// Runs every part, also after one has missed its targets.
pub fn verdict(parts: impl Iterator<Item = bool>) -> ExitCode {
    if parts.filter(|holds| !holds).count() == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
