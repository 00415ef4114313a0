//! The commands of the registers.

use std::ffi::OsString;

use clap::Subcommand;
use rota_client::PublicKey;

use super::Connection;

#[derive(Subcommand)]
pub enum RegisterCommand {
    /// Set one of this profile's registers
    Write {
        /// Of up to 256 bytes
        name: String,
        /// Of up to 1 KiB, or - for standard input
        #[arg(allow_negative_numbers = true)]
        value: OsString,
        #[command(flatten)]
        connection: Connection,
    },
    /// Print a register's value
    Read {
        /// The register's name
        name: String,
        /// Its writer [default: this profile]
        #[arg(long, value_name = "PUBLIC_KEY")]
        owner: Option<PublicKey>,
        #[command(flatten)]
        connection: Connection,
    },
}
