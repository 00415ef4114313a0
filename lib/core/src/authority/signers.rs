//! An authority of k of n keys.
//!
//! Such an authority is named by a hash of its terms, as a pay-to-script-hash address is. That *id*
//! stands wherever a sole authority's public key does: in headers, in certificates, among the former
//! authorities and among the revoked keys. Nobody has a secret key for it.

use serde::{Deserialize, Serialize};

use crate::{Digest, PublicKey, codec};

/// A credential carries every signer's key, and must still fit a greeting.
pub const MAX_SIGNERS: usize = 12;

/// The keys of an authority, and how many of them must sign.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Unchecked")]
pub struct Signers {
    threshold: u8,
    /// \[S4\] Gives the same keys a new id each time they are chosen, so that a return to an earlier
    /// set does not bring its certificates back.
    serial: u64,
    /// Sorted, and distinct.
    keys: Vec<PublicKey>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Unchecked {
    threshold: u8,
    serial: u64,
    #[serde(deserialize_with = "codec::at_most::<MAX_SIGNERS, _, _>")]
    keys: Vec<PublicKey>,
}

/// Why some keys and a threshold make no authority.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidSigners {
    #[error("an authority of several keys has from 2 to {MAX_SIGNERS} signers")]
    Count,
    #[error("the signer {0} is listed twice")]
    Repeated(PublicKey),
    #[error("the threshold must be from 1 to {0}, the number of signers")]
    Threshold(usize),
}

impl Signers {
    pub fn new(
        mut keys: Vec<PublicKey>,
        threshold: u8,
        serial: u64,
    ) -> Result<Self, InvalidSigners> {
        keys.sort_unstable();
        if !(2..=MAX_SIGNERS).contains(&keys.len()) {
            return Err(InvalidSigners::Count);
        }
        if let Some(pair) = keys.windows(2).find(|pair| pair[0] == pair[1]) {
            return Err(InvalidSigners::Repeated(pair[0]));
        }
        if !(1..=keys.len()).contains(&threshold.into()) {
            return Err(InvalidSigners::Threshold(keys.len()));
        }
        Ok(Self { threshold, serial, keys })
    }

    /// The name of this authority, in the place of a public key.
    pub fn id(&self) -> PublicKey {
        PublicKey(Digest::of("rota signers", self).0)
    }

    pub fn keys(&self) -> &[PublicKey] {
        &self.keys
    }

    pub fn threshold(&self) -> usize {
        self.threshold.into()
    }
}

impl TryFrom<Unchecked> for Signers {
    type Error = InvalidSigners;

    fn try_from(Unchecked { threshold, serial, keys }: Unchecked) -> Result<Self, InvalidSigners> {
        Self::new(keys, threshold, serial)
    }
}
