//! The command line. Scripts are written against it: add to it, and rename nothing.

#[cfg(feature = "attested")]
mod attested;
mod audit;
mod authority;
mod bench;
mod data;
pub mod environment;
mod evidence;
mod gateway;
mod keyring;
mod node;
mod plan;
#[cfg(feature = "registers")]
mod register;
mod table;
mod values;

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, value_parser};
use rota_core::{Address, Setting, parse_duration};

#[cfg(feature = "attested")]
pub use self::attested::AttestedCommand;
pub use self::audit::{AuditCommand, Audited, Since};
pub use self::authority::{
    AuthorityCommand, CertificateArgs, ClientCommand, ClusterCommand, NewClient, SignerArgs,
    Signing,
};
pub use self::bench::{Bench, Workload};
pub use self::data::{
    BlobCommand, Key, KeyspaceArgs, KvCommand, KvImport, LocateCommand, ObjectCommand, ObjectName,
    Prefix, Restore,
};
pub use self::evidence::EvidenceArgs;
pub use self::gateway::{Gateway, Guard};
pub use self::keyring::{KeyringArgs, KeyringCommand};
pub use self::node::{
    Logging, NodeCommand, NodeInit, NodeRun, NodeStart, Running, Salvage, Steward,
};
pub use self::plan::Plan;
#[cfg(feature = "registers")]
pub use self::register::RegisterCommand;
pub use self::table::{Consistency, Row, TableCommand, Via};
pub use self::values::{parse_rate, parse_size};

pub const DEV_PROFILE: &str = ".rota/client.toml";

const EXIT_CODES: &str = "A flag can be given as a variable: --scrub-every as ROTA_SCRUB_EVERY.\n\
Exit codes: 0 done, 1 not found, 2 bad usage or input, 3 unavailable or timed out, 4 refused.";

/// A store that stays correct when some of its machines crash or lie, and replaces them by itself
#[derive(Parser)]
#[command(name = "rota", version, after_help = EXIT_CODES)]
pub enum Command {
    /// Run a cluster of node processes on this machine
    Dev(Dev),
    /// Show the epoch and the members, and what the cluster is waiting for
    Status(Connection),
    /// List the members, as the committee has signed them
    Members {
        /// Go on to list them for each new epoch
        #[arg(long)]
        watch: bool,
        #[command(flatten)]
        connection: Connection,
    },
    /// Read, write and watch keys
    #[command(subcommand)]
    Kv(KvCommand),
    /// Store and fetch files of any size, named by their content
    #[command(subcommand)]
    Blob(BlobCommand),
    /// Store and fetch signed, mutable values of up to 1 MiB
    #[command(subcommand)]
    Object(ObjectCommand),
    /// Store and fetch rows of signed columns
    #[command(subcommand)]
    Table(TableCommand),
    /// Store and fetch values that come with a receipt; needs the setting f_attested
    #[cfg(feature = "attested")]
    #[command(subcommand)]
    Attested(AttestedCommand),
    /// Store and fetch small values that outlast a moving attacker; needs the setting mobile_model
    #[cfg(feature = "registers")]
    #[command(subcommand)]
    Register(RegisterCommand),
    /// Print the addresses of the replicas that hold something
    #[command(subcommand)]
    Locate(LocateCommand),
    /// Serve etcd's protocol, HTTP and NFS to programs beside it, with a profile's rights
    Gateway(Box<Gateway>),
    /// Write all that the cluster holds to a file, while it serves; needs an admin's profile
    Backup {
        /// The file, or - for standard output; with --keep, a directory
        file: PathBuf,
        /// Add a backup to the directory, read it back, and then delete all but the newest N of
        /// this cluster's there
        #[arg(long, value_name = "N", conflicts_with = "keyspaces")]
        keep: Option<NonZeroUsize>,
        /// Only this keyspace; repeat it for several
        #[arg(long = "keyspace", value_name = "NAME")]
        keyspaces: Vec<String>,
        #[command(flatten)]
        connection: Connection,
    },
    /// Check a backup, or salvaged disks, and write it into a cluster; needs an admin's profile
    Restore(Restore),
    /// Set up and run one node
    #[command(subcommand)]
    Node(NodeCommand),
    /// Sign what only the authority may decide
    #[command(subcommand)]
    Authority(AuthorityCommand),
    /// Record a cluster's identity, submit a certificate to it, have its nodes rebuilt, or show why one is suspended
    #[command(subcommand)]
    Cluster(ClusterCommand),
    /// Make a profile whose key never leaves this machine, or an encryption key
    #[command(subcommand)]
    Client(ClientCommand),
    /// Hold the authority online: found a cluster of the given nodes, and keep it to them
    Steward(Steward),
    /// Measure throughput and latency, of Rota or of an etcd
    Bench(Bench),
    /// Work out redundancy, bandwidth and settings for machines that come and go
    Plan(Plan),
    /// Print a script that completes these commands in a shell
    Completions {
        /// The shell
        #[arg(ignore_case = true)]
        shell: clap_complete::Shell,
    },
}

#[derive(Args)]
pub struct Dev {
    /// How many nodes to found the cluster with [default: 5, or as many as the settings need]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(..=256))]
    pub nodes: Option<u16>,
    /// Found it with its nodes in this many domains; four or more turn `domains` on
    #[arg(long, value_name = "N", value_parser = value_parser!(u8).range(1..))]
    pub domains: Option<u8>,
    /// Where the cluster lives; one that is there already is resumed
    #[arg(long, default_value = ".rota")]
    pub dir: PathBuf,
    /// Change a setting
    #[arg(long = "set", value_name = "KEY=VALUE")]
    pub settings: Vec<Setting>,
}

#[derive(Args)]
pub struct Seeds {
    /// A live node to try, besides those in the files
    #[arg(long = "seed", value_name = "ADDR")]
    pub addresses: Vec<Address>,
}

#[derive(Args)]
pub struct Connection {
    /// The file made by `rota authority client` or `rota dev`
    #[arg(long, value_name = "FILE", default_value = DEV_PROFILE)]
    pub profile: PathBuf,
    /// How long to keep trying; for a blob, for each chunk
    #[arg(long, value_name = "DURATION", default_value = "15s", value_parser = parse_duration)]
    pub timeout: Duration,
    /// Print the result as JSON
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub seeds: Seeds,
}
