//! The commands of `rota kv` that show who has changed what, and put that back.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use rota_client::PublicKey;

use super::Connection;

// These commands never look into a value, so they take no encryption key.
#[derive(Args)]
pub struct Audited {
    /// The keyspace
    #[arg(long, value_name = "NAME", default_value = "default")]
    pub keyspace: String,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Subcommand)]
pub enum AuditCommand {
    /// Print what one client has changed; exits with 1 if the history does not reach back far enough
    Changes {
        /// The client's public key
        #[arg(long, value_name = "KEY")]
        writer: PublicKey,
        /// Start with the changes of this revision
        #[arg(long, value_name = "N", default_value = "1", value_parser = parse_revision)]
        since: u64,
        #[command(flatten)]
        at: Audited,
    },
    /// Put back what one client has changed; exits with 1 if some of that is left
    Revert {
        /// The client's public key
        #[arg(long, value_name = "KEY")]
        writer: PublicKey,
        /// The first revision to undo; 1 for all that the client has ever changed
        #[arg(long, value_name = "N", value_parser = parse_revision)]
        since: u64,
        /// A backup from before those changes, for the old values that the history has lost
        #[arg(long, value_name = "FILE")]
        backup: Option<PathBuf>,
        /// Only print what would be done
        #[arg(long)]
        dry_run: bool,
        #[command(flatten)]
        at: Audited,
    },
    /// Keep the history for `changes` and `revert`, whatever writers compact; takes an admin
    Hold {
        /// Only from this revision on, or from `now` [default: all that there is]
        #[arg(long, value_name = "N", value_parser = parse_since)]
        since: Option<Since>,
        /// End the hold
        #[arg(long, conflicts_with = "since")]
        release: bool,
        #[command(flatten)]
        at: Audited,
    },
    /// Print the keyspaces that one client has changed, by a backup of the cluster; needs no cluster
    Keyspaces {
        /// Made by `rota backup`; - is standard input
        file: PathBuf,
        /// The client's public key
        #[arg(long, value_name = "KEY")]
        writer: PublicKey,
        /// Print the result as JSON
        #[arg(long)]
        json: bool,
    },
}

/// Where a hold begins.
#[derive(Clone, Copy)]
pub enum Since {
    Revision(u64),
    Now,
}

fn parse_revision(text: &str) -> Result<u64, &'static str> {
    let revision = text.trim().parse().ok().filter(|&revision| revision > 0);
    revision.ok_or("give a revision from 1 on, as `rota kv changes` prints them, and not a time")
}

fn parse_since(text: &str) -> Result<Since, &'static str> {
    match parse_revision(text) {
        Ok(revision) => Ok(Since::Revision(revision)),
        _ if text.trim().eq_ignore_ascii_case("now") => Ok(Since::Now),
        _ => Err("give a revision from 1 on, or `now`"),
    }
}
