//! The threshold key as a Config records it. Curve points and scalars stay bytes here;
//! `rota-threshold` does the arithmetic.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};
use zeroize::Zeroize;

use crate::Seat;
use crate::encoding::hex_array::hex_array;

hex_array!(
    /// A compressed point of BLS12-381's G2.
    ServiceKey,
    96
);

hex_array!(
    /// A compressed point of BLS12-381's G1: a signature by the service key or by a share of it.
    ServiceSignature,
    48
);

/// A Feldman commitment: the public halves of a polynomial's coefficients, lowest first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Commitment(pub Vec<ServiceKey>);

/// A big-endian scalar: a share, or a value of a dealer's polynomial. Secret unless revealed.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Point(#[serde(with = "crate::encoding::hex_array")] pub [u8; 32]);

impl fmt::Debug for Point {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Point(..)")
    }
}

impl Drop for Point {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}

/// The outcome of a resharing: all that a seat needs, besides the points that it was dealt, to
/// derive its share.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sharing {
    /// The attempt that succeeded.
    pub attempt: u8,
    /// The commitment to the new shares. Its first coefficient is the public key.
    pub public: Commitment,
    pub dealers: Vec<ChosenDealer>,
}

/// A dealer whose log is among the quorum that defines the new shares.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChosenDealer {
    /// The dealer's seat in the previous committee.
    pub seat: Seat,
    /// The points of the receivers that did not acknowledge theirs, so that a member that was away
    /// still gets its share.
    pub reveals: BTreeMap<Seat, Point>,
}
