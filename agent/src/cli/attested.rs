//! The commands of attested storage.

use std::path::PathBuf;

use clap::Subcommand;

use super::Connection;

#[derive(Subcommand)]
pub enum AttestedCommand {
    /// Set a name to the contents of a file
    Put {
        /// Of up to 1,024 bytes; every writer may write it
        name: String,
        /// The file, or - for standard input
        file: PathBuf,
        #[command(flatten)]
        connection: Connection,
    },
    /// Print a name's value
    Get {
        /// The name
        name: String,
        /// Also write the group's signed answer to this file
        #[arg(long, value_name = "FILE")]
        receipt: Option<PathBuf>,
        #[command(flatten)]
        connection: Connection,
    },
    /// Check a receipt, with no cluster; exit with 1 if it is not genuine
    Verify {
        /// The file made by `rota attested get --receipt`
        #[arg(id = "file", value_name = "RECEIPT")]
        receipt: PathBuf,
        /// As cluster.toml and `rota status --json` have it [default: the profile's]
        #[arg(long, value_name = "KEY")]
        service_key: Option<String>,
        #[command(flatten)]
        connection: Connection,
    },
    /// Print masking or dissemination
    State(Connection),
    /// Switch to the dissemination state until the next recovery; needs an admin's profile
    Degrade {
        /// Why, for the log
        #[arg(long, value_name = "TEXT")]
        reason: String,
        #[command(flatten)]
        connection: Connection,
    },
}
