//! Proactive resharing, the dealer's side: verifiable secret sharing (Feldman) of this seat's share
//! among the next holders of the key. At the genesis the secret is random, which makes it
//! distributed key generation.
//!
//! 1. The dealer draws a polynomial whose constant term is its share, and makes it durable.
//! 2. It sends each receiver the commitment and that receiver's point, until the receiver
//!    acknowledges.
//! 3. With a quorum of acknowledgements, and after a short wait for the rest, it writes its *log*:
//!    the commitment, the acknowledgements, and the points of the silent receivers in the clear.
//!
//! The committee orders the logs, and the first quorum of valid ones defines the new shares. There
//! is no round of complaints, since a log shows that every receiver has its point or can read it.
//! `vault` is the receiver's side, and `rota-threshold` checks the logs.

use std::collections::BTreeMap;
use std::time::Duration;

use rota_core::{Commitment, Contact, Env, Point, Ring, Seat, Signature, Time};
use rota_threshold::{DealerLog, Polynomial, Resharing};

use crate::RESEND;

use crate::message::{Deal, EpochMessage};
use crate::vault::Secret;

type Io<'a> = rota_core::Io<'a, EpochMessage>;

/// How long active receivers get to acknowledge after a quorum has. Revealing a slow but honest
/// receiver's point is allowed, but tells an adversary more than it need know.
const GRACE: Duration = Duration::from_millis(200);

/// One seat's dealing in one attempt.
pub(crate) struct Dealer {
    seat: Seat,
    polynomial: Polynomial,
    commitment: Commitment,
    acknowledgements: BTreeMap<Seat, Signature>,
    /// When the acknowledgements first made a quorum.
    quorum_since: Option<Time>,
    next_send: Time,
    /// The log, once it is written. It never changes after that.
    log: Option<DealerLog>,
}

impl Dealer {
    /// \[S12\] Takes up the polynomial and the log that are on disk, or draws a polynomial. A
    /// dealer that restarted and wrote a second log for one attempt could reveal twice as many
    /// points. `None` if this seat has lost the share that it should deal.
    pub fn open(
        seat: Seat,
        share: Option<&Point>,
        resharing: &Resharing,
        io: &mut Env,
    ) -> Option<Self> {
        let Resharing { epoch, attempt, .. } = *resharing;
        if share.is_none() && resharing.old.is_some() {
            return None;
        }
        let secret = Secret::Polynomial { epoch, attempt };
        let polynomial = secret.read(&io.disk).unwrap_or_else(|| {
            let fresh = Polynomial::random(share, resharing.quorums(), &mut *io.entropy);
            secret.write(&mut io.disk, &fresh);
            fresh
        });
        Some(Self {
            seat,
            commitment: polynomial.commit(),
            polynomial,
            acknowledgements: BTreeMap::new(),
            quorum_since: None,
            next_send: Time::ZERO,
            log: Secret::Log { epoch, attempt }.read(&io.disk),
        })
    }

    /// Keeps a receiver's acknowledgement, if it is signed for this very commitment. The signature
    /// is checked here so that a liar cannot have an honest dealer write an invalid log.
    pub fn handle_acknowledgement(
        &mut self,
        resharing: &Resharing,
        attempt: u8,
        receiver: Seat,
        signature: Signature,
    ) {
        if attempt == resharing.attempt
            && !self.acknowledgements.contains_key(&receiver)
            && resharing.is_acknowledged(self.seat, &self.commitment, receiver, &signature)
        {
            self.acknowledgements.insert(receiver, signature);
        }
    }

    /// Repeats the deals that have not been acknowledged, and returns the log once it is written.
    /// `ring` tells which receivers are inactive, and so not worth waiting for.
    pub fn advance(
        &mut self,
        resharing: &Resharing,
        ring: &Ring,
        io: &mut Io,
    ) -> Option<DealerLog> {
        let Resharing { epoch, attempt, ref receivers, .. } = *resharing;
        if self.log.is_some() {
            return self.log.clone();
        }
        let mut silent: Vec<_> = (0..).zip(receivers).collect();
        silent.retain(|(seat, _)| !self.acknowledgements.contains_key(seat));
        if self.has_waited_enough(resharing, ring, &silent, io) {
            let log = DealerLog {
                commitment: self.commitment.clone(),
                acknowledgements: self.acknowledgements.clone(),
                reveals: silent
                    .iter()
                    .map(|&(seat, _)| (seat, self.polynomial.point(seat)))
                    .collect(),
            };
            Secret::Log { epoch, attempt }.write(&mut io.disk, &log);
            self.log = Some(log);
        } else if io.every(RESEND, &mut self.next_send) {
            for (receiver, contact) in silent {
                let (commitment, point) =
                    (self.commitment.clone(), self.polynomial.point(receiver));
                io.send(contact, EpochMessage::Deal(Deal { attempt, receiver, commitment, point }));
            }
        }
        self.log.clone()
    }

    /// Whether the points of the `silent` receivers may be revealed now. With a quorum of
    /// acknowledgements there are at most f of them.
    fn has_waited_enough(
        &mut self,
        resharing: &Resharing,
        ring: &Ring,
        silent: &[(Seat, &Contact)],
        io: &mut Io,
    ) -> bool {
        if self.acknowledgements.len() < resharing.quorums().quorum() {
            return false;
        }
        let since = *self.quorum_since.get_or_insert(io.now);
        let is_inactive = |contact: &Contact| {
            let member = ring.member(contact.id.key);
            member.is_some_and(|member| !member.active && member.contact == *contact)
        };
        silent.iter().all(|&(_, contact)| is_inactive(contact)) || io.is_due(since + GRACE)
    }
}
