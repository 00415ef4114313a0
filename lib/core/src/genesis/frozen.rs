//! The binary encoding of a genesis.
//!
//! \[S31\] At version 1 it is byte for byte release 1's, since every cluster's id is its hash.
//! Nothing here may change: whatever is new goes into an extension.

use std::collections::BTreeMap;

use serde::de::{self, SeqAccess};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{ClusterVersion, Extensions, Founder, Genesis};

/// No valid genesis has an empty list of founders, so an empty list announces that a later
/// version's fields follow.
impl Serialize for Genesis {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let Self { authority, randomness, settings, founders, version, extensions, domains } = self;
        if to.is_human_readable() {
            Self::serialize(self, to)
        } else if *version == ClusterVersion::V1 && !founders.is_empty() {
            (authority, randomness, settings, founders).serialize(to)
        } else {
            let none: &[Founder] = &[];
            let later = (founders, version, extensions, domains);
            (authority, randomness, settings, none, later).serialize(to)
        }
    }
}

impl<'de> Deserialize<'de> for Genesis {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        if from.is_human_readable() {
            Self::deserialize(from)
        } else {
            from.deserialize_tuple(2, GenesisVisitor)
        }
    }
}

struct GenesisVisitor;

impl<'de> de::Visitor<'de> for GenesisVisitor {
    type Value = Genesis;

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("a genesis")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut parts: A) -> Result<Genesis, A::Error> {
        let cut_short = || de::Error::custom("a genesis is cut short");
        let (authority, randomness, settings, founders): (_, _, _, Vec<Founder>) =
            parts.next_element()?.ok_or_else(cut_short)?;
        let (founders, version, extensions, domains) = if founders.is_empty() {
            parts.next_element()?.ok_or_else(cut_short)?
        } else {
            (founders, ClusterVersion::V1, Extensions::default(), BTreeMap::new())
        };
        Ok(Genesis { authority, randomness, settings, founders, version, extensions, domains })
    }
}
