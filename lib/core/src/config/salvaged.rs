//! The encoding of a body by itself, in which a salvage records its node's last Config.
//!
//! \[S31\] Without labels it is the excerpt of all that the body holds, as in release 1.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Affairs, Body, Digest, Excerpt, Labels};

/// Stands where an excerpt has its last field, and encodes as that does in the first two cases.
#[derive(Serialize, Deserialize)]
enum Rest {
    Affairs(Affairs),
    Omitted(Digest),
    Labelled(Result<Affairs, Digest>, Labels),
}

impl Serialize for Body {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let Excerpt { ring, revoked, removed, tables, affairs } = self.clone().into();
        let rest = match self.labels() {
            labels if labels.is_empty() => affairs.map_or_else(Rest::Omitted, Rest::Affairs),
            labels => Rest::Labelled(affairs, labels),
        };
        (ring, revoked, removed, tables, rest).serialize(to)
    }
}

impl<'de> Deserialize<'de> for Body {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let (ring, revoked, removed, tables, rest) = Deserialize::deserialize(from)?;
        let (affairs, labels) = match rest {
            Rest::Affairs(affairs) => (Ok(affairs), Labels::default()),
            Rest::Omitted(digest) => (Err(digest), Labels::default()),
            Rest::Labelled(affairs, labels) => (affairs, labels),
        };
        Ok(Self::from(Excerpt { ring, revoked, removed, tables, affairs }).with_labels(labels))
    }
}
