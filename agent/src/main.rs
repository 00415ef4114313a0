//! The `rota` command.

fn main() -> std::process::ExitCode {
    rota_agent::Builder::new().main()
}
