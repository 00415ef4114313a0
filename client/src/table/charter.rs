//! A deprecated name. `crate::deprecated` says why it is a struct, and has the others.

#![allow(deprecated)]

use super::Consistency;
use crate::PublicKey;

/// Release 1's name for [`TablePolicy`](super::TablePolicy).
#[deprecated(note = "use `TablePolicy`, from `Table::policy`")]
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Charter {
    /// See [`TablePolicy::consistency`](super::TablePolicy::consistency).
    pub consistency: Consistency,
    /// See [`TablePolicy::writers`](super::TablePolicy::writers).
    pub writers: Vec<PublicKey>,
}
