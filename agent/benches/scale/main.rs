//! What grows with the cluster.
//!
//! `cargo bench --profile dist --bench scale [-- config|domains|probes|leases|epochs|committee|churn|organisations]`

#![allow(clippy::unwrap_used)]

mod config;
mod domains;
mod epochs;
mod leases;
mod organisations;
#[path = "../../../ms/tests/parts/paper.rs"]
mod paper;
mod probes;

/// As in the `rota` binary.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    rota_harness::measure::run_parts(&[
        // First, while the allocator has nothing to reuse.
        ("config", config::run),
        ("domains", domains::run),
        ("probes", probes::run),
        ("leases", leases::run),
        ("epochs", epochs::changes),
        ("committee", epochs::large_committee),
        ("churn", epochs::churn),
        ("organisations", organisations::run),
    ])
}
