//! The coins of one epoch, one for each attempt: this seat's part in tossing them, and its check of the
//! coin that the epoch state has taken on its witnesses' word.

use std::collections::BTreeMap;

use rota_core::{Config, Seat, ServiceSignature, Time};
use rota_threshold::Gathering;

use super::{Context, Io};
use crate::RESEND;
use crate::epoch_state::{Dealing, Toss};
use crate::job::{Job, Outcome, Subject};
use crate::message::EpochMessage;

#[derive(Default)]
pub(crate) struct Coins {
    partials: BTreeMap<u8, Gathering>,
    /// Whether the epoch state's coin is genuine; `None` while a job finds out.
    checks: BTreeMap<u8, Option<bool>>,
    next_share: Time,
}

impl Coins {
    /// The epoch has come to another stage, which may call for a share at once.
    pub(super) fn hurry(&mut self) {
        self.next_share = Time::ZERO;
    }

    /// \[S10\] Called only once STOP, or the attempt's opening, has committed.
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
        self.checks.insert(attempt, Some(is_genuine));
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
            || self.checks.get(&attempt) == Some(&Some(true))
    }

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
            self.checks.insert(attempt, None);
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
