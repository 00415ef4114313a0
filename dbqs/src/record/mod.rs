//! What is stored, and what makes it believable.

mod batch_signature;
mod checker;
mod object;

use bytes::Bytes;
use rota_core::{
    Author, Certificate, ClusterId, Config, Digest, Epoch, PublicKey, Signature, Stamp, Statement,
    codec,
};
use serde::{Deserialize, Serialize};

pub(crate) use self::checker::{Checked, Checker};

pub(crate) use self::batch_signature::{BatchSignature, BatchSignatures};
pub use self::object::value_digest;
pub use self::object::{Count, Head, InvalidName, MAX_NAME_BYTES, ObjectName, Version};
pub(crate) use self::object::{Provenance, Unsigned};
use crate::table::Row;

pub const MAX_VALUE_BYTES: usize = 1 << 20;

/// A chunk of a blob starts with a byte that says what it holds.
const MAX_CHUNK_BYTES: usize = MAX_VALUE_BYTES + 1;

pub fn chunk_key(chunk: &[u8]) -> Digest {
    Digest::of_bytes("rota chunk", chunk)
}

/// A part of a blob, with the key that follows from it.
#[derive(Clone, Debug)]
pub struct Chunk {
    key: Digest,
    bytes: Bytes,
}

impl Chunk {
    pub fn new(bytes: Bytes) -> Self {
        Self { key: chunk_key(&bytes), bytes }
    }

    pub fn key(&self) -> Digest {
        self.key
    }

    pub fn bytes(&self) -> &Bytes {
        &self.bytes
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

/// Who answers for a record's bytes.
#[derive(Clone, Copy)]
pub(crate) struct Payer {
    pub key: PublicKey,
    pub quota_bytes: Option<u64>,
}

impl Payer {
    pub fn of(key: PublicKey, credential: &Certificate) -> Self {
        Self { key, quota_bytes: credential.body.limits().quota_bytes }
    }
}

/// Which state of an object or a row a replica has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum VersionTag {
    Object(Version),
    /// Of its columns, without their proofs.
    Row(Digest),
}

impl VersionTag {
    /// Whether a record of this version tag may add something to one of `other`.
    pub(crate) fn may_add_to(self, other: Self) -> bool {
        match (self, other) {
            (Self::Object(new), Self::Object(old)) => new > old,
            _ => self != other,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Record {
    Chunk(Box<Deposit>, #[serde(deserialize_with = "codec::shared")] Bytes),
    /// A tombstone's value is empty.
    Object(Box<Head>, #[serde(deserialize_with = "codec::shared")] Bytes),
    Row(Box<Row>),
}

impl Record {
    pub fn chunk(author: &Author, Chunk { key, bytes }: Chunk) -> Self {
        let signature = author.key.sign(author.cluster, &Deposited(key));
        let (writer, credential) = (author.key.public(), author.credential.clone());
        Self::Chunk(Box::new(Deposit { writer, signature, credential }), bytes)
    }

    /// `None` makes a tombstone.
    pub fn object(author: &Author, name: ObjectName, count: Count, value: Option<Bytes>) -> Self {
        let write = Unsigned { name, count, value, provenance: None };
        Unsigned::sign(author, vec![write], &mut BatchSignatures::default()).remove(0)
    }

    /// Whether it is an object with a value that one of its writers has signed. That takes no Config.
    pub fn is_signed_object(&self, cluster: ClusterId) -> bool {
        let Self::Object(head, _) = self else { return false };
        self.matches_head() && head.is_signed(self.key(), cluster, &mut BatchSignatures::default())
    }

    /// Of a chunk, or of an object that is no tombstone.
    pub fn value(&self) -> Option<Bytes> {
        match self {
            Self::Chunk(_, chunk) => Some(chunk.clone()),
            Self::Object(head, value) => head.version.value.map(|_| value.clone()),
            Self::Row(_) => None,
        }
    }

    pub fn key(&self) -> Digest {
        match self {
            Self::Chunk(_, chunk) => chunk_key(chunk),
            Self::Object(head, _) => head.name().key(),
            Self::Row(row) => row.name().key(),
        }
    }

    pub(crate) fn into_row(self) -> Option<Row> {
        let Self::Row(row) = self else { return None };
        Some(*row)
    }

    /// Of an object.
    pub fn version(&self) -> Option<Version> {
        let Self::Object(head, _) = self else { return None };
        Some(head.version)
    }

    /// `None` for a chunk.
    pub fn version_tag(&self) -> Option<VersionTag> {
        match self {
            Self::Row(row) => Some(VersionTag::Row(row.digest())),
            _ => self.version().map(VersionTag::Object),
        }
    }

    pub fn epoch(&self) -> Epoch {
        match self {
            Self::Row(row) => row.epoch(),
            _ => self.version().map(|version| version.count.epoch).unwrap_or_default(),
        }
    }

    /// Whether only a later Config, or a later date, can tell if it is genuine.
    pub fn is_ahead_of(&self, config: &Config, date: Stamp) -> bool {
        match self {
            Self::Chunk(deposit, _) => {
                !config.header().is_or_was_authority(deposit.credential.signer)
            }
            Self::Object(head, _) => head.is_ahead_of(config),
            Self::Row(row) => row.is_ahead_of(config) || row.is_after(date),
        }
    }

    /// Who answers for how many of its bytes.
    pub(crate) fn shares(&self) -> Vec<(Payer, usize)> {
        match self {
            Self::Chunk(deposit, chunk) => {
                vec![(Payer::of(deposit.writer, &deposit.credential), chunk.len())]
            }
            Self::Object(head, value) => vec![(head.payer(), value.len())],
            Self::Row(row) => row.shares(),
        }
    }

    /// Whether it has anything but tombstones, and `writer` has signed some of it.
    pub(crate) fn adds_data_of(&self, writer: PublicKey) -> bool {
        (matches!(self, Self::Chunk(..)) || self.oldest(false).is_some())
            && self.shares().iter().any(|(payer, _)| payer.key == writer)
    }

    pub fn size(&self) -> usize {
        match self {
            Self::Chunk(_, bytes) | Self::Object(_, bytes) => bytes.len(),
            Self::Row(row) => row.size(),
        }
    }

    /// The later of two objects, or the later of two rows in each column.
    pub(crate) fn merged(self, other: Self) -> Self {
        match (self, other) {
            (Self::Row(mut row), Self::Row(other)) => {
                row.merge(*other);
                Self::Row(row)
            }
            (own, other) => {
                if other.version() > own.version() {
                    other
                } else {
                    own
                }
            }
        }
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
            Self::Row(_) => true,
        }
    }
}
