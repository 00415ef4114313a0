//! The difference between two whole bodies, which is how a Config travels to whoever has a recent
//! one.

use serde::{Deserialize, Serialize};

use crate::trie::Edit;
use crate::{Affairs, Body, Digest, Epoch, Member, PublicKey, Removal, RingId, TablePolicy, codec};

/// The limit on the edits to each trie. It leaves room in a frame for the affairs.
pub(super) const MAX_EDITS: usize = 8192;
const MAX_POLICIES: usize = 64;

/// The edits that turn one body into another. They need no signature of their own, since the
/// header's covers the result.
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
    /// The delta from `old` to `new`; `None` if they differ too much for one frame.
    pub fn between(old: &Body, new: &Body) -> Option<Self> {
        let ring = new.ring.by_position().edits_since(old.ring.by_position());
        let (revoked, removed) =
            (new.revoked.edits_since(&old.revoked), new.removed.edits_since(&old.removed));
        let tables = new.tables.edits_since(&old.tables);
        let fits = ring.len().max(revoked.len()).max(removed.len()) <= MAX_EDITS
            && tables.len() <= MAX_POLICIES;
        fits.then(|| Self { ring, revoked, removed, tables, affairs: new.affairs() })
    }

    /// The body that results. It is unchecked until [`Config::new`](crate::Config::new) has
    /// compared it with its header.
    pub fn apply(self, old: &Body) -> Body {
        let mut body = old.clone().with_affairs(self.affairs);
        body.ring.edit(self.ring);
        body.revoked.edit(self.revoked);
        body.removed.edit(self.removed);
        body.tables.edit(self.tables);
        body
    }
}
