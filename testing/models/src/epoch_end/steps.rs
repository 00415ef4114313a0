//! The steps that can happen, and what each does.

use super::state::{HONEST, Log, Root, Round, Seat, Seats, State};
use super::{EpochEnd, Rule};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Execute {
        seat: usize,
    },
    Sync {
        seat: usize,
    },
    /// A seat crashes and restarts, with only what was durable.
    Restart {
        seat: usize,
    },
    SendConcluded {
        seat: usize,
    },
    /// A seat hears every `Concluded` so far, and signs. To hear fewer would only delay that.
    SignConfig {
        seat: usize,
    },
    HearRoot {
        seat: usize,
        root: Root,
    },
    BeginRound {
        seat: usize,
    },
    /// The seat `from` gets the question of `seat`'s round, and answers.
    SendOpen {
        seat: usize,
        from: usize,
    },
    HearOpen {
        seat: usize,
        from: usize,
    },
    SignRoot {
        seat: usize,
    },
    /// A client gets the grant for the newest nonce that has one.
    HearGrant,
    /// A lease's term has passed since the next Config was signed.
    EndTerm,
}

impl Action {
    /// Adds every action, possible or not. A seat's messages to itself go over the network too.
    pub fn add_all(signers: usize, actions: &mut Vec<Self>) {
        use Action::*;
        actions.extend([HearGrant, EndTerm]);
        for seat in 0..HONEST {
            actions.extend([Execute { seat }, Sync { seat }, Restart { seat }]);
            actions.extend([SendConcluded { seat }, SignConfig { seat }]);
        }
        for seat in 0..signers {
            actions.extend([Root::Early, Root::Late].map(|root| HearRoot { seat, root }));
            actions.extend([BeginRound { seat }, SignRoot { seat }]);
            actions.extend((0..HONEST).map(|from| SendOpen { seat, from }));
            actions.extend((0..HONEST).map(|from| HearOpen { seat, from }));
        }
    }
}

fn require(condition: bool) -> Option<()> {
    condition.then_some(())
}

impl EpochEnd {
    /// Whether these honest seats and the faulty one are a quorum, or f+1 if `rule` is taken out.
    fn is_enough(&self, honest: Seats, rule: Rule) -> bool {
        let needed = if self.has(rule) { 3 } else { 2 };
        honest.count_ones() + 1 >= needed
    }

    pub(super) fn is_vouched_for(&self, seat: &Seat) -> bool {
        seat.round.is_some_and(|round| self.is_enough(round.heard, Rule::LeaseWaitsForQuorum))
    }

    /// Returns `None` if the action is not possible in this state.
    pub(super) fn apply(&self, mut state: State, action: Action) -> Option<State> {
        let (seats, sent_open) = (&mut state.seats, &mut state.sent_open);
        match action {
            Action::Execute { seat } => {
                require(seats[seat].log == Log::Open)?;
                seats[seat].log = Log::Executed;
            }
            Action::Sync { seat } => {
                require(seats[seat].log == Log::Executed)?;
                seats[seat].log = Log::Durable;
            }
            Action::Restart { seat } => {
                let log = if seats[seat].log == Log::Durable { Log::Durable } else { Log::Open };
                seats[seat] = Seat { log, ..Seat::default() };
                self.void_answers(&mut sent_open[seat]);
            }
            Action::SendConcluded { seat } => {
                let log = seats[seat].log;
                let is_hasty = log == Log::Executed && !self.has(Rule::ConclusionIsDurable);
                require(log == Log::Durable || is_hasty)?;
                state.sent_concluded |= 1 << seat;
            }
            Action::SignConfig { seat } => {
                require(seats[seat].log != Log::Open)?;
                require(self.is_enough(state.sent_concluded, Rule::ConfigWaitsForQuorum))?;
                state.is_config_signed = true;
            }
            Action::HearRoot { seat, root } => {
                require(root == Root::Early || state.is_config_signed)?;
                match &mut seats[seat].round {
                    Some(round) if !self.has(Rule::AskAfterRoot) => {
                        round.root = round.root.max(root)
                    }
                    _ => seats[seat].arrived = seats[seat].arrived.max(Some(root)),
                }
            }
            Action::BeginRound { seat } => {
                require(seats[seat].round.is_none())?;
                seats[seat].round = Some(Round { root: seats[seat].arrived.take()?, heard: 0 });
            }
            Action::SendOpen { seat, from } => {
                require(seats[seat].round.is_some())?;
                require(seats[from].log == Log::Open || !self.has(Rule::ConcludedSeatIsSilent))?;
                sent_open[seat] |= 1 << from;
            }
            Action::HearOpen { seat, from } => {
                seats[seat].round.as_mut()?.heard |= sent_open[seat] & 1 << from;
            }
            Action::SignRoot { seat } => {
                require(self.is_vouched_for(&seats[seat]))?;
                state.granted = state.granted.max(Some(seats[seat].round.take()?.root));
                self.void_answers(&mut sent_open[seat]);
            }
            Action::HearGrant => {
                let has_run_out = state.granted? == Root::Early && state.is_term_over;
                state.is_client_leased |= !(has_run_out && self.has(Rule::TimedFromNonce));
            }
            // Every lease so far ends here, at the latest. One for a late nonce would outlast this,
            // which `HearGrant` shows by granting it again.
            Action::EndTerm => {
                require(state.is_config_signed && !state.is_term_over)?;
                (state.is_term_over, state.is_client_leased) = (true, false);
            }
        }
        Some(state)
    }

    /// A round has ended. Answers that are still on their way bear an id that no later round has.
    fn void_answers(&self, sent_open: &mut Seats) {
        if self.has(Rule::RoundsHaveFreshIds) {
            *sent_open = 0;
        }
    }
}
