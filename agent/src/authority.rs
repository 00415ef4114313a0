//! The authority's directory, and all that its key signs. Nothing here touches the network.

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use rota_core::document::Document;
use rota_core::files::{CertificateFile, ClusterFile, GenesisFile, ProfileFile, RequestFile};
use rota_core::{
    Admission, Certificate, CertificateBody, ClusterId, ClusterVersion, Digest, Epoch, Extensions,
    Genesis, Grant, Limits, PublicKey, Role, Scope, Scopes, SecretKey, Setting, Settings, Signers,
};
use rota_net::OsEntropy;
use serde::{Deserialize, Serialize};

use crate::failure::{Failure, Result};
use crate::files::{self, Access, KeyFile};

pub const KEY: &str = "authority.key";
const SERIAL: &str = "serial.toml";
const ROTATION: &str = "rotation.toml";

/// More than a day at one epoch a second, and nearly two years at the default.
pub const DEFAULT_VALID_EPOCHS: u64 = 100_000;
pub const MAX_NAME_BYTES: usize = 128;

/// Of the last settings or move certificate signed here.
#[derive(Serialize, Deserialize)]
struct Serial {
    serial: u64,
}

impl Document for Serial {
    const KIND: &'static str = "serial";
}

/// The last rotation to several keys that was signed here.
#[derive(Serialize, Deserialize)]
struct Rotation {
    /// The authority that it replaces.
    from: PublicKey,
}

impl Document for Rotation {
    const KIND: &'static str = "rotation";
}

/// The epochs in which a certificate holds.
#[derive(Clone, Copy)]
pub struct Validity {
    pub first: Epoch,
    pub epochs: Option<u64>,
}

impl Validity {
    pub const FOR_EVER: Self = Self { first: Epoch::GENESIS, epochs: None };

    pub fn from_epoch(first: u64) -> Self {
        Self { first: Epoch(first), epochs: Some(DEFAULT_VALID_EPOCHS) }
    }
}

pub struct Authority {
    /// Where it remembers its last serial, if it does.
    dir: Option<PathBuf>,
    key: SecretKey,
}

impl Authority {
    pub fn exists(dir: &Path) -> bool {
        dir.join(KEY).exists()
    }

    pub fn init(dir: &Path) -> Result<Self> {
        if Self::exists(dir) {
            let dir = dir.display();
            return Err(Failure::bad_input(format!(
                "{dir} already holds an authority; choose another --dir"
            )));
        }
        files::create_dir(dir)?;
        let file = KeyFile::generate();
        files::write(&dir.join(KEY), &file, Access::Secret)?;
        Ok(Self { dir: Some(dir.into()), key: file.secret_key })
    }

    pub fn open(dir: &Path) -> Result<Self> {
        if !Self::exists(dir) {
            let dir = dir.display();
            return Err(Failure::bad_input(format!(
                "{dir} holds no authority; check the directory's name, or make a new one with `rota authority init`"
            )));
        }
        Ok(Self { dir: Some(dir.into()), key: files::read::<KeyFile>(&dir.join(KEY))?.secret_key })
    }

    pub fn online(key: SecretKey) -> Self {
        Self { dir: None, key }
    }

    pub fn public_key(&self) -> PublicKey {
        self.key.public()
    }

    /// At the newest version, and with domains on if the requests' domains allow that, unless `changes`
    /// say otherwise. Version 1 has no room for domains.
    pub fn genesis(
        &self,
        defaults: Settings,
        changes: &[Setting],
        requests: Vec<RequestFile>,
    ) -> Result<GenesisFile> {
        let version = Setting::version_among(changes).unwrap_or(ClusterVersion::NEWEST);
        let domains = requests.iter().filter_map(|it| Some((it.node.key, it.domain.clone()?)));
        let mut genesis = Genesis {
            authority: self.public_key(),
            randomness: Digest(OsEntropy::array()),
            settings: defaults.with(changes),
            version,
            domains: domains.filter(|_| version > ClusterVersion::V1).collect(),
            extensions: Extensions::default(),
            founders: requests.into_iter().map(|request| request.node).collect(),
        };
        genesis.size_committee(changes).map_err(Failure::bad_input)?;
        genesis.check().map_err(Failure::bad_input)?;
        let genesis = match Setting::domains_among(changes) {
            Some(true) if version == ClusterVersion::V1 => {
                return Err(Failure::bad_input("domains=on needs version 2; leave out version=1"));
            }
            Some(true) => genesis.with_domains_on().map_err(Failure::bad_input)?,
            Some(false) => genesis,
            None => genesis.clone().with_domains_on().unwrap_or(genesis),
        };
        Ok(GenesisFile::new(&self.key, genesis))
    }

    /// The same genesis, for a cluster that obeys `signers` and not this key alone.
    pub fn share(&self, genesis: Genesis, signers: &Signers) -> Result<GenesisFile> {
        if genesis.version < ClusterVersion::V2 {
            return Err(Failure::bad_input(
                "an authority of several keys takes cluster version 2; leave out version=1",
            ));
        }
        let genesis = genesis.with_signers(signers);
        genesis.check().map_err(Failure::bad_input)?;
        Ok(GenesisFile::new(&self.key, genesis))
    }

