//! The cluster itself: its membership, its health and where things are. Any role may ask.

use std::sync::Arc;

use rota_core::{Config, Digest, Support, document};
use rota_node::{Answer, Call, Roll};

use crate::{Client, Epoch, Error, PublicKey, ServiceKey};

/// The membership as it was at some moment during the call.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// The number of [`Status::epoch()`].
    #[deprecated(note = "use the method `epoch()`")]
    pub epoch: u64,
    /// The cluster's version, which the authority raises once every node has been upgraded.
    pub version: u16,
    /// [`Status::service_key()`] in hexadecimal, or empty.
    #[deprecated(note = "use the method `service_key()`")]
    pub service_key: String,
    /// The key whose certificates the cluster obeys, or the id of an authority of several keys.
    pub authority: PublicKey,
    /// The keys that sign for the authority. A sole authority is its own one signer.
    pub signers: Vec<PublicKey>,
    /// How many of the signers a certificate needs.
    pub threshold: usize,
    /// Earlier authorities that have not been revoked, and whose credentials therefore still hold.
    pub former_authorities: Vec<PublicKey>,
    /// Whether no handover and no accepted change is outstanding, apart from those that wait for more
    /// members.
    pub settled: bool,
    /// How many groups are still taking their data over.
    pub handovers: usize,
    /// The members in ring order, without the nodes that are only leaving.
    pub members: Vec<Member>,
    /// Former members that must stay up until their data has been handed over.
    pub leaving: Vec<Member>,
    /// Accepted changes that have not taken effect, in words.
    pub waiting: Vec<String>,
    /// The settings in force, as `rota authority set` takes them. `f_ms` is always a number.
    pub settings: Vec<(String, String)>,
    /// Whether `f_ms` is `auto`, so that its number follows the size of the cluster.
    pub is_f_ms_auto: bool,
    /// How much of the cluster may be hostile.
    pub tolerates: Tolerance,
    /// How many rounds of proactive recovery have ended.
    pub recoveries: u64,
    typed_epoch: Epoch,
    typed_service_key: Option<ServiceKey>,
}

/// How many nodes, or else how many whole domains, may be hostile at once, wherever they are placed.
/// Attested storage and registers have bounds of their own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tolerance {
    /// The smaller of `f` and `f_ms`.
    pub nodes: usize,
    /// 0 until `domains=on` is set, and every group and the committee keep to the caps.
    pub domains: usize,
}

/// How many more nodes the committee can lose, whichever they are, and still have a quorum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Margin {
    /// Within one epoch.
    pub at_once: usize,
    /// If each has become inactive, and has left its seat to a spare, before the next is lost.
    pub in_turn: usize,
}

/// One node.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Member {
    /// The node's key, by which a revocation names it.
    pub key: PublicKey,
    /// The node's `host:port`.
    pub address: String,
    /// Whether it answers the committee's probes, and has not been taken out of its groups.
    pub active: bool,
    /// Whether it sits on this epoch's committee.
    pub committee: bool,
    /// The organisation or the zone that the authority has put it in. A node that is leaving has none.
    pub domain: Option<String>,
    /// Whether it has been caught lying. It then stays inactive until it is revoked or pardoned.
    pub suspended: bool,
}

/// What one client can see of the cluster's health.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CheckUp {
    /// The latest membership that this client has seen. The committee signed it, but may have signed
    /// a later one since, so it is never `settled`.
    pub last_known: Status,
    /// The nodes that did not answer, of up to 512 that were asked.
    pub silent: Vec<PublicKey>,
    /// What is wrong or is being waited for, the worst first.
    pub concerns: Vec<Concern>,
    /// What the nodes that did answer run. A proxy does not pass that on.
    pub releases: Vec<Release>,
    /// The losses that the committee survives, beyond the nodes that are silent or inactive.
    pub margin: Margin,
}

/// What one node says that it runs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Release {
    /// The node's key.
    pub key: PublicKey,
    /// The name of its release, such as `0.1.0`.
    pub name: String,
    /// The highest cluster version that it supports.
    pub max_version: u16,
}

