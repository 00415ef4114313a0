//! Large jobs, each at a tenth of its size and then whole, on four nodes with default settings.
//!
//! `cargo bench --profile dist --bench size [-- pages|million|leases|values|restore|import]`
//!
//! The first three also run on etcd: the programs that `ETCD` lists, with colons between, or else `etcd`.
//! `import` has the first of those make its snapshot, and needs `etcdctl`.

#![allow(clippy::unwrap_used)]

mod bystander;
mod endpoint;
mod import;
mod keys;
mod leases;
mod restore;
mod stage;
mod values;

use rota_harness::measure::{chosen, verdict};

use self::stage::Stage;

/// As in the `rota` binary.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// It says whether its targets are met.
type Part = fn(&Stage) -> bool;

fn main() -> std::process::ExitCode {
    let parts = chosen::<Part>(&[
        ("restore", restore::run),
        ("import", import::run),
        ("pages", keys::pages),
        ("million", keys::million),
        ("leases", leases::run),
        ("values", values::run),
    ]);
    let stage = Stage::new();
    verdict(parts.into_iter().map(|part| part(&stage)))
}
