//! Typed ids, so that one kind cannot be passed where another is meant. Each is written and parsed
//! as the `rota` command prints it.

use std::fmt;

macro_rules! id {
    ($(#[$doc:meta])* $name:ident($inner:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub(crate) $inner);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

id!(
    /// The hash of a blob's content. Equal bytes have the same id in every cluster.
    BlobId(rota_core::Digest)
);

id!(
    /// The Ed25519 key of a client or a node.
    PublicKey(rota_core::PublicKey)
);

id!(
    /// The hash of a cluster's genesis. Every certificate names it, so none is valid in another
    /// cluster.
    ClusterId(rota_core::ClusterId)
);

id!(
    /// The BLS12-381 public key under which the committee signs Configs and leases. The key stays
    /// the same while its shares pass from committee to committee.
    ServiceKey(rota_core::ServiceKey)
);

id!(
    /// The number of a Config, which fixes the membership until the next one. The first is 1.
    Epoch(u64)
);

impl PublicKey {
    /// The key's bytes, which is how a service sees its caller.
    pub fn to_bytes(self) -> [u8; 32] {
        self.0.0
    }
}

impl ClusterId {
    /// The hash's bytes.
    pub fn to_bytes(self) -> [u8; 32] {
        self.0.0
    }
}

impl Epoch {
    /// The epoch with this number.
    pub const fn new(number: u64) -> Self {
        Self(number)
    }

    /// The epoch's number.
    pub const fn get(self) -> u64 {
        self.0
    }

    pub(crate) fn of(epoch: rota_core::Epoch) -> Self {
        Self(epoch.0)
    }
}
