//! Replicated state machines that move with the membership.
//!
//! Each group orders operations with its own instance of consensus, and runs them against *items*:
//! ordered key-value spaces that this crate stores, hashes, moves and deletes. A [`Service`] says
//! what an operation does to an item, and knows nothing of epochs.
//!
//! In reading order:
//!
//! - `service`: what a service's author sees.
//! - `request`, `message`: what is ordered, and what is sent. `command_ids` spares hashing it again.
//! - `state`: all of a group's items as one copy-on-write Merkle tree, shaped by `geometry`.
//! - `executor`: runs committed blocks, each request at most once.
//! - `checkpoint`: signed digests of that tree.
//! - `replica`: one node's groups, from their birth to their deletion.
//! - `client`: calls.
//! - [`backup`]: reading items out, and putting them back.
//! - `workbench`: one executor alone, for tests.

pub mod backup;
mod checkpoint;
mod client;
mod command_ids;
mod executor;
mod geometry;
mod message;
mod replica;
mod request;
mod service;
mod state;
#[cfg(any(test, feature = "workbench"))]
pub mod workbench;

use std::time::Duration;

pub use checkpoint::{Checkpoint, SignedCheckpoint};
pub use client::{Call, Client, Failure, Kind, Response};
pub use geometry::Geometry;
pub use message::{GroupMessage, Message, Outline, Part, ReplyDigest};
pub use replica::{Check, Replica, Verdicts, instance_id};
pub use request::{
    Action, Bundle, Chore, Command, Idle, InvalidCall, ItemName, MAX_NAME_BYTES,
    MAX_OPERATION_BYTES, Outcome, Reading, Readings, Reply, Request, RequestId, Round, Ticks,
    item_key,
};
pub use service::{
    BackupFilter, Interest, MAX_SERIES_LENGTH, Rejection, Service, Services, Slice, State,
};

type Io<'a> = rota_core::Io<'a, Message>;

/// How long a replica waits for an answer before it says something again.
const RESEND: Duration = Duration::from_millis(400);
