//! What replicas say to each other, and how its signatures are checked.

use std::collections::BTreeMap;

use bytes::Bytes;
use rota_core::{ClusterVersion, Digest, Seat, Signature, Statement, all_signed};
use serde::{Deserialize, Serialize};

use crate::Instance;

pub const MAX_PAYLOAD_BYTES: usize = 2 << 20;

#[derive(Serialize)]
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

/// A claim within one instance.
#[derive(Serialize)]
pub struct Said(pub Digest, pub Claim);

impl Statement for Said {
    const PURPOSE: &'static str = "rota consensus";
}

/// One leader's reign. View 0 holds only the root, the block that every instance starts from.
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

/// The `n`th block of a view.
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

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Block {
    pub position: Position,
    pub height: Height,
    /// Certifies the parent.
    pub justify: Qc,
    /// On block 0 of a view: why the view before it ended.
    pub entry: Option<Tc>,
    pub payload: Bytes,
}

impl Block {
    pub fn hash(&self) -> Digest {
        let payload = Digest::of_bytes("rota payload", &self.payload);
        Digest::of("rota block", &(self.position, self.height, &self.justify, &self.entry, payload))
    }
}

/// A quorum's votes for one block.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Qc {
    pub position: Position,
    pub block: Digest,
    pub votes: BTreeMap<Seat, Signature>,
}

impl Qc {
    pub(crate) fn root(instance: &Instance) -> Self {
        Self { position: Position::default(), block: instance.id, votes: BTreeMap::new() }
    }

    /// A vote that is also in `known`, which the caller has signed itself, needs no check.
    pub(crate) fn is_valid(&self, instance: &Instance, known: Option<&Qc>) -> bool {
        let known =
            known.filter(|known| (known.position, known.block) == (self.position, self.block));
        let is_new =
            |(seat, vote): &(_, _)| known.and_then(|known| known.votes.get(*seat)) != Some(*vote);
        let with_key =
            |(&seat, &vote): (&Seat, _)| Some((*instance.members.get(usize::from(seat))?, vote));
        let votes: Option<Vec<_>> = self.votes.iter().filter(is_new).map(with_key).collect();
        let said = Said(instance.id, Claim::Vote { position: self.position, block: self.block });
        *self == Self::root(instance)
            || self.votes.len() >= instance.quorums().quorum()
                && (votes.zip(instance.scope(self.position.view)))
                    .is_some_and(|(votes, scope)| all_signed(scope, &said, &votes))
    }
}

/// A quorum's timeouts of one view, each with the position of its signer's highest QC.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tc {
    pub view: View,
    pub reports: BTreeMap<Seat, (Position, Signature)>,
}

impl Tc {
    pub(crate) fn highest_report(&self) -> Position {
        self.reports.values().map(|&(position, _)| position).max().unwrap_or_default()
    }

    pub(crate) fn is_valid(&self, instance: &Instance) -> bool {
        self.reports.len() >= instance.quorums().quorum()
            && self.reports.iter().all(|(&seat, &(high, signature))| {
                instance.signed(seat, Claim::Timeout { view: self.view, high }, &signature)
            })
    }
}

/// How far the sender has come.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Progress {
    pub view: View,
    pub high: Qc,
    /// It has the chain up to here.
    pub height: Height,
}

/// The answer to a replica that is behind.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CatchUp {
    /// Parents first, each with its own certificate.
    pub blocks: Vec<(Block, Qc)>,
    pub has_more: bool,
    pub high: Qc,
    pub entry: Option<Tc>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    Proposal(Block),
    Vote {
        position: Position,
        signature: Signature,
    },
    /// The leader's last certificate, when it has nothing more to propose.
    Certified(Qc),
    Timeout {
        progress: Progress,
        signature: Signature,
    },
    Behind(Progress),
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

    /// Whether it only passes on work and votes that were durable before. Agreement does not rest on
    /// a leader's remembering what it has proposed.
    pub fn promises_nothing(&self) -> bool {
        matches!(self, Self::Proposal(Block { entry: None, .. }) | Self::Certified(_))
    }
}
