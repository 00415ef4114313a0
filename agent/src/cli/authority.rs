//! The commands that sign, submit and collect certificates.

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{Args, Subcommand, value_parser};
use rota_core::{Domain, PublicKey, Role, Scope, Setting, parse_duration};

use super::values::{parse_rate, parse_saved_key, parse_size};
use super::{Connection, Seeds};
use crate::authority::DEFAULT_VALID_EPOCHS;

/// Epochs in files must fit TOML's integers, also when added up.
const MAX_EPOCH: u64 = 1 << 60;

const RECOVERY: &str = "\
For a cluster that has lost more nodes than it tolerates, for good:

  1. rota authority fence --dir AUTH --cluster cluster.toml --out recovery.cert
  2. On each node that is left, once it is stopped:
     rota node salvage --dir N1 --cert recovery.cert --out n1.salvage
  3. rota restore --check *.salvage      says what may have been lost
  4. Found a new cluster, and with its admin's profile: rota restore *.salvage

Step 2 cannot be undone. A salvaged node never serves again, and whenever it runs it stops every
other node of the old cluster that it can reach.";

#[derive(Subcommand)]
pub enum AuthorityCommand {
    /// Make the authority's key, or one signer's, and print its public half; keep its directory offline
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
        /// Change a setting; version=1 founds a cluster that release 1's nodes can be part of
        #[arg(long = "set", value_name = "KEY=VALUE")]
        settings: Vec<Setting>,
        #[command(flatten)]
        signers: SignerArgs,
        /// Where to write the genesis
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
        /// Each founder's request.toml
        #[arg(value_name = "REQUEST", required = true)]
        requests: Vec<PathBuf>,
    },
    /// Make a client's profile, and print its public key
    Client(NewClient),
    /// Sign a node's admission
    Admit {
        #[command(flatten)]
        certificate: CertificateArgs,
        /// Seat it on a committee only when too few others can be
        #[arg(long)]
        no_committee: bool,
        /// Put it in this domain [default: the one in its request, if any]
        #[arg(long, value_name = "NAME")]
        domain: Option<Domain>,
        /// The node's request.toml
        request: PathBuf,
    },
    /// Sign the revocation of a node, a client or a former authority
    Revoke {
        #[command(flatten)]
        certificate: CertificateArgs,
        /// A node's or a former authority's, as `rota status` shows it, or a client's
        #[arg(long, value_name = "PUBLIC_KEY")]
        key: PublicKey,
    },
    /// Sign the pardon of a suspended member, which forgives all that it has done so far
    Pardon {
        #[command(flatten)]
        certificate: CertificateArgs,
        /// The member's, as `rota status` shows it
        #[arg(long, value_name = "PUBLIC_KEY")]
        key: PublicKey,
    },
    /// Sign a change of settings
    Set {
        #[command(flatten)]
        certificate: CertificateArgs,
        /// Such as f=2, epoch=1h or version=2; `rota status --json` lists the settings
        #[arg(value_name = "KEY=VALUE", required = true)]
        settings: Vec<Setting>,
    },
    /// Sign a member's change of address
    Move {
        #[command(flatten)]
        certificate: CertificateArgs,
        /// The request.toml that `rota node move` wrote
        request: PathBuf,
    },
    /// Sign a member's domain: the organisation or the zone that it belongs to
    Label {
        #[command(flatten)]
        certificate: CertificateArgs,
        /// The member's, as `rota status` shows it
        #[arg(long, value_name = "PUBLIC_KEY")]
        key: PublicKey,
        /// Such as acme or eu-west-1a
        #[arg(long, value_name = "NAME")]
        domain: Domain,
    },
    /// Sign the handing over of the authority to another key, or to several
    Rotate {
        #[command(flatten)]
        certificate: CertificateArgs,
        /// The new authority's directory, made by `rota authority init`
        #[arg(long, value_name = "DIR", required_unless_present = "signers")]
        #[arg(conflicts_with_all = ["signers", "threshold", "keep"])]
        to: Option<PathBuf>,
        #[command(flatten)]
        signers: SignerArgs,
        /// With --signer: a profile or credential that stays valid, or an earlier rotation whose kept
        /// ones do; repeat for more. Every other credential ends
        #[arg(long, value_name = "FILE", num_args = 1..)]
        keep: Vec<PathBuf>,
    },
    /// Say what a certificate, a profile or a genesis grants, who has signed, and how many are missing
    Show {
        /// The certificate, profile or genesis, or a cluster file for its signers
        file: PathBuf,
    },
    /// Add this signer's signature to a certificate or a profile, in place
    Cosign {
        /// The signer's directory
        #[arg(long)]
        dir: PathBuf,
        /// The file made by `rota cluster pin`
        #[arg(long, value_name = "FILE")]
        cluster: PathBuf,
        /// Sign without asking
        #[arg(long)]
        yes: bool,
        /// The certificate or profile that another signer has started
        file: PathBuf,
    },
    /// Sign the end of a cluster, so that its data can be recovered from the disks that are left
    #[command(alias = "recover", after_help = RECOVERY)]
    Fence {
        /// The authority's directory
        #[arg(long)]
        dir: PathBuf,
        /// The file made by `rota cluster pin`
        #[arg(long, value_name = "FILE")]
        cluster: PathBuf,
        /// Where to write the certificate
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
    },
}

