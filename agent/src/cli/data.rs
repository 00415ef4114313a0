//! The commands that store and fetch.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Subcommand, value_parser};
use rota_client::BlobId;
use rota_core::parse_duration;

use super::Connection;
use super::audit::AuditCommand;
use super::values::parse_size;

#[derive(Args)]
pub struct KeyspaceArgs {
    /// Keyspaces are independent of each other, and spread over the cluster
    #[arg(long, value_name = "NAME", default_value = "default")]
    pub keyspace: String,
    /// Encrypt and decrypt values with these keys, from `rota client key`
    #[arg(long, value_name = "FILE")]
    pub encryption_key: Option<PathBuf>,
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
    /// Set how much history is kept, whichever limit is less; with no limit, show them
    Retain {
        /// The most revisions
        #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
        revisions: Option<u64>,
        /// The most bytes, such as 512MiB; a change counts with its old value and its new
        #[arg(long, value_name = "SIZE", value_parser = parse_size)]
        size: Option<u64>,
        #[command(flatten)]
        at: KeyspaceArgs,
    },
    /// Drop the history; all but its last 1,024 changes, up to 8 MiB, give their room back
    Compact {
        /// The oldest revision to keep [default: the current one]
        #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
        revision: Option<u64>,
        #[command(flatten)]
        at: KeyspaceArgs,
    },
    #[command(flatten)]
    Audit(AuditCommand),
    /// Fill the keyspace from a snapshot of etcd 3.4 or 3.5, with its revisions and leases; takes an admin
    Import(KvImport),
    /// Write each value again under the current key of --encryption-key, while the keyspace serves
    #[command(mut_arg("encryption_key", |flag| flag.required(true)))]
    Reencrypt {
        /// Also encrypt values that are not encrypted, and so take them as genuine
        #[arg(long)]
        from_plain: bool,
        #[command(flatten)]
        at: KeyspaceArgs,
    },
}

#[derive(Args)]
pub struct KvImport {
    /// What `etcdctl snapshot save` has made; it is checked in full before anything is changed
    pub file: PathBuf,
    /// Delete the keys that the keyspace holds; without this, such a keyspace is left alone
    #[arg(long)]
    pub replace: bool,
    /// Also accept a file without a checksum, such as a stopped member's member/snap/db
    #[arg(long)]
    pub allow_no_checksum: bool,
    #[command(flatten)]
    pub at: KeyspaceArgs,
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
    /// The replicas of a volume, its leading member first
    Volume {
        /// The volume's name
        volume: String,
        #[command(flatten)]
        connection: Connection,
    },
    /// The group for any name, its leading member first, for a program that keeps its own data
    Name {
        /// Any name
        #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
        name: String,
        #[command(flatten)]
        connection: Connection,
    },
    /// The replicas of an object
    Object(ObjectName),
    /// The replicas of a row
    Row(super::Row),
}

#[derive(Args)]
pub struct Restore {
    /// Made by `rota backup` or `rota node salvage`, all of one cluster; - is standard input,
    /// and a directory of `rota backup --keep` stands for its newest
    #[arg(value_name = "FILE", required = true)]
    pub files: Vec<PathBuf>,
    /// Only this keyspace, and nothing else; repeat it for several
    #[arg(long = "keyspace", value_name = "NAME")]
    pub keyspaces: Vec<String>,
    /// Only read the files, and say what they hold and may lack; needs no cluster
    #[arg(long)]
    pub check: bool,
    /// Go on although the salvaged disks may lack acknowledged writes
    #[arg(long)]
    pub accept_loss: bool,
    #[command(flatten)]
    pub connection: Connection,
}
