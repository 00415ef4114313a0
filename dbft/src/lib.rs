//! Replicated state machines that move with the membership.
//!
//! Each group orders operations with its own instance of consensus, and runs them against *items*:
//! ordered key-value spaces that this crate stores, hashes, moves and deletes. A [`Service`] says
//! what an operation does to an item, and knows nothing of epochs.
//!
//! In reading order:
//!
//! - `service`, `item`: what a service's author sees. `slice` bounds a bundled service's long work.
//! - `request`, `message`: what is ordered, and what is sent.
//! - `state`: all of a group's items as one copy-on-write Merkle tree.
//! - `executor`: runs committed blocks, each request at most once.
//! - `checkpoint`: signed digests of that tree.
//! - `replica`: one node's groups, from their birth to their deletion.
//! - `client`: calls.
//! - [`kv`], [`fs`]: the bundled key-value service and file system.
//! - [`backup`]: reading items out, and putting them back.
//! - `workbench`: one executor alone, for tests.

pub mod backup;
mod checkpoint;
mod client;
mod executor;
pub mod fs;
mod item;
pub mod kv;
mod message;
mod replica;
mod request;
mod service;
mod slice;
mod state;
#[cfg(any(test, feature = "workbench"))]
pub mod workbench;

use std::time::Duration;

pub use checkpoint::{Attestation, Checkpoint};
pub use client::{Call, Client, Failure, Kind, Response};
pub use executor::{Chore, Round};
pub use item::Item;
pub use message::{GroupMessage, Message};
pub use replica::{Replica, instance_id};
pub use request::{
    Action, Bundle, Command, Idle, InvalidCall, ItemName, MAX_NAME_BYTES, MAX_OPERATION_BYTES,
    Outcome, Reading, Readings, Reply, Request, RequestId, Ticks, item_key,
};
pub use service::{Rejection, Service, Services};

type Io<'a> = rota_core::Io<'a, Message>;

/// How long a replica waits for an answer before it says something again.
const RESEND: Duration = Duration::from_millis(400);

/// Sizes that decide what a checkpoint's digest is, so all nodes must agree on them. Versions 1 and 2
/// have the same. Others would have to be chosen by the executor's version. The simulator
/// shrinks them, to reach with little data what takes much.
#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    pub node_bytes: usize,
    /// A checkpoint follows so many blocks, or so many bytes of them or of their writes.
    pub checkpoint_blocks: usize,
    pub checkpoint_bytes: usize,
    /// Writes to logs go into the tree once they have so many bytes.
    pub logged_bytes: usize,
    /// A checkpoint is written so many keys at a time, between other work.
    pub slice_keys: usize,
    /// For each item.
    pub remembered_calls: u64,
}

impl Geometry {
    pub const STANDARD: Self = Self {
        node_bytes: 4096,
        checkpoint_blocks: 1024,
        checkpoint_bytes: 32 << 20,
        logged_bytes: 4 << 20,
        slice_keys: 512,
        remembered_calls: 1 << 16,
    };
}
