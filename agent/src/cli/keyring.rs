//! The flags of `rota client key`.

use std::path::PathBuf;

use clap::{Args, Subcommand};

#[derive(Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
pub struct KeyringArgs {
    /// Where to write a file with one new key; without that file, nothing that it encrypts can be read
    #[arg(long, value_name = "FILE", required = true)]
    pub out: Option<PathBuf>,
    #[command(subcommand)]
    pub command: Option<KeyringCommand>,
}

#[derive(Subcommand)]
pub enum KeyringCommand {
    /// Step 1 of a change of key: add a new key, which only decrypts so far
    Add {
        /// The key file
        file: PathBuf,
    },
    /// Step 2, once every gateway and program has the new key: encrypt with it
    Promote {
        /// The key file
        file: PathBuf,
    },
    /// Step 3, after `rota kv reencrypt` and a compaction: take the old keys out
    Retire {
        /// The key file
        file: PathBuf,
        /// Where to keep the file as it was, since earlier backups need the old keys
        #[arg(long, value_name = "FILE")]
        archive: PathBuf,
    },
    /// Print the keys' ids, and what each is used for
    List {
        /// The key file
        file: PathBuf,
    },
}
