//! The `rota` command.

/// A loaded node would spend a quarter of its time in the system's.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    rota_agent::Builder::new().main()
}
