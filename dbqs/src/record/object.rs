//! Objects: signed, mutable values, each an atomic register with a fixed set of writers.
//!
//! An object's key is the hash of its writers and its name, so the key itself says who may sign it.
//! Its [`Head`] has the signed [`Version`], which names the value by its hash. Of two versions the
//! higher wins everywhere.

use std::collections::BTreeSet;

use bytes::Bytes;
use rota_core::{
    Access, Author, Certificate, ClusterId, Config, Digest, Epoch, Need, PublicKey, Stamp,
    StoreKind,
};
use serde::{Deserialize, Serialize};

use super::Record;
use crate::batch_signature::{BatchSignature, BatchSignatures};
use crate::payer::Payer;

/// The longest name that an object may have.
pub const MAX_NAME_BYTES: usize = 1024;
const MAX_WRITERS: usize = 64;

pub fn value_digest(value: &[u8]) -> Digest {
    Digest::of_bytes("rota value", value)
}

/// An object's identity. The same name with other writers is another object.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ObjectName {
    /// Empty for an open name, which any writer may write.
    writers: BTreeSet<PublicKey>,
    name: String,
}

/// Why an [`ObjectName`] is not allowed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidName {
    #[error("an object's name must have from 1 to {MAX_NAME_BYTES} bytes")]
    Length,
    #[error("an object must have from 1 to {MAX_WRITERS} writers")]
    Writers,
}

impl ObjectName {
    /// The name of an object that only `writers` may write.
    pub fn new(name: String, writers: BTreeSet<PublicKey>) -> Result<Self, InvalidName> {
        if writers.is_empty() {
            return Err(InvalidName::Writers);
        }
        let object = Self { writers, name };
        object.check().map(|()| object)
    }

    /// A name that every writer may write, as in attested storage.
    pub fn open(name: String) -> Result<Self, InvalidName> {
        let object = Self { writers: BTreeSet::new(), name };
        object.check().map(|()| object)
    }

    pub(super) fn check(&self) -> Result<(), InvalidName> {
        if !(1..=MAX_NAME_BYTES).contains(&self.name.len()) {
            return Err(InvalidName::Length);
        }
        (self.writers.len() <= MAX_WRITERS).then_some(()).ok_or(InvalidName::Writers)
    }

    /// Where the object lies on the ring.
    pub fn key(&self) -> Digest {
        Digest::of("rota object", self)
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// The scope that this access takes. A scope matches the name, whoever the writers are.
    pub fn need(&self, access: Access) -> Need<'_> {
        Need::named(access, StoreKind::Object, &self.name)
    }

    pub fn has_writer(&self, key: PublicKey) -> bool {
        self.writers.is_empty() || self.writers.contains(&key)
    }
}

/// An object's logical timestamp: an epoch, and then a counter.
///
/// With a counter alone, a faulty co-writer could sign the highest value and freeze the object for
/// good (timestamp exhaustion). No epoch counts before it has come, so such a writer holds the
/// others off only until the next epoch, and for the last time when it is revoked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Count {
    pub epoch: Epoch,
    /// Never less than the date of the write, so it also says how old the write is.
    pub counter: u64,
}

impl Count {
    /// Whether this is in epoch 0, which is kept for what comes from a backup, so that a restored
    /// value yields to every write.
    pub(crate) fn is_restored(self) -> bool {
        self.epoch == Epoch::GENESIS
    }

    /// The count for the write after this one; `None` if the counter is exhausted in epoch `now`.
    ///
    /// A shared object moves to the current epoch, where no former writer can follow. An object
    /// with one writer keeps to its old epoch while it can, which spares its readers the wait for a
    /// Config.
    pub fn next(self, name: &ObjectName, now: Epoch) -> Option<Self> {
        // The counter goes on across epochs, unless it has been run up.
        let counter = if self.counter < u64::MAX / 2 { self.counter + 1 } else { 0 };
        if self.is_restored() && name.writers.len() == 1 {
            return Some(Self { epoch: Epoch::FIRST, counter });
        }
        let fresh = (self.epoch < now).then_some(Self { epoch: now, counter });
        let counted = self.counter.checked_add(1).map(|counter| Self { counter, ..self });
        if name.writers.len() != 1 { fresh.or(counted) } else { counted.or(fresh) }
    }
}

/// One write of an object. Versions are totally ordered, by their fields in turn. So a writer that
/// equivocates, signing two values under one count, has merely made two writes, and all agree on
/// which is later.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Version {
    pub count: Count,
    pub writer: PublicKey,
    /// The hash of the value; `None` for a tombstone.
    pub value: Option<Digest>,
}

