//! Rota against itself and against the machine. `testing/e2e/versus` compares it with etcd.
//!
//! `cargo bench --profile dist --bench speed [-- faults|leaders|epochs|growth|access|bulk|distance|tables|encryption|attested|andrew]`

#![allow(clippy::unwrap_used)]

mod access;
mod andrew;
#[cfg(feature = "attested")]
mod attested;
mod bulk;
mod distance;
mod encryption;
mod epochs;
mod leaders;
mod load;
mod paired;
mod tables;

/// As in the `rota` binary.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A baseline is taken before a fault and after it, so that a slow start flatters no ratio.
fn higher<const N: usize>(before: [f64; N], after: [f64; N]) -> [f64; N] {
    std::array::from_fn(|at| before[at].max(after[at]))
}

fn main() -> std::process::ExitCode {
    rota_harness::measure::run_parts(&[
        ("faults", load::faults),
        ("leaders", leaders::run),
        ("epochs", epochs::run),
        ("growth", load::growth),
        ("access", access::run),
        ("bulk", bulk::run),
        ("distance", distance::run),
        ("tables", tables::run),
        ("encryption", encryption::run),
        #[cfg(feature = "attested")]
        ("attested", attested::run),
        ("andrew", andrew::run),
    ])
}

/// One figure of `rota bench`, which must have had no error.
fn measure(cluster: &rota_harness::Cluster, flags: &str, figure: &str) -> f64 {
    let report = cluster.rota.ok(&format!("bench --json --timeout 2m {flags}"));
    let report: serde_json::Value = serde_json::from_str(&report).unwrap();
    assert_eq!(report["errors"], 0, "{flags}");
    report[figure].as_f64().unwrap()
}

/// The rates of two clusters that are loaded at the same time, each with its own flags.
fn side_by_side(loads: [(&rota_harness::Cluster, String); 2]) -> [f64; 2] {
    std::thread::scope(|threads| {
        loads
            .map(|(it, flags)| threads.spawn(move || measure(it, &flags, "ops_per_second")))
            .map(|thread| thread.join().unwrap())
    })
}
