//! Two-chain HotStuff with a stable leader, for a fixed set of members.
//!
//! The leader proposes as soon as there is work, adds empty blocks only until that work commits,
//! and then sends out the last certificate. An idle instance sends and writes nothing.
//!
//! In reading order:
//!
//! - `types`: blocks, certificates and messages.
//! - `instance`: the members, and what their signatures cover at each cluster version.
//! - `safety`: every rule that agreement rests on.
//! - `tree`: the blocks, on disk and in memory.
//! - `pacemaker`: when to give up on a leader.
//! - `replica`: one member, with a file for each thing that it does.

mod instance;
mod pacemaker;
mod replica;
mod safety;
mod tree;
mod types;

use bytes::Bytes;
pub use instance::Instance;
pub use replica::Replica;
use rota_core::{Env, Time};
pub use tree::committed_by;
pub use types::{
    Block, CatchUp, Claim, Height, MAX_PAYLOAD_BYTES, Message, Position, Progress, Qc, Said, Tc,
    View,
};

/// The state machine that an instance orders payloads for. It never sees an empty payload.
pub trait App {
    /// A payload of work that the uncommitted payloads `in_flight` do not hold already, of at most
    /// [`MAX_PAYLOAD_BYTES`].
    fn propose(&mut self, in_flight: &[Bytes]) -> Option<Bytes>;

    /// Whether to vote for a block with this payload.
    fn validate(&mut self, payload: &[u8]) -> bool;

    /// Applies a committed payload. Writes made here become durable together with the commit.
    fn execute(&mut self, payload: &[u8], env: &mut Env);

    /// Since when the oldest work has waited. A leader that passes it over is replaced.
    fn waiting_since(&self) -> Option<Time>;
}
