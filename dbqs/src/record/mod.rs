//! Records: the self-verifying data that replicas store.
//!
//! A record carries all that is needed to verify it against a Config: its writer's signature and
//! credential. So it can be taken from anybody, which is what lets a reader write it back and a
//! replica fetch it from a single peer. `object` has the versions of objects, `name` what scopes are
//! matched against, and `checker` the verification.

mod checker;
mod name;
mod object;

use bytes::Bytes;
use rota_core::{
    Access, Author, Certificate, ClusterId, Config, Digest, Epoch, Grant, Need, PublicKey,
    Signature, Stamp, Statement, StoreKind, codec,
};
use serde::{Deserialize, Serialize};

pub(crate) use self::checker::{Checked, Checker};
pub use self::name::RecordName;
pub use self::object::value_digest;
pub use self::object::{Count, Head, InvalidName, MAX_NAME_BYTES, ObjectName, Version};
pub(crate) use self::object::{Provenance, Unsigned};
use crate::batch_signature::BatchSignatures;
use crate::payer::Payer;
use crate::table::Row;

/// The largest value of an object, and the most data in a chunk.
pub const MAX_VALUE_BYTES: usize = 1 << 20;

/// A chunk of a blob starts with a byte that says what it holds.
const MAX_CHUNK_BYTES: usize = MAX_VALUE_BYTES + 1;

/// The key of the chunk with these bytes.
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

/// What a writer signs to store the chunk with this key.
#[derive(Serialize)]
struct Deposited(Digest);

impl Statement for Deposited {
    const PURPOSE: &'static str = "rota chunk deposit";
}

/// A writer's signature on a chunk. Any bytes match their own hash, so without this a faulty member
/// could fill its peers' disks with chunks of its own making.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Deposit {
    writer: PublicKey,
    signature: Signature,
    credential: Certificate,
}

impl Deposit {
    /// Puts a grant that release 1 can decode in the place of a scoped one. That is for every client,
    /// since a proxy hides its release. The deposit then proves nothing, and a client
    /// does not look at it: it checks a chunk by its hash.
    pub(crate) fn blank_scoped_credential(&mut self) {
        if self.credential.body.scopes().is_some() {
            self.credential.body.grant = Grant::Revoke { key: self.writer };
        }
    }
}

/// Which state of an object or a row a replica has, in few bytes. Digest reads and anti-entropy
/// compare these in place of records.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum VersionTag {
    Object(Version),
    /// The digest of the row's columns, without their signatures.
    Row(Digest),
}

impl VersionTag {
    /// Whether a copy with this tag may have something that one with `other` lacks. The digests of
    /// rows have no order, so there any difference counts.
    pub(crate) fn may_add_to(self, other: Self) -> bool {
        match (self, other) {
            (Self::Object(new), Self::Object(old)) => new > old,
            _ => self != other,
        }
    }
}

