//! The command line. Scripts are written against it: add to it, and rename nothing.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{Args, Parser, Subcommand, value_parser};
use rota_client::BlobId;
use rota_core::{Address, PublicKey, Role, Setting, parse_duration};
use rota_store::Engine;

use crate::authority::DEFAULT_VALID_EPOCHS;

/// Epochs in files must fit TOML's integers, also when added up.
const MAX_EPOCH: u64 = 1 << 60;

pub const DEV_PROFILE: &str = ".rota/client.toml";

const EXIT_CODES: &str =
    "Exit codes: 0 done, 1 not found, 2 bad usage or input, 3 unavailable or timed out, 4 refused.";

/// A store that stays correct when some of its machines crash or lie, and replaces them by itself
#[derive(Parser)]
#[command(name = "rota", version, after_help = EXIT_CODES)]
pub enum Command {
    /// Run a cluster of node processes on this machine
    Dev(Dev),
    /// Show the epoch and the members
    Status(Connection),
    /// Read, write and watch keys
    #[command(subcommand)]
    Kv(KvCommand),
    /// Store and fetch files of any size, named by their content
    #[command(subcommand)]
    Blob(BlobCommand),
    /// Store and fetch signed, mutable values of up to 1 MiB
    #[command(subcommand)]
    Object(ObjectCommand),
    /// Print the addresses of the replicas that hold something
    #[command(subcommand)]
    Locate(LocateCommand),
    /// Set up and run one node
    #[command(subcommand)]
    Node(NodeCommand),
    /// Sign what only the authority may decide
    #[command(subcommand)]
    Authority(AuthorityCommand),
    /// Record a cluster's identity, or submit a certificate to it
    #[command(subcommand)]
    Cluster(ClusterCommand),
}

#[derive(Args)]
pub struct Dev {
    /// How many nodes to found the cluster with [default: 5]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(..=256))]
    pub nodes: Option<u16>,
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
    #[arg(long, value_name = "FILE", env = "ROTA_PROFILE", default_value = DEV_PROFILE)]
    #[arg(value_parser = OsStringValueParser::new().map(profile_path))]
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

#[derive(Args)]
pub struct KeyspaceArgs {
    /// Keyspaces are independent of each other, and spread over the cluster
    #[arg(long, value_name = "NAME", default_value = "default")]
    pub keyspace: String,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Args)]
pub struct Key {
    /// Of up to 4 KiB
    pub key: OsString,
    #[command(flatten)]
    pub at: KeyspaceArgs,
}

#[derive(Args)]
pub struct Prefix {
    /// Only keys that start with this
    #[arg(long, value_name = "P", default_value = "")]
    #[arg(hide_default_value = true, allow_hyphen_values = true)]
    pub prefix: OsString,
    #[command(flatten)]
    pub at: KeyspaceArgs,
}

#[derive(Subcommand)]
pub enum KvCommand {
    /// Set a key
    Put {
        #[command(flatten)]
        key: Key,
        /// The value, or - for standard input
        #[arg(allow_negative_numbers = true)]
        value: OsString,
        /// Delete the key after this long
        #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
        ttl: Option<Duration>,
        /// Only if the key does not exist; otherwise exit with 1
        #[arg(long)]
        if_absent: bool,
    },
    /// Print a key's value
    Get {
        #[command(flatten)]
        key: Key,
        /// As it was at this revision
        #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
        revision: Option<u64>,
    },
    /// Delete a key, if there is one
    Delete(Key),
    /// Set a key if it has the expected value; otherwise exit with 1
    Cas {
        #[command(flatten)]
        key: Key,
        /// The expected value
        #[arg(allow_negative_numbers = true)]
        old: OsString,
        /// The new value, or - for standard input
        #[arg(allow_negative_numbers = true)]
        new: OsString,
    },
    /// Add one to a number, which starts at 0, and print the result
    Incr(Key),
    /// Print the keys, one a line
    List {
        #[command(flatten)]
        under: Prefix,
    },
    /// Print each change as it happens, until stopped
    Watch {
        #[command(flatten)]
        under: Prefix,
        /// Start with the changes of this revision
        #[arg(long, value_name = "N")]
        revision: Option<u64>,
    },
    /// Drop the history; all but its last 1,024 changes, up to 8 MiB, give their room back
    Compact {
        /// The oldest revision to keep [default: the current one]
        #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
        revision: Option<u64>,
        #[command(flatten)]
        at: KeyspaceArgs,
    },
}

