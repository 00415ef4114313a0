//! The proof behind a suspension. The header has its digest, and every node keeps its bytes.

use bytes::Bytes;
use rota_core::{Commitment, Contact, Digest, Header, Offence, PublicKey, Seat, Signed};
use rota_threshold::{PublicPolynomial, Resharing};
use serde::{Deserialize, Serialize};

use super::operation::{Claim, Operation, Request, Toss};
use crate::evidence::Evidence;

/// Three times the proof about a log of the largest committee's size. A dealer that pads its invalid
/// log past this is suspended on the committee's word.
pub const MAX_PROOF_BYTES: usize = 96 << 10;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Proof {
    Contradiction(Box<Evidence>),
    /// The dealer's signed log, and what it had to deal, to whom. The dealer has not signed those;
    /// the committee vouches for them by the proof's digest.
    InvalidLog {
        request: Box<Signed<Request>>,
        dealer: Seat,
        old: Commitment,
        receivers: Vec<Contact>,
    },
    /// The seat's signed claim that these bytes are the coin.
    FalseCoin(Box<Signed<Request>>),
}

impl Proof {
    pub fn digest_of(bytes: &Bytes) -> Digest {
        Digest::of_bytes("rota proof", bytes)
    }

    /// What this proves of `accused` in the cluster of `header`, which is of any later epoch.
    pub fn offence(&self, accused: PublicKey, header: &Header) -> Option<Offence> {
        let cluster = header.cluster;
        let is_signed = |request: &Signed<Request>| {
            let version = header.extensions.version_at(request.body.epoch);
            request.signer == accused && request.is_genuine(cluster.at(version))
        };
        match self {
            Self::Contradiction(evidence) => {
                evidence.offence(header).filter(|_| evidence.accused() == accused)
            }
            Self::InvalidLog { request, dealer, old, receivers } => {
                let Request { epoch, operation: Operation::Log { attempt, ref log } } =
                    request.body
                else {
                    return None;
                };
                let old = old.0.first().and_then(|_| PublicPolynomial::parse(old));
                let resharing =
                    Resharing { cluster, epoch, attempt, old, receivers: receivers.clone() };
                (is_signed(request) && resharing.check(*dealer, log).is_err())
                    .then_some(Offence::InvalidLog)
            }
            Self::FalseCoin(request) => {
                let Operation::Witness(Claim::Coin { attempt, coin }) = request.body.operation
                else {
                    return None;
                };
                let toss = Toss::message(cluster, request.body.epoch, attempt);
                let is_false = !rota_threshold::verify(&header.service_key()?, toss, &coin);
                (is_false && is_signed(request)).then_some(Offence::FalseCoin)
            }
        }
    }
}
