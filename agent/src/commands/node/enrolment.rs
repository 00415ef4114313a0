//! The files that tell a node which cluster it belongs to, and by what right.

use std::path::Path;

use rota_core::document::{self, DocumentError};
use rota_core::files::{CertificateFile, ClusterFile, GenesisFile};
use rota_core::{Address, ClusterId, Genesis, PublicKey, VerifiedCertificate};

use crate::commands::ceremony;
use crate::failure::{Failure, Result};
use crate::files;

pub struct Enrolment {
    pub cluster: ClusterId,
    /// Of a founder.
    pub genesis: Option<Genesis>,
    pub admission: Option<VerifiedCertificate>,
    pub seeds: Vec<Address>,
}

impl Enrolment {
    /// From a genesis or a cluster file, with no admission yet.
    pub fn read(path: &Path, me: PublicKey) -> Result<Self> {
        Self::parse(path, &files::read_bytes(path)?, me)
    }

    /// As [`Self::read`], for the `bytes` of a file that errors call `path`.
    pub fn parse(path: &Path, bytes: &[u8], me: PublicKey) -> Result<Self> {
        match document::parse(bytes) {
            Ok(ClusterFile { id, seeds, .. }) => {
                Ok(Self { cluster: id, genesis: None, admission: None, seeds })
            }
            Err(DocumentError::WrongKind { found, .. }) if found == "genesis" => {
                let genesis =
                    document::parse::<GenesisFile>(bytes).map_err(files::invalid(path))?.genesis;
                let seeds =
                    genesis.founders.iter().map(|founder| founder.address.clone()).collect();
                let is_founder = genesis.founders.iter().any(|founder| founder.key == me);
                Ok(Self {
                    cluster: genesis.cluster(),
                    genesis: is_founder.then_some(genesis),
                    admission: None,
                    seeds,
                })
            }
            Err(error) => Err(files::invalid(path)(error)),
        }
    }

    /// Who has signed it is for the cluster to judge, since its authority may have changed.
    pub fn parse_admission(
        &self,
        path: &Path,
        bytes: &[u8],
        me: PublicKey,
    ) -> Result<VerifiedCertificate> {
        let file: CertificateFile = document::parse(bytes).map_err(files::invalid(path))?;
        ceremony::require_complete(&file.certificate, path)?;
        let path = path.display();
        let refused = |cause| {
            Failure::Refused(format!(
                "{path} {cause}; have `rota authority admit` sign this node's request"
            ))
        };
        let certificate = file.certificate.verify(self.cluster);
        let certificate =
            certificate.ok_or_else(|| refused("is a certificate of another cluster"))?;
        match certificate.body.grant.admission() {
            Some((admission, _)) if admission.key == me => Ok(certificate),
            Some(_) => Err(refused("admits another node")),
            None => Err(Failure::bad_input(format!(
                "{path} is not an admission; have `rota authority admit` sign one"
            ))),
        }
    }
}
