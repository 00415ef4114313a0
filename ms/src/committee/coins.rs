//! The common coin, which draws the next committee. There is one for each attempt at resharing.
//!
//! The coin is the threshold signature on the epoch and the attempt. BLS signatures are unique, so
//! nobody can bias it, and it takes a quorum of shares, so nobody can predict it before honest
//! seats release theirs. Each seat combines the shares itself and *witnesses* the result. The epoch
//! state takes the coin on f_ms+1 witnesses, which keeps pairings out of consensus, and each seat
//! verifies it before dealing.
//!
//! Liars that spoil an attempt force a redraw, so they get a choice among a few random committees.
//! `LAST_ATTEMPT` in `epoch_state` bounds that.

use std::collections::BTreeMap;

use rota_core::{Config, Seat, ServiceSignature, Time};
use rota_threshold::Gathering;

use super::{Context, Io};
use crate::RESEND;
use crate::epoch_state::{Dealing, Toss};
use crate::job::{Job, Outcome, Subject};
use crate::message::EpochMessage;

/// How far this seat has come in verifying a coin that it did not combine itself.
#[derive(Clone, Copy, PartialEq)]
enum Check {
    Running,
    Genuine,
    Forged,
}

/// This seat's part in one epoch's coins, by attempt.
#[derive(Default)]
pub(crate) struct Coins {
    partials: BTreeMap<u8, Gathering>,
    /// The checks of coins that the epoch state has taken on others' word.
    checks: BTreeMap<u8, Check>,
    next_share: Time,
}

impl Coins {
    /// Lets the next share go out at once, since the epoch has come to another stage.
    pub(super) fn hurry(&mut self) {
        self.next_share = Time::ZERO;
    }

    /// \[S10\] Sends this seat's share of the coin to all. Call it only once the stop, or the
    /// attempt's opening, has committed. An adversary that knew the coin sooner could shape the
    /// membership to suit the draw.
    pub(super) fn release_share(&mut self, attempt: u8, context: &Context, io: &mut Io) {
        let Context { config, share: Some(share), .. } = context else { return };
        if io.every(RESEND, &mut self.next_share) {
            let toss = Toss::message(config.cluster(), config.epoch(), attempt);
            let partial = rota_threshold::sign(share, toss);
            context.tell_all(EpochMessage::CoinShare { attempt, partial }, io);
        }
    }

    pub(super) fn handle_share(&mut self, attempt: u8, seat: Seat, partial: ServiceSignature) {
        self.partials.entry(attempt).or_default().add(seat, partial);
    }

    pub(super) fn handle_combined(
        &mut self,
        attempt: u8,
        result: Result<ServiceSignature, Vec<Seat>>,
    ) {
        self.partials.entry(attempt).or_default().handle_combined(result);
    }

    pub fn handle_checked(&mut self, attempt: u8, is_genuine: bool) {
        if !is_genuine {
            tracing::error!(
                attempt,
                "the committee has taken a false coin: more than f_ms seats lie"
            );
        }
        self.checks.insert(attempt, if is_genuine { Check::Genuine } else { Check::Forged });
    }

    /// The coin that this seat has combined itself.
    pub(super) fn tossed(&self, attempt: u8) -> Option<ServiceSignature> {
        self.partials.get(&attempt).and_then(Gathering::signature)
    }

    /// \[S38\] Whether this seat has verified the coin that drew the dealing's receivers. f_ms+1 liars can
    /// witness any bytes as the coin, and could try them until some draw a committee that they control.
    pub(super) fn is_verified(&self, dealing: &Dealing) -> bool {
        let attempt = dealing.resharing.attempt;
        // The genesis has no coin.
        dealing.coin.is_none()
            || dealing.coin == self.tossed(attempt)
            || self.checks.get(&attempt) == Some(&Check::Genuine)
    }

    /// The next job: to combine a coin, or else to verify the one in `dealing`.
    pub(super) fn poll_job(&mut self, config: &Config, dealing: Option<&Dealing>) -> Option<Job> {
        let (cluster, epoch) = (config.cluster(), config.epoch());
        let combining = self.partials.iter_mut().find_map(|(&attempt, partials)| {
            let toss = || Toss::message(cluster, epoch, attempt);
            Job::combining(partials, epoch, Subject::Coin { attempt }, config.header(), toss)
        });
        combining.or_else(|| {
            let dealing = dealing.filter(|dealing| !self.is_verified(dealing))?;
            let (attempt, coin) = (dealing.resharing.attempt, dealing.coin?);
            let key =
                config.header().service_key().filter(|_| !self.checks.contains_key(&attempt))?;
            self.checks.insert(attempt, Check::Running);
            Some(Job::new(move || {
                let toss = Toss::message(cluster, epoch, attempt);
                Outcome::Coin {
                    epoch,
                    attempt,
                    is_genuine: rota_threshold::verify(&key, toss, &coin),
                }
            }))
        })
    }
}
