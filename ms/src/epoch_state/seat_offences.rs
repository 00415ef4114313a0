//! The offences that show in the committee's own log: an invalid dealer's log, and a false coin.
//!
//! Both come after the stop. \[S10\] The offender may know the coin by then, so its suspension changes
//! nothing in the attempt that is under way: the next header lists it, and the Config after that
//! takes the member out.

use rota_core::{Offence, Signed};

use super::proof::Proof;
use super::{Claim, EpochState, Operation, Request};

impl EpochState {
    /// Executes an ordered request, and keeps it as the proof if it shows its signer to be faulty.
    /// Returns whether it changed anything.
    pub fn execute_signed(&mut self, request: Signed<Request>) -> bool {
        let may_convict = matches!(
            request.body.operation,
            Operation::Log { .. } | Operation::Witness(Claim::Coin { .. })
        );
        if !may_convict {
            return self.execute(request.signer, request.body.operation);
        }
        let bad_dealers = self.bad_dealers.len();
        if !self.execute(request.signer, request.body.operation.clone()) {
            return false;
        }
        if self.bad_dealers.len() > bad_dealers {
            self.judge_log(request);
        } else if coin_in(&request).is_some() {
            self.coin_claims.entry(request.signer).or_insert(request);
            self.judge_coins();
        }
        true
    }

    /// Suspends the dealer of a log that has just been found invalid.
    fn judge_log(&mut self, request: Signed<Request>) {
        let (header, accused) = (self.config.header(), request.signer);
        let Some((dealing, dealer)) = self.dealing().zip(header.seat(accused)) else { return };
        let proof = Proof::InvalidLog {
            request: Box::new(request),
            dealer,
            old: header.sharing.public.clone(),
            receivers: dealing.resharing.receivers.clone(),
        };
        if self.accepted.may_suspend(accused, self.config.epoch()) {
            self.accepted.suspend(accused, Offence::InvalidLog, Some(&proof));
        }
    }

    /// Once an attempt has its coin, suspends the seats that have claimed another. That costs a pairing
    /// for each of them, and none if all are honest.
    fn judge_coins(&mut self) {
        let Some(taken) = self.dealing().and_then(|dealing| dealing.coin) else { return };
        for (accused, request) in std::mem::take(&mut self.coin_claims) {
            if coin_in(&request) == Some(taken)
                || !self.accepted.may_suspend(accused, self.config.epoch())
            {
                continue;
            }
            // [S68] With more than f_ms liars, the coin that was taken may be the false one.
            let proof = Proof::FalseCoin(Box::new(request));
            if let Some(offence) = proof.offence(accused, self.config.header()) {
                self.accepted.suspend(accused, offence, Some(&proof));
            }
        }
    }

    /// The proofs that have come up since the last call, which the seat has to store before it
    /// concludes.
    pub fn take_proofs(&mut self) -> Vec<bytes::Bytes> {
        self.accepted.take_proofs()
    }
}

fn coin_in(request: &Signed<Request>) -> Option<rota_core::ServiceSignature> {
    match request.body.operation {
        Operation::Witness(Claim::Coin { coin, .. }) => Some(coin),
        _ => None,
    }
}
