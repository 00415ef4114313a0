//! The protocols wired into one [`Node`] and one [`Client`], still without I/O. The `rota` binary
//! and the simulator drive the same two types.
//!
//! A driver passes in frames, finished jobs and finished syncs, each with the time. After a run of
//! those it calls `advance`, and then polls for what came out: [`Transmit`]s, [`Job`]s, and a node's
//! write batch or a client's results. It calls `advance` again by the time that `advance` returned.
//!
//! - `wire`, `job`: the frame that every message travels in, and the work that is done elsewhere.
//! - `node`: one node, which routes frames to the protocols.
//! - `outbox`, `early`: what it holds until the disk has synced (group commit), and until a Config
//!   has arrived.
//! - `incarnation`, `rollback_guard`: how it knows that its disk is new or too new for it, and
//!   rollback detection.
//! - `health`, `concerns`, `domains`, `tolerance`: what a node says about itself, and about the
//!   cluster.
//! - [`backup`], `fence`: backups, and disaster recovery when a cluster has lost too much.
//! - `call`, `client`, `roll_call`: a client.
//! - [`modes`], `services`: the optional ways of storing, and the bundled state machines.
//! - `relay`, `relay_message`: a client's way through a proxy, with hinted handoff.

pub mod backup;
mod call;
mod client;
mod concerns;
mod domains;
mod early;
mod fence;
mod health;
mod incarnation;
mod job;
pub mod modes;
mod node;
mod outbox;
mod relay;
mod relay_message;
mod roll_call;
mod rollback_guard;
mod services;
mod tolerance;
mod wire;

pub use call::{Answer, Call, Failure, MembershipCall};
pub use client::{Client, key_of_name};
pub use concerns::{Concern, concerns, held_back, outdated, waiting};
pub use fence::FenceMessage;
pub use health::Health;
pub use incarnation::incarnate;
pub use job::{Done, Job};
pub use node::Node;
pub use relay_message::{Forward, RelayMessage};
pub use roll_call::Roll;
pub use rollback_guard::{Mark, MarkMessage};
pub use rota_ms::{EvidenceFile, Identity, Order, Stage, Step};
pub use services::bundled_services;
pub use tolerance::{Margin, Tolerance};
pub use wire::{Envelope, Message, Transmit};
