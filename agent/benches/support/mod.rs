//! What the benchmarks share. They read `/proc`, so they need Linux.

#![allow(dead_code, reason = "each benchmark uses a part")]

#[allow(unused_imports)]
#[path = "../../tests/harness/mod.rs"]
pub mod harness;

use std::fs;
use std::process::ExitCode;

pub use harness::*;

/// The most that the process has had resident; `None` once it has exited.
pub fn peak_mib(process: &Process) -> Option<f64> {
    memory_mib(process, "VmHWM:")
}

pub fn resident_mib(process: &Process) -> Option<f64> {
    memory_mib(process, "VmRSS:")
}

fn memory_mib(process: &Process, field: &str) -> Option<f64> {
    let status = fs::read_to_string(format!("/proc/{}/status", process.0.id())).ok()?;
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
