//! Hashes, keys and signatures, over vetted libraries.

pub(crate) mod entropy;
pub(crate) mod ids;
pub(crate) mod keys;
pub(crate) mod mac;
pub mod memo;
pub mod merkle;
