//! What stands in a certificate's `signature`: one signature, or a list of them.
//!
//! \[S31\] A sole signature is encoded byte for byte as in release 1. A list follows an empty
//! signature, which release 1 cannot decode. In a file the one is a string, and the other a table.

use std::fmt;

use bytes::Bytes;
use serde::de::value::MapAccessDeserializer;
use serde::de::{self, MapAccess, SeqAccess};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::signers::{MAX_SIGNERS, Signers};
use crate::{PublicKey, Signature, codec};

/// A rotation is signed by present signers and by new ones.
const MAX_SIGNATURES: usize = 2 * MAX_SIGNERS;

/// The signature or signatures on a certificate.
#[derive(Clone, PartialEq, Eq)]
pub enum Proof {
    Sole(Signature),
    Joint(Box<Joint>),
}

/// Signatures that have been gathered on one certificate.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Joint {
    /// The terms whose id is the certificate's `signer`. So the certificate can be verified without
    /// a Config, and long after they have been replaced. `None` if its signer is a sole key that
    /// hands over to several.
    pub signers: Option<Signers>,
    /// In the order of their keys, whatever order they were made in.
    #[serde(deserialize_with = "codec::at_most::<MAX_SIGNATURES, _, _>")]
    pub signatures: Vec<Cosignature>,
}

/// One of a [`Joint`]'s signatures.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Cosignature {
    pub key: PublicKey,
    pub signature: Signature,
}

impl Proof {
    /// A signature by which to look the certificate up.
    pub(super) fn first(&self) -> Option<Signature> {
        match self {
            Self::Sole(signature) => Some(*signature),
            Self::Joint(joint) => joint.signatures.first().map(|it| it.signature),
        }
    }
}

impl fmt::Debug for Proof {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Sole(signature) => signature.fmt(f),
            Self::Joint(joint) => joint.fmt(f),
        }
    }
}

impl Serialize for Proof {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Sole(signature) => signature.serialize(to),
            Self::Joint(joint) if to.is_human_readable() => joint.serialize(to),
            Self::Joint(joint) => (Bytes::new(), joint).serialize(to),
        }
    }
}

impl<'de> Deserialize<'de> for Proof {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        if from.is_human_readable() {
            from.deserialize_any(ProofVisitor)
        } else {
            from.deserialize_tuple(2, ProofVisitor)
        }
    }
}

struct ProofVisitor;

impl<'de> de::Visitor<'de> for ProofVisitor {
    type Value = Proof;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("128 hexadecimal digits in quotes, or a table of signatures")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Proof, E> {
        text.parse().map(Proof::Sole).map_err(E::custom)
    }

    fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<Proof, A::Error> {
        Box::deserialize(MapAccessDeserializer::new(table)).map(Proof::Joint)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut parts: A) -> Result<Proof, A::Error> {
        let proof = match parts.next_element::<&[u8]>()? {
            Some([]) => parts.next_element()?.map(Proof::Joint),
            sole => sole.and_then(|it| it.try_into().ok()).map(|it| Proof::Sole(Signature(it))),
        };
        proof.ok_or_else(|| de::Error::custom("a malformed signature"))
    }
}
