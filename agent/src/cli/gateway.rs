//! The flags of `rota gateway`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;

use super::values::{parse_host, parse_name, parse_period, parse_socket, parse_url};
use super::{Connection, Logging};

#[derive(Args)]
#[command(mut_arg("json", |flag| flag.help("Print the line that says it is ready as JSON")))]
pub struct Gateway {
    /// Serve etcd's v3 protocol here [default, if no front is named: 127.0.0.1:2379]
    #[arg(long, value_name = "ADDR", value_parser = parse_socket)]
    pub etcd: Option<SocketAddr>,
    /// Serve blobs, objects and the status here [default, if no front is named: 127.0.0.1:8379]
    #[arg(long, value_name = "ADDR", value_parser = parse_socket)]
    pub http: Option<SocketAddr>,
    /// Serve a volume here, as NFS version 3 and its mount protocol, to whoever reaches the port
    #[arg(long, value_name = "ADDR", value_parser = parse_socket)]
    pub nfs: Option<SocketAddr>,
    /// Serve /metrics, /livez and /readyz here, in plain HTTP, to whoever reaches the port
    #[arg(long, value_name = "ADDR", value_parser = parse_socket)]
    pub metrics: Option<SocketAddr>,
    /// The volume that NFS clients see
    #[arg(long, value_name = "NAME", default_value = "default", value_parser = parse_name)]
    pub volume: String,
    /// The keyspace that etcd's clients see
    #[arg(long, value_name = "NAME", default_value = "default")]
    pub keyspace: String,
    /// Encrypt the keyspace's values with these keys, from `rota client key`; the file is read again when it changes
    #[arg(long, value_name = "FILE")]
    pub encryption_key: Option<PathBuf>,
    /// A URL to list as a member of etcd; give every gateway of the keyspace all of theirs [default: the one called]
    #[arg(long = "advertise", value_name = "URL", value_delimiter = ',', value_parser = parse_url)]
    pub advertised: Vec<String>,
    /// How often a quiet watch that asks for it is told the revision
    #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = parse_period)]
    pub progress_every: Duration,
    /// When told to stop, fail /readyz and go on serving this long, until load balancers have turned away
    #[arg(long, value_name = "DURATION", value_parser = parse_period)]
    pub drain: Option<Duration>,
    #[command(flatten)]
    pub connection: Connection,
    #[command(flatten)]
    pub logging: Logging,
    #[command(flatten)]
    pub guard: Guard,
}

#[derive(Args)]
#[command(next_help_heading = "Who may use it")]
pub struct Guard {
    /// Serve TLS with this certificate chain, in PEM; all four files are read again when they change, and on SIGHUP
    #[arg(long, value_name = "FILE", alias = "cert-file", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", alias = "key-file", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,
    /// Let in only callers with a certificate from this authority, in PEM
    #[arg(long, value_name = "FILE", alias = "trusted-ca-file", requires = "tls_cert")]
    pub client_ca: Option<PathBuf>,
    /// Let in only callers with this token: a bearer token for HTTP, any user's password for etcd
    #[arg(long, value_name = "FILE")]
    pub token_file: Option<PathBuf>,
    /// Listen beyond loopback without TLS, or without checking callers
    #[arg(long)]
    pub insecure: bool,
    /// Without TLS or a token, answer HTTP for this name too, besides localhost and IP addresses
    #[arg(long = "host", value_name = "NAME", value_parser = parse_host)]
    pub hosts: Vec<String>,
}
