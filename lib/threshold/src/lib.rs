//! The service key: a BLS12-381 key that exists only as shares.
//!
//! - `polynomial`: Shamir shares under Feldman commitments.
//! - `signing`, `gathering`: signatures by shares, and their combination.
//! - `dealing`: how one committee hands the key to the next, or makes it at the genesis.
//!
//! A committee that tolerates `f` faults shares the key with degree `2f`, so a quorum signs. All
//! curve and field arithmetic is blst's.

mod dealing;
mod gathering;
mod polynomial;
mod signing;

pub use dealing::{Acknowledgement, DealerLog, InvalidLog, Resharing, ValidLog, derive_share};
pub use gathering::Gathering;
pub use polynomial::{Polynomial, PublicPolynomial};
pub use signing::{combine, sign, verify};
