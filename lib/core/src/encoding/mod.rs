//! Serialisation: how values are written to frames and disks (`codec`), and to the TOML files that
//! people handle (`document`) and send each other (`mail`).

pub mod codec;
pub mod document;
pub(crate) mod hex_array;
mod mail;
pub(crate) mod runs;
