//! The bundled file system (thesis §7.3). A volume is one item, and this uses nothing that another
//! service could not.
//!
//! It is deterministic: an operation brings its own time, and numbers come from the item's sequence. No
//! number is used twice, so one names its file for good.
//!
//! - `protocol`: operations, queries and their replies.
//! - `service`: all that the framework sees of it. `outcome` is how a call ends early.
//! - `records`: what is stored under which key.
//! - `volume`: one operation's edits.
//! - `names`, `contents`: directories, and the bytes of files.
//! - `rights`: who may change what.

mod contents;
mod names;
mod outcome;
mod protocol;
mod records;
mod rights;
mod service;
#[cfg(test)]
mod tests;
mod volume;

pub use protocol::*;
pub use service::{FileSystem, SERVICE};