    /// Notes that this key has signed `certificate`, if that is a rotation to several keys. It serves
    /// only for a warning, so a directory that cannot be written is no reason not to sign.
    pub fn remember_rotation(&self, certificate: &Certificate) {
        if let (Some(dir), Some(_)) = (&self.dir, certificate.body.grant.new_signers()) {
            let rotation = Rotation { from: certificate.signer };
            _ = files::write(&dir.join(ROTATION), &rotation, Access::Public);
        }
    }

    /// Whether this key has signed a rotation that replaces the authority in `cluster`.
    pub fn has_signed_away(&self, cluster: &ClusterFile) -> bool {
        let last = self.dir.as_ref().and_then(|dir| files::read(&dir.join(ROTATION)).ok());
        last.is_some_and(|Rotation { from }| from == cluster.authority)
    }

    /// Reads a cluster file, which must be of a cluster that obeys this key, alone or with others.
    pub fn cluster(&self, path: &Path) -> Result<ClusterFile> {
        let cluster: ClusterFile = files::read(path)?;
        if !cluster.has_signer(self.public_key()) {
            return Err(Failure::Refused(format!(
                "{} names another authority than this one; give the --dir of the current \
                 one, or of one of its signers. After `rota authority rotate` that is the new one, and `rota \
                 cluster pin` writes the file anew",
                path.display()
            )));
        }
        Ok(cluster)
    }

    /// With no `scopes`, the role holds everywhere. With any, an admin is no more than a writer, and
    /// its credential says so.
    pub fn credential(
        key: PublicKey,
        name: &str,
        role: Role,
        limits: Limits,
        scopes: &[Scope],
    ) -> Result<Grant> {
        let name = name.trim();
        if name.is_empty() || name.len() > MAX_NAME_BYTES || name.contains(char::is_control) {
            return Err(Failure::bad_input(format!(
                "a client's name must have from 1 to {MAX_NAME_BYTES} bytes, and no \
                 control characters"
            )));
        }
        if scopes.is_empty() {
            return Ok(Grant::Client { key, name: name.into(), role, limits });
        }
        if let Some(scope) = scopes.iter().find(|it| Role::needed_for(it.access()) > role) {
            return Err(Failure::bad_input(format!(
                "the scope {scope} needs the role writer; give that role, or only scopes that read"
            )));
        }
        let scopes = Scopes::new(scopes.to_vec()).map_err(Failure::bad_input)?;
        Ok(Grant::ScopedClient {
            key,
            name: name.into(),
            role: role.min(Role::Writer),
            limits,
            scopes,
        })
    }

    /// With a new key, and no limits.
    pub fn admin(&self, cluster: &ClusterFile, name: &str) -> Result<ProfileFile> {
        let secret_key = KeyFile::generate().secret_key;
        let grant =
            Self::credential(secret_key.public(), name, Role::Admin, Limits::default(), &[])?;
        let credential = self.sign(cluster, Validity::FOR_EVER, grant).certificate;
        Ok(ProfileFile { secret_key, cluster: cluster.clone(), credential })
    }

    pub fn admission(request: RequestFile, eligible: bool) -> Grant {
        let (key, address) = (request.node.key, request.node.address);
        let admission =
            Admission { key, address, randomness: Digest(OsEntropy::array()), eligible };
        match request.domain {
            Some(domain) => Grant::AdmitTo { domain, admission: Box::new(admission) },
            None => Grant::Admit(admission),
        }
    }

    /// The serial is the time, so that copies of the authority agree on which certificate is
    /// newer, and it is remembered, so that a clock set back does no harm.
    pub fn next_serial(&self) -> Result<u64> {
        let now_ms = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        let Some(path) = self.dir.as_ref().map(|dir| dir.join(SERIAL)) else { return Ok(now_ms) };
        let last = if path.exists() { files::read::<Serial>(&path)?.serial } else { 0 };
        let serial = now_ms.max(last + 1);
        files::write(&path, &Serial { serial }, Access::Public)?;
        Ok(serial)
    }

    pub fn settings(&self, settings: Vec<Setting>) -> Result<Grant> {
        Ok(Grant::Set { serial: self.next_serial()?, settings })
    }

    /// For `--set` flags that are given again at every start, to a cluster that is at `version`. A version that
    /// has been reached is left out, since release 1's nodes could not read the certificate. `None` if that is all.
    pub fn standing_settings(&self, settings: &[Setting], version: u16) -> Result<Option<Grant>> {
        let is_reached =
            |it: &Setting| matches!(it, Setting::Version(wanted) if wanted.0 <= version);
        let settings: Vec<_> = settings.iter().filter(|it| !is_reached(it)).cloned().collect();
        (!settings.is_empty()).then(|| self.settings(settings)).transpose()
    }

    /// Under an authority of several keys, the certificate has only the first of its signatures.
    pub fn sign(&self, cluster: &ClusterFile, validity: Validity, grant: Grant) -> CertificateFile {
        let last_epoch = validity.epochs.map(|epochs| Epoch(validity.first.0 + epochs));
        let certificate_body = CertificateBody { first_epoch: validity.first, last_epoch, grant };
        let signers = cluster.signers.as_ref();
        let certificate = Certificate::start(&self.key, cluster.id, signers, certificate_body);
        CertificateFile::new(cluster.id, certificate)
    }

    pub fn cosign(&self, cluster: ClusterId, certificate: &mut Certificate) {
        certificate.cosign(&self.key, cluster);
    }
}
