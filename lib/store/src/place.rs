//! What the tree holds for a value that may lie outside it:
//!
//! ```text
//! 0 | the value
//! 1 | file: u64
//! 2 | pack: u64 | offset: u32 | length: u32
//! ```

use bytes::{Buf, Bytes};
use rota_core::StoreError;

use crate::packs::Slot;
use crate::tree::Tree;

/// Where a value is: in the tree itself, in a numbered file of its own, or in a pack.
#[derive(PartialEq, Eq)]
pub enum Place {
    Inline(Bytes),
    File(u64),
    Packed(Slot),
}

impl Place {
    /// Looks up the place of `key` in the tree, without the cache.
    pub fn find(key: &[u8], tree: &dyn Tree) -> Result<Option<Self>, StoreError> {
        tree.get(key)?.map(Self::decode).transpose()
    }

    pub fn encode(&self) -> Bytes {
        let encoded = match self {
            Self::Inline(value) => [&[0], &value[..]].concat(),
            Self::File(number) => [&[1], &number.to_be_bytes()[..]].concat(),
            Self::Packed(Slot { pack, offset, length }) => {
                [&[2], &pack.to_be_bytes()[..], &offset.to_be_bytes(), &length.to_be_bytes()]
                    .concat()
            }
        };
        encoded.into()
    }

    pub fn decode(mut stored: Bytes) -> Result<Self, StoreError> {
        Ok(match (stored.try_get_u8(), stored.len()) {
            (Ok(0), _) => Self::Inline(stored),
            (Ok(1), 8) => Self::File(stored.get_u64()),
            (Ok(2), 16) => Self::Packed(Slot {
                pack: stored.get_u64(),
                offset: stored.get_u32(),
                length: stored.get_u32(),
            }),
            _ => return Err(StoreError::Damaged("a bad pointer".into())),
        })
    }
}
