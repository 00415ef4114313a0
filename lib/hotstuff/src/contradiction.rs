//! Accountability: two signatures of one member that the safety rules never let it make together.
//!
//! \[S68\] There are two such pairs, each within one instance:
//!
//! - Votes for two blocks at one position. The voting rule allows one.
//! - A vote at (v, n), n > 0, and a timeout of view v or later that reports a QC below (v, n-1). The
//!   vote made that QC durable, and no vote in v follows such a timeout.
//!
//! A crash changes nothing, since no signature leaves a node before the state behind it is durable.
//! Rival proposals are no such pair: a leader's proposal may outrun its disk, and is not signed.

use rota_core::{Offence, PublicKey, Signature};
use serde::{Deserialize, Serialize};

use crate::Instance;
use crate::types::{Claim, Position, View};

/// A vote, and another claim of the same signer that belies it. Nothing in it has been checked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contradiction {
    pub signer: PublicKey,
    pub vote: (Claim, Signature),
    pub other: (Claim, Signature),
}

/// Whether a timeout of `view` that reports `high` hides the QC that a vote at `voted` stood on.
pub(crate) fn hides_qc(voted: Position, view: View, high: Position) -> bool {
    let parent = voted.n.checked_sub(1).map(|n| Position { n, ..voted });
    parent.is_some_and(|parent| view >= voted.view && high < parent)
}

impl Contradiction {
    /// What this proves of its signer in `instance`; `None` if it proves nothing.
    pub fn offence(&self, instance: &Instance) -> Option<Offence> {
        let Claim::Vote { position, block } = self.vote.0 else { return None };
        let (offence, is_forbidden) = match self.other.0 {
            Claim::Vote { position: again, block: rival } => {
                (Offence::TwoVotes, again == position && rival != block)
            }
            Claim::Timeout { view, high } => {
                (Offence::FalseTimeout, hides_qc(position, view, high))
            }
        };
        let seat = instance.seat(self.signer)?;
        let is_signed = |(claim, signature): &(Claim, Signature)| {
            instance.is_accountable(claim.view()) && instance.signed(seat, *claim, signature)
        };
        (is_forbidden && is_signed(&self.vote) && is_signed(&self.other)).then_some(offence)
    }
}
