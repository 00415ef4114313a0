//! The cluster itself: its membership, where things are, and changes to it.

use std::sync::Arc;

use rota_core::files::CertificateFile;
use rota_core::{
    Certificate, ClusterVersion, Config, Digest, Grant, Refusal, Role, Support, document,
};
use rota_node::{Answer, Call, Failure, Order, Roll};

use crate::{BlobId, Client, Epoch, Error, Object, PublicKey};

/// The membership as it was at some moment during the call.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// Rises with each new committee.
    pub epoch: u64,
    /// The cluster's version, which the authority raises once every node has been upgraded.
    pub version: u16,
    /// In hexadecimal. It never changes.
    pub service_key: String,
    /// The key whose certificates the cluster obeys.
    pub authority: PublicKey,
    /// Earlier ones that have not been revoked, and whose credentials therefore still hold.
    pub former_authorities: Vec<PublicKey>,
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
    /// How many rounds of proactive recovery have ended.
    pub recoveries: u64,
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

/// What one client can see of the cluster's health.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CheckUp {
    /// The committee did sign it, but may have signed a later one since. It is never `settled`.
    pub last_known: Status,
    /// The nodes that did not answer, of up to 512 that were asked.
    pub silent: Vec<PublicKey>,
    /// The worst first.
    pub concerns: Vec<Concern>,
    /// What the nodes that did answer run. A proxy does not pass that on.
    pub releases: Vec<Release>,
}

/// What one node says that it runs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Release {
    /// The node's.
    pub key: PublicKey,
    /// Such as `0.1.0`.
    pub name: String,
    /// The highest cluster version that it supports.
    pub max_version: u16,
}

/// Something that is wrong or is being waited for, in words that may change between releases.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Concern {
    /// What it is.
    pub what: String,
    /// What to do about it.
    pub remedy: String,
}

impl Client {
    /// Asks the committee.
    pub async fn status(&self) -> Result<Status, Error> {
        let (config, has_changes) = self.latest().await?;
        Ok(Status::of(&config, has_changes))
    }

    /// Finds out which nodes answer this client, giving them a second. It takes only one live node,
    /// so it works when other calls do not.
    pub async fn check_up(&self) -> Result<CheckUp, Error> {
        let Roll { config, silent, support } = self.roll_call().await?;
        let concerns = rota_node::concerns(&config, &silent, &support).into_iter();
        let release = |(key, support): (_, Support)| Release {
            key: PublicKey(key),
            name: support.release().into(),
            max_version: support.max_version.0,
        };
        Ok(CheckUp {
            last_known: Status::of(&config, true),
            concerns: concerns
                .map(|rota_node::Concern { what, remedy, .. }| Concern { what, remedy })
                .collect(),
            silent: silent.into_iter().map(PublicKey).collect(),
            releases: support.into_iter().map(release).collect(),
        })
    }

    async fn roll_call(&self) -> Result<Roll, Error> {
        match self.call(Call::RollCall, 0).await? {
            Answer::Roll(roll) => Ok(roll),
            _ => unreachable!("a roll call has its result"),
        }
    }

    /// Begins a round of proactive recovery, unless one is under way: each member in turn gives up its store,
    /// and rebuilds it from its groups. It takes the admin role. Returns what [`Status::recoveries`]
    /// will be once the round has ended.
    pub async fn recover(&self) -> Result<u64, Error> {
        let round = self.status().await?.recoveries + 1;
        self.call(Call::Order(Order::Recover(round)), 0).await.map(|_| round)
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

    pub(crate) async fn latest(&self) -> Result<(Arc<Config>, bool), Error> {
        match self.call(Call::Status, 0).await? {
            Answer::Status { config, has_changes } => Ok((config, has_changes)),
            _ => unreachable!("a status call has a status"),
        }
    }

    /// Submits the contents of a file made by `rota authority revoke`, `set`, `move` or `rotate`, which
    /// takes the admin role. It returns once the committee has accepted the change for good; the
    /// next epoch shows it. Submitting one that is in force already succeeds and changes nothing.
    ///
    /// A raise of the cluster's version ends with [`Error::Unsupported`], which names the nodes, unless every
    /// active member reports that it supports the version.
    pub async fn submit(&self, certificate: &[u8]) -> Result<(), Error> {
        let CertificateFile { cluster, certificate } = document::parse(certificate)
            .map_err(|error| Error::invalid(format!("the certificate {error}")))?;
        if cluster != self.cluster {
            return Err(Error::from_failure(Failure::BadCertificate(Refusal::Foreign)));
        }
        let place = match certificate.body.grant {
            Grant::Admit(_) => Some("an admission goes to `rota node run --cert`"),
            Grant::Client { .. } => Some("a credential goes to `rota client profile --cert`"),
            Grant::Fence {} => Some("a recovery certificate goes to `rota node salvage --cert`"),
            _ => None,
        };
        if let Some(place) = place {
            return Err(Error::invalid(format!("that certificate is not one to submit; {place}")));
        }
        match certificate.body.grant.raise() {
            Some(version) => self.raise(version, certificate).await,
            None => self.call(Call::Submit(Box::new(certificate)), 0).await.map(drop),
        }
    }

    /// The committee decides, by what the members tell its seats. The roll call is for the names, and for
    /// seats that are too old to answer at all.
    async fn raise(&self, version: ClusterVersion, certificate: Certificate) -> Result<(), Error> {
        if !self.is_admin {
            return Err(Error::from_failure(Failure::Refused(Refusal::LacksRole(Role::Admin))));
        }
        let roll = self.roll_call().await?;
        let is_held_up = version > roll.config.version()
            && rota_node::outdated(&roll.config, &roll.support, version).next().is_some();
        if !is_held_up {
            match self.try_call(Call::Submit(Box::new(certificate)), 0).await? {
                Err(Failure::BadCertificate(Refusal::Unsupported)) => {}
                other => return other.map(drop).map_err(Error::from_failure),
            }
        }
        Err(Error::Unsupported(roll.why_not(version)))
    }
}

impl Status {
    fn of(config: &Config, has_changes: bool) -> Self {
        let (header, body) = (config.header(), config.body());
        let describe = |contact: &rota_core::Contact, active| Member {
            key: PublicKey(contact.id.key),
            address: contact.address.to_string(),
            active,
            committee: header.committee.contains(contact),
        };
        let is_at_rest = config.is_at_rest()
            && body.carry_over.recovery.round.is_none()
            && rota_node::held_back(config).next().is_none();
        Self {
            epoch: Epoch::of(header.epoch).get(),
            version: config.version().0,
            service_key: header.service_key().map(|key| key.to_string()).unwrap_or_default(),
            authority: PublicKey(header.authority),
            former_authorities: header
                .former_authorities
                .iter()
                .filter(|key| !body.revoked.contains_key(key))
                .copied()
                .map(PublicKey)
                .collect(),
            settled: !has_changes && is_at_rest,
            handovers: body.handovers.len(),
            members: config.members().map(|m| describe(&m.contact, m.active)).collect(),
            leaving: body.leaving.iter().map(|contact| describe(contact, false)).collect(),
            waiting: rota_node::waiting(config),
            recoveries: body.carry_over.recovery.begun
                - u64::from(body.carry_over.recovery.round.is_some()),
            settings: config.setting_pairs().map(|(name, value)| (name.into(), value)).collect(),
        }
    }
}
