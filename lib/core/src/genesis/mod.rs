//! Bootstrapping: how a cluster begins, and how its service key comes to be trusted.
//!
//! The authority signs a [`Genesis`], whose hash is the cluster's id. In epoch 0 the first founders
//! generate the service key among themselves, and each endorses the first header, which announces
//! that key. An [`Origin`] holds this chain, so the cluster's id is all that anyone needs in order
//! to verify every later Config.

mod frozen;

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::{
    Address, Admission, Body, CarryOver, Census, ClusterId, ClusterVersion, Config, Digest, Domain,
    Epoch, Extension, Extensions, Header, Incarnation, InvalidSetting, Pool, PublicKey, Ring,
    ServiceKey, Setting, Settings, Sharing, Signed, SignedHeader, Signers, Statement,
};

/// A genesis travels in one frame.
const MAX_FOUNDERS: usize = 10_000;

/// A node that is a member from the start.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Founder {
    pub key: PublicKey,
    pub incarnation: Incarnation,
    pub address: Address,
}

/// A cluster's founding document. The derived encoding is that of its file; the binary one is in
/// `frozen`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(remote = "Self", deny_unknown_fields)]
pub struct Genesis {
    pub authority: PublicKey,
    /// Makes the cluster id unique, and places the founders on the ring.
    pub randomness: Digest,
    pub settings: Settings,
    /// The first 3·f_ms+1 are the genesis committee.
    pub founders: Vec<Founder>,
    #[serde(default, skip_serializing_if = "is_first")]
    pub version: ClusterVersion,
    /// The extensions that the first header starts with. There are none at version 1.
    #[serde(default, skip_serializing_if = "Extensions::is_empty")]
    pub extensions: Extensions,
    /// The domains of the founders that have one. There are none at version 1.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub domains: BTreeMap<PublicKey, Domain>,
}

fn is_first(version: &ClusterVersion) -> bool {
    *version == ClusterVersion::V1
}

impl Statement for Genesis {
    const PURPOSE: &'static str = "rota genesis";
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidGenesis {
    #[error(transparent)]
    Setting(#[from] InvalidSetting),
    #[error(
        "too few founders: these settings need {needed}, and there are {given}; it takes 3f+1 for the \
         largest of f, f_ms and f_attested, and registers have a number of their own"
    )]
    TooFewFounders { given: usize, needed: usize },
    #[error("too many founders: a genesis has at most {MAX_FOUNDERS}; admit the rest later")]
    TooManyFounders,
    #[error("the founder with key {0} is listed twice; give each node's request once")]
    SameKey(PublicKey),
    #[error("two founders have the same address, {0}; give each node its own")]
    SameAddress(Address),
    #[error("its extensions are too large, or do not go with its version")]
    Extensions,
    #[error("it gives a domain to a key that is no founder's, or at version 1")]
    StrayDomain,
    #[error("the founder at {0} has no domain; make each node with `rota node init --domain`")]
    LacksDomain(Address),
    #[error(
        "the founders are in too few domains: 3f+1 places must be filled with at most f members \
         of each, and likewise for f_ms and any mode, which takes four domains or more"
    )]
    TooFewDomains,
    #[error("more than f_ms of its first 3·f_ms+1 founders are in one domain")]
    CommitteeOverCap,
    #[error("f_ms=auto needs version 2; give f_ms a number, or leave version=1 out")]
    AutoAtVersion1,
}

impl Genesis {
    pub fn cluster(&self) -> ClusterId {
        ClusterId(Digest::of("rota cluster", self).0)
    }

    /// The same founding, under an authority of k of n keys.
    #[must_use]
    pub fn with_signers(mut self, signers: &Signers) -> Self {
        self.authority = signers.id();
        self.extensions.set_signers(Some(signers));
        self
    }

    /// Whether any signers that it lists are those of its authority.
    fn has_true_signers(&self) -> bool {
        self.extensions.get(Extension::SIGNERS).is_none_or(|it| {
            it.is_required && self.extensions.signers().is_some_and(|it| it.id() == self.authority)
        })
    }

    /// Makes `f_ms` automatic, unless `changes` give it a number or the version is 1. The founders
    /// then generate the key in a committee of the size that their number and their domains allow.
    pub fn size_committee(&mut self, changes: &[Setting]) -> Result<(), InvalidGenesis> {
        match (Setting::auto_committee_among(changes), self.version) {
            (Some(true), ClusterVersion::V1) => return Err(InvalidGenesis::AutoAtVersion1),
            (Some(false), _) | (None, ClusterVersion::V1) => {}
            _ => {
                self.extensions.set(Extension::auto_committee());
                let is_capped = Setting::domains_among(changes) != Some(false)
                    && self.domains.len() == self.founders.len();
                let domain = |it: &Founder| self.domains.get(&it.key).filter(|_| is_capped);
                self.settings.f_ms = Pool::of(self.founders.iter().map(domain)).auto_f_ms();
            }
        }
        Ok(())
    }

