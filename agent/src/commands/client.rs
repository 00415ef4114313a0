//! `rota client`.

use std::path::Path;

use rota_core::SecretKey;
use rota_core::document::{self, DocumentError};
use rota_core::files::{CertificateFile, ClusterFile, ProfileFile};

use super::ceremony;
use super::print_line;
use crate::cli::ClientCommand;
use crate::failure::{Failure, Result};
use crate::files::{self, Access, KeyFile};

pub fn run(command: ClientCommand) -> Result {
    match command {
        ClientCommand::Init { out } => {
            let key = KeyFile::generate();
            files::write(&out, &key, Access::Secret)?;
            if files::is_standard_stream(&out) {
                Ok(())
            } else {
                print_line(key.secret_key.public())
            }
        }
        ClientCommand::Credential { profile, out } => {
            let ProfileFile { cluster, credential, .. } = files::read(&profile)?;
            files::write(&out, &CertificateFile::new(cluster.id, credential), Access::Public)
        }
        ClientCommand::Key(args) => super::keyring::run(args),
        ClientCommand::Profile { key_file, cluster, cert, out } => {
            let (secret_key, cluster) =
                (read_key(&key_file)?, files::read::<ClusterFile>(&cluster)?);
            let credential: CertificateFile = files::read(&cert)?;
            let fault = match credential.certificate.body.grant.credential() {
                _ if credential.cluster != cluster.id => Some("is of another cluster"),
                Some(it) if it.key == secret_key.public() => None,
                Some(_) => Some("is for another key"),
                None => Some("is not a client's credential"),
            };
            if let Some(fault) = fault {
                let (cert, key) = (cert.display(), secret_key.public());
                return Err(Failure::bad_input(format!(
                    "{cert} {fault}; have `rota authority client --key {key}` sign one"
                )));
            }
            ceremony::require_complete(&credential.certificate, &cert)?;
            let profile = ProfileFile { secret_key, cluster, credential: credential.certificate };
            files::write(&out, &profile, Access::Secret)
        }
    }
}

fn read_key(path: &Path) -> Result<SecretKey> {
    let bytes = files::read_bytes(path)?;
    let key = match document::parse::<KeyFile>(&bytes) {
        Err(DocumentError::WrongKind { found, .. }) if found == "profile" => {
            document::parse::<ProfileFile>(&bytes).map(|profile| profile.secret_key)
        }
        file => file.map(|file| file.secret_key),
    };
    key.map_err(files::invalid(path))
}
