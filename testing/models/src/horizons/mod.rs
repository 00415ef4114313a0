//! \[S25\] \[S40\] Tombstones and horizons across handovers: `dbqs`'s `grace` and `replica`, whose passes are
//! called rounds here.
//!
//! A group of four holds one key. Three members are honest, and each may lag for as long as the
//! adversary likes. The fourth is the *liar*, which may say anything that a member could, and offer any
//! write that a client has signed. The group may be replaced any number of times, and the members may run
//! any number of rounds and polls. [`Rule`] lists the rules, and [`properties`] what they must ensure.
//!
//! # What is abstracted
//!
//! - Time passes in quarters of the grace, all clocks agree, and the grace never changes. So no claim
//!   from an earlier round is later than a round's own horizon, and those claims are left out.
//! - A write completes within a quarter of the grace or never. A write that never completes may be read
//!   and then vanish, and [`Rule::AbandonedWriteIsExcepted`] says what else it may do.
//! - The liar has no state, so it may be a different member in each group. A newcomer that will lie
//!   is a replacement with no honest leaver.
//! - A round is not atomic: it begins, reconciles with an honest source, and ends, each arbitrarily long
//!   after the one before. Its second honest source, if it hears one, brings nothing that the liar could not.
//! - A survey and its fetch are one step, at the time of the fetch. That is sound only because a member
//!   doubts its own value again if a source no longer has what it listed.
//! - A poll is one step, except for the *slow poll* that [`Bounds`] may allow. A client's read is one
//!   step, and is judged by its verdict, before any write-back.
//! - A tombstone is collected as soon as the horizon allows.
//! - Every member learns of a Config at once, though it may take no step for a long time. In the code no
//!   write completes in a group while a round can still reach a quorum of its predecessor (S37).
//! - A newcomer answers no client ahead of its handover. In the code it may, with the horizon of a quick poll.
//! - A group has one predecessor, f stays 1, and the key is an object or one column of a row.

mod actions;
mod history;
mod polls;
pub mod properties;
mod rules;
mod state;
mod steps;
#[cfg(test)]
mod tests;
mod verdict;

use stateright::{Model, Property};

use self::actions::Action;
pub use self::history::{History, Write};
pub use self::rules::{Rule, Rules};
use self::state::State;
use self::steps::Step;
use self::verdict::Judge;

/// How much a search covers.
#[derive(Clone, Copy)]
pub struct Bounds {
    /// Each run follows one of these.
    pub histories: &'static [History],
    /// How many honest members one Config may replace. With 0 it replaces only the liar, or changes
    /// only the arc. If there are no choices, the group never ends.
    pub leavers: &'static [u32],
    /// Whether one poll at a time may conclude arbitrarily long after it was answered.
    pub has_slow_poll: bool,
}

pub struct Horizons {
    bounds: Bounds,
    rules: Rules,
    /// One for each history and date.
    judges: Vec<Vec<Judge>>,
}

impl Horizons {
    pub fn new(bounds: Bounds, rules: Rules) -> Self {
        let judges = |&history: &History| {
            (0..=history.end()).map(|now| Judge::new(rules, history, now)).collect()
        };
        Self { bounds, rules, judges: bounds.histories.iter().map(judges).collect() }
    }

    fn history(&self, state: &State) -> History {
        self.bounds.histories[usize::from(state.history)]
    }

    fn judge(&self, state: &State) -> &Judge {
        &self.judges[usize::from(state.history)][usize::from(state.now)]
    }
}

impl Model for Horizons {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        let histories = 0..self.bounds.histories.len() as u8;
        histories.map(|history| State { history, ..State::default() }).collect()
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        self.add_actions(state, actions);
    }

    fn next_state(&self, state: &State, action: Action) -> Option<State> {
        Some(Step { rules: self.rules, history: self.history(state), state: *state }.apply(action))
    }

    fn within_boundary(&self, state: &State) -> bool {
        properties::can_fail(self, state)
            && !(self.rules.has(Rule::AbandonedWriteIsExcepted)
                && properties::has_abandoned_write(self, state))
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let mut all = properties::always();
        all.extend(properties::sometimes());
        if !self.bounds.leavers.is_empty() {
            all.extend(properties::sometimes_in_handovers());
        }
        all
    }
}
