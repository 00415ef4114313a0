//! The state of the group. The liar has none, since it may say anything at any time.

use super::history::{Tick, Version};
use super::verdict::Answer;

/// A group has this many honest members, and the liar.
pub const HONEST: usize = 3;

/// A set of places in the group, with one bit for each.
pub type Places = u8;

pub const EVERYONE: Places = (1 << HONEST) - 1;

/// How far a member's round has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Round {
    /// Between routine rounds, or in one that has reconciled with nobody yet.
    #[default]
    Resting,
    /// In the first round of a handover, having surveyed these honest members of the predecessor.
    Predecessor { surveyed: Places },
    /// In the second round of a handover. That began after the first, which gives its least horizon.
    OwnGroup { least: Tick },
    /// A round against its own group has reconciled with an honest source. The liar is the last of the
    /// quorum, and can put off the end for as long as it likes.
    Reconciled { horizon: Tick },
}

/// An honest member of the live group.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Member {
    /// What it holds and its recorded horizon, which is also what it answers.
    pub disk: Answer,
    /// Whether it has yet to report that it holds the arc, in a group that has yet to settle.
    pub owes_report: bool,
    /// For a newcomer, until the group settles: the member of the predecessor whose place it took.
    pub leaver: Option<Answer>,
    /// If this member is running the slow poll: the horizon of a round that began with it.
    pub slow_poll: Option<Tick>,
    /// What this member answered when another began the slow poll.
    pub early_answer: Option<Answer>,
    pub round: Round,
}

impl Member {
    /// The answer from this member's place in the predecessor.
    pub fn in_predecessor(&self) -> Answer {
        self.leaver.unwrap_or(self.disk)
    }

    pub fn is_in_first_round(&self) -> bool {
        matches!(self.round, Round::Predecessor { .. })
    }

    /// Whether this member belongs to the source of its round, and so counts towards that quorum.
    pub fn is_in_source(&self) -> bool {
        !self.is_in_first_round() || self.leaver.is_none()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct State {
    /// Which of the model's histories this run follows.
    pub history: u8,
    pub now: Tick,
    pub is_in_handover: bool,
    pub members: [Member; HONEST],
    /// The highest write that has completed. Only the properties read it.
    pub completed: Version,
    /// Whether a poll that began after a delete completed has brought the value to a member that
    /// lacked it. Only the properties read it.
    pub has_spread_deleted: bool,
}

impl State {
    /// The answer that the member at `source` gives to the current round of the one at `member`.
    pub fn answer(&self, member: usize, source: usize) -> Answer {
        match self.members[member].is_in_first_round() {
            true => self.members[source].in_predecessor(),
            false => self.members[source].disk,
        }
    }

    /// The places of the honest sources of a member's current round, apart from itself.
    pub fn sources(&self, member: usize) -> impl Iterator<Item = usize> + use<> {
        let is_in_source = self.members[member].is_in_source();
        (0..HONEST).filter(move |&source| source != member || !is_in_source)
    }

    /// Sorts the members, so that states which differ only in the order of the places count once.
    pub fn sorted(mut self) -> Self {
        let mut order: [usize; HONEST] = std::array::from_fn(|place| place);
        order.sort_by_key(|&place| &self.members[place]);
        let moved = |places: Places| (0..HONEST).map(|to| (places >> order[to] & 1) << to).sum();
        self.members = order.map(|from| self.members[from]);
        for member in &mut self.members {
            if let Round::Predecessor { surveyed } = &mut member.round {
                *surveyed = moved(*surveyed);
            }
        }
        self
    }
}
