//! Tagged additions to a header, a genesis, a certificate, a greeting or a frame.
//!
//! The encoding is positional, so a reader cannot skip a field that it does not know. An extension is
//! bytes: any reader can decode it, check a signature over it and pass it on whole.

use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{ClusterVersion, Epoch, codec};

const MAX_EXTENSIONS: usize = 64;
/// The places among those that are kept for [`Extension::OF_COMMITTEE`].
const RESERVED_EXTENSIONS: usize = 8;
/// The limit on one header's extensions, which every client fetches in every epoch.
const MAX_EXTENSIONS_BYTES: usize = 16 << 10;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Extension {
    pub tag: u16,
    /// Whether a reader that does not know the tag must refuse what carries it, and not ignore it.
    pub is_required: bool,
    #[serde(with = "hex_in_text")]
    pub data: Bytes,
}

impl Extension {
    /// The tag of a header's list of raises: the first epoch of each cluster version from 2 on.
    pub const RAISES: u16 = 1;
    /// The tag of the digest of a Config's labels.
    pub const LABELS: u16 = 2;
    /// The tag that a header has once the setting `domains` is on.
    pub const DOMAINS: u16 = 3;
    /// The tag of a header's [`Signers`](crate::Signers), once the authority has had several keys.
    pub const SIGNERS: u16 = 5;

    /// The tags that the committee keeps by itself, each within a bound of its own. No setting may
    /// write one.
    pub const OF_COMMITTEE: &[u16] =
        &[Self::RAISES, Self::LABELS, Self::DOMAINS, Self::SIGNERS, Self::SUSPENSIONS];
    /// The tag that says `f_ms=auto`. It has no data, and only the committee acts on it.
    pub const AUTO_COMMITTEE: u16 = 4;
    /// The tag of a header's [`Suspensions`](crate::Suspensions).
    pub const SUSPENSIONS: u16 = 7;

    pub fn auto_committee() -> Self {
        Self { tag: Self::AUTO_COMMITTEE, is_required: false, data: Bytes::new() }
    }

    /// Whether this binary knows the extension, or may ignore it.
    pub fn is_understood(&self) -> bool {
        Self::OF_COMMITTEE.contains(&self.tag) || !self.is_required
    }
}

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Extensions(
    #[serde(deserialize_with = "codec::at_most::<MAX_EXTENSIONS, _, _>")] Vec<Extension>,
);

impl fmt::Debug for Extensions {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Extensions {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get(&self, tag: u16) -> Option<&Extension> {
        self.0.iter().find(|extension| extension.tag == tag)
    }

    /// Adds `extension`, in place of any other with its tag.
    pub fn set(&mut self, extension: Extension) {
        self.remove(extension.tag);
        self.0.push(extension);
    }

    pub fn remove(&mut self, tag: u16) {
        self.0.retain(|other| other.tag != tag);
    }

    /// Whether both have the same extensions, in whatever order.
    pub fn are_same_as(&self, other: &Self) -> bool {
        self.0.len() == other.0.len() && self.0.iter().all(|it| other.0.contains(it))
    }

    pub fn tags(&self) -> impl Iterator<Item = u16> {
        self.0.iter().map(|extension| extension.tag)
    }

    /// Whether `f_ms` is `auto`, going by the extensions of a header or a genesis.
    pub fn has_auto_committee(&self) -> bool {
        self.get(Extension::AUTO_COMMITTEE).is_some()
    }

    pub fn are_understood(&self) -> bool {
        self.0.iter().all(Extension::is_understood)
    }

    pub fn has_required(&self) -> bool {
        self.0.iter().any(|extension| extension.is_required)
    }

    /// Whether those that a genesis or a setting supplies leave room for the committee's own. A
    /// header with one too many would decode nowhere, and no rotation may be refused for want of room.
    pub fn are_within_limits(&self) -> bool {
        let others = self.0.iter().filter(|it| !Extension::OF_COMMITTEE.contains(&it.tag));
        let others: Vec<_> = others.collect();
        others.len() + RESERVED_EXTENSIONS <= MAX_EXTENSIONS
            && codec::size(&others) <= MAX_EXTENSIONS_BYTES
    }

    /// The cluster's version in `epoch`, going by a header's extensions.
    pub fn version_at(&self, epoch: Epoch) -> ClusterVersion {
        // A signed list that does not decode is of a version that this binary has never heard of.
        let Some(raises) = self.raises() else { return ClusterVersion(u16::MAX) };
        let count = raises.iter().filter(|&&first| first <= epoch).count();
        ClusterVersion(u16::try_from(1 + count).unwrap_or(u16::MAX))
    }

    /// Records in a header's extensions that the cluster is at `version` from `epoch` on, unless it
    /// is there or further already.
    pub fn raise(&mut self, version: ClusterVersion, epoch: Epoch) {
        let wanted = usize::from(version.0.saturating_sub(1));
        // [S34] The list only grows, so a version never falls.
        if let Some(mut raises) = self.raises().filter(|raises| raises.len() < wanted) {
            raises.resize(wanted, epoch);
            let data = codec::pack(&raises);
            self.set(Extension { tag: Extension::RAISES, is_required: false, data });
        }
    }

    fn raises(&self) -> Option<Vec<Epoch>> {
        self.get(Extension::RAISES).map_or(Some(Vec::new()), |it| codec::unpack(&it.data).ok())
    }
}

/// Hexadecimal in files that people handle.
mod hex_in_text {
    pub(super) use crate::encoding::hex_array::serialize;
    use bytes::Bytes;
    use serde::{Deserialize, Deserializer, de};

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Bytes, D::Error> {
        if !from.is_human_readable() {
            return Bytes::deserialize(from);
        }
        hex::decode(String::deserialize(from)?.trim()).map(Bytes::from).map_err(de::Error::custom)
    }
}
