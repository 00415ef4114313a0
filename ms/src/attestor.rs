//! This node's share of the key of attested storage, and its part in handing that key on.

use rota_core::{Config, Env, Epoch, Io, MemberId, Point, Seat, Signature};
use rota_threshold::Resharing;

use crate::dealer::Dealer;
use crate::epoch_state::{self, Operation};
use crate::message::EpochMessage;
use crate::vault;

#[derive(Default)]
pub(crate) struct Attestor {
    pub share: Option<Point>,
    dealing: Option<(Resharing, Dealer)>,
}

impl Attestor {
    /// Runs for each new Config, while the points that were dealt before it are still there.
    pub fn open(config: &Config, me: MemberId, env: &mut Env) -> Self {
        let share = vault::rotate_attested(config, me, &mut env.disk);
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

    /// Returns what it has for the epoch state.
    pub fn advance(&mut self, config: &Config, io: &mut Io<EpochMessage>) -> Option<Operation> {
        let (resharing, dealer) = self.dealing.as_mut()?;
        dealer.advance(resharing, &config.body().ring, io).map(Operation::AttestorsLog)
    }
}
