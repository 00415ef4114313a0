//! The steps that can happen, and when each is possible. `steps` has what they do.

use super::history::{NOTHING, Tick, Version, only};
use super::state::{EVERYONE, HONEST, Member, Places, Round, State};
use super::{Horizons, Rule};

/// `member` and `source` are places in the state that the action starts from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    /// A quarter of the grace passes.
    Tick,
    /// A member takes a young write, from a client or from a source.
    Take { member: usize, version: Version },
    /// A round with this horizon is done with an honest source, where it found nothing to poll.
    Survey { member: usize, source: usize, horizon: Tick },
    /// A member begins the slow poll, and the others answer.
    Ask { member: usize },
    /// A member concludes a poll, which the liar can provoke at any time. If there is a `horizon`, a
    /// round with that horizon was waiting for nothing else from its honest sources.
    Poll { member: usize, outcome: Version, horizon: Option<Tick> },
    /// The liar lets a reconciled round end.
    Finish { member: usize, horizon: Tick },
    /// A Config ends the group, and gives these places to honest newcomers.
    Replace { leavers: Places },
    /// A Config says that the group has settled.
    Settle,
}

impl Horizons {
    pub(super) fn add_actions(&self, state: &State, actions: &mut Vec<Action>) {
        let history = self.history(state);
        if state.now < history.end() {
            actions.push(Action::Tick);
        }
        for (member, me) in state.members.iter().enumerate() {
            // No horizon is ever past a young write, so that condition of taking one is always met.
            let is_news =
                |&version: &Version| version > me.disk.held && history.is_young(version, state.now);
            let news = history.versions().filter(is_news);
            actions.extend(news.map(|version| Action::Take { member, version }));
            self.add_surveys(state, member, actions);
            self.add_polls(state, member, actions);
            if let Round::Reconciled { horizon } = me.round {
                actions.push(Action::Finish { member, horizon });
            }
        }
        // [S5] Only a settled group ends. The liar reports at once, so two honest reports settle it.
        let reports = HONEST - state.members.iter().filter(|it| it.owes_report).count();
        if !state.is_in_handover {
            let is_allowed = |leavers: &Places| self.bounds.leavers.contains(&leavers.count_ones());
            let choices = (0..=EVERYONE).filter(is_allowed);
            actions.extend(choices.map(|leavers| Action::Replace { leavers }));
        } else if reports >= 2 {
            actions.push(Action::Settle);
        }
    }

    /// A source that has news, or that may deny the member's value, leaves the round waiting for a poll.
    /// Young news needs none, since the member can `Take` it first.
    fn add_surveys(&self, state: &State, member: usize, actions: &mut Vec<Action>) {
        let (history, me) = (self.history(state), &state.members[member]);
        let held = me.disk.held;
        for source in state.sources(member) {
            let theirs = state.answer(member, source);
            let is_doubted = self.rules.has(Rule::OwnValueIsDoubted)
                && history.is_value(held)
                && theirs.held != held
                && history.stamp(held) < theirs.horizon;
            let is_repeat = me.round == Round::Predecessor { surveyed: 1 << source };
            if theirs.held <= held && !is_doubted && !is_repeat {
                let horizons = self.round_horizons(state, me);
                actions.extend(horizons.map(|horizon| Action::Survey { member, source, horizon }));
            }
        }
    }

    fn add_polls(&self, state: &State, member: usize, actions: &mut Vec<Action>) {
        let (history, me) = (self.history(state), &state.members[member]);
        let outcomes = self.poll_outcomes(state, member);
        for outcome in history.versions().chain([NOTHING]).filter(|&it| outcomes & only(it) != 0) {
            let has_effect = outcome != me.disk.held || me.slow_poll.is_some();
            let horizons = self.round_horizons(state, me).map(Some);
            let horizons = horizons.chain(has_effect.then_some(None));
            actions.extend(horizons.map(|horizon| Action::Poll { member, outcome, horizon }));
        }
        if self.bounds.has_slow_poll && state.members.iter().all(|it| it.slow_poll.is_none()) {
            actions.push(Action::Ask { member });
        }
    }

    /// The horizons that the member's round may have. The model picks the date on which
    /// a round began only when the round is reconciled, which saves states.
    fn round_horizons(&self, state: &State, me: &Member) -> impl Iterator<Item = Tick> {
        let history = self.history(state);
        // The round that a poll belongs to began before the poll did.
        let slow_poll = me.slow_poll.filter(|_| self.rules.has(Rule::PollStaysInRound));
        let latest = slow_poll.unwrap_or(history.horizon(state.now));
        let range = match me.round {
            // This round records no horizon.
            Round::Predecessor { .. } => 0..=0,
            Round::OwnGroup { least } => least..=latest,
            // The member has restarted, and begun a later round.
            Round::Reconciled { horizon } => horizon + 1..=latest,
            // A round that raises no horizon does nothing that `Take` and `Poll` cannot.
            Round::Resting if self.rules.has(Rule::HorizonFixedAtStart) => {
                me.disk.horizon + 1..=latest
            }
            Round::Resting => 0..=latest,
        };
        range.filter(move |&horizon| horizon == 0 || history.thresholds().any(|it| it == horizon))
    }
}
