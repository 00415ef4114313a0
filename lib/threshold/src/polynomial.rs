//! Shamir's secret sharing with Feldman commitments: polynomials over the scalar field, and their
//! public images in G2, against which anyone can check a share.

use blstrs::{G2Affine, G2Projective, Scalar};
use ff::Field;
use group::Group;
use rota_core::{Commitment, Entropy, Point, Quorums, Seat, ServiceKey, memo};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

/// A dealer's secret coefficients, lowest first.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Polynomial(Vec<Point>);

impl Polynomial {
    /// Shares `secret`, or a random one, so that a quorum of `receivers` can use it.
    pub fn random(secret: Option<&Point>, receivers: Quorums, entropy: &mut dyn Entropy) -> Self {
        let random = std::iter::repeat_with(|| {
            // Twice the field's width, so that reducing it leaves no bias.
            point(Scalar::from_be_bytes_mod_order(&*Zeroizing::new(entropy.array::<64>())))
        });
        Self(secret.cloned().into_iter().chain(random).take(receivers.quorum()).collect())
    }

    /// The point to deal to the receiver in `seat`.
    pub fn point(&self, seat: Seat) -> Point {
        let x = Scalar::from(abscissa(seat));
        point(self.0.iter().rev().fold(Scalar::ZERO, |sum, next| sum * x + scalar(next)))
    }

    /// The Feldman commitment to this polynomial.
    pub fn commit(&self) -> Commitment {
        PublicPolynomial(self.0.iter().map(public).collect()).to_commitment()
    }
}

/// A commitment whose coefficients all lie in the prime-order subgroup.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PublicPolynomial(Vec<G2Projective>);

impl PublicPolynomial {
    /// `None` unless every coefficient is a point of the prime-order subgroup.
    pub fn parse(commitment: &Commitment) -> Option<Self> {
        let coefficient = |key: &ServiceKey| {
            Option::<G2Affine>::from(G2Affine::from_compressed(&key.0)).map(G2Projective::from)
        };
        memo::pure("bls parse", commitment, || {
            commitment.0.iter().map(coefficient).collect::<Option<_>>().map(Self)
        })
    }

    pub fn to_commitment(&self) -> Commitment {
        Commitment(self.0.iter().map(|&coefficient| compress(coefficient)).collect())
    }

    /// Whether `point` is the polynomial's value for `seat`.
    pub fn opens_to(&self, seat: Seat, point: &Point) -> bool {
        self.public_share(seat) == public(point)
    }

    pub(crate) fn constant(&self) -> G2Projective {
        self.0.first().copied().unwrap_or_else(G2Projective::identity)
    }

    /// The public key of the share of `seat`, by Horner's rule.
    pub(crate) fn public_share(&self, seat: Seat) -> G2Projective {
        let x = abscissa(seat);
        self.0.iter().rev().fold(G2Projective::identity(), |sum, next| times(sum, x) + next)
    }

    /// The public image of what [`interpolate`] makes of the dealers' points.
    pub(crate) fn interpolate(dealt: &[(Seat, &Self)]) -> Self {
        let weights = lagrange_weights(dealt.iter().map(|&(dealer, _)| dealer));
        let length = dealt.iter().map(|(_, public)| public.0.len()).min().unwrap_or(0);
        let coefficient = |k: usize| {
            let terms: Vec<_> = dealt.iter().map(|(_, public)| public.0[k]).collect();
            G2Projective::multi_exp(&terms, &weights)
        };
        Self((0..length).map(coefficient).collect())
    }
}

/// The value at zero of the polynomial that passes through `points`.
pub(crate) fn interpolate(points: &[(Seat, Point)]) -> Point {
    let weights = lagrange_weights(points.iter().map(|&(seat, _)| seat));
    point(points.iter().zip(weights).map(|((_, value), weight)| scalar(value) * weight).sum())
}

/// The Lagrange coefficients at zero for these seats, which must be distinct.
pub(crate) fn lagrange_weights(seats: impl Iterator<Item = Seat>) -> Vec<Scalar> {
    let xs: Vec<_> = seats.map(|seat| Scalar::from(abscissa(seat))).collect();
    let weight = |own: &Scalar| {
        let others = || xs.iter().filter(|&other| other != own);
        let below: Scalar = others().map(|other| other - own).product();
        // The others differ from `own`, so no factor is zero.
        others().product::<Scalar>() * below.invert().unwrap_or(Scalar::ZERO)
    };
    xs.iter().map(weight).collect()
}

/// Zero is the secret's place, so seats start at one.
fn abscissa(seat: Seat) -> u64 {
    u64::from(seat) + 1
}

/// Multiplies by a small public number, which blst would treat as 255 secret bits.
fn times(value: G2Projective, factor: u64) -> G2Projective {
    (0..=factor.ilog2()).rev().fold(G2Projective::identity(), |sum, bit| {
        if factor >> bit & 1 == 1 { sum.double() + value } else { sum.double() }
    })
}

pub(crate) fn compress(value: G2Projective) -> ServiceKey {
    ServiceKey(value.to_compressed())
}

pub(crate) fn scalar(point: &Point) -> Scalar {
    Scalar::from_be_bytes_mod_order(&point.0)
}

fn point(scalar: Scalar) -> Point {
    Point(scalar.to_bytes_be())
}

fn public(point: &Point) -> G2Projective {
    G2Projective::generator() * scalar(point)
}
