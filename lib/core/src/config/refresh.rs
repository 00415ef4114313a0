//! What a Config records of proactive recovery (refresh): in each round the members take new
//! incarnations, one at a time. `rota-ms` has the protocol.

use serde::{Deserialize, Serialize};

use crate::{Epoch, MemberId, RingId, Stamp};

/// The rounds of proactive recovery so far, and the one under way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Refresh {
    /// How many rounds have begun.
    pub begun: u64,
    /// How many rounds have ended without passing an active member over.
    pub clean: u64,
    /// Whether the last round passed a member over.
    pub has_skipped: bool,
    /// The last date that the schedule has come to.
    pub due: Stamp,
    pub round: Option<Round>,
}

/// A round under way. It goes through the members in ring order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Round {
    /// Members up to this position have had their turns.
    pub reached: Option<RingId>,
    /// Whether no member has been passed over so far.
    pub is_clean: bool,
    pub turn: Option<Turn>,
}

/// One member's turn to be refreshed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Turn {
    pub member: MemberId,
    /// Whether there is a spare, so that the member can hand its data over first.
    pub steps_out: bool,
    /// The epoch from which the member may give up its store.
    pub released: Option<Epoch>,
}

impl Refresh {
    /// The turn under way, if any.
    pub fn turn(&self) -> Option<Turn> {
        self.round?.turn
    }
}
