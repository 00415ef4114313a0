//! What grows with the cluster.
//!
//! `cargo bench --profile dist --bench scale [-- config|probes|leases|epochs|committee|churn]`

#![allow(clippy::unwrap_used)]

mod config;
mod epochs;
mod leases;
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
        ("probes", probes::run),
        ("leases", leases::run),
        ("epochs", epochs::changes),
        ("committee", epochs::large_committee),
        ("churn", epochs::churn),
    ])
}
