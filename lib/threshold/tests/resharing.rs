//! A key is made, handed on and used, and bad dealers are found out.

#![allow(clippy::unwrap_used)]

use std::collections::BTreeMap;

use rota_core::fixtures::{self, SeededEntropy};
use rota_core::{
    ClusterId, Contact, Digest, Epoch, Point, Seat, ServiceKey, ServiceSignature, Sharing,
};
use rota_threshold::{
    Acknowledgement, DealerLog, InvalidLog, Polynomial, PublicPolynomial, Resharing, combine,
    derive_share, sign, verify,
};

const CLUSTER: ClusterId = ClusterId([1; 32]);
const MESSAGE: Digest = Digest([2; 32]);

struct Committee {
    sharing: Sharing,
    shares: Vec<Point>,
}

fn resharing(old: Option<&Committee>, size: usize) -> Resharing {
    Resharing {
        cluster: CLUSTER,
        epoch: Epoch(1),
        attempt: 0,
        old: old.map(|old| PublicPolynomial::parse(&old.sharing.public).unwrap()),
        receivers: (0..size)
            .map(|n| Contact { id: fixtures::member(n), address: fixtures::address(n) })
            .collect(),
    }
}

fn log(
    resharing: &Resharing,
    dealer: Seat,
    polynomial: &Polynomial,
    offline: &[Seat],
) -> DealerLog {
    let commitment = polynomial.commit();
    let acknowledge = |receiver: Seat| {
        let Resharing { epoch, attempt, .. } = *resharing;
        let incarnation = fixtures::member(0).incarnation;
        let receipt = Acknowledgement {
            epoch,
            attempt,
            dealer,
            commitment: &commitment,
            receiver,
            incarnation,
        };
        (receiver, fixtures::key(receiver.into()).sign(CLUSTER, &receipt))
    };
    let online = (0..resharing.receivers.len() as Seat).filter(|seat| !offline.contains(seat));
    DealerLog {
        acknowledgements: online.map(acknowledge).collect(),
        reveals: offline.iter().map(|&seat| (seat, polynomial.point(seat))).collect(),
        commitment,
    }
}

/// Seat 0 of the new committee is offline throughout.
fn hand_over(old: Option<&Committee>, dealers: &[Seat], size: usize) -> Committee {
    let (resharing, mut entropy) =
        (resharing(old, size), SeededEntropy::boxed(size as u64 + dealers.len() as u64));
    let deal = |&dealer: &Seat| {
        let share = old.map(|old| &old.shares[usize::from(dealer)]);
        (dealer, Polynomial::random(share, resharing.quorums(), &mut *entropy))
    };
    let dealt: BTreeMap<_, _> = dealers.iter().map(deal).collect();
    let check = |(&dealer, polynomial)| {
        resharing.check(dealer, &log(&resharing, dealer, polynomial, &[0])).unwrap()
    };
    let sharing = resharing.conclude(&dealt.iter().map(check).collect::<Vec<_>>());
    let share = |seat| {
        derive_share(&sharing, seat, |dealer| (seat != 0).then(|| dealt[&dealer].point(seat)))
            .unwrap()
    };
    Committee { shares: (0..size as Seat).map(share).collect(), sharing }
}

impl Committee {
    fn partials(&self, seats: &[Seat]) -> BTreeMap<Seat, ServiceSignature> {
        seats.iter().map(|&seat| (seat, sign(&self.shares[usize::from(seat)], MESSAGE))).collect()
    }

    fn sign(&self, seats: &[Seat]) -> Result<ServiceSignature, Vec<Seat>> {
        combine(&self.sharing.public, MESSAGE, &self.partials(seats))
    }
}

#[test]
fn one_key_outlives_committees_of_different_sizes() {
    let four = hand_over(None, &[0, 1, 3], 4);
    let seven = hand_over(Some(&four), &[0, 2, 3], 7);
    let four_again = hand_over(Some(&seven), &[0, 1, 2, 5, 6], 4);
    let signature = four.sign(&[0, 1, 2]).unwrap();
    assert_eq!(four.sign(&[1, 2, 3]), Ok(signature));
    assert_eq!(seven.sign(&[0, 2, 4, 5, 6]), Ok(signature));
    assert_eq!(four_again.sign(&[0, 1, 3]), Ok(signature));

    let key = four.sharing.public.0[0];
    assert!(verify(&key, MESSAGE, &signature));
    assert!(!verify(&key, Digest([3; 32]), &signature));
    assert!(four.shares.iter().all(|share| !four_again.shares.contains(share)));
}

