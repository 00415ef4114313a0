//! What `rota-agent`'s tests and benchmarks run real processes with. Whatever fails, panics.
//!
//! - `command`, `node`, `cluster`: the `rota` command, one node, and a cluster of them.
//! - `waiting`, `files`: what most tests need besides.
//! - [`flood`], [`trespass`], [`nfs`]: clients that the command does not have. `liar`, with `double_votes`, is a node that it does not have.
//! - [`hosts`]: nodes in network namespaces, and faults between them.
//! - [`measure`]: memory, processor time and targets, for benchmarks.

#![allow(clippy::unwrap_used)]

mod cluster;
mod command;
mod double_votes;
mod files;
pub mod flood;
pub mod hosts;
mod liar;
pub mod measure;
pub mod nfs;
mod node;
pub mod trespass;
mod waiting;

pub use cluster::{BRISK, Cluster};
pub use command::{Process, Rota, blocks};
pub use files::{files_under, hash_of, write_noise};
pub use liar::Liar;
pub use node::{Node, free_port};
pub use waiting::{wait_for, wait_until, whole_machine};
