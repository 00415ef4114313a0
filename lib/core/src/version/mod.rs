//! Rolling upgrades: cluster versions, and how a later one adds to what version 1 has fixed.
//!
//! A cluster has one version, in its signed Config, and a binary supports every version up to its
//! own newest. So binaries can be replaced one at a time, and behave as the old ones do until the
//! authority *raises* the version. What is new travels in an `extension`. `config::frozen` and
//! `genesis::frozen` have the encodings that release 1 reads.

mod extension;

use std::fmt;

use serde::{Deserialize, Serialize};

pub use self::extension::{Extension, Extensions};
use crate::{ClusterId, Digest};

const MAX_RELEASE_BYTES: usize = 64;

/// Decides what a cluster's nodes may send, sign, execute and store. It never falls.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct ClusterVersion(pub u16);

impl ClusterVersion {
    /// The version of release 1.
    pub const V1: Self = Self(1);
    pub const V2: Self = Self(2);
    /// The highest that this binary supports.
    pub const NEWEST: Self = Self::V2;
}

impl Default for ClusterVersion {
    fn default() -> Self {
        Self::V1
    }
}

impl fmt::Debug for ClusterVersion {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "v{}", self.0)
    }
}

impl fmt::Display for ClusterVersion {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl ClusterId {
    /// What a member's signature covers at `version`, where at version 1 it covers the cluster's id.
    ///
    /// \[S33\] A binary that does not support the version would skip what it cannot decode, and vouch for
    /// the wrong result. Such a binary signs for an earlier version, so its signatures do not verify.
    pub fn at(self, version: ClusterVersion) -> Self {
        match version {
            ClusterVersion::V1 => self,
            later => Self(Digest::of("rota cluster version", &(self, later)).0),
        }
    }
}

/// What a binary says of itself when it connects. It stays out of every log and Config, so a node can
/// change its binary without any agreement.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Support {
    release: String,
    pub max_version: ClusterVersion,
}

impl Support {
    pub fn of_this_binary() -> Self {
        Self { release: env!("CARGO_PKG_VERSION").into(), max_version: ClusterVersion::NEWEST }
    }

    /// Release 1 reports nothing, and is known by the protocol that it connects with.
    pub fn of_release_1() -> Self {
        Self { release: "0.1.0".into(), max_version: ClusterVersion::V1 }
    }

    /// The release, such as `0.1.0`. A peer chooses the text, so anything but a plain version
    /// number reads as `unknown`.
    pub fn release(&self) -> &str {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || ".+-".contains(c);
        let fits = (1..=MAX_RELEASE_BYTES).contains(&self.release.len());
        if fits && self.release.chars().all(is_plain) { &self.release } else { "unknown" }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peers_release_is_shown_only_if_it_is_a_plain_version_number() {
        for (said, shown) in [
            ("1.2.3-rc.1+x", "1.2.3-rc.1+x"),
            ("", "unknown"),
            ("1\n\x1b[2J", "unknown"),
            ("<b>", "unknown"),
            (&"9".repeat(65), "unknown"),
        ] {
            let support = Support { release: said.into(), ..Support::of_this_binary() };
            assert_eq!(support.release(), shown);
        }
    }
}
