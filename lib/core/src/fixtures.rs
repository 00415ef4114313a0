//! A cluster on paper, with keys that anyone can derive. Never use one outside a test.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::task::Poll;

use bytes::Bytes;

use crate::{
    Address, Admission, Author, Batch, Certificate, CertificateBody, ClusterVersion, Digest,
    Domain, Entropy, Entry, Env, Epoch, Extensions, Founder, Genesis, Grant, Incarnation, Limits,
    MemberId, MemoryStore, Role, Scopes, SecretKey, Settings, Signers, Store, StoreError, Table,
    Time, VerifiedCertificate,
};

pub struct SeededEntropy(blake3::OutputReader);

impl SeededEntropy {
    pub fn boxed(seed: u64) -> Box<dyn Entropy> {
        Box::new(Self(blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof()))
    }
}

impl Entropy for SeededEntropy {
    fn fill(&mut self, bytes: &mut [u8]) {
        self.0.fill(bytes);
    }
}

/// An empty disk at time zero.
pub fn env(seed: u64) -> Env {
    Env::new(Arc::new(MemoryStore::default()), SeededEntropy::boxed(seed), Time::ZERO)
}

/// The key of node or client `n`.
pub fn key(n: usize) -> SecretKey {
    SecretKey::from_seed(Digest::of("rota fixture key", &n).0)
}

pub fn authority() -> SecretKey {
    key(usize::MAX)
}

pub fn member(n: usize) -> MemberId {
    MemberId { key: key(n).public(), incarnation: Incarnation([0; 16]) }
}

pub fn address(n: usize) -> Address {
    format!("node{n}.invalid:7000").parse().expect("the address is well-formed")
}

/// Founded by the nodes `0..founders`, at version 1.
pub fn genesis(founders: usize, settings: Settings, seed: u64) -> Genesis {
    let founder = |n| {
        let MemberId { key, incarnation } = member(n);
        Founder { key, incarnation, address: address(n) }
    };
    Genesis {
        authority: authority().public(),
        randomness: Digest::of("rota fixture genesis", &seed),
        settings,
        founders: (0..founders).map(founder).collect(),
        version: ClusterVersion::V1,
        extensions: Extensions::default(),
        domains: BTreeMap::new(),
    }
}

/// The domain with number `n`.
pub fn domain(n: usize) -> Domain {
    format!("org{n}").parse().expect("the name is well-formed")
}

/// At the newest version, with founder `n` in the domain with number `domains[n]`. Domains are off
/// until [`Genesis::with_domains_on`].
pub fn labelled_genesis(domains: &[usize], settings: Settings, seed: u64) -> Genesis {
    let labels = domains.iter().enumerate().map(|(n, &number)| (member(n).key, domain(number)));
    let (version, plain) = (ClusterVersion::NEWEST, genesis(domains.len(), settings, seed));
    Genesis { version, domains: labels.collect(), ..plain }
}

/// The admission of node `n` to the domain with number `number`.
pub fn admission_to(genesis: &Genesis, n: usize, number: usize) -> Grant {
    Grant::AdmitTo { domain: domain(number), admission: Box::new(admission(genesis, n)) }
}

/// Holds from the genesis to epoch 10,000.
pub fn certificate(genesis: &Genesis, grant: Grant) -> VerifiedCertificate {
    let certificate_body =
        CertificateBody { first_epoch: Epoch::GENESIS, last_epoch: Some(Epoch(10_000)), grant };
    VerifiedCertificate::sign(&authority(), genesis.cluster(), certificate_body)
}

/// The key of signer `n` of an authority of several keys.
pub fn signer(n: usize) -> SecretKey {
    key(usize::MAX - 1 - n)
}

/// The authority of any `threshold` of these signers.
pub fn signers(threshold: u8, numbers: &[usize]) -> Signers {
    let keys = numbers.iter().map(|&n| signer(n).public()).collect();
    Signers::new(keys, threshold, 0).expect("the signers are distinct, and enough")
}

/// As [`certificate`], in the name of `signers` and signed by the signers `by`. With `None`, the sole authority starts a rotation, and they cosign it.
pub fn cosigned(
    genesis: &Genesis,
    signers: Option<&Signers>,
    by: &[usize],
    grant: Grant,
) -> Certificate {
    let (cluster, body) = (genesis.cluster(), certificate(genesis, grant).into_signed().body);
    let first = if signers.is_some() { signer(by[0]) } else { authority() };
    let mut certificate = Certificate::start(&first, cluster, signers, body);
    by.iter().for_each(|&n| certificate.cosign(&signer(n), cluster));
    certificate
}

/// The pardon of node `n`, as the authority signs it in `epoch`.
pub fn pardon(genesis: &Genesis, n: usize, epoch: Epoch) -> crate::Certificate {
    let grant = Grant::Pardon { key: member(n).key };
    let body = CertificateBody { first_epoch: epoch, last_epoch: None, grant };
    VerifiedCertificate::sign(&authority(), genesis.cluster(), body).into_signed()
}

pub fn admission(genesis: &Genesis, n: usize) -> Admission {
    let randomness = Digest::of("rota fixture admission", &(genesis.randomness, n));
    Admission { key: key(n).public(), address: address(n), randomness, eligible: true }
}

pub fn credential(genesis: &Genesis, n: usize, role: Role) -> VerifiedCertificate {
    certificate(genesis, client(n, role, Limits::default()))
}

pub fn client(n: usize, role: Role, limits: Limits) -> Grant {
    Grant::Client { key: key(n).public(), name: format!("client{n}"), role, limits }
}

/// The credential of client `n`, confined to `scopes`.
pub fn scoped_client(n: usize, role: Role, scopes: &[&str]) -> Grant {
    let scopes = scopes.iter().map(|scope| scope.parse().expect("the scope is well-formed"));
    let scopes = Scopes::new(scopes.collect()).expect("the scopes are few");
    let (key, name) = (key(n).public(), format!("client{n}").into());
    Grant::ScopedClient { key, name, role, limits: Limits::default(), scopes }
}

pub fn author(genesis: &Genesis, n: usize, role: Role) -> Author {
    let credential = credential(genesis, n, role).into_signed();
    Author { cluster: genesis.cluster(), key: key(n), credential }
}

/// A store whose every read would wait for the device.
#[derive(Default)]
pub struct ColdStore(MemoryStore);

impl Store for ColdStore {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        self.0.get(table, key)
    }

    fn try_get(&self, _: Table, _: &[u8]) -> Result<Poll<Option<Bytes>>, StoreError> {
        Ok(Poll::Pending)
    }

    fn scan(
        &self,
        table: Table,
        keys: RangeInclusive<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Entry>, StoreError> {
        self.0.scan(table, keys, limit)
    }

    fn commit(&self, batch: &Batch) -> Result<(), StoreError> {
        self.0.commit(batch)
    }
}