/// Something that is wrong or is being waited for, in words that may change between releases.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Concern {
    /// What is wrong.
    pub what: String,
    /// What to do about it.
    pub remedy: String,
}

impl Client {
    /// Asks the committee for the current membership.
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
        let rota_node::Margin { at_once, in_turn } = rota_node::Margin::of(&config, &silent);
        Ok(CheckUp {
            margin: Margin { at_once, in_turn },
            last_known: Status::of(&config, true),
            concerns: concerns
                .map(|rota_node::Concern { what, remedy, .. }| Concern { what, remedy })
                .collect(),
            silent: silent.into_iter().map(PublicKey).collect(),
            releases: support.into_iter().map(release).collect(),
        })
    }

    /// Why `member` is suspended, as the text of a file that `rota cluster evidence --check` checks
    /// offline; `None` if it is not suspended.
    pub async fn evidence(&self, member: PublicKey) -> Result<Option<String>, Error> {
        match self.call(Call::Evidence(member.0), 0).await? {
            Answer::Evidence(file) => Ok(file.as_ref().map(document::render)),
            _ => unreachable!("a call for evidence has its result"),
        }
    }

    /// Asks nodes directly whether they are up, and what they run.
    pub(crate) async fn roll_call(&self) -> Result<Roll, Error> {
        match self.call(Call::RollCall, 0).await? {
            Answer::Roll(roll) => Ok(roll),
            _ => unreachable!("a roll call has its result"),
        }
    }

    /// The addresses of the group that holds `key`, in the group's order.
    pub(crate) async fn locate(&self, key: Digest) -> Result<Vec<String>, Error> {
        let (config, _) = self.latest().await?;
        let members = config.group_for(key).map(|group| group.members).unwrap_or_default();
        Ok(members.iter().filter_map(|m| config.address(m.key)).map(ToString::to_string).collect())
    }

    /// The current Config, and whether the committee has accepted changes that it does not show yet.
    pub(crate) async fn latest(&self) -> Result<(Arc<Config>, bool), Error> {
        match self.call(Call::Status, 0).await? {
            Answer::Status { config, has_changes } => Ok((config, has_changes)),
            _ => unreachable!("a status call has a status"),
        }
    }
}

impl Status {
    /// The epoch of this membership. It rises with each new Config.
    pub fn epoch(&self) -> Epoch {
        self.typed_epoch
    }

    /// The key under which Configs are signed, which never changes. It is `None` only before the
    /// founders have generated it.
    pub fn service_key(&self) -> Option<ServiceKey> {
        self.typed_service_key
    }

    #[allow(deprecated, reason = "release 1's fields are still filled in")]
    fn of(config: &Config, has_changes: bool) -> Self {
        let (header, body) = (config.header(), config.body());
        let suspensions = header.suspensions();
        let describe = |contact: &rota_core::Contact, active| Member {
            key: PublicKey(contact.id.key),
            address: contact.address.to_string(),
            active,
            committee: header.committee.contains(contact),
            domain: config.domain(contact.id.key).map(ToString::to_string),
            suspended: suspensions.contains(contact.id.key),
        };
        let is_at_rest = config.is_at_rest()
            && body.carry_over.refresh.round.is_none()
            && rota_node::held_back(config).next().is_none();
        let (signers, threshold) = header.signing_keys();
        let rota_node::Tolerance { nodes, domains } = rota_node::Tolerance::of(config);
        Self {
            tolerates: Tolerance { nodes, domains },
            is_f_ms_auto: header.extensions.has_auto_committee(),
            typed_epoch: Epoch::of(header.epoch),
            typed_service_key: header.service_key().map(ServiceKey),
            epoch: header.epoch.0,
            version: config.version().0,
            service_key: header.service_key().map(|key| key.to_string()).unwrap_or_default(),
            authority: PublicKey(header.authority),
            signers: signers.into_iter().map(PublicKey).collect(),
            threshold,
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
            recoveries: body.carry_over.refresh.begun
                - u64::from(body.carry_over.refresh.round.is_some()),
            settings: config.setting_pairs().map(|(name, value)| (name.into(), value)).collect(),
        }
    }
}
