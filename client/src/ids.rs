//! Names that people pass around as hexadecimal text.

use std::fmt;
use std::str::FromStr;

use crate::Error;

macro_rules! id {
    ($(#[$doc:meta])* $name:ident($inner:ty), $what:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub(crate) $inner);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
                self.0.fmt(f)
            }
        }

        impl FromStr for $name {
            type Err = Error;

            fn from_str(text: &str) -> Result<Self, Error> {
                let invalid = |error| Error::invalid(format!("not {}: {error}", $what));
                text.parse().map(Self).map_err(invalid)
            }
        }
    };
}

id!(
    /// The hash of a blob's content. Equal bytes have the same id in every cluster.
    BlobId(rota_core::Digest),
    "a blob id"
);

id!(
    /// The Ed25519 key of a client or a node.
    PublicKey(rota_core::PublicKey),
    "a public key"
);

impl PublicKey {
    /// As a service's `Item::caller` gives it.
    pub fn to_bytes(self) -> [u8; 32] {
        self.0.0
    }
}
