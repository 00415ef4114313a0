//! Parses ids from text. This is apart from `ids` because an [`Error`] can hold an id.

use std::str::FromStr;

use crate::{BlobId, ClusterId, Epoch, Error, PublicKey, ServiceKey};

macro_rules! from_str {
    ($($name:ident: $what:literal),*) => {$(
        impl FromStr for $name {
            type Err = Error;

            fn from_str(text: &str) -> Result<Self, Error> {
                let invalid = |error| Error::invalid(format!("not {}: {error}", $what));
                text.parse().map(Self).map_err(invalid)
            }
        }
    )*};
}

from_str!(
    BlobId: "a blob id",
    ClusterId: "a cluster id",
    Epoch: "an epoch",
    PublicKey: "a public key",
    ServiceKey: "a service key"
);
