//! A client's key, its credential and its cluster.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use rota_core::document::{self, MAX_DOCUMENT_BYTES};
use rota_core::files::ProfileFile;

use crate::{ClusterId, Error, PublicKey, ServiceKey};

/// The contents of a file made by `rota authority client`. It holds a secret key, which `Debug`
/// leaves out.
#[derive(Clone, Debug)]
pub struct Profile(pub(crate) ProfileFile);

/// Reads one byte past the limit of a document at most, which is enough to tell that the file is too large.
pub(crate) fn read(path: &Path, kind: &str) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_DOCUMENT_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| {
            Error::invalid(format!("cannot read the {kind} {}: {error}", path.display()))
        })?;
    Ok(bytes)
}

impl Profile {
    /// Reads and checks a profile.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::named(&read(path.as_ref(), "profile")?, path.as_ref().display())
    }

    /// Checks a profile that is already in memory.
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        Self::named(bytes, "the profile")
    }

    fn named(bytes: &[u8], name: impl std::fmt::Display) -> Result<Self, Error> {
        let file: ProfileFile =
            document::parse(bytes).map_err(|error| Error::invalid(format!("{name} {error}")))?;
        let refused = |shortfall| Error::Refused(format!("{name} {shortfall}"));
        file.credential.check_complete().map(|()| Self(file)).map_err(refused)
    }

    /// Adds a `host:port` to try before those in the profile. One live address is enough to find
    /// the cluster, however much it has changed.
    pub fn with_seed(mut self, address: &str) -> Result<Self, Error> {
        self.0.cluster.seeds.insert(0, address.parse().map_err(Error::invalid)?);
        Ok(self)
    }

    /// The id of the cluster that the profile is for.
    pub fn cluster(&self) -> ClusterId {
        ClusterId(self.0.cluster.id)
    }

    /// The cluster's service key, against which the client checks every Config and lease.
    pub fn cluster_key(&self) -> ServiceKey {
        ServiceKey(self.0.cluster.service_key)
    }

    /// The key that signs this client's objects.
    pub fn public_key(&self) -> PublicKey {
        PublicKey(self.0.secret_key.public())
    }
}