#[derive(Subcommand)]
pub enum BlobCommand {
    /// Store a file and print its id
    Put {
        /// The file, or - for standard input
        file: PathBuf,
        #[command(flatten)]
        connection: Connection,
    },
    /// Fetch a blob
    Get {
        /// What `rota blob put` printed
        id: BlobId,
        /// Where to write it [default: standard output, also with --json]
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
        #[command(flatten)]
        connection: Connection,
    },
}

#[derive(Args)]
pub struct ObjectName {
    /// The object's name
    pub name: String,
    /// The object's writer; repeat it for a set of writers [default: this profile]
    #[arg(long = "owner", value_name = "PUBLIC_KEY")]
    pub owners: Vec<rota_client::PublicKey>,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Subcommand)]
pub enum ObjectCommand {
    /// Set an object to the contents of a file
    Put {
        #[command(flatten)]
        object: ObjectName,
        /// The file, or - for standard input
        file: PathBuf,
    },
    /// Print an object's value
    Get(ObjectName),
    /// Delete an object, if there is one
    Delete(ObjectName),
}

#[derive(Subcommand)]
pub enum LocateCommand {
    /// The replicas of a blob's first chunk; the others spread over the ring
    Blob {
        /// What `rota blob put` printed
        id: BlobId,
        #[command(flatten)]
        connection: Connection,
    },
    /// The replicas of a keyspace, its leading member first
    Kv {
        /// The keyspace's name
        keyspace: String,
        #[command(flatten)]
        connection: Connection,
    },
    /// The replicas of an object
    Object(ObjectName),
}

#[derive(Subcommand)]
pub enum NodeCommand {
    /// Make a node's key and its public DIR/request.toml
    Init {
        /// The node's directory
        #[arg(long)]
        dir: PathBuf,
        /// Where the others will reach it, over UDP
        #[arg(long, value_name = "HOST:PORT")]
        address: Address,
        /// The storage engine: fjall or sled
        #[arg(long, default_value = "fjall")]
        engine: Engine,
    },
    /// Run a node; the same line restarts it
    Run(NodeRun),
}

#[derive(Args)]
pub struct NodeRun {
    /// The directory made by `rota node init`
    #[arg(long)]
    pub dir: PathBuf,
    /// The genesis for a founder; the cluster file for a node that joins
    #[arg(long, value_name = "FILE")]
    pub cluster: PathBuf,
    /// The admission of a node that joins
    #[arg(long, value_name = "FILE")]
    pub cert: Option<PathBuf>,
    /// The UDP socket to bind [default: from the node's address]
    #[arg(long, value_name = "ADDR", value_parser = parse_socket)]
    pub listen: Option<SocketAddr>,
    /// Serve /healthz and /readyz here
    #[arg(long, value_name = "ADDR", value_parser = parse_socket)]
    pub http: Option<SocketAddr>,
    #[command(flatten)]
    pub seeds: Seeds,
    /// Read the whole store back this often, to find silent damage
    #[arg(long, value_name = "DURATION", default_value = "1d", value_parser = parse_scrub_interval)]
    pub scrub_every: Duration,
    /// Stop when standard input ends, as it does when `rota dev` dies
    #[arg(long, hide = true)]
    pub supervised: bool,
}

#[derive(Subcommand)]
pub enum AuthorityCommand {
    /// Make the authority's key; keep its directory offline
    Init {
        /// The authority's directory
        #[arg(long)]
        dir: PathBuf,
    },
    /// Sign the founding of a cluster
    Genesis {
        /// The authority's directory
        #[arg(long)]
        dir: PathBuf,
        /// Change a setting
        #[arg(long = "set", value_name = "KEY=VALUE")]
        settings: Vec<Setting>,
        /// Where to write the genesis
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
        /// Each founder's request.toml
        #[arg(value_name = "REQUEST", required = true)]
        requests: Vec<PathBuf>,
    },
    /// Make a client's profile, and print its public key
    Client {
        #[command(flatten)]
        signing: Signing,
        /// Says whose the profile is
        #[arg(long)]
        name: String,
        /// reader, writer or admin
        #[arg(long)]
        role: Role,
        /// What it may store on each node, such as 10GiB [default: no limit]
        #[arg(long, value_name = "SIZE", value_parser = parse_size)]
        quota: Option<u64>,
        /// What it may send to and get from each node in a second, such as 5MiB [default: no limit]
        #[arg(long, value_name = "SIZE", value_parser = parse_rate)]
        rate: Option<u64>,
        /// Make it expire after this many epochs [default: never]
        #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(..MAX_EPOCH))]
        valid_epochs: Option<u64>,
    },
    /// Sign a node's admission
    Admit {
        #[command(flatten)]
        certificate: CertificateArgs,
        /// Seat it on a committee only when too few others can be
        #[arg(long)]
        no_committee: bool,
        /// The node's request.toml
        request: PathBuf,
    },
    /// Sign the revocation of a node or a client
    Revoke {
        #[command(flatten)]
        certificate: CertificateArgs,
        /// A node's, as `rota status` shows it, or a client's, as `rota authority client` printed it
        #[arg(long, value_name = "PUBLIC_KEY")]
        key: PublicKey,
    },
    /// Sign a change of settings
    Set {
        #[command(flatten)]
        certificate: CertificateArgs,
        /// f, f_ms, epoch, min_epoch, lease, probe_interval, inactive_after or remove_after
        #[arg(value_name = "KEY=VALUE", required = true)]
        settings: Vec<Setting>,
    },
}

