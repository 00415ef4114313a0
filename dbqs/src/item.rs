//! What is stored, and what makes it believable.

use std::collections::BTreeSet;

use bytes::Bytes;
use rota_core::{
    Author, Certificate, CertificateCache, Config, Digest, Epoch, Grant, PublicKey, Role,
    Signature, Statement,
};
use serde::{Deserialize, Serialize};

pub const MAX_VALUE_BYTES: usize = 1 << 20;
pub const MAX_NAME_BYTES: usize = 1024;
pub const MAX_WRITERS: usize = 64;
/// A chunk of a blob starts with a byte that says what it holds.
const MAX_CHUNK_BYTES: usize = MAX_VALUE_BYTES + 1;

pub fn chunk_key(chunk: &[u8]) -> Digest {
    Digest::of_bytes("rota chunk", chunk)
}

fn value_digest(value: &[u8]) -> Digest {
    Digest::of_bytes("rota value", value)
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ObjectName {
    writers: BTreeSet<PublicKey>,
    name: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidName {
    #[error("an object's name must have from 1 to {MAX_NAME_BYTES} bytes")]
    Length,
    #[error("an object must have from 1 to {MAX_WRITERS} writers")]
    Writers,
}

impl ObjectName {
    pub fn new(name: String, writers: BTreeSet<PublicKey>) -> Result<Self, InvalidName> {
        let object = Self { writers, name };
        object.check().map(|()| object)
    }

    fn check(&self) -> Result<(), InvalidName> {
        if !(1..=MAX_NAME_BYTES).contains(&self.name.len()) {
            return Err(InvalidName::Length);
        }
        (1..=MAX_WRITERS).contains(&self.writers.len()).then_some(()).ok_or(InvalidName::Writers)
    }

    pub fn key(&self) -> Digest {
        Digest::of("rota object", self)
    }

    pub fn has_writer(&self, key: PublicKey) -> bool {
        self.writers.contains(&key)
    }
}

/// How far an object has been written. No epoch counts before it has come, so a writer that runs the
/// counter up holds the others off only until the next, and for the last time when it is revoked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Count {
    pub epoch: Epoch,
    pub counter: u64,
}

impl Count {
    /// A shared object moves to the current epoch, where no former writer can follow. Any other keeps
    /// to the old one while it can, which spares its readers the wait for a Config.
    pub(crate) fn next(self, name: &ObjectName, now: Epoch) -> Option<Self> {
        let fresh = (self.epoch < now).then_some(Self { epoch: now, counter: 0 });
        let counted = self.counter.checked_add(1).map(|counter| Self { counter, ..self });
        if name.writers.len() > 1 { fresh.or(counted) } else { counted.or(fresh) }
    }
}

/// Ordered by its fields, so a writer that signs two values under one count splits nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Version {
    pub count: Count,
    pub writer: PublicKey,
    /// `None` is a tombstone.
    pub value: Option<Digest>,
}

impl Version {
    /// Whether only a later Config can tell if it is genuine. Whatever brings it is ignored, as if
    /// it had been lost; the epoch on its frame makes the receiver fetch that Config.
    pub(crate) fn is_ahead_of(self, config: &Config) -> bool {
        self.count.epoch > config.epoch()
    }
}

#[derive(Serialize)]
struct Write {
    key: Digest,
    version: Version,
}

impl Statement for Write {
    const PURPOSE: &'static str = "rota object write";
}

/// All of an object but its value.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    name: ObjectName,
    pub version: Version,
    signature: Signature,
    /// Shows that the signer was allowed to write. Readers may write back what they have read, and
    /// without this a reader could write back its own inventions.
    credential: Certificate,
}

#[derive(Serialize)]
struct Deposited(Digest);

impl Statement for Deposited {
    const PURPOSE: &'static str = "rota chunk deposit";
}

/// Shows that a writer stored a chunk. Without it, a lying member could fill its peers' disks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Deposit {
    writer: PublicKey,
    signature: Signature,
    credential: Certificate,
}

/// Who answers for an item's bytes.
#[derive(Clone, Copy)]
pub(crate) struct Payer {
    pub key: PublicKey,
    pub quota_bytes: Option<u64>,
}

impl Deposit {
    pub(crate) fn payer(&self) -> Payer {
        Payer { key: self.writer, quota_bytes: self.credential.body.limits().quota_bytes }
    }
}