/// What a replica stores under one key. This is both a stored and a wire format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Record {
    Chunk(Box<Deposit>, #[serde(deserialize_with = "codec::shared")] Bytes),
    /// An object's signed version, and its value, which is empty for a tombstone.
    Object(Box<Head>, #[serde(deserialize_with = "codec::shared")] Bytes),
    Row(Box<Row>),
}

impl Record {
    /// Signs a chunk for storing.
    pub fn chunk(author: &Author, Chunk { key, bytes }: Chunk) -> Self {
        let signature = author.key.sign(author.cluster, &Deposited(key));
        let (writer, credential) = (author.key.public(), author.credential.clone());
        Self::Chunk(Box::new(Deposit { writer, signature, credential }), bytes)
    }

    /// Signs one version of an object by itself. A `value` of `None` makes a tombstone.
    pub fn object(author: &Author, name: ObjectName, count: Count, value: Option<Bytes>) -> Self {
        let write = Unsigned { name, count, value, provenance: None };
        Unsigned::sign(author, vec![write], &mut BatchSignatures::default()).remove(0)
    }

    /// Whether this is an object whose version one of its writers has signed. Credentials are not
    /// checked, so it takes no Config.
    pub fn is_signed_object(&self, cluster: ClusterId) -> bool {
        let Self::Object(head, _) = self else { return false };
        self.matches_head() && head.is_signed(self.key(), cluster, &mut BatchSignatures::default())
    }

    /// The bytes of a chunk, or of an object that is not a tombstone.
    pub fn value(&self) -> Option<Bytes> {
        match self {
            Self::Chunk(_, chunk) => Some(chunk.clone()),
            Self::Object(head, value) => head.version.value.map(|_| value.clone()),
            Self::Row(_) => None,
        }
    }

    /// Where the record lies on the ring. For a chunk, this hashes its bytes.
    pub fn key(&self) -> Digest {
        match self {
            Self::Chunk(_, chunk) => chunk_key(chunk),
            Self::Object(head, _) => head.name().key(),
            Self::Row(row) => row.name().key(),
        }
    }

    /// The scope that this access to the record takes.
    pub fn need(&self, access: Access) -> Need<'_> {
        match self {
            Self::Chunk(..) => Need::any(access, StoreKind::Blob),
            Self::Object(head, _) => head.name().need(access),
            Self::Row(row) => row.name().need(access),
        }
    }

    /// The credentials of those who have signed the record.
    pub fn credentials(&self) -> &[Certificate] {
        match self {
            Self::Chunk(deposit, _) => std::slice::from_ref(&deposit.credential),
            Self::Object(head, _) => std::slice::from_ref(&head.credential),
            Self::Row(row) => row.credentials(),
        }
    }

    pub(crate) fn into_row(self) -> Option<Row> {
        let Self::Row(row) = self else { return None };
        Some(*row)
    }

    /// The version of an object; `None` for a chunk or a row.
    pub fn version(&self) -> Option<Version> {
        let Self::Object(head, _) = self else { return None };
        Some(head.version)
    }

    /// The tag of an object or a row. A chunk has only one state, and so no tag.
    pub fn version_tag(&self) -> Option<VersionTag> {
        match self {
            Self::Row(row) => Some(VersionTag::Row(row.digest())),
            _ => self.version().map(VersionTag::Object),
        }
    }

    /// The latest epoch in which any of the record says that it was signed; epoch 0 for a chunk.
    pub fn epoch(&self) -> Epoch {
        match self {
            Self::Row(row) => row.epoch(),
            _ => self.version().map(|version| version.count.epoch).unwrap_or_default(),
        }
    }

    /// Whether only a later Config, or a later date, can tell if the record is genuine. Such a
    /// record is ignored for now, and is not held against its sender.
    pub fn is_ahead_of(&self, config: &Config, date: Stamp) -> bool {
        match self {
            Self::Chunk(deposit, _) => config.is_behind(&deposit.credential),
            Self::Object(head, _) => head.is_ahead_of(config),
            Self::Row(row) => row.is_ahead_of(config) || row.is_after(date),
        }
    }

    /// How many of the record's bytes count against each writer's quota.
    pub(crate) fn bytes_by_payer(&self) -> Vec<(Payer, usize)> {
        match self {
            Self::Chunk(deposit, chunk) => {
                vec![(Payer::of(deposit.writer, &deposit.credential), chunk.len())]
            }
            Self::Object(head, value) => vec![(head.payer(), value.len())],
            Self::Row(row) => row.bytes_by_payer(),
        }
    }

    /// Whether the record has anything but tombstones, and `writer` has signed some of it. A full
    /// disk refuses such a write.
    pub(crate) fn adds_data_of(&self, writer: PublicKey) -> bool {
        (matches!(self, Self::Chunk(..)) || self.oldest_value().is_some())
            && self.bytes_by_payer().iter().any(|(payer, _)| payer.key == writer)
    }

    /// About how many bytes the record has, for sizing batches and windows.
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

    /// Whether the record has this key, and its bytes match their hash. This finds damage on a
    /// disk, without the cost of verifying signatures.
    pub(crate) fn is_intact(&self, key: Digest) -> bool {
        self.key() == key && self.matches_head()
    }

    /// Whether the bytes are within their limit and, for an object, are those that its version
    /// names.
    pub(crate) fn matches_head(&self) -> bool {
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
