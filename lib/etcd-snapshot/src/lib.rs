//! Reads the keys and leases of an etcd 3.4 or 3.5 snapshot: a bbolt database, followed by its SHA-256.
//!
//! The file is not trusted. Nothing is mapped into memory, every offset is checked, and the memory in use is
//! bounded whatever the file's size. [`Snapshot::open`] checks all of it, so a caller can change nothing until
//! that has succeeded.
//!
//! - `file`: whether the file is a whole bbolt database, and what else it is if not.
//! - `bolt`: a walk over one of its B+-trees.
//! - `records`: what etcd stores in those.
//! - `index`, `snapshot`: from etcd's log of revisions to the live keys, in order.

#![warn(missing_docs)]

mod bolt;
mod error;
mod file;
mod index;
mod records;
mod snapshot;

pub use error::Error;
pub use file::{Checksum, is_bbolt};
pub use records::KeyValue;
pub use snapshot::{Limits, Snapshot, Summary};