#[test]
fn fewer_than_a_quorum_cannot_sign_and_old_shares_do_not_help() {
    let old = hand_over(None, &[0, 1, 2], 4);
    let new = hand_over(Some(&old), &[1, 2, 3], 4);
    assert!(new.sign(&[0, 1]).is_err());
    let mixed = new.partials(&[0, 1]).into_iter().chain(old.partials(&[2])).collect();
    assert_eq!(combine(&new.sharing.public, MESSAGE, &mixed), Err(vec![2]));
    let garbled =
        new.partials(&[0, 2]).into_iter().chain([(1, ServiceSignature([9; 48]))]).collect();
    assert_eq!(combine(&new.sharing.public, MESSAGE, &garbled), Err(vec![1]));
}

/// On the curve, as about half of all x are, but outside the subgroup, as nearly all of those are.
fn outside_subgroup() -> ServiceKey {
    let candidates = (0..=u8::MAX).map(|x| {
        std::array::from_fn(|at| {
            [0x80, x, 0][if at == 0 {
                0
            } else if at == 95 {
                1
            } else {
                2
            }]
        })
    });
    let mut on_curve = candidates
        .filter(|bytes| blstrs::G2Affine::from_compressed_unchecked(bytes).is_some().into());
    ServiceKey(on_curve.next().unwrap())
}

#[test]
fn every_kind_of_bad_log_is_refused() {
    let old = hand_over(None, &[0, 1, 2], 4);
    let (resharing, mut entropy) = (resharing(Some(&old), 4), SeededEntropy::boxed(9));
    let mut deal = |share: usize, f| {
        Polynomial::random(
            Some(&old.shares[share]),
            rota_core::Quorums::tolerating(f),
            &mut *entropy,
        )
    };
    let (polynomial, twin) = (deal(1, 1), deal(1, 1));
    let good = log(&resharing, 1, &polynomial, &[0]);
    let edit = |change: &dyn Fn(&mut DealerLog)| {
        let mut log = good.clone();
        change(&mut log);
        log
    };
    let borrowed = |other: DealerLog| {
        edit(&|log| log.acknowledgements.extend([(2, other.acknowledgements[&2])]))
    };
    let redrawn = Resharing { attempt: 1, ..resharing.clone() };

    assert!(resharing.check(1, &good).is_ok());
    for (log, fault) in [
        (log(&resharing, 1, &deal(1, 2), &[]), InvalidLog::WrongDegree),
        (log(&resharing, 1, &deal(1, 0), &[]), InvalidLog::WrongDegree),
        (edit(&|log| log.commitment.0[2] = outside_subgroup()), InvalidLog::OutsideSubgroup),
        (log(&resharing, 1, &deal(2, 1), &[]), InvalidLog::WrongSecret),
        (log(&resharing, 1, &polynomial, &[0, 1]), InvalidLog::TooManyReveals),
        (edit(&|log| drop(log.reveals.insert(0, twin.point(0)))), InvalidLog::WrongReveal(0)),
        (edit(&|log| log.reveals.clear()), InvalidLog::Unacknowledged(0)),
        (borrowed(log(&resharing, 1, &twin, &[])), InvalidLog::Unacknowledged(2)),
        (borrowed(log(&redrawn, 1, &polynomial, &[])), InvalidLog::Unacknowledged(2)),
    ] {
        assert_eq!(resharing.check(1, &log).unwrap_err(), fault);
    }
}

#[test]
fn a_quorums_signature_is_byte_for_byte_that_of_plain_blst_with_the_whole_key() {
    const SUITE: &[u8] = b"BLS_SIG_BLS12381G1_XMD:SHA-256_SSWU_RO_NUL_";
    for seed in 0..4 {
        let whole = blst::min_sig::SecretKey::key_gen(&[seed; 32], &[]).unwrap();
        let (secret, mut entropy) = (Point(whole.to_bytes()), SeededEntropy::boxed(seed.into()));
        let polynomial =
            Polynomial::random(Some(&secret), rota_core::Quorums::tolerating(1), &mut *entropy);
        let first = Committee {
            sharing: Sharing { public: polynomial.commit(), ..Sharing::default() },
            shares: (0..4).map(|seat| polynomial.point(seat)).collect(),
        };
        let next = hand_over(Some(&first), &[0, 2, 3], 7);
        assert_eq!(next.sharing.public.0[0].0, whole.sk_to_pk().compress());
        for ours in [first.sign(&[3, 1, 0]).unwrap(), next.sign(&[0, 2, 3, 5, 6]).unwrap()] {
            assert_eq!(ours.0, whole.sign(&MESSAGE.0, SUITE, &[]).compress());
            let plain = blst::min_sig::Signature::uncompress(&ours.0).unwrap();
            let verdict = plain.verify(true, &MESSAGE.0, SUITE, &[], &whole.sk_to_pk(), true);
            assert_eq!(verdict, blst::BLST_ERROR::BLST_SUCCESS);
        }
    }
}
