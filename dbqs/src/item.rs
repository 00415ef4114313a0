//! What is stored, and what makes it believable.

use std::collections::BTreeSet;

use bytes::Bytes;
use rota_core::{
    Author, Certificate, CertificateCache, Digest, Grant, Header, PublicKey, Role, Signature,
    Statement,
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

/// Ordered by its fields, so a writer that signs two values under one counter splits nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Version {
    pub counter: u64,
    pub writer: PublicKey,
    /// `None` is a tombstone.
    pub value: Option<Digest>,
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

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Item {
    Chunk(Bytes),
    /// A tombstone's value is empty.
    Object(Box<Head>, Bytes),
}

impl Item {
    /// `None` makes a tombstone.
    pub fn object(author: &Author, name: ObjectName, counter: u64, value: Option<Bytes>) -> Self {
        let digest = value.as_deref().map(value_digest);
        let version = Version { counter, writer: author.key.public(), value: digest };
        let signature = author.key.sign(author.cluster, &Write { key: name.key(), version });
        let head = Head { name, version, signature, credential: author.credential.clone() };
        Self::Object(Box::new(head), value.unwrap_or_default())
    }

    pub fn key(&self) -> Digest {
        match self {
            Self::Chunk(chunk) => chunk_key(chunk),
            Self::Object(head, _) => head.name.key(),
        }
    }

    pub(crate) fn bytes(&self) -> &Bytes {
        let (Self::Chunk(bytes) | Self::Object(_, bytes)) = self;
        bytes
    }

    /// Whether the bytes are those that the key or the head stands for.
    pub(crate) fn is_intact(&self, key: Digest) -> bool {
        self.key() == key && self.matches_head()
    }

    fn matches_head(&self) -> bool {
        match self {
            Self::Chunk(chunk) => chunk.len() <= MAX_CHUNK_BYTES,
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
    pub fn check(&mut self, item: Item, header: &Header) -> Option<Checked> {
        let is_genuine = item.matches_head()
            && match &item {
                Item::Chunk(_) => true,
                Item::Object(head, _) => self.is_signed(head, header),
            };
        is_genuine.then(|| Checked { key: item.key(), item })
    }

    pub fn is_head_of(&mut self, key: Digest, head: &Head, header: &Header) -> bool {
        head.name.key() == key && self.is_signed(head, header)
    }

    fn is_signed(&mut self, head: &Head, header: &Header) -> bool {
        let (version, writer) = (head.version, head.version.writer);
        head.name.check().is_ok()
            && head.name.has_writer(writer)
            && self.was_writer(writer, &head.credential, header)
            && writer.signed(
                header.cluster,
                &Write { key: head.name.key(), version },
                &head.signature,
            )
    }

    /// Revocation and expiry do not count: what a writer wrote must outlive its credential.
    fn was_writer(&mut self, writer: PublicKey, credential: &Certificate, header: &Header) -> bool {
        matches!(credential.body.grant, Grant::Client { key, role, .. } if key == writer && role >= Role::Writer)
            && credential.signer == header.authority
            && self.credentials.verify(credential, header.cluster).is_some()
    }
}