    pub fn check(&self) -> Result<(), InvalidGenesis> {
        Self::check_size(&self.settings, self.founders.len())?;
        let may_extend = self.version > ClusterVersion::V1
            && self.has_true_signers()
            && self.extensions.are_within_limits()
            && self.extensions.get(Extension::RAISES).is_none();
        if self.version < ClusterVersion::V1 || !self.extensions.is_empty() && !may_extend {
            return Err(InvalidGenesis::Extensions);
        }
        let (mut keys, mut addresses) = (BTreeSet::new(), BTreeSet::new());
        for founder in &self.founders {
            if !keys.insert(founder.key) {
                return Err(InvalidGenesis::SameKey(founder.key));
            }
            if !addresses.insert(&founder.address) {
                return Err(InvalidGenesis::SameAddress(founder.address.clone()));
            }
        }
        let may_label = |key| self.version > ClusterVersion::V1 && keys.contains(key);
        if !self.domains.keys().all(may_label) {
            return Err(InvalidGenesis::StrayDomain);
        }
        if self.extensions.has_domains() { self.check_domains() } else { Ok(()) }
    }

    /// \[S61\] Whether the founders are fit for `domains=on`. Their committee generates the service
    /// key, so a domain with more than its share of those seats could hold that key for good.
    fn check_domains(&self) -> Result<(), InvalidGenesis> {
        if let Some(founder) = self.founders.iter().find(|it| !self.domains.contains_key(&it.key)) {
            return Err(InvalidGenesis::LacksDomain(founder.address.clone()));
        }
        if self.census(self.founders.iter()).shortfall(&self.settings) > 0 {
            return Err(InvalidGenesis::TooFewDomains);
        }
        let is_capped = self.census(self.committee()).fills(self.settings.committee());
        is_capped.then_some(()).ok_or(InvalidGenesis::CommitteeOverCap)
    }

    fn census<'a>(&self, founders: impl Iterator<Item = &'a Founder>) -> Census {
        let mut census = Census::default();
        founders.for_each(|founder| census.add(self.domains.get(&founder.key), true));
        census
    }

    /// This genesis with `domains=on`. The founders keep their order, but for those that would be
    /// past their domain's cap in the committee, which go to the end.
    pub fn with_domains_on(mut self) -> Result<Self, InvalidGenesis> {
        let mut seats = BTreeMap::new();
        let (within, past): (Vec<_>, Vec<_>) = self.founders.drain(..).partition(|founder| {
            let taken = seats.entry(self.domains.get(&founder.key)).or_insert(0);
            *taken += 1;
            *taken <= self.settings.committee().faults()
        });
        self.founders = [within, past].concat();
        self.extensions.set_domains(Some(Epoch::GENESIS));
        self.check().map(|()| self)
    }

    pub fn check_size(settings: &Settings, founders: usize) -> Result<(), InvalidGenesis> {
        settings.check()?;
        let needed = settings.members_needed();
        if founders < needed {
            return Err(InvalidGenesis::TooFewFounders { given: founders, needed });
        }
        if founders > MAX_FOUNDERS {
            return Err(InvalidGenesis::TooManyFounders);
        }
        Ok(())
    }

    fn committee(&self) -> impl Iterator<Item = &Founder> {
        self.founders.iter().take(self.settings.committee().size())
    }

    /// The Config of epoch 0. It has no service key yet, and its groups are settled and empty.
    pub fn config(&self) -> Config {
        let mut ring = Ring::default();
        let mut committee = Vec::new();
        for founder in &self.founders {
            let admission = Admission {
                key: founder.key,
                address: founder.address.clone(),
                randomness: Digest::of("rota founder", &(self.randomness, founder.key)),
                eligible: true,
            };
            let member = ring.admit(&admission, founder.incarnation, Epoch::GENESIS);
            if let Some(domain) = self.domains.get(&founder.key) {
                ring.label(member.position, domain.clone());
            }
            committee.push(member.contact);
        }
        if self.extensions.has_domains() {
            ring.spread(self.settings.group());
        }
        committee.truncate(self.settings.committee().size());
        let carry_over = CarryOver { settings: self.settings, ..CarryOver::default() };
        let body = Body { ring, carry_over, ..Body::default() };
        let mut extensions = self.extensions.clone();
        extensions.raise(self.version, Epoch::GENESIS);
        let header = Header {
            cluster: self.cluster(),
            epoch: Epoch::GENESIS,
            authority: self.authority,
            former_authorities: Vec::new(),
            settings: self.settings,
            committee,
            sharing: Sharing::default(),
            coin: None,
            attestors: None,
            keepers: Vec::new(),
            roster: Digest([0; 32]),
            body: Digest([0; 32]),
            extensions,
        };
        Config::assemble(header, body)
    }
}

/// A genesis committee member's statement that this is the digest of the first header.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Endorsement(pub Digest);

impl Statement for Endorsement {
    const PURPOSE: &'static str = "rota endorsement";
}

/// Proves the service key to anyone who knows the cluster id.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    pub genesis: Genesis,
    pub first: SignedHeader,
    pub endorsements: Vec<Signed<Endorsement>>,
}

impl Origin {
    /// The service key, if this origin proves it for `cluster`.
    ///
    /// \[S3\] The first header needs endorsements from a quorum of the genesis committee. Its
    /// service signature proves nothing, since anyone can make up a key and sign a header that
    /// announces it.
    pub fn service_key(&self, cluster: ClusterId) -> Option<ServiceKey> {
        let first = &self.first.header;
        if self.genesis.cluster() != cluster || first.epoch != Epoch::FIRST {
            return None;
        }
        let digest = first.digest(cluster);
        let has_endorsed = |founder: &&Founder| {
            let endorsement = self.endorsements.iter().find(|e| e.signer == founder.key);
            endorsement.is_some_and(|e| e.body.0 == digest && e.is_genuine(cluster))
        };
        let endorsers = self.genesis.committee().filter(has_endorsed).count();
        first.service_key().filter(|_| endorsers >= self.genesis.settings.committee().quorum())
    }
}
