//! Why a file is refused.

use bytes::Bytes;

/// An error shows so many bytes of a key.
const SHOWN_KEY_BYTES: usize = 200;

/// Why a file is refused. Each message is a clause about "the file".
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum Error {
    #[error("the file is empty")]
    Empty,
    /// With the kind, and what to do about it.
    #[error("the file is {0}")]
    OtherKind(&'static str),
    #[error("the file is cut short: it has {has} bytes, and needs at least {needs}")]
    Cut { has: u64, needs: u64 },
    #[error("the file has no SHA-256 at its end, so it is a member's db file, or was cut short")]
    NoChecksum,
    #[error("the file is damaged: {0}")]
    Damaged(String),
    #[error("the key {} has {} bytes, and the limit is {limit}", shown(key), key.len())]
    KeyTooLong { key: Bytes, limit: usize },
    #[error("the key {} and its value have {bytes} bytes, and the limit is {limit}", shown(key))]
    ValueTooLarge { key: Bytes, bytes: usize, limit: usize },
    #[error("the file has {what}, and the limit is {limit}")]
    PastLimit { what: String, limit: u64 },
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

impl Error {
    pub(crate) fn damaged(cause: impl Into<String>) -> Self {
        Self::Damaged(cause.into())
    }
}

/// Quotes a key so that it can neither flood nor steer a terminal.
fn shown(key: &[u8]) -> String {
    let (start, rest) = key.split_at(key.len().min(SHOWN_KEY_BYTES));
    format!("\"{}\"{}", start.escape_ascii(), if rest.is_empty() { "" } else { "..." })
}
