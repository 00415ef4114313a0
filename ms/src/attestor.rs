//! This node's share of attested storage's threshold key, and its part in resharing that key.
//!
//! The protocol is the committee's (see `dealer`). But this key moves only in an epoch whose Config
//! names successors to the attestors, and the committee orders the logs on the attestors' behalf.

use rota_core::{Config, Env, Epoch, Io, MemberId, Point, Seat, Signature};
use rota_threshold::Resharing;

use crate::dealer::Dealer;
use crate::epoch_state::{self, Operation};
use crate::message::EpochMessage;
use crate::vault;

/// One node's part in the attestors' key, for one epoch.
#[derive(Default)]
pub(crate) struct Attestor {
    pub share: Option<Point>,
    /// The resharing in which this node deals during this epoch, if any.
    dealing: Option<(Resharing, Dealer)>,
}

impl Attestor {
    /// Runs for each new Config. It must run before `vault::rotate`, which erases the points that a
    /// new share is derived from.
    pub fn open(config: &Config, me: MemberId, env: &mut Env) -> Self {
        let share = vault::rotate_attested(config, me, &mut env.disk);
        // The first attestors have no shares yet, and generate the key among themselves.
        let is_dealer =
            share.is_some() || config.body().carry_over.successors.iter().any(|it| it.id == me);
        let seat = epoch_state::dealer_seat(config, me.key)
            .filter(|_| is_dealer && config.epoch() > Epoch::GENESIS);
        let dealing = seat.and_then(|seat| {
            let resharing = epoch_state::resharing(config)?;
            Dealer::open(seat, share.as_ref(), &resharing, env).map(|dealer| (resharing, dealer))
        });
        Self { share, dealing }
    }

    pub fn handle_acknowledgement(&mut self, receiver: Seat, signature: Signature) {
        if let Some((resharing, dealer)) = &mut self.dealing {
            dealer.handle_acknowledgement(resharing, resharing.attempt, receiver, signature);
        }
    }

    /// Returns the dealer's log once it is written, for the committee to order.
    pub fn advance(&mut self, config: &Config, io: &mut Io<EpochMessage>) -> Option<Operation> {
        let (resharing, dealer) = self.dealing.as_mut()?;
        dealer.advance(resharing, &config.body().ring, io).map(Operation::AttestorsLog)
    }
}
