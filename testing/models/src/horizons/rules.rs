//! The rules that a test can take out, each with what the model does in its place.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rule {
    /// A round's horizon is fixed when the round begins. Without this rule a member adopts the
    /// horizon that f+1 sources claim when the round ends, as in release 1.
    HorizonFixedAtStart,
    /// A handover ends with a round against the member's own group. Without this rule a member
    /// reports after its round against the predecessor, and a newcomer adopts the horizon that f+1
    /// of those sources claim, as in release 1.
    HandoverEndsWithOwnGroup,
    /// Until a group has settled, a poll asks both it and its predecessor. Without this rule a poll
    /// asks only the source of the current round.
    PollsAskBothGroups,
    /// It takes f+1 denials to make a write dead. Without this rule one is enough.
    DeadTakesWitnesses,
    /// f+1 denials make a write dead. Without this rule denials are ignored.
    DenialsCount,
    /// An old write that anyone denies is live only if a quorum does not deny it. Without this rule
    /// every write that is not dead is live.
    OldWriteTakesQuorum,
    /// A member polls an old value of its own that a source with a later horizon lacks. Without this
    /// rule it polls only news.
    OwnValueIsDoubted,
    /// A poll is dropped whenever a round begins or ends, so none of its answers is older than the round.
    PollStaysInRound,
    /// Until its group has settled, a newcomer answers clients only once it has recorded a horizon.
    /// Without this rule it answers after its round against the predecessor.
    NewcomerAnswersWithHorizon,
    /// No rule of the protocol, but the exception in its guarantees: the search ends where a value that
    /// never completed lies on a completed delete, and an honest member denies that value. When the value
    /// dies, a member that held it no longer knows of the delete.
    AbandonedWriteIsExcepted,
}

/// The rules that are in force.
#[derive(Clone, Copy)]
pub struct Rules {
    removed: u16,
}

impl Rules {
    pub const ALL: Self = Self { removed: 0 };

    pub fn without(self, rule: Rule) -> Self {
        Self { removed: self.removed | 1 << rule as u16 }
    }

    pub fn has(self, rule: Rule) -> bool {
        self.removed & 1 << rule as u16 == 0
    }
}
