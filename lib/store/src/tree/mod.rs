//! The two storage engines, as one ordered map with durable batches.

mod fjall;
mod sled;
mod timed;

use std::io;
use std::ops::RangeInclusive;
use std::path::Path;
use std::str::FromStr;

use bytes::Bytes;
use rota_core::{Entry, StoreError};

pub use self::timed::Timed;

/// A key and its new value. `None` deletes.
pub type Write = (Vec<u8>, Option<Bytes>);

/// An ordered map on disk: all that the store needs of an engine.
pub trait Tree: Send + Sync {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError>;

    fn scan(&self, keys: RangeInclusive<Vec<u8>>, limit: usize) -> Result<Vec<Entry>, StoreError>;

    /// Applies all of `writes` or none, and has them on the device when it returns.
    fn commit(&self, writes: Vec<Write>) -> Result<(), StoreError>;
}

/// Tells damage from other I/O errors. An engine that misses a file of its own or the end of one,
/// or finds one where it expects none, has been misled by damage.
fn io_failure(error: io::Error) -> StoreError {
    use io::ErrorKind::{AlreadyExists, InvalidData, NotFound, UnexpectedEof};
    match error.kind() {
        NotFound | InvalidData | UnexpectedEof => StoreError::Damaged(error.to_string()),
        AlreadyExists => {
            StoreError::Damaged(format!("its engine's files are incomplete ({error})"))
        }
        _ => error.into(),
    }
}

/// The error for a panic in an engine. Both assert on what they read, so a panic means damage.
fn panicked() -> StoreError {
    StoreError::Damaged("its engine cannot make sense of it".into())
}

const CACHE_BYTES: u64 = 32 << 20;

/// The embedded database that holds a store's tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Engine {
    Fjall,
    Sled,
}

impl Engine {
    pub const ALL: [Self; 2] = [Self::Fjall, Self::Sled];

    /// The engine's name, which is also that of its directory.
    pub fn name(self) -> &'static str {
        match self {
            Self::Fjall => "fjall",
            Self::Sled => "sled",
        }
    }

    pub(crate) fn open(self, path: &Path) -> Result<Box<dyn Tree>, StoreError> {
        let open = || -> Result<Box<dyn Tree>, StoreError> {
            Ok(match self {
                Self::Fjall => Box::new(fjall::Fjall::open(path)?),
                Self::Sled => Box::new(sled::Sled::open(path)?),
            })
        };
        std::panic::catch_unwind(open).unwrap_or_else(|_| Err(panicked()))
    }
}

impl FromStr for Engine {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_named = |engine: &Self| engine.name().eq_ignore_ascii_case(text.trim());
        Self::ALL.into_iter().find(is_named).ok_or("the engines are fjall and sled")
    }
}
