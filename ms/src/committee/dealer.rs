//! Deals this seat's share to the drawn committee, and writes the log of that.

use std::collections::BTreeMap;
use std::time::Duration;

use rota_core::{Commitment, Contact, Epoch, Seat, Signature, Time};
use rota_threshold::{DealerLog, Polynomial, Resharing};

use super::{Io, Office};
use crate::RESEND;
use crate::ledger::Dealing;
use crate::message::{Deal, EpochMessage};
use crate::vault::Secret;

/// How long active members get to acknowledge after a quorum has, before their points are revealed.
const GRACE: Duration = Duration::from_millis(200);

pub(super) struct Dealer {
    seat: Seat,
    polynomial: Polynomial,
    commitment: Commitment,
    acknowledgements: BTreeMap<Seat, Signature>,
    quorum_since: Option<Time>,
    next_send: Time,
    log: Option<DealerLog>,
}

impl Dealer {
    /// \[S12\] Takes up the polynomial and the log that are on disk: a second log for one attempt
    /// could reveal twice as many points. `None` if this seat has no share to deal.
    pub fn open(office: &Office, resharing: &Resharing, io: &mut Io) -> Option<Self> {
        let Resharing { epoch, attempt, .. } = *resharing;
        if office.share.is_none() && epoch != Epoch::GENESIS {
            return None;
        }
        let secret = Secret::Polynomial { epoch, attempt };
        let polynomial = secret.read(&io.disk).unwrap_or_else(|| {
            let fresh =
                Polynomial::random(office.share.as_ref(), resharing.quorums(), &mut *io.entropy);
            secret.write(&mut io.disk, &fresh);
            fresh
        });
        Some(Self {
            seat: office.seat,
            commitment: polynomial.commit(),
            polynomial,
            acknowledgements: BTreeMap::new(),
            quorum_since: None,
            next_send: Time::ZERO,
            log: Secret::Log { epoch, attempt }.read(&io.disk),
        })
    }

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

    /// Returns the log once it is written.
    pub fn advance(&mut self, dealing: &Dealing, io: &mut Io) -> Option<DealerLog> {
        let Resharing { epoch, attempt, ref receivers, .. } = dealing.resharing;
        if self.log.is_some() {
            return self.log.clone();
        }
        let mut silent: Vec<_> = (0..).zip(receivers).collect();
        silent.retain(|(seat, _)| !self.acknowledgements.contains_key(seat));
        if self.has_waited_enough(dealing, &silent, io) {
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

    fn has_waited_enough(
        &mut self,
        dealing: &Dealing,
        silent: &[(Seat, &Contact)],
        io: &mut Io,
    ) -> bool {
        if self.acknowledgements.len() < dealing.resharing.quorums().quorum() {
            return false;
        }
        let since = *self.quorum_since.get_or_insert(io.now);
        let is_inactive = |contact: &Contact| {
            let member = dealing.plan.body.ring.member(contact.id.key);
            member.is_some_and(|member| !member.active && member.contact == *contact)
        };
        silent.iter().all(|&(_, contact)| is_inactive(contact)) || io.is_due(since + GRACE)
    }
}
