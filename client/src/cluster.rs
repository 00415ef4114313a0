//! The cluster itself: its membership, where things are, and changes to it.

use std::sync::Arc;

use rota_core::files::CertificateFile;
use rota_core::{Change, Config, Digest, Grant, Refusal, document};
use rota_node::{Answer, Call, Failure};

use crate::{BlobId, Client, Error, Object, PublicKey};

/// The membership as it was at some moment during the call.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// Rises with each new committee.
    pub epoch: u64,
    /// In hexadecimal. It never changes.
    pub service_key: String,
    /// No handover and no accepted change is outstanding, apart from those that wait for more
    /// members.
    pub settled: bool,
    /// How many groups are still taking their data over.
    pub handovers: usize,
    /// In ring order, without the nodes that are only leaving.
    pub members: Vec<Member>,
    /// Former members that must stay up until their data has been handed over.
    pub leaving: Vec<Member>,
    /// Accepted changes that have not taken effect, in words.
    pub waiting: Vec<String>,
    /// The settings in force, as `rota authority set` takes them.
    pub settings: Vec<(String, String)>,
}

/// One node.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Member {
    /// What a revocation names.
    pub key: PublicKey,
    /// `host:port`.
    pub address: String,
    /// Whether it answers the committee's probes.
    pub active: bool,
    /// Whether it sits on this epoch's committee.
    pub committee: bool,
}

impl Client {
    /// Asks the committee.
    pub async fn status(&self) -> Result<Status, Error> {
        let (config, has_changes) = self.latest().await?;
        let (header, body) = (config.header(), config.body());
        let describe = |contact: &rota_core::Contact, active| Member {
            key: PublicKey(contact.id.key),
            address: contact.address.to_string(),
            active,
            committee: header.committee.contains(contact),
        };
        Ok(Status {
            epoch: header.epoch.0,
            service_key: header.service_key().map(|key| key.to_string()).unwrap_or_default(),
            settled: !has_changes && body.handovers.is_empty(),
            handovers: body.handovers.len(),
            members: config.members().iter().map(|m| describe(&m.contact, m.active)).collect(),
            leaving: body.leaving.iter().map(|contact| describe(contact, false)).collect(),
            waiting: waiting(&config),
            settings: header.settings.pairs().map(|(name, value)| (name.into(), value)).into(),
        })
    }

    /// The addresses of the replicas of a blob's root. Its other chunks spread over the ring.
    pub async fn locate_blob(&self, id: BlobId) -> Result<Vec<String>, Error> {
        self.locate(id.0).await
    }

    /// The addresses of an object's replicas.
    pub async fn locate_object(&self, object: &Object) -> Result<Vec<String>, Error> {
        self.locate(object.0.key()).await
    }

    pub(crate) async fn locate(&self, key: Digest) -> Result<Vec<String>, Error> {
        let (config, _) = self.latest().await?;
        let members = config.group_for(key).map(|group| group.members).unwrap_or_default();
        Ok(members.iter().filter_map(|m| config.address(m.key)).map(ToString::to_string).collect())
    }

    async fn latest(&self) -> Result<(Arc<Config>, bool), Error> {
        match self.call(Call::Status, 0).await? {
            Answer::Status { config, has_changes } => Ok((config, has_changes)),
            _ => unreachable!("a status call has a status"),
        }
    }

    /// Submits the contents of a file made by `rota authority revoke` or `rota authority set`, which
    /// takes the admin role. It returns once the committee has accepted the change for good; the
    /// next epoch shows it. Submitting one that is in force already succeeds and changes nothing.
    pub async fn submit(&self, certificate: &[u8]) -> Result<(), Error> {
        let CertificateFile { cluster, certificate } = document::parse(certificate)
            .map_err(|error| Error::invalid(format!("the certificate {error}")))?;
        if cluster != self.cluster {
            return Err(Error::from_failure(Failure::BadCertificate(Refusal::Foreign)));
        }
        if !matches!(certificate.body.grant, Grant::Revoke { .. } | Grant::Set { .. }) {
            return Err(Error::invalid(
                "only revocations and settings are submitted; an admission goes to `rota node run --cert`",
            ));
        }
        self.call(Call::Submit(Box::new(certificate)), 0).await.map(drop)
    }
}

fn waiting(config: &Config) -> Vec<String> {
    let backlog = &config.body().backlog;
    let changes = backlog.changes.iter().map(|(key, change)| match change {
        Change::Add { admission, .. } => format!("admitting {}", admission.address),
        Change::Revoke | Change::Evict => format!("removing {key}"),
        Change::Replace { .. } => format!("refilling {key}"),
        Change::Inactive => format!("marking {key} inactive"),
        Change::Reconnect => format!("marking {key} active"),
    });
    let settings = backlog.settings.pairs().into_iter().zip(config.settings().pairs());
    let unmet = settings.filter(|(wanted, in_force)| wanted != in_force);
    changes.chain(unmet.map(|((name, value), _)| format!("setting {name}={value}"))).collect()
}
