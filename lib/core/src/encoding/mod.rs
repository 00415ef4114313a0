//! Serialisation: how values are written to frames and disks (`codec`), and to the TOML files that
//! people handle (`document`).

pub mod codec;
pub mod document;
pub(crate) mod hex_array;
pub(crate) mod runs;
