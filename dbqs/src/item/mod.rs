//! What is stored, and what makes it believable.

mod checker;
mod seal;

use std::collections::BTreeSet;

use bytes::Bytes;
use rota_core::{
    Author, Certificate, ClusterId, Config, Digest, Epoch, PublicKey, Signature, Statement,
};
use serde::{Deserialize, Serialize};

pub(crate) use self::checker::{Checked, Checker};
use self::seal::Seal;
pub(crate) use self::seal::{MAX_SEALED, Seals};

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

    pub fn name(&self) -> &str {
        &self.name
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
    /// Epoch 0 is kept for what comes from a backup, which therefore yields to every write.
    pub(crate) fn is_restored(self) -> bool {
        self.epoch == Epoch::GENESIS
    }

    /// A shared object moves to the current epoch, where no former writer can follow. Any other keeps
    /// to the old one while it can, which spares its readers the wait for a Config.
    pub(crate) fn next(self, name: &ObjectName, now: Epoch) -> Option<Self> {
        if self.is_restored() && name.writers.len() == 1 {
            return Some(Self { epoch: Epoch::FIRST, counter: 0 });
        }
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

/// An object's next version, which has yet to be signed.
#[derive(Clone)]
pub(crate) struct Unsigned {
    pub name: ObjectName,
    pub count: Count,
    /// `None` makes a tombstone.
    pub value: Option<Bytes>,
    /// If an admin restores it.
    pub provenance: Option<Box<Provenance>>,
}

/// All of an object but its value.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    name: ObjectName,
    pub version: Version,
    seal: Seal,
    /// Shows that the signer was allowed to write. Readers may write back what they have read, and
    /// without this a reader could write back its own inventions.
    credential: Certificate,
    /// If an admin has restored it, and not one of its writers written it.
    provenance: Option<Box<Provenance>>,
}

/// A writer's signature on a value, made for the cluster that it was first written in.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Provenance {
    cluster: ClusterId,
    version: Version,
    seal: Seal,
}

impl Provenance {
    pub(crate) fn value(&self) -> Option<Digest> {
        self.version.value
    }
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
    pub fn name(&self) -> &ObjectName {
        &self.name
    }

    /// `cluster` is the one that this head is from.
    pub(crate) fn provenance(&self, cluster: ClusterId) -> Box<Provenance> {
        let own =
            || Box::new(Provenance { cluster, version: self.version, seal: self.seal.clone() });
        self.provenance.clone().unwrap_or_else(own)
    }

    /// Whether the version is signed, and its value by one of the object's writers.
    fn is_signed(&self, key: Digest, cluster: ClusterId, seals: &mut Seals) -> bool {
        let mut is_genuine = |cluster, version, seal| seals.holds(seal, cluster, key, version);
        let is_by_a_writer = match self.provenance.as_deref() {
            None => self.name.has_writer(self.version.writer),
            Some(Provenance { cluster, version, seal }) => {
                self.version.count.is_restored()
                    && version.value == self.version.value
                    && self.name.has_writer(version.writer)
                    && is_genuine(*cluster, *version, seal)
            }
        };
        is_by_a_writer && is_genuine(cluster, self.version, &self.seal)
    }

    /// Its writer, and the authority that gave it its role.
    pub(crate) fn signers(&self) -> [PublicKey; 2] {
        [self.version.writer, self.credential.signer]
    }

    /// Whether only a later Config can tell if it is genuine. Whatever brings it is ignored, as if
    /// it had been lost; the epoch on its frame makes the receiver fetch that Config.
    pub(crate) fn is_ahead_of(&self, config: &Config) -> bool {
        self.version.count.epoch > config.epoch()
            || !config.header().is_or_was_authority(self.credential.signer)
    }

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
        let write = Unsigned { name, count, value, provenance: None };
        Self::objects(author, vec![write], &mut Seals::default()).remove(0)
    }

    /// Up to [`MAX_SEALED`], under one signature.
    pub(crate) fn objects(author: &Author, writes: Vec<Unsigned>, seals: &mut Seals) -> Vec<Self> {
        let writer = author.key.public();
        let version = |Unsigned { name, count, value, .. }: &Unsigned| {
            (
                name.key(),
                Version { count: *count, writer, value: value.as_deref().map(value_digest) },
            )
        };
        let versions: Vec<_> = writes.iter().map(version).collect();
        let sealed = seals.make(author, &versions).into_iter().zip(versions).zip(writes);
        let object = |((seal, (_, version)), Unsigned { name, value, provenance, .. })| {
            let credential = author.credential.clone();
            let head = Head { name, version, seal, credential, provenance };
            Self::Object(Box::new(head), value.unwrap_or_default())
        };
        sealed.map(object).collect()
    }

    /// Whether it is an object with a value that one of its writers has signed. That takes no Config.
    pub fn is_signed_object(&self, cluster: ClusterId) -> bool {
        let Self::Object(head, _) = self else { return false };
        self.matches_head() && head.is_signed(self.key(), cluster, &mut Seals::default())
    }

    /// `None` for a tombstone.
    pub fn value(&self) -> Option<Bytes> {
        self.version().is_none_or(|version| version.value.is_some()).then(|| self.bytes().clone())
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

    pub(crate) fn epoch(&self) -> Epoch {
        self.version().map(|version| version.count.epoch).unwrap_or_default()
    }

    pub(crate) fn is_ahead_of(&self, config: &Config) -> bool {
        match self {
            Self::Chunk(deposit, _) => {
                !config.header().is_or_was_authority(deposit.credential.signer)
            }
            Self::Object(head, _) => head.is_ahead_of(config),
        }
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
