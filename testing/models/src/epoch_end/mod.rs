//! \[S15\] \[S16\] The end of an epoch, with leases: `ms`'s `lease_signer`, `conclusion` and `holder`.
//!
//! The committee has four seats, of which one is faulty. The honest seats execute the epoch's last log
//! each in its own time, and may crash and restart at any point and any number of times. A message may
//! be lost, repeated or delayed for as long as the adversary likes.
//!
//! # What is abstracted
//!
//! - Consensus is taken as sound: there is one last log, and a seat may execute it at any time.
//! - The adversary may have 2f shares, so one honest partial signature makes a service signature.
//! - The faulty seat tells everyone both that the epoch is open and that it has concluded.
//! - Aggregators are the adversary's, so any root may reach any seat at any time, once it exists.
//! - Of a root, only the age of its newest nonce is kept: from before the next Config was signed, or after.
//! - Clocks run at the same rate. Time matters only in whether a lease's term has passed since that signing.
//! - Seats sign leases independently of each other, so [`EpochEnd::signers`] may be less than three.

mod state;
mod steps;
#[cfg(test)]
mod tests;

use stateright::{Model, Property};

use self::state::{Log, Root, State};
use self::steps::Action;

pub const NO_LATE_LEASE: &str =
    "no lease is granted for a nonce made after the next Config was signed";
pub const LEASES_RUN_OUT: &str =
    "no client holds a lease one term after the next Config was signed";

/// The rules that a test can take out, each with what the model does in its place.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rule {
    /// A seat signs a root once a quorum has answered `Open`. Without this rule f+1 are enough.
    LeaseWaitsForQuorum,
    /// A round vouches only for roots that arrived before it began. Without this rule a root joins the
    /// round that is running.
    AskAfterRoot,
    /// An answer counts only for the round whose random id it bears.
    RoundsHaveFreshIds,
    /// A seat that has executed the last log does not answer `Open`.
    ConcludedSeatIsSilent,
    /// A seat signs the next Config once a quorum has concluded. Without this rule f+1 are enough.
    ConfigWaitsForQuorum,
    /// \[S1\] A seat says that it has concluded only once the last log is durable.
    ConclusionIsDurable,
    /// A client times its lease from when it made the nonce. Without this rule it does so from the grant.
    TimedFromNonce,
}

pub struct EpochEnd {
    /// How many of the three honest seats are asked to sign leases.
    pub signers: usize,
    pub without: Option<Rule>,
}

impl EpochEnd {
    fn has(&self, rule: Rule) -> bool {
        self.without != Some(rule)
    }
}

impl Model for EpochEnd {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        vec![State::default()]
    }

    fn actions(&self, _: &State, actions: &mut Vec<Action>) {
        Action::add_all(self.signers, actions);
    }

    fn next_state(&self, state: &State, action: Action) -> Option<State> {
        self.apply(*state, action).filter(|next| next != state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        type Check = Property<EpochEnd>;
        vec![
            Check::always(NO_LATE_LEASE, |_, state| state.granted != Some(Root::Late)),
            Check::always(LEASES_RUN_OUT, |_, state| {
                !(state.is_term_over && state.is_client_leased)
            }),
            Check::sometimes("a lease overlaps the next Config", |_, state| {
                state.is_config_signed && state.is_client_leased
            }),
            Check::sometimes(
                "a round has its quorum after the next Config was signed",
                |model, state| {
                    state.is_config_signed
                        && state.seats.iter().any(|seat| model.is_vouched_for(seat))
                },
            ),
            Check::sometimes("a laggard is one answer short of signing a late root", |_, state| {
                let mut rounds = state.seats.iter().filter_map(|seat| seat.round);
                rounds.any(|round| round.root == Root::Late && round.heard != 0)
            }),
            Check::sometimes("the next Config is signed while a seat lags", |_, state| {
                state.is_config_signed && state.seats.iter().any(|seat| seat.log == Log::Open)
            }),
        ]
    }
}
