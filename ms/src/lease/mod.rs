//! Leases: the committee's word that an epoch was still the latest after a nonce was chosen.
//!
//! A `holder` sends a nonce to any node. That node's `aggregator` gathers nonces for a few
//! milliseconds and has the committee sign their Merkle root.

mod aggregator;
mod holder;

pub(crate) use aggregator::Aggregator;
pub(crate) use holder::{Holder, Lease};
use rota_core::{Config, Digest, Epoch, ServiceSignature, Statement, merkle};
use serde::{Deserialize, Serialize};

/// How many roots an aggregator may have the committee working on.
pub(crate) const MAX_ROOTS_PER_NODE: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Nonce(pub [u8; 16]);

/// What the service key signs.
#[derive(Serialize)]
pub(crate) struct Terms {
    epoch: Epoch,
    config: Digest,
    root: Digest,
}

impl Statement for Terms {
    const PURPOSE: &'static str = "rota lease";
}

impl Terms {
    pub fn message(config: &Config, root: Digest) -> Digest {
        Self { epoch: config.epoch(), config: config.digest(), root }.digest(config.cluster())
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Grant {
    pub epoch: Epoch,
    config: Digest,
    /// Leads from the holder's nonce to the signed root.
    proof: merkle::Proof,
    signature: ServiceSignature,
}