#[derive(Args)]
pub struct Signing {
    /// The authority's directory
    #[arg(long)]
    pub dir: PathBuf,
    /// The file made by `rota cluster pin`
    #[arg(long, value_name = "FILE")]
    pub cluster: PathBuf,
    /// Where to write the result
    #[arg(long, value_name = "FILE")]
    pub out: PathBuf,
    /// The cluster's current epoch, to work offline [default: ask the cluster]
    #[arg(long, value_name = "E", value_parser = value_parser!(u64).range(..MAX_EPOCH))]
    pub epoch: Option<u64>,
    /// How long to keep asking for the epoch
    #[arg(long, value_name = "DURATION", default_value = "15s", value_parser = parse_duration)]
    pub timeout: Duration,
    #[command(flatten)]
    pub seeds: Seeds,
}

#[derive(Args)]
pub struct CertificateArgs {
    #[command(flatten)]
    pub signing: Signing,
    /// For how many epochs the certificate can be used
    #[arg(long, value_name = "N", default_value_t = DEFAULT_VALID_EPOCHS)]
    #[arg(value_parser = value_parser!(u64).range(..MAX_EPOCH))]
    pub valid_epochs: u64,
}

#[derive(Subcommand)]
pub enum ClusterCommand {
    /// Wait for the first epoch, and record the service key in a cluster file
    Pin {
        /// The file made by `rota authority genesis`
        #[arg(long, value_name = "FILE")]
        genesis: PathBuf,
        /// Where to write the cluster file
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
        /// How long to wait
        #[arg(long, value_name = "DURATION", default_value = "60s", value_parser = parse_duration)]
        timeout: Duration,
        #[command(flatten)]
        seeds: Seeds,
    },
    /// Submit a revocation or a change of settings; needs an admin's profile
    Submit {
        /// The file made by `rota authority revoke` or `rota authority set`
        certificate: PathBuf,
        #[command(flatten)]
        connection: Connection,
    },
}

/// `IP:PORT`, `NAME:PORT`, or `:PORT` for every IPv4 interface.
fn parse_socket(text: &str) -> Result<SocketAddr, String> {
    let text = text.trim();
    let full = if text.starts_with(':') { format!("0.0.0.0{text}") } else { text.into() };
    let sockets = std::net::ToSocketAddrs::to_socket_addrs(&full);
    let first = sockets.ok().and_then(|sockets| sockets.min_by_key(SocketAddr::is_ipv6));
    first.ok_or_else(|| "write it as IP:PORT, such as 127.0.0.1:8080 or 0.0.0.0:7001".into())
}

/// An empty `ROTA_PROFILE` counts as unset.
fn profile_path(path: OsString) -> PathBuf {
    if path.is_empty() { DEV_PROFILE.into() } else { path.into() }
}

/// A bare number is refused, since `--rate 500` would more likely mean requests than bytes.
fn parse_size(text: &str) -> Result<u64, &'static str> {
    let size = text.trim();
    let has_unit = size.ends_with(|last: char| last.is_ascii_alphabetic());
    let bytes = size.parse::<bytesize::ByteSize>().ok().filter(|_| has_unit).map(|size| size.0);
    let bytes = bytes.ok_or("write a size with a unit, such as 512KiB, 100MB or 10GiB")?;
    (1 << 10..=1 << 60).contains(&bytes).then_some(bytes).ok_or("a size is from 1KiB to 1EiB")
}

/// At the least, a blob's chunk takes half of the default timeout.
fn parse_rate(text: &str) -> Result<u64, &'static str> {
    let rate = parse_size(text.trim().trim_end_matches("/s"))?;
    (rate >= 128 << 10).then_some(rate).ok_or("a rate is at least 128KiB")
}

fn parse_scrub_interval(text: &str) -> Result<Duration, String> {
    let interval = parse_duration(text).map_err(|error| error.to_string())?;
    let too_short = || "the least is 100ms; the scrub cannot be turned off".into();
    (interval >= Duration::from_millis(100)).then_some(interval).ok_or_else(too_short)
}
