//! Bytes and text: how values are written to frames, disks and the files that people handle.

pub mod codec;
pub mod document;
pub mod files;
pub(crate) mod hex_array;
pub(crate) mod runs;
