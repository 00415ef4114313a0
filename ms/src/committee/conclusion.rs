//! Signs the next Config, once the epoch state has settled what it is.

use std::collections::BTreeMap;
use std::sync::Arc;

use rota_core::{Config, Endorsement, Epoch, Seat, ServiceSignature, Signed, Time, Verified};

use super::{Context, Io};
use crate::job::{Job, Subject};
use crate::message::{Concluded, EpochMessage};
use crate::{RESEND, vault};
use rota_threshold::Gathering;

pub(crate) struct Successor {
    pub config: Arc<Config>,
    pub signature: ServiceSignature,
    /// At the genesis. Nobody has checked them yet.
    pub endorsements: Vec<Signed<Endorsement>>,
}

#[derive(Default)]
pub(super) struct Conclusion {
    /// The seats that have executed the last log.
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

    /// Whether any seat says that it has concluded.
    pub fn has_begun(&self) -> bool {
        !self.concluded.is_empty()
    }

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

    pub fn successor(&self, next: &Arc<Config>) -> Option<Successor> {
        let signature = self.partials.signature()?;
        let signed_by_seat = self.concluded.iter().filter_map(|(&seat, endorsement)| {
            endorsement.clone().filter(|e| next.header().seat(e.signer) == Some(seat))
        });
        Some(Successor { config: next.clone(), signature, endorsements: signed_by_seat.collect() })
    }
}
