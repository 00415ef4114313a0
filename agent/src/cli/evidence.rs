//! The arguments of `rota cluster evidence`.

use std::path::PathBuf;

use clap::Args;
use rota_client::PublicKey;

use super::Connection;

#[derive(Args)]
pub struct EvidenceArgs {
    /// The suspended member's key, as `rota status` shows it
    #[arg(value_name = "KEY")]
    pub key: Option<PublicKey>,
    /// Where to write the evidence against it
    #[arg(long, value_name = "FILE")]
    pub out: Option<PathBuf>,
    /// Check such a file instead; that takes no profile and no network
    #[arg(long, value_name = "FILE")]
    pub check: Option<PathBuf>,
    /// With --check: fail unless it has the id and the service key of this file, made by `rota cluster pin`
    #[arg(long, value_name = "FILE")]
    pub cluster: Option<PathBuf>,
    #[command(flatten)]
    pub connection: Connection,
}
