//! Proactive resharing and distributed key generation, without a round of complaints.
//!
//! Each member of the old committee deals its share to the new one, and publishes a *log*: its
//! commitment, an acknowledgement from each receiver that answered, and the point of each that did
//! not. Any quorum of valid logs then gives *every* new member a share, by Lagrange interpolation
//! over the dealers. The key stays the same, while the new shares lie on a fresh polynomial, so old
//! and new ones do not combine.
//!
//! At the genesis the dealers deal random secrets. The key is the interpolation of those, which
//! none of them knows.

use std::collections::{BTreeMap, BTreeSet};

use rota_core::{
    ChosenDealer, ClusterId, Commitment, Contact, Epoch, Incarnation, Point, Quorums, Seat,
    Sharing, Signature, Statement, memo,
};
use serde::{Deserialize, Serialize};

use crate::PublicPolynomial;
use crate::polynomial::interpolate;

/// A receiver's statement that it has checked its point and stored it. It names the incarnation,
/// since a node that loses its disk loses the point.
#[derive(Debug, Serialize)]
pub struct Acknowledgement<'a> {
    pub epoch: Epoch,
    pub attempt: u8,
    pub dealer: Seat,
    pub commitment: &'a Commitment,
    pub receiver: Seat,
    pub incarnation: Incarnation,
}

impl Statement for Acknowledgement<'_> {
    const PURPOSE: &'static str = "rota dealing acknowledgement";
}

/// The transcript of one dealer's sharing, which anyone can check.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DealerLog {
    pub commitment: Commitment,
    /// The signatures on an [`Acknowledgement`], by receiver.
    pub acknowledgements: BTreeMap<Seat, Signature>,
    /// The points of the other receivers, in the clear.
    pub reveals: BTreeMap<Seat, Point>,
}

/// Why a log does not count. No honest dealer writes such a log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidLog {
    #[error("its commitment has the wrong degree")]
    WrongDegree,
    #[error("its commitment leaves the subgroup")]
    OutsideSubgroup,
    #[error("it deals something other than the dealer's share")]
    WrongSecret,
    #[error("it reveals too many points")]
    TooManyReveals,
    #[error("it reveals a wrong point for seat {0}")]
    WrongReveal(Seat),
    #[error("it has neither an acknowledgement nor a point for seat {0}")]
    Unacknowledged(Seat),
}

/// A log that has passed [`Resharing::check`].
#[derive(Clone, Debug)]
pub struct ValidLog {
    commitment: Commitment,
    public: PublicPolynomial,
    dealer: ChosenDealer,
}

/// One attempt to hand the key to `receivers`.
#[derive(Clone, Debug)]
pub struct Resharing {
    pub cluster: ClusterId,
    /// The dealers' epoch.
    pub epoch: Epoch,
    pub attempt: u8,
    /// The dealers' public polynomial; `None` at the genesis.
    pub old: Option<PublicPolynomial>,
    pub receivers: Vec<Contact>,
}

impl Resharing {
    /// The quorums of the receivers.
    pub fn quorums(&self) -> Quorums {
        Quorums::among(self.receivers.len())
    }

    /// Whether the receiver in `seat` acknowledged this very commitment from `dealer`.
    pub fn is_acknowledged(
        &self,
        dealer: Seat,
        commitment: &Commitment,
        seat: Seat,
        signature: &Signature,
    ) -> bool {
        self.receivers.get(usize::from(seat)).is_some_and(|receiver| {
            let acknowledgement = Acknowledgement {
                epoch: self.epoch,
                attempt: self.attempt,
                dealer,
                commitment,
                receiver: seat,
                incarnation: receiver.id.incarnation,
            };
            receiver.id.key.signed(self.cluster, &acknowledgement, signature)
        })
    }

