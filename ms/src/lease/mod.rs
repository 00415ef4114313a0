//! Config leases: proof that a Config was the latest within the last `lease`. The leases that make keys
//! expire are the key-value service's, and unrelated.
//!
//! A signature shows that a Config was once the latest. But its groups are assumed to have at most
//! f faulty members only for a while, so a client that slept could be fooled by a group that ended
//! long ago. A lease is the committee's threshold signature that the epoch was still the latest
//! after the client chose a nonce.
//!
//! 1. The `holder`, a client or a node, sends a nonce to any node.
//! 2. That node's `aggregator` gathers nonces for a few milliseconds, and asks the committee to
//!    sign their Merkle root.
//! 3. Each seat's `lease_signer` confirms with a quorum that the epoch is still open, and returns a
//!    partial signature.
//! 4. The aggregator combines those, and sends each holder the signature with the path from its
//!    nonce.
//!
//! The aggregator need not be trusted: it can only withhold a lease, and the holder then asks
//! another node.

mod aggregator;
mod holder;

pub(crate) use aggregator::Aggregator;
pub(crate) use holder::Holder;

/// How many roots an aggregator may have the committee working on.
pub(crate) const MAX_ROOTS_PER_NODE: usize = 16;
