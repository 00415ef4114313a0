//! One file for each command. Results go to standard output, all else to standard error.

mod attested;
mod authority;
mod backup;
mod bench;
mod blob;
mod client;
mod cluster;
mod destination;
mod dev;
mod gateway;
mod kv;
mod node;
mod object;
mod plan;
mod register;
mod status;
mod steward;
mod table;

use std::fmt::Display;
use std::io::{self, Write};

use clap::CommandFactory;
use rota_client::{Client, Profile};
use rota_core::Address;
use rota_dbft::Services;
use serde_json::{Value, json};
use tokio::runtime::Builder;
use tokio::signal::unix::{SignalKind, signal};

use crate::cli::{Command, Connection, DEV_PROFILE, LocateCommand, NodeCommand};
use crate::failure::{Failure, Result};
use crate::files;

pub fn run(command: Command, services: Services) -> Result {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let mut builder = match (&command, cores) {
        // These keep this thread busy or blocked, and their network takes the others. A flooded node
        // that shared it would leave urgent packets behind the flood's, in the socket.
        (
            Command::Node(NodeCommand::Run(_) | NodeCommand::Start(_))
            | Command::Blob(_)
            | Command::Backup { .. }
            | Command::Restore(_)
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
            Command::Blob(command) => blob::run(command).await,
            Command::Object(command) => object::run(command).await,
            Command::Kv(command) => kv::run(command).await,
            Command::Table(command) => table::run(command).await,
            Command::Attested(command) => attested::run(command).await,
            Command::Register(command) => register::run(command).await,
            Command::Locate(command) => locate(command).await,
            Command::Gateway(args) => gateway::run(args).await,
            Command::Node(command) => node::run(command, services).await,
            Command::Authority(command) => authority::run(command).await,
            Command::Cluster(command) => cluster::run(command).await,
            Command::Client(command) => client::run(command),
            Command::Backup { file, connection } => backup::back_up(&file, &connection).await,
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

async fn locate(command: LocateCommand) -> Result {
    let (addresses, connection) = match &command {
        LocateCommand::Blob { id, connection } => (
            connection.with_client(async |client| Ok(client.locate_blob(*id).await?)).await?,
            connection,
        ),
        LocateCommand::Kv { keyspace, connection } => {
            let locate = async |client: &Client| Ok(client.keyspace(keyspace).locate().await?);
            (connection.with_client(locate).await?, connection)
        }
        LocateCommand::Row(row) => {
            (row.with_table(async |table| table.locate(&row.row).await).await?, &row.connection)
        }
        LocateCommand::Object(name) => {
            let locate =
                async |client: &Client| Ok(client.locate_object(&name.resolve(client)?).await?);
            (name.connection.with_client(locate).await?, &name.connection)
        }
    };
    connection.print(addresses.join("\n"), json!({ "replicas": addresses }))
}

impl Connection {
    fn client(&self, profile: &Profile) -> Result<Client> {
        self.client_via(profile, &[])
    }

    fn client_via(&self, profile: &Profile, proxies: &[Address]) -> Result<Client> {
        let mut profile = profile.clone();
        for seed in &self.seeds.addresses {
            profile = profile.with_seed(seed.as_str())?;
        }
        let client = match proxies {
            [] => Client::new(profile),
            _ => Client::via(profile, proxies.iter().map(Address::as_str)),
        };
        Ok(client?.with_timeout(self.timeout))
    }

    async fn with_client<T>(&self, work: impl AsyncFnOnce(&Client) -> Result<T>) -> Result<T> {
        self.with_client_via(&[], work).await
    }

    async fn with_client_via<T>(
        &self,
        proxies: &[Address],
        work: impl AsyncFnOnce(&Client) -> Result<T>,
    ) -> Result<T> {
        let client = self.client_via(&self.profile()?, proxies)?;
        let result = work(&client).await;
        client.close().await;
        match result {
            Err(Failure::Unavailable(message)) if self.profile.as_os_str() == DEV_PROFILE => {
                Err(Failure::Unavailable(format!("{message}. Is `rota dev` running?")))
            }
            other => other,
        }
    }

    fn profile(&self) -> Result<Profile> {
        if files::is_standard_stream(&self.profile) {
            return Ok(Profile::parse(&files::read_bytes(&self.profile)?)?);
        }
        if !self.profile.exists() {
            return Err(Failure::bad_input(format!(
                "there is no profile at {}; give one with --profile or ROTA_PROFILE, or start a cluster with `rota dev`",
                self.profile.display()
            )));
        }
        Ok(Profile::load(&self.profile)?)
    }

    fn print_value(&self, name: &str, value: &[u8]) -> Result {
        if !self.json {
            return print_bytes(value);
        }
        print_line(
            json!({ "name": name, "value": str::from_utf8(value).ok(), "value_hex": hex::encode(value) }),
        )
    }

    /// Empty `text` prints nothing.
    fn print(&self, text: impl Display, json: Value) -> Result {
        match text.to_string() {
            _ if self.json => print_line(json),
            text if text.is_empty() => Ok(()),
            text => print_line(text),
        }
    }
}

fn print_line(line: impl Display) -> Result {
    writeln!(io::stdout(), "{line}").map_err(Failure::writing_output)
}

/// Byte for byte, with nothing added.
fn print_bytes(bytes: &[u8]) -> Result {
    io::stdout()
        .write_all(bytes)
        .and_then(|()| io::stdout().flush())
        .map_err(Failure::writing_output)
}

fn note(line: impl Display) {
    // A note that nobody can read is no reason to fail.
    let _ = writeln!(io::stderr(), "{line}");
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