impl Version {
    /// What the writer signs, as a leaf of its batch.
    fn digest(&self, key: Digest) -> Digest {
        Digest::of("rota object write", &(key, self))
    }

    /// When the version was written, for the garbage collection of tombstones.
    pub(crate) fn stamp(&self) -> Stamp {
        Stamp(self.count.counter)
    }
}

/// An object's next version, which has yet to be signed.
#[derive(Clone)]
pub(crate) struct Unsigned {
    pub name: ObjectName,
    pub count: Count,
    /// `None` makes a tombstone.
    pub value: Option<Bytes>,
    /// The original writer's signature, if an admin is restoring the value from a backup.
    pub provenance: Option<Box<Provenance>>,
}

/// All of an object but its value: enough to prove that a version exists.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    name: ObjectName,
    pub version: Version,
    batch_signature: BatchSignature,
    /// Shows that the signer was allowed to write. Readers may write back what they have read, and
    /// without this a reader could write back its own inventions.
    pub(crate) credential: Certificate,
    /// The original writer's signature, if an admin has restored this version from a backup.
    pub(super) provenance: Option<Box<Provenance>>,
}

/// A writer's signature on a value, made for the cluster that the value was first written in. It
/// lets an admin restore an object without being able to invent one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Provenance {
    cluster: ClusterId,
    version: Version,
    batch_signature: BatchSignature,
}

impl Provenance {
    pub(crate) fn value(&self) -> Option<Digest> {
        self.version.value
    }
}

impl Head {
    pub fn name(&self) -> &ObjectName {
        &self.name
    }

    /// The proof that one of the object's writers wrote this value. `cluster` is the one that this
    /// head is from. A value that was restored before keeps its first proof.
    pub(crate) fn provenance(&self, cluster: ClusterId) -> Box<Provenance> {
        let own = || {
            Box::new(Provenance {
                cluster,
                version: self.version,
                batch_signature: self.batch_signature.clone(),
            })
        };
        self.provenance.clone().unwrap_or_else(own)
    }

    /// Whether the version is signed, and its value by one of the object's writers.
    pub(super) fn is_signed(
        &self,
        key: Digest,
        cluster: ClusterId,
        signatures: &mut BatchSignatures,
    ) -> bool {
        let mut is_genuine = |cluster, version: Version, signed| {
            signatures.holds(signed, cluster, version.writer, version.digest(key))
        };
        let is_by_a_writer = match self.provenance.as_deref() {
            None => self.name.has_writer(self.version.writer),
            Some(Provenance { cluster, version, batch_signature }) => {
                self.version.count.is_restored()
                    && version.value == self.version.value
                    && self.name.has_writer(version.writer)
                    && is_genuine(*cluster, *version, batch_signature)
            }
        };
        is_by_a_writer && is_genuine(cluster, self.version, &self.batch_signature)
    }

    /// Whether only a later Config can tell if this head is genuine. A message that brings such a
    /// head is ignored, as if it had been lost; the epoch on its frame makes the receiver fetch
    /// that Config.
    pub(crate) fn is_ahead_of(&self, config: &Config) -> bool {
        self.version.count.epoch > config.epoch() || config.is_behind(&self.credential)
    }

    pub(crate) fn payer(&self) -> Payer {
        Payer::of(self.version.writer, &self.credential)
    }
}

impl Unsigned {
    /// Signs `writes` under as few batch signatures as will do, and returns the objects in order.
    pub fn sign(
        author: &Author,
        writes: Vec<Self>,
        signatures: &mut BatchSignatures,
    ) -> Vec<Record> {
        let writer = author.key.public();
        let version = |Self { count, value, .. }: &Self| Version {
            count: *count,
            writer,
            value: value.as_deref().map(value_digest),
        };
        let leaves: Vec<_> =
            writes.iter().map(|write| (write.name.key(), version(write))).collect();
        let digests: Vec<_> = leaves.iter().map(|(key, version)| version.digest(*key)).collect();
        let signed = signatures.make(author, &digests).into_iter().zip(leaves).zip(writes);
        let object = |((batch_signature, (_, version)), Self { name, value, provenance, .. })| {
            let credential = author.credential.clone();
            let head = Head { name, version, batch_signature, credential, provenance };
            Record::Object(Box::new(head), value.unwrap_or_default())
        };
        signed.map(object).collect()
    }
}
