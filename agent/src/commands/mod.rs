//! One file for each command. They share `connection` and `output`.

#[cfg(feature = "attested")]
mod attested;
mod audit;
mod authority;
mod backup;
mod backup_dir;
mod bench;
mod blob;
mod ceremony;
mod client;
mod cluster;
mod connection;
mod destination;
mod dev;
mod domains;
mod endings;
mod evidence;
mod gateway;
mod import;
mod keyring;
mod kv;
mod locate;
mod members;
mod misspelling;
mod node;
mod object;
mod output;
mod plan;
mod reencrypt;
#[cfg(feature = "registers")]
mod register;
mod rotation;
mod status;
mod steward;
mod table;
mod wording;

use std::io;

use clap::CommandFactory;
use tokio::runtime::Builder;
use tokio::signal::unix::{SignalKind, signal};

use self::output::{note, one_line, print_bytes, print_line};
use crate::cli::{Command, KvCommand, NodeCommand};
use crate::failure::{Failure, Result};
use crate::program::Program;

pub fn run(command: Command, program: Program) -> Result {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let mut builder = match (&command, cores) {
        // These keep this thread busy or blocked, and their network takes the others. A flooded node
        // that shared it would leave urgent packets behind the flood's, in the socket.
        (
            Command::Node(NodeCommand::Run(_) | NodeCommand::Start(_))
            | Command::Blob(_)
            | Command::Backup { .. }
            | Command::Restore(_)
            | Command::Kv(KvCommand::Import(_))
            | Command::Steward(_),
            _,
        ) => Builder::new_multi_thread(),
        // With few cores, waking another thread costs more than it gains.
        (Command::Bench(_) | Command::Dev(_) | Command::Gateway(_), 3..) => {
            Builder::new_multi_thread()
        }
        _ => Builder::new_current_thread(),
    };
    let runtime =
        builder.worker_threads((cores - 1).max(1)).enable_all().build().map_err(cannot_start)?;
    let result = runtime.block_on(async {
        match command {
            Command::Dev(dev) => dev::run(dev).await,
            Command::Status(connection) => status::run(&connection).await,
            Command::Members { watch, connection } => members::run(watch, &connection).await,
            Command::Blob(command) => blob::run(command).await,
            Command::Object(command) => object::run(command).await,
            Command::Kv(command) => kv::run(command).await,
            Command::Table(command) => table::run(command).await,
            #[cfg(feature = "attested")]
            Command::Attested(command) => attested::run(command).await,
            #[cfg(feature = "registers")]
            Command::Register(command) => register::run(command).await,
            Command::Locate(command) => locate::run(command).await,
            Command::Gateway(args) => gateway::run(*args).await,
            Command::Node(command) => node::run(command, program).await,
            Command::Authority(command) => authority::run(command).await,
            Command::Cluster(command) => cluster::run(command).await,
            Command::Client(command) => client::run(command),
            Command::Backup { file, keep, keyspaces, connection } => {
                backup::back_up(&file, keep, &keyspaces, &connection, &program.services).await
            }
            Command::Restore(restore) => backup::restore(&restore).await,
            Command::Steward(args) => steward::run(args).await,
            Command::Bench(args) => bench::run(args).await,
            Command::Plan(args) => plan::run(&args),
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Command::command(), "rota", &mut script);
                print_bytes(&script)
            }
        }
    });
    // A read of standard input or a name lookup may still be blocked.
    runtime.shutdown_background();
    result
}

fn cannot_start(error: io::Error) -> Failure {
    Failure::Unavailable(format!("the system refused a resource: {error}"))
}

/// Catches SIGINT and SIGTERM from now on. The future ends at the first.
fn stop_signal() -> Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt()).map_err(cannot_start)?;
    let mut terminate = signal(SignalKind::terminate()).map_err(cannot_start)?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
