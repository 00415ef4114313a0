//! `rota authority`.

use rota_core::files::ClusterFile;
use rota_core::{Epoch, Grant, Limits, Settings};

use super::{note, print_line};
use crate::authority::{Authority, Validity};
use crate::cli::{AuthorityCommand, CertificateArgs, Signing};
use crate::failure::{Failure, Result};
use crate::files::{self, Access};
use crate::stranger;

pub async fn run(command: AuthorityCommand) -> Result {
    match command {
        AuthorityCommand::Init { dir } => print_line(Authority::init(&dir)?.public_key()),
        AuthorityCommand::Genesis { dir, settings, out, requests } => {
            let requests = requests.iter().map(|path| files::read(path)).collect::<Result<_>>()?;
            let genesis =
                Authority::open(&dir)?.genesis(Settings::default().with(&settings), requests)?;
            files::write(&out, &genesis, Access::Unique)?;
            note(
                "signed; give it to each founder's `rota node run --cluster`, and then to `rota cluster pin`",
            );
            Ok(())
        }
        AuthorityCommand::Client { signing, name, role, quota, rate, valid_epochs } => {
            let (authority, cluster) = signing.open()?;
            let validity = match valid_epochs {
                Some(epochs) => signing.validity(&cluster, epochs).await?,
                None => Validity::FOR_EVER,
            };
            let limits = Limits { quota_bytes: quota, bytes_per_second: rate };
            let profile = authority.client(cluster, &name, role, limits, validity)?;
            files::write(&signing.out, &profile, Access::Secret)?;
            for (what, bytes) in [("quota", quota), ("rate for each second", rate)] {
                bytes
                    .inspect(|&bytes| note(format!("its {what} is {}", bytesize::ByteSize(bytes))));
            }
            let key = profile.secret_key.public();
            if files::is_standard_stream(&signing.out) { Ok(()) } else { print_line(key) }
        }
        AuthorityCommand::Admit { certificate, no_committee, request } => {
            let request = files::read(&request)?;
            certificate.issue(|_| Ok(Authority::admission(request, !no_committee))).await?;
            note("signed; give it to the node's `rota node run --cert`");
            Ok(())
        }
        AuthorityCommand::Revoke { certificate, key } => {
            certificate.issue(|authority| revocation(authority, key)).await?;
            note("signed; it takes effect once an admin runs `rota cluster submit` on it");
            Ok(())
        }
        AuthorityCommand::Set { certificate, settings } => {
            certificate.issue(|authority| authority.settings(settings)).await?;
            note("signed; it takes effect once an admin runs `rota cluster submit` on it");
            Ok(())
        }
    }
}

fn revocation(authority: &Authority, key: rota_core::PublicKey) -> Result<Grant> {
    if key == authority.public_key() {
        return Err(Failure::bad_input(
            "that is the authority's own key; give a node's or a client's",
        ));
    }
    Ok(Grant::Revoke { key })
}

impl Signing {
    fn open(&self) -> Result<(Authority, ClusterFile)> {
        let authority = Authority::open(&self.dir)?;
        let cluster = authority.cluster(&self.cluster)?;
        Ok((authority, cluster))
    }

    async fn validity(&self, cluster: &ClusterFile, epochs: u64) -> Result<Validity> {
        let first = match self.epoch {
            Some(epoch) => Epoch(epoch),
            None => stranger::epoch(cluster, &self.seeds.addresses, self.timeout).await?,
        };
        Ok(Validity { first, epochs: Some(epochs) })
    }
}

impl CertificateArgs {
    async fn issue(&self, grant: impl FnOnce(&Authority) -> Result<Grant>) -> Result {
        let (authority, cluster) = self.signing.open()?;
        let validity = self.signing.validity(&cluster, self.valid_epochs).await?;
        let certificate = authority.sign(&cluster, validity, grant(&authority)?);
        files::write(&self.signing.out, &certificate, Access::Public)
    }
}
