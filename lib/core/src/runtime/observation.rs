//! What protocols notice on their way, for metrics and logs. No protocol acts on any of it.

use std::time::Duration;

use crate::PublicKey;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Observation {
    /// A round of the failure detector has ended.
    Probes {
        answered: usize,
        missed: usize,
    },
    LeasesGranted(usize),
    ViewChange(Layer),
    /// A client's requests have arrived.
    Requests(Layer, usize),
    /// A client's command has committed, this long after it arrived.
    Ordered(Duration),
    /// A block has been executed before its commit.
    ExecutedTentatively,
    /// Such a block has been undone, since a rival has committed.
    RolledBack,
    /// This many bytes of stored data have come from a peer.
    Fetched(Layer, usize),
    /// This key has done something that no honest node of this version does.
    Misbehaviour(Misbehaviour, PublicKey),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layer {
    Ms,
    Dbqs,
    Dbft,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Misbehaviour {
    MalformedFrame,
    WrongSignatureShare,
    InvalidDealing,
    ForgedItem,
    ForgedState,
    /// The observer's own state is not the one that its group has signed.
    DivergedState,
    /// Two votes for one position, or a timeout that belies a vote.
    Equivocation,
}

impl Layer {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ms => "ms",
            Self::Dbqs => "dbqs",
            Self::Dbft => "dbft",
        }
    }
}

impl Misbehaviour {
    pub const ALL: [Self; 7] = [
        Self::MalformedFrame,
        Self::WrongSignatureShare,
        Self::InvalidDealing,
        Self::ForgedItem,
        Self::ForgedState,
        Self::DivergedState,
        Self::Equivocation,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::MalformedFrame => "malformed_frame",
            Self::WrongSignatureShare => "wrong_signature_share",
            Self::InvalidDealing => "invalid_dealing",
            Self::ForgedItem => "forged_item",
            Self::ForgedState => "forged_state",
            Self::DivergedState => "departed_state",
            Self::Equivocation => "equivocation",
        }
    }
}
