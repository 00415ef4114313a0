//! A service's error.

use std::fmt;

/// Why a service will not do what it was asked.
///
/// Every error converts into one, so `?` works.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rejection(pub(crate) Option<String>);

impl Rejection {
    /// The caller gets the first 1,024 bytes of `message`.
    pub fn new(message: impl fmt::Display) -> Self {
        let mut message = message.to_string();
        message.truncate(message.floor_char_boundary(1024));
        Self(Some(message))
    }

    /// What the caller gets for a reply over [`State::MAX_REPLY_BYTES`](crate::State::MAX_REPLY_BYTES). A service
    /// returns it to stop gathering a reply that could not be sent.
    pub fn reply_too_large() -> Self {
        Self::new("the reply would be larger than the limit of 6 MiB; ask for less")
    }

    /// Makes a query wait: it is asked again whenever the item has changed.
    pub fn not_yet() -> Self {
        Self(None)
    }
}

impl<E: std::error::Error> From<E> for Rejection {
    fn from(error: E) -> Self {
        Self::new(error)
    }
}
