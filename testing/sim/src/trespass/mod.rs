//! A client with scopes that keeps to no protocol: it sends every kind of message, for stores inside its
//! scopes and outside them. The simulator and the tests on real processes share it.
//!
//! - `table`: a row for each kind of message, with what an honest node must answer.
//! - `tally`: sends the rows, directly or through a proxy, and judges the answers.
//! - `oracle`: what scopes allow, worked out without the code that enforces them.

pub(crate) mod oracle;
mod table;
mod tally;

pub use self::table::{NAMES, PROFILES, Trespasser};
pub use self::tally::Tally;