impl Head {
    pub(crate) fn payer(&self) -> Payer {
        Payer { key: self.version.writer, quota_bytes: self.credential.body.limits().quota_bytes }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Item {
    Chunk(Box<Deposit>, Bytes),
    /// A tombstone's value is empty.
    Object(Box<Head>, Bytes),
}

impl Item {
    /// With its key.
    pub fn chunk(author: &Author, chunk: Bytes) -> (Digest, Self) {
        let (key, credential) = (chunk_key(&chunk), author.credential.clone());
        let signature = author.key.sign(author.cluster, &Deposited(key));
        let deposit = Deposit { writer: author.key.public(), signature, credential };
        (key, Self::Chunk(Box::new(deposit), chunk))
    }

    /// `None` makes a tombstone.
    pub fn object(author: &Author, name: ObjectName, count: Count, value: Option<Bytes>) -> Self {
        let digest = value.as_deref().map(value_digest);
        let version = Version { count, writer: author.key.public(), value: digest };
        let signature = author.key.sign(author.cluster, &Write { key: name.key(), version });
        let head = Head { name, version, signature, credential: author.credential.clone() };
        Self::Object(Box::new(head), value.unwrap_or_default())
    }

    pub fn key(&self) -> Digest {
        match self {
            Self::Chunk(_, chunk) => chunk_key(chunk),
            Self::Object(head, _) => head.name.key(),
        }
    }

    /// `None` for a chunk.
    pub fn version(&self) -> Option<Version> {
        match self {
            Self::Chunk(..) => None,
            Self::Object(head, _) => Some(head.version),
        }
    }

    pub(crate) fn is_ahead_of(&self, config: &Config) -> bool {
        self.version().is_some_and(|version| version.is_ahead_of(config))
    }

    pub(crate) fn payer(&self) -> Payer {
        match self {
            Self::Chunk(deposit, _) => deposit.payer(),
            Self::Object(head, _) => head.payer(),
        }
    }

    pub(crate) fn bytes(&self) -> &Bytes {
        let (Self::Chunk(_, bytes) | Self::Object(_, bytes)) = self;
        bytes
    }

    /// Whether the bytes are those that the key or the head stands for.
    pub(crate) fn is_intact(&self, key: Digest) -> bool {
        self.key() == key && self.matches_head()
    }

    fn matches_head(&self) -> bool {
        match self {
            Self::Chunk(_, chunk) => chunk.len() <= MAX_CHUNK_BYTES,
            Self::Object(head, value) => match head.version.value {
                Some(digest) => value.len() <= MAX_VALUE_BYTES && value_digest(value) == digest,
                None => value.is_empty(),
            },
        }
    }
}

/// An item that has proved itself.
pub(crate) struct Checked {
    key: Digest,
    item: Item,
}

impl Checked {
    pub fn key(&self) -> Digest {
        self.key
    }

    pub fn item(&self) -> &Item {
        &self.item
    }

    pub fn into_item(self) -> Item {
        self.item
    }
}

/// Checks items, and remembers the credentials that it has seen.
#[derive(Default)]
pub(crate) struct Checker {
    credentials: CertificateCache,
}

impl Checker {
    pub fn check(&mut self, item: Item, config: &Config) -> Option<Checked> {
        let key = item.key();
        let is_genuine = item.matches_head()
            && match &item {
                Item::Chunk(deposit, _) => self.is_deposit_of(key, deposit, config),
                Item::Object(head, _) => self.is_head_of(key, head, config),
            };
        is_genuine.then_some(Checked { key, item })
    }

    fn is_deposit_of(&mut self, key: Digest, deposit: &Deposit, config: &Config) -> bool {
        self.was_writer(deposit.writer, &deposit.credential, config)
            && deposit.writer.signed(config.cluster(), &Deposited(key), &deposit.signature)
    }

    pub fn is_head_of(&mut self, key: Digest, head: &Head, config: &Config) -> bool {
        let (version, writer) = (head.version, head.version.writer);
        head.name.key() == key
            && head.name.check().is_ok()
            && head.name.has_writer(writer)
            && is_within_its_time(head, config)
            && self.was_writer(writer, &head.credential, config)
            && writer.signed(config.cluster(), &Write { key, version }, &head.signature)
    }

    /// Revocation and expiry do not count: what a writer wrote must outlive its credential.
    fn was_writer(&mut self, writer: PublicKey, credential: &Certificate, config: &Config) -> bool {
        matches!(credential.body.grant, Grant::Client { key, role, .. } if key == writer && role >= Role::Writer)
            && credential.signer == config.header().authority
            && self.credentials.verify(credential, config.cluster()).is_some()
    }
}

/// Once this holds it does under every later Config, so no handover loses what a replica has taken.
fn is_within_its_time(head: &Head, config: &Config) -> bool {
    let epoch = head.version.count.epoch;
    !head.version.is_ahead_of(config)
        && head.credential.body.last_epoch.is_none_or(|last| epoch <= last)
        && config.body().revoked.get(&head.version.writer).is_none_or(|&revoked| epoch < revoked)
}
