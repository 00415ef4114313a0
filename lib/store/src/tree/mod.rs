//! The two storage engines, as one ordered map with durable batches.

mod fjall;
mod sled;

use std::ops::RangeInclusive;
use std::path::Path;
use std::str::FromStr;

use bytes::Bytes;
use rota_core::{Entry, StoreError};

/// `None` deletes.
pub type Write = (Vec<u8>, Option<Bytes>);

pub trait Tree: Send + Sync {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError>;

    fn scan(&self, keys: RangeInclusive<Vec<u8>>, limit: usize) -> Result<Vec<Entry>, StoreError>;

    /// All or none, and on the device when it returns.
    fn commit(&self, writes: Vec<Write>) -> Result<(), StoreError>;
}

const CACHE_BYTES: u64 = 32 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Engine {
    Fjall,
    Sled,
}

impl Engine {
    pub const ALL: [Self; 2] = [Self::Fjall, Self::Sled];

    /// Also the name of its directory.
    pub fn name(self) -> &'static str {
        match self {
            Self::Fjall => "fjall",
            Self::Sled => "sled",
        }
    }

    pub(crate) fn open(self, path: &Path) -> Result<Box<dyn Tree>, StoreError> {
        crate::files::create_private_dir(path)?;
        Ok(match self {
            Self::Fjall => Box::new(fjall::Fjall::open(path)?),
            Self::Sled => Box::new(sled::Sled::open(path)?),
        })
    }
}

impl FromStr for Engine {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_named = |engine: &Self| engine.name().eq_ignore_ascii_case(text.trim());
        Self::ALL.into_iter().find(is_named).ok_or("the engines are fjall and sled")
    }
}