#[derive(Args)]
pub struct SignerArgs {
    /// A key of an authority of several, as `rota authority init` printed it; repeat for each
    #[arg(long = "signer", value_name = "PUBLIC_KEY", requires = "threshold")]
    #[arg(value_parser = OsStringValueParser::new().try_map(|text| parse_saved_key(&text)))]
    pub signers: Vec<PublicKey>,
    /// How many of the signers each certificate needs
    #[arg(long, value_name = "K", requires = "signers")]
    pub threshold: Option<u8>,
}

#[derive(Args)]
pub struct NewClient {
    #[command(flatten)]
    pub signing: Signing,
    /// Write only a credential for this key, which `rota client init` printed, and no profile
    #[arg(long, value_name = "PUBLIC_KEY")]
    pub key: Option<PublicKey>,
    /// Says whose the profile is
    #[arg(long)]
    pub name: String,
    /// reader, writer or admin
    #[arg(long)]
    pub role: Role,
    /// Confine it to this scope, such as write:kv:default or read:table:logs-*; repeat for more.
    /// KIND is kv, volume, table, bucket, item, blob, object, attested or register [default: no limit]
    #[arg(long = "allow", value_name = "ACCESS:KIND[:NAME]", num_args = 1..)]
    pub scopes: Vec<Scope>,
    /// What it may store on each node, such as 10GiB [default: no limit]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub quota: Option<u64>,
    /// What it may send to and get from each node in a second, such as 5MiB [default: no limit]
    #[arg(long, value_name = "SIZE", value_parser = parse_rate)]
    pub rate: Option<u64>,
    /// Make it expire after this many epochs [default: never]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(..MAX_EPOCH))]
    pub valid_epochs: Option<u64>,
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
    /// Wait for the first epoch, and record the service key and the current authority in a cluster file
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
    /// Have each node in turn give up its store and rebuild it from the others; needs an admin's profile
    #[command(alias = "recover")]
    Refresh {
        /// Return once the round has been ordered
        #[arg(long)]
        no_wait: bool,
        #[command(flatten)]
        connection: Connection,
    },
    /// Fetch the proof of what a suspended member has done, or check one offline
    Evidence(super::EvidenceArgs),
    /// Submit a revocation, a pardon, or a change of settings, address or authority; needs an admin's profile
    Submit {
        /// The file made by `rota authority revoke`, `pardon`, `set`, `move`, `label` or `rotate`
        certificate: PathBuf,
        #[command(flatten)]
        connection: Connection,
    },
}

#[derive(Subcommand)]
pub enum ClientCommand {
    /// Make a client's key, and print its public half for `rota authority client --key`
    Init {
        /// Where to write the key
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
    },
    /// Put a key and its credential together into a profile
    Profile {
        /// The file made by `rota client init`, or an earlier profile
        #[arg(long, value_name = "FILE")]
        key_file: PathBuf,
        /// The file made by `rota cluster pin`
        #[arg(long, value_name = "FILE")]
        cluster: PathBuf,
        /// The file made by `rota authority client --key`
        #[arg(long, value_name = "FILE")]
        cert: PathBuf,
        /// Where to write the profile
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
    },
    /// Copy a profile's credential without its secret key, for cosigners or for `rota authority rotate --keep`
    Credential {
        /// The profile
        profile: PathBuf,
        /// Where to write the credential
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
    },
    /// Make a file of encryption keys, for --encryption-key, or change the keys in one
    Key(super::keyring::KeyringArgs),
}
