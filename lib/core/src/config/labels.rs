//! Labels: each member's domain and, once domains are on, the members of the group that it leads.
//!
//! Release 1 has fixed a body's encoding and its digest, and its clients must go on reading both
//! while a cluster is being labelled. So labels lie in tries of their own, whose digest is in an
//! extension of the header that those clients ignore. They travel beside an excerpt or a delta, and
//! never to release 1.

use serde::{Deserialize, Serialize};

use super::delta::MAX_EDITS;
use crate::trie::{Edit, Gap, Trie};
use crate::{
    Body, Digest, Domain, Epoch, Extension, Extensions, Focus, Label, PublicKey, RingId, codec,
};

/// A body's labels, or a part of them. Both tries are empty in a cluster that has no domains.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Labels {
    /// By position, as the ring is, so an excerpt has the labels of the members that it has.
    pub members: Trie<RingId, Label>,
    /// The domains of the joiners that wait in the carry-over, whose encoding has no room for them.
    pub joiners: Trie<PublicKey, Domain>,
}

impl Labels {
    pub fn is_empty(&self) -> bool {
        self.members.is_empty() && self.joiners.is_empty()
    }

    /// The extension by which a header pins these labels down; `None` if there are none.
    pub(super) fn extension(&self) -> Option<Extension> {
        (!self.is_empty()).then(|| {
            let tries = [self.members.summary(), self.joiners.summary()];
            Self::extension_with(Digest::of("rota labels", &tries))
        })
    }

    /// A header's extension for the labels that have `digest`.
    pub fn extension_with(digest: Digest) -> Extension {
        Extension { tag: Extension::LABELS, is_required: false, data: codec::pack(&digest) }
    }

    /// The part that goes with an excerpt of the body.
    pub fn excerpt(&self, Focus { path, width, .. }: Focus) -> Self {
        Self { members: width.cut(&self.members, path), joiners: width.cut(&self.joiners, path) }
    }

    /// The union of two parts.
    pub(super) fn with(&self, other: &Self) -> Self {
        Self {
            members: self.members.with(&other.members),
            joiners: self.joiners.with(&other.joiners),
        }
    }

    pub(super) fn gap(&self) -> Option<Gap> {
        self.members.gap().or_else(|| self.joiners.gap())
    }

    pub(super) fn weight(&self) -> usize {
        self.members.weight() + self.joiners.weight()
    }
}

impl Body {
    pub fn labels(&self) -> Labels {
        Labels { members: self.ring.labels().clone(), joiners: self.joiner_domains.clone() }
    }

    pub fn with_labels(self, Labels { members, joiners }: Labels) -> Self {
        Self { ring: self.ring.with_labels(members), joiner_domains: joiners, ..self }
    }
}

/// The edits to a body's labels, which go with a [`Delta`](crate::Delta).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LabelDelta {
    #[serde(deserialize_with = "codec::at_most::<MAX_EDITS, _, _>")]
    members: Vec<Edit<RingId, Label>>,
    #[serde(deserialize_with = "codec::at_most::<MAX_EDITS, _, _>")]
    joiners: Vec<Edit<PublicKey, Domain>>,
}

impl LabelDelta {
    /// The edits from `old` to `new`; `None` if they differ too much for one frame.
    pub fn between(old: &Labels, new: &Labels) -> Option<Self> {
        let (members, joiners) =
            (new.members.edits_since(&old.members), new.joiners.edits_since(&old.joiners));
        (members.len().max(joiners.len()) <= MAX_EDITS).then_some(Self { members, joiners })
    }

    pub fn is_empty(&self) -> bool {
        self.members.is_empty() && self.joiners.is_empty()
    }

    /// The labels that result, unchecked as a delta's body is.
    pub fn apply(self, mut labels: Labels) -> Labels {
        labels.members.edit(self.members);
        labels.joiners.edit(self.joiners);
        labels
    }
}

impl Extensions {
    /// Whether the setting `domains` is on.
    pub fn has_domains(&self) -> bool {
        self.get(Extension::DOMAINS).is_some()
    }

    /// The first of the epochs since which every live group has kept within the cap of f; `None`
    /// while one does not, or domains are off.
    pub fn capped_since(&self) -> Option<Epoch> {
        codec::unpack(&self.get(Extension::DOMAINS)?.data).ok()?
    }

    /// Turns domains on, if they are not, and records [`Extensions::capped_since`].
    ///
    /// \[S36\] The extension is required: a client that ignored it would compute groups that do not
    /// exist.
    pub fn set_domains(&mut self, capped_since: Option<Epoch>) {
        if !self.has_domains() || self.capped_since() != capped_since {
            let data = codec::pack(&capped_since);
            self.set(Extension { tag: Extension::DOMAINS, is_required: true, data });
        }
    }
}
