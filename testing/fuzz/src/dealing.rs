//! Curve points and scalars: a dealer's log, a sharing, and signature shares.

use std::collections::BTreeMap;

use rota_core::fixtures::{self, SeededEntropy};
use rota_core::{
    Commitment, Digest, Epoch, Quorums, Seat, ServiceSignature, Settings, Sharing, codec,
};
use rota_threshold::{Acknowledgement, DealerLog, Polynomial, Resharing};

use crate::{decode, tagged};

const MESSAGE: Digest = Digest([1; 32]);

type Partials = (Commitment, BTreeMap<Seat, ServiceSignature>);

fn resharing() -> Resharing {
    let header = fixtures::genesis(4, Settings::default(), 0).config().header().clone();
    Resharing {
        cluster: header.cluster,
        epoch: Epoch::GENESIS,
        attempt: 0,
        old: None,
        receivers: header.committee,
    }
}

pub fn feed(bytes: &[u8]) -> bool {
    let Some((kind, bytes)) = bytes.split_first() else { return false };
    match kind % 3 {
        0 => decode::<DealerLog>(bytes).is_some_and(|log| {
            let resharing = resharing();
            resharing.check(0, &log).map(|log| resharing.conclude(&[log])).is_ok()
        }),
        1 => decode::<Sharing>(bytes)
            .is_some_and(|sharing| rota_threshold::derive_share(&sharing, 3, |_| None).is_some()),
        _ => decode::<Partials>(bytes).is_some_and(|(public, partials)| {
            let whole = rota_threshold::combine(&public, MESSAGE, &partials);
            whole
                .inspect(|whole| assert!(rota_threshold::verify(&public.0[0], MESSAGE, whole)))
                .is_ok()
        }),
    }
}

pub fn samples() -> Vec<Vec<u8>> {
    let resharing = resharing();
    let polynomial =
        Polynomial::random(None, Quorums::tolerating(1), &mut *SeededEntropy::boxed(0));
    let commitment = polynomial.commit();
    let acknowledge = |receiver: Seat| {
        let (epoch, incarnation) = (resharing.epoch, fixtures::member(0).incarnation);
        let receipt = Acknowledgement {
            epoch,
            attempt: 0,
            dealer: 0,
            commitment: &commitment,
            receiver,
            incarnation,
        };
        (receiver, fixtures::key(receiver.into()).sign(resharing.cluster, &receipt))
    };
    let log = DealerLog {
        acknowledgements: (0..3).map(acknowledge).collect(),
        reveals: [(3, polynomial.point(3))].into(),
        commitment: commitment.clone(),
    };
    let sharing = resharing.conclude(&[resharing.check(0, &log).expect("the log is valid")]);
    let partials =
        (0..3).map(|seat| (seat, rota_threshold::sign(&polynomial.point(seat), MESSAGE)));
    let partials: Partials = (commitment, partials.collect());
    vec![
        tagged(0, &codec::pack(&log)),
        tagged(1, &codec::pack(&sharing)),
        tagged(2, &codec::pack(&partials)),
    ]
}
