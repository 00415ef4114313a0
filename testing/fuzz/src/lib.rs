//! Every decoder of Rota's, with the code that uses what it decodes, behind functions that take any
//! bytes. libFuzzer calls them through `targets/`, and the property tests through [`TARGETS`].
//!
//! Each `feed` panics if something is wrong, and otherwise says whether the bytes were understood.

pub mod dealing;
pub mod document;
mod evidence;
pub mod frame;
pub mod service;
pub mod snapshot;
pub mod stored;

use rota_core::codec;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub struct Target {
    pub name: &'static str,
    pub feed: fn(&[u8]) -> bool,
    /// Inputs that are understood.
    pub samples: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: [Target; 6] = [
    Target { name: "frame", feed: frame::feed, samples: frame::samples },
    Target { name: "service", feed: service::feed, samples: service::samples },
    Target { name: "stored", feed: stored::feed, samples: stored::samples },
    Target { name: "document", feed: document::feed, samples: document::samples },
    Target { name: "dealing", feed: dealing::feed, samples: dealing::samples },
    Target { name: "snapshot", feed: snapshot::feed, samples: snapshot::samples },
];

/// Hashes and signatures are taken over our own encoding of what was decoded, so that must be stable.
fn decode<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    let value: T = codec::unpack(bytes).ok()?;
    let ours = codec::pack(&value);
    assert_eq!(codec::unpack::<T>(&ours).map(|again| codec::pack(&again)), Ok(ours));
    Some(value)
}

/// For a target whose first byte chooses among several things.
fn tagged(tag: u8, bytes: &[u8]) -> Vec<u8> {
    [&[tag], bytes].concat()
}
