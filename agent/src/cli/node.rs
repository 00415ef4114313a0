//! The commands that run on a node's machine, and the steward.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Subcommand, ValueEnum};
use rota_core::{Address, Domain, Setting};
use rota_store::Engine;
use tracing::level_filters::LevelFilter;

use super::Seeds;
use super::values::{parse_level, parse_period, parse_scrub_interval, parse_socket};
use crate::kubernetes::parse_name;
use crate::place::Place;

#[derive(Subcommand)]
pub enum NodeCommand {
    /// Make a node's key and its public DIR/request.toml
    Init(NodeInit),
    /// Run a node; the same line restarts it
    Run(NodeRun),
    /// Make a node if there is none, wait for its genesis or admission, and run it; for containers
    Start(NodeStart),
    /// Give a stopped node another address, and write a new request for `rota authority move`
    Move {
        /// The node's directory
        #[arg(long)]
        dir: PathBuf,
        /// Where the others will reach it from now on
        #[arg(long, value_name = "HOST:PORT")]
        address: Address,
    },
    /// Fence a stopped node off for good, and write all that it holds to a file for `rota restore`
    Salvage(Salvage),
    /// Wait until this pod's node may be stopped; the preStop hook of the Helm chart
    #[command(hide = true)]
    PreStop {
        /// The node's address, which begins with the names of its pod and its StatefulSet
        #[arg(long, value_name = "HOST:PORT")]
        address: Address,
        /// The port of the node's --http
        #[arg(long, value_name = "PORT")]
        http_port: u16,
    },
}

#[derive(Args)]
pub struct NodeInit {
    /// The node's directory
    #[arg(long)]
    pub dir: PathBuf,
    /// Where the others will reach it, over UDP
    #[arg(long, value_name = "HOST:PORT")]
    pub address: Address,
    /// The storage engine: fjall or sled
    #[arg(long, default_value = "fjall")]
    pub engine: Engine,
    /// The organisation or the zone that it asks to be admitted to, such as acme or eu-west-1a
    #[arg(long, value_name = "NAME")]
    pub domain: Option<Domain>,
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
    #[command(flatten)]
    pub running: Running,
}

#[derive(Args)]
pub struct NodeStart {
    #[command(flatten)]
    pub node: NodeInit,
    /// Where genesis.toml, and any admissions as NAME.cert, are or will appear
    #[arg(long, value_name = "DIR")]
    pub enrolment: PathBuf,
    /// In a Kubernetes pod, the ConfigMap that is mounted there: read it from the API while the mount lags
    #[arg(long, value_name = "NAME", value_parser = parse_name)]
    pub enrolment_config_map: Option<String>,
    #[command(flatten)]
    pub running: Running,
}

#[derive(Args)]
pub struct Running {
    /// The UDP socket to bind [default: from the node's address]
    #[arg(long, value_name = "ADDR", value_parser = parse_socket)]
    pub listen: Option<SocketAddr>,
    /// Serve the status page, /metrics, /healthz and /readyz here, to anyone
    #[arg(long, value_name = "ADDR", value_parser = parse_socket)]
    pub http: Option<SocketAddr>,
    #[command(flatten)]
    pub seeds: Seeds,
    /// Read the whole store back this often, to find silent damage
    #[arg(long, value_name = "DURATION", default_value = "1d", value_parser = parse_scrub_interval)]
    pub scrub_every: Duration,
    /// How long DNS may go on giving this node's old address after it has moved
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = parse_period)]
    pub dns_ttl: Duration,
    #[command(flatten)]
    pub logging: Logging,
    /// Stop when standard input ends, as it does when `rota dev` dies
    #[arg(long, hide = true)]
    pub supervised: bool,
}

#[derive(Args)]
pub struct Logging {
    /// off, error, warn, info, debug or trace
    #[arg(long, value_name = "LEVEL", default_value = "info", value_parser = parse_level)]
    pub log: LevelFilter,
    /// How to write each line of the log
    #[arg(long, value_name = "FORMAT", default_value = "text", ignore_case = true)]
    pub log_format: LogFormat,
}

impl Logging {
    /// Starts the log as these flags ask, and warns there of misspelt `ROTA_` variables.
    pub fn start(&self) {
        crate::logging::start(self.log, self.log_format == LogFormat::Json);
        for name in super::environment::unknown_variables() {
            tracing::warn!("the variable {name:?} stands for no flag, and is ignored");
        }
    }
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Args)]
pub struct Salvage {
    /// The node's directory
    #[arg(long)]
    pub dir: PathBuf,
    /// The file made by `rota authority fence`
    #[arg(long, value_name = "FILE")]
    pub cert: PathBuf,
    /// Where to write the data, or - for standard output
    #[arg(long, value_name = "FILE")]
    pub out: PathBuf,
}

#[derive(Args)]
#[command(
    after_help = "A PLACE is a directory or, in a Kubernetes pod, secret:NAME or configmap:NAME."
)]
pub struct Steward {
    /// The address of a `rota node start`. Whichever key answers there is admitted, in place of the last
    #[arg(long = "node", value_name = "HOST:PORT", required_unless_present = "stateful_set")]
    pub nodes: Vec<Address>,
    /// An address whose member is to be revoked
    #[arg(long = "retire", value_name = "HOST:PORT")]
    pub retiring: Vec<Address>,
    /// In a Kubernetes pod, follow the Helm chart's StatefulSet, in place of --node, --retire and --set
    #[arg(long, value_name = "NAME", value_parser = parse_name)]
    #[arg(conflicts_with_all = ["nodes", "retiring", "settings"])]
    pub stateful_set: Option<String>,
    /// The port of the nodes' --http [default: that of each address]
    #[arg(long, value_name = "PORT")]
    pub http_port: Option<u16>,
    /// Where to keep the authority's key
    #[arg(long, value_name = "PLACE")]
    pub authority: Place,
    /// Where to put the genesis, the cluster file and admissions, for the nodes' --enrolment
    #[arg(long, value_name = "PLACE")]
    pub enrolment: Place,
    /// Where to leave an admin's profile, as client.toml
    #[arg(long, value_name = "PLACE")]
    pub admin: Place,
    /// Copy the admin's profile to this file too, unless it exists
    #[arg(long, value_name = "FILE")]
    pub admin_copy: Option<PathBuf>,
    /// Serve /readyz here, to anyone; it lists what the steward waits for
    #[arg(long, value_name = "ADDR", value_parser = parse_socket)]
    pub probe: Option<SocketAddr>,
    /// Change a setting, at the founding or later
    #[arg(long = "set", value_name = "KEY=VALUE")]
    pub settings: Vec<Setting>,
    #[command(flatten)]
    pub logging: Logging,
}
