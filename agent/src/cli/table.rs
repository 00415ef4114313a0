//! The commands on tables.

use std::ffi::OsString;

use clap::{Args, Subcommand, ValueEnum};
use rota_client::PublicKey;
use rota_core::Address;

use super::Connection;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Consistency {
    /// A read has every acknowledged write
    Strong,
    /// A read may lack recent writes; calls need fewer replicas
    Eventual,
}

#[derive(Args)]
pub struct Via {
    /// Go through this node, without trusting it; repeat it to name others to move to
    #[arg(long = "via", value_name = "ADDR")]
    pub proxies: Vec<Address>,
}

#[derive(Args)]
pub struct Row {
    /// The table's name
    pub table: String,
    /// The row's name
    pub row: String,
    #[command(flatten)]
    pub via: Via,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Subcommand)]
pub enum TableCommand {
    /// Create a table that this profile may write; needs an admin's profile
    Create {
        /// Its name, of up to 128 bytes
        table: String,
        /// What its reads promise; it cannot be changed
        #[arg(long, default_value = "strong", ignore_case = true)]
        consistency: Consistency,
        /// Another key that may write it
        #[arg(long = "writer", value_name = "PUBLIC_KEY")]
        writers: Vec<PublicKey>,
        #[command(flatten)]
        connection: Connection,
    },
    /// Print a table's writers, after any changes; those need an admin's profile
    Writers {
        /// The table's name
        table: String,
        /// Let this key write
        #[arg(long, value_name = "PUBLIC_KEY")]
        add: Vec<PublicKey>,
        /// Stop this key from writing; what it has written stays
        #[arg(long, value_name = "PUBLIC_KEY")]
        remove: Vec<PublicKey>,
        #[command(flatten)]
        connection: Connection,
    },
    /// Set some of a row's columns
    Put {
        #[command(flatten)]
        row: Row,
        /// One VALUE may be - for standard input
        #[arg(value_name = "COLUMN=VALUE", required = true)]
        columns: Vec<OsString>,
    },
    /// Print a row as COLUMN=VALUE lines, or one column's value
    Get {
        #[command(flatten)]
        row: Row,
        /// Print only this column's value, byte for byte
        column: Option<String>,
    },
    /// Delete some of a row's columns, or all of them
    Delete {
        #[command(flatten)]
        row: Row,
        /// The columns [default: all]
        #[arg(value_name = "COLUMN")]
        columns: Vec<String>,
    },
}
