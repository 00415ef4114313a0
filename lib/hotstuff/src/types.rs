//! Blocks, certificates, and the messages that carry them. `instance` verifies their signatures.

use std::collections::BTreeMap;

use bytes::Bytes;
use rota_core::{ClusterVersion, Digest, Seat, Signature, Statement};
use serde::{Deserialize, Serialize};

/// The largest payload that a follower accepts in a block.
pub const MAX_PAYLOAD_BYTES: usize = 2 << 20;

/// What a member signs: a vote for a block, or a timeout with the position of its highest QC.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Claim {
    Vote { position: Position, block: Digest },
    Timeout { view: View, high: Position },
}

impl Claim {
    pub(crate) fn view(&self) -> View {
        match *self {
            Self::Vote { position: Position { view, .. }, .. } | Self::Timeout { view, .. } => view,
        }
    }
}

/// A claim with the id of its instance, which is what a signature covers. The id keeps a vote from
/// being replayed in another instance with the same members.
#[derive(Serialize)]
pub struct ScopedClaim(pub Digest, pub Claim);

impl Statement for ScopedClaim {
    const PURPOSE: &'static str = "rota consensus";
}

/// The term of one leader, which may span many blocks. View 0 holds only the root, the genesis
/// block that every instance starts from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct View(pub u64);

impl View {
    pub const FIRST: Self = Self(1);

    pub(crate) fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

/// A block's distance from the root.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Height(pub u64);

impl Height {
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

/// The slot of the `n`th block of a view, which the papers call a round. Positions order by view
/// and then by `n`, and QCs rank by their positions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    pub view: View,
    pub n: u64,
}

impl Position {
    pub(crate) fn next(self) -> Self {
        Self { view: self.view, n: self.n.saturating_add(1) }
    }
}

/// A proposal. It has no signature of its own, since the connection authenticates the leader.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Block {
    pub position: Position,
    pub height: Height,
    /// The QC of the parent.
    pub justify: Qc,
    /// The TC of the view before, on block 0 of every view but the first.
    pub entry: Option<Tc>,
    /// The app's commands. It is empty in a block that only serves to commit its ancestors.
    #[serde(deserialize_with = "rota_core::codec::shared")]
    pub payload: Bytes,
}

impl Block {
    pub fn hash(&self) -> Digest {
        let payload = Digest::of_bytes("rota payload", &self.payload);
        Digest::of("rota block", &(self.position, self.height, &self.justify, &self.entry, payload))
    }
}

/// A quorum certificate: 2f+1 votes for one block.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Qc {
    pub position: Position,
    pub block: Digest,
    pub votes: BTreeMap<Seat, Signature>,
}

/// A timeout certificate: 2f+1 timeouts of one view, each with the position of its signer's highest
/// QC. The QCs themselves travel separately.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tc {
    pub view: View,
    pub reports: BTreeMap<Seat, (Position, Signature)>,
}

impl Tc {
    /// The position of the lowest QC that the next view's first block may extend.
    pub(crate) fn highest_report(&self) -> Position {
        self.reports.values().map(|&(position, _)| position).max().unwrap_or_default()
    }
}

/// How far the sender has come, from which a peer can tell what it lacks.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Progress {
    pub view: View,
    /// The sender's highest QC.
    pub high: Qc,
    /// The sender has the chain up to this height, and wants the blocks above it.
    pub height: Height,
}

/// One page of block sync: the answer to a replica that is behind.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CatchUp {
    /// Parents first, each with its own certificate.
    pub blocks: Vec<(Block, Qc)>,
    /// Whether the receiver should ask for another page.
    pub has_more: bool,
    /// The sender's highest QC.
    pub high: Qc,
    /// The sender's highest TC, which brings the receiver into the sender's view.
    pub entry: Option<Tc>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    /// From the leader to each follower.
    Proposal(Block),
    /// To the leader alone, which knows the block that it proposed at `position`.
    Vote { position: Position, signature: Signature },
    /// The leader's last QC, when it has no further block to carry it. Followers commit on it.
    Certified(Qc),
    /// The view-change message, to all: the sender gives up on `progress.view`.
    Timeout { progress: Progress, signature: Signature },
    /// A request for block sync.
    Behind(Progress),
    /// The answer to `Behind` or `Timeout`. It also hands a new TC to the next leader.
    CatchUp(CatchUp),
}

impl Message {
    /// The cluster version that a replica's Config needs for it to answer a proposal or a timeout.
    pub fn version(&self) -> ClusterVersion {
        match self {
            Self::Proposal(block) => block.position.view.version(),
            Self::Timeout { progress, .. } => progress.view.version(),
            _ => ClusterVersion::V1,
        }
    }

    /// Whether the message may leave before its sender's disk has synced, because it only passes on
    /// work and votes that were durable before. A leader that crashes and forgets its proposal may
    /// equivocate, which safety allows for. A block with a TC must wait, since the TC may hold the
    /// leader's own timeout.
    pub fn promises_nothing(&self) -> bool {
        matches!(self, Self::Proposal(Block { entry: None, .. }) | Self::Certified(_))
    }
}