    /// \[S11\] Checks that `log` shares the dealer's own share, and that every receiver has its
    /// point or can read it.
    pub fn check(&self, dealer: Seat, log: &DealerLog) -> Result<ValidLog, InvalidLog> {
        let public = self.check_commitment(dealer, &log.commitment)?;
        self.check_reveals(log, &public)?;
        self.check_acknowledgements(dealer, log)?;
        Ok(ValidLog {
            commitment: log.commitment.clone(),
            public,
            dealer: ChosenDealer { seat: dealer, reveals: log.reveals.clone() },
        })
    }

    /// Checks the degree and the constant term. Another degree would change how many can sign, and
    /// another secret would change the key.
    fn check_commitment(
        &self,
        dealer: Seat,
        commitment: &Commitment,
    ) -> Result<PublicPolynomial, InvalidLog> {
        if commitment.0.len() != self.quorums().quorum() {
            return Err(InvalidLog::WrongDegree);
        }
        let public = PublicPolynomial::parse(commitment).ok_or(InvalidLog::OutsideSubgroup)?;
        if self.old.as_ref().is_some_and(|old| old.public_share(dealer) != public.constant()) {
            return Err(InvalidLog::WrongSecret);
        }
        Ok(public)
    }

    /// Checks the revealed points. With more than `f` of them, the faulty receivers could
    /// interpolate the dealer's share.
    fn check_reveals(&self, log: &DealerLog, public: &PublicPolynomial) -> Result<(), InvalidLog> {
        if log.reveals.len() > self.quorums().faults() {
            return Err(InvalidLog::TooManyReveals);
        }
        match log.reveals.iter().find(|&(&seat, point)| !public.opens_to(seat, point)) {
            Some((&seat, _)) => Err(InvalidLog::WrongReveal(seat)),
            None => Ok(()),
        }
    }

    /// Checks that each receiver whose point is not revealed has acknowledged this commitment.
    /// Otherwise a dealer could leave an honest receiver without a share.
    fn check_acknowledgements(&self, dealer: Seat, log: &DealerLog) -> Result<(), InvalidLog> {
        let has_point = |seat: &Seat| {
            let acknowledges = |sig| self.is_acknowledged(dealer, &log.commitment, *seat, sig);
            log.reveals.contains_key(seat)
                || log.acknowledgements.get(seat).is_some_and(acknowledges)
        };
        match (0..self.receivers.len() as Seat).find(|seat| !has_point(seat)) {
            Some(seat) => Err(InvalidLog::Unacknowledged(seat)),
            None => Ok(()),
        }
    }

    /// The new sharing. `logs` come from a quorum of the old committee.
    ///
    /// # Panics
    ///
    /// If two logs are of one dealer.
    pub fn conclude(&self, logs: &[ValidLog]) -> Sharing {
        let dealers: BTreeSet<_> = logs.iter().map(|log| log.dealer.seat).collect();
        assert_eq!(dealers.len(), logs.len(), "two logs of one dealer would change the key");
        let dealt: Vec<_> = logs.iter().map(|log| (log.dealer.seat, &log.public)).collect();
        let inputs: Vec<_> = logs.iter().map(|log| (log.dealer.seat, &log.commitment)).collect();
        Sharing {
            attempt: self.attempt,
            public: memo::pure("bls reshare", &inputs, || {
                PublicPolynomial::interpolate(&dealt).to_commitment()
            }),
            dealers: logs.iter().map(|log| log.dealer.clone()).collect(),
        }
    }
}

/// The share of `seat`, from the reveals and the points that it `received` from each dealer.
/// `None` if a point is missing or the result does not match the public polynomial.
pub fn derive_share(
    sharing: &Sharing,
    seat: Seat,
    received: impl Fn(Seat) -> Option<Point>,
) -> Option<Point> {
    let point = |dealer: &ChosenDealer| {
        Some((dealer.seat, dealer.reveals.get(&seat).cloned().or_else(|| received(dealer.seat))?))
    };
    let share = interpolate(&sharing.dealers.iter().map(point).collect::<Option<Vec<_>>>()?);
    PublicPolynomial::parse(&sharing.public)?.opens_to(seat, &share).then_some(share)
}
