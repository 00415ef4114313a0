//! Threshold cryptography for the service key: a BLS12-381 key that exists only as shares.
//!
//! - `polynomial`: Shamir's secret sharing, made verifiable by Feldman commitments.
//! - `signing`, `gathering`: threshold signatures. They sign Configs and leases, and are the common
//!   coin.
//! - `dealing`: distributed key generation, and proactive resharing from one committee to the next.
//!
//! A committee that tolerates `f` faults shares the key with degree `2f`, so a quorum signs. Degree
//! `f` would not do: resharing may reveal the points of `f` honest receivers, on top of the `f`
//! that an adversary holds. For the same reason a service signature proves only that one honest
//! member signed, and is never used as a vote.
//!
//! This crate only computes; `rota-ms` has the messages and the storage. All curve and field
//! arithmetic is blst's.

mod dealing;
mod gathering;
mod polynomial;
mod signing;

pub use dealing::{Acknowledgement, DealerLog, InvalidLog, Resharing, ValidLog, derive_share};
pub use gathering::Gathering;
pub use polynomial::{Polynomial, PublicPolynomial};
pub use signing::{combine, sign, verify};
