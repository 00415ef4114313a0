//! The difference between two whole bodies.

use serde::{Deserialize, Serialize};

use crate::trie::Edit;
use crate::{Affairs, Body, Digest, Epoch, Member, PublicKey, Removal, RingId, TablePolicy, codec};

/// Of each trie. That leaves room in a frame for the affairs.
const MAX_EDITS: usize = 8192;
const MAX_POLICIES: usize = 64;

/// Needs no signature of its own: the header's covers the result.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Delta {
    #[serde(deserialize_with = "codec::at_most::<MAX_EDITS, _, _>")]
    ring: Vec<Edit<RingId, Member>>,
    #[serde(deserialize_with = "codec::at_most::<MAX_EDITS, _, _>")]
    revoked: Vec<Edit<PublicKey, Epoch>>,
    #[serde(deserialize_with = "codec::at_most::<MAX_EDITS, _, _>")]
    removed: Vec<Edit<PublicKey, Removal>>,
    #[serde(deserialize_with = "codec::at_most::<MAX_POLICIES, _, _>")]
    tables: Vec<Edit<Digest, TablePolicy>>,
    affairs: Affairs,
}

impl Delta {
    /// `None` if they differ too much.
    pub fn between(old: &Body, new: &Body) -> Option<Self> {
        let ring = new.ring.by_position().edits_since(old.ring.by_position());
        let (revoked, removed) =
            (new.revoked.edits_since(&old.revoked), new.removed.edits_since(&old.removed));
        let tables = new.tables.edits_since(&old.tables);
        let fits = ring.len().max(revoked.len()).max(removed.len()) <= MAX_EDITS
            && tables.len() <= MAX_POLICIES;
        fits.then(|| Self { ring, revoked, removed, tables, affairs: new.affairs() })
    }

    pub fn apply(self, old: &Body) -> Body {
        let mut body = old.clone().with_affairs(self.affairs);
        body.ring.edit(self.ring);
        body.revoked.edit(self.revoked);
        body.removed.edit(self.removed);
        body.tables.edit(self.tables);
        body
    }
}
