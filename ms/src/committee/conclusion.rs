//! The end of an epoch: the threshold signature on the next Config.
//!
//! \[S15\] It takes two rounds. Each seat first announces that it has *concluded*, which means that
//! it has executed the last log and no longer says that the epoch is open. It releases its partial
//! signature only once a quorum has announced that. Any quorum that a lease needs then includes an
//! honest seat that has concluded, so no lease on this epoch can be asked for and granted once the
//! next Config exists.

use std::collections::BTreeMap;
use std::sync::Arc;

use rota_core::{Config, Endorsement, Epoch, Seat, ServiceSignature, Signed, Time, Verified};

use super::{Context, Io};
use crate::job::{Job, Subject};
use crate::message::{Concluded, EpochMessage};
use crate::{RESEND, vault};
use rota_threshold::Gathering;

/// The next Config, with the service signature on it.
pub(crate) struct SignedConfig {
    pub config: Arc<Config>,
    pub signature: ServiceSignature,
    /// At the genesis, the seats' endorsements of the first header. Their signatures are unchecked.
    pub endorsements: Vec<Signed<Endorsement>>,
}

#[derive(Default)]
pub(super) struct Conclusion {
    /// The seats that have executed the last log, each with its endorsement at the genesis.
    concluded: BTreeMap<Seat, Option<Signed<Endorsement>>>,
    partials: Gathering,
    own_partial: Option<ServiceSignature>,
    next_send: Time,
}

impl Conclusion {
    pub fn handle(&mut self, seat: Seat, Concluded { partial, endorsement }: Concluded) {
        self.concluded.insert(seat, endorsement);
        if let Some(partial) = partial {
            self.partials.add(seat, partial);
        }
    }

    /// Whether any seat says that it has concluded, which tells a seat that is still open that it
    /// may lag.
    pub fn has_begun(&self) -> bool {
        !self.concluded.is_empty()
    }

    /// Repeats this seat's announcement, with its partial signature on `next` once it may give
    /// that.
    pub fn advance(&mut self, context: &Context, next: &Config, io: &mut Io) {
        let is_genesis = context.config.epoch() == Epoch::GENESIS;
        // [S15] Once a quorum has concluded, no quorum is left that could vouch for a lease.
        let may_sign = self.concluded.len() >= context.config.header().quorums().quorum();
        if may_sign && self.own_partial.is_none() {
            // The first header is signed with the key that it announces.
            let first = || is_genesis.then(|| vault::derive(next, context.seat, &io.disk))?;
            if let Some(share) = context.share.clone().or_else(first) {
                self.own_partial = Some(rota_threshold::sign(&share, next.digest()));
                self.next_send = Time::ZERO;
            }
        }
        if io.every(RESEND, &mut self.next_send) {
            let endorse =
                || Verified::sign(&context.key, next.cluster(), Endorsement(next.digest()));
            let endorsement = is_genesis.then(|| endorse().into_signed());
            let concluded = Concluded { partial: self.own_partial, endorsement };
            context.tell_all(EpochMessage::Concluded(Box::new(concluded)), io);
        }
    }

    pub fn poll_job(&mut self, config: &Config, next: &Config) -> Option<Job> {
        let signers = if config.epoch() == Epoch::GENESIS { next } else { config };
        Job::combining(
            &mut self.partials,
            config.epoch(),
            Subject::NextConfig,
            signers.header(),
            || next.digest(),
        )
    }

    pub fn handle_combined(&mut self, result: Result<ServiceSignature, Vec<Seat>>) {
        self.partials.handle_combined(result);
    }

    pub fn signed_config(&self, next: &Arc<Config>) -> Option<SignedConfig> {
        let signature = self.partials.signature()?;
        let signed_by_seat = self.concluded.iter().filter_map(|(&seat, endorsement)| {
            endorsement.clone().filter(|e| next.header().seat(e.signer) == Some(seat))
        });
        Some(SignedConfig {
            config: next.clone(),
            signature,
            endorsements: signed_by_seat.collect(),
        })
    }
}
