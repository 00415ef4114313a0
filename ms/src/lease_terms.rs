//! What a lease consists of: the nonce, the signed terms, and the grant that ties the two together.
//! `lease` has the protocol.

use rota_core::{Config, Digest, Epoch, ServiceSignature, Statement, Time, merkle};
use serde::{Deserialize, Serialize};

/// A random challenge. An answer that covers it was made after it was chosen, which is how
/// freshness is shown without synchronised clocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Nonce(pub [u8; 16]);

/// What the service key signs for a lease: that this epoch's Config was still the latest after the
/// nonces under `root` were chosen.
#[derive(Serialize)]
pub(crate) struct Terms {
    pub epoch: Epoch,
    pub config: Digest,
    pub root: Digest,
}

impl Statement for Terms {
    const PURPOSE: &'static str = "rota lease";
}

impl Terms {
    /// The digest that each seat signs with its share.
    pub fn message(config: &Config, root: Digest) -> Digest {
        Self { epoch: config.epoch(), config: config.digest(), root }.digest(config.cluster())
    }
}

/// A lease as it travels from the aggregator to one holder.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Grant {
    pub epoch: Epoch,
    pub(crate) config: Digest,
    /// The Merkle path from the holder's nonce to the signed root.
    pub(crate) proof: merkle::Proof,
    pub(crate) signature: ServiceSignature,
}

/// A lease whose signature has been verified.
#[derive(Clone, Copy)]
pub(crate) struct Lease {
    pub epoch: Epoch,
    /// \[S16\] When the nonce was first sent. The lease runs from then, so a grant that is held
    /// back gains no time.
    pub asked: Time,
}
