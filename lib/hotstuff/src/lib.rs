//! Two-chain HotStuff with a stable leader, for a fixed set of 3f+1 members.
//!
//! The protocol is of Jolteon's kind: a linear happy path, a two-chain commit rule, and a quadratic
//! view change. A quorum certificate (QC) is 2f+1 votes for one block, and a timeout certificate
//! (TC) is 2f+1 timeouts of one view. It differs from the papers in three ways:
//!
//! - The leader does not rotate with each block. It keeps its view until a TC ends that view, so a
//!   block's round is a [`Position`]: the view, and a count within it.
//! - The leader proposes as soon as there is work, adds empty blocks only until that work commits,
//!   and then broadcasts the last QC. An idle instance sends and writes nothing.
//! - There is no reconfiguration. A new set of members is a new [`Instance`].
//!
//! | module | holds |
//! | --- | --- |
//! | `types` | blocks, certificates and messages |
//! | `instance` | the members, leader election, and what signatures cover at each cluster version |
//! | `safety` | the voting rule, the commit rule, and why equivocation cannot break agreement |
//! | `tree` | the block tree, on disk and in memory |
//! | `pacemaker` | the current view, and the view timeout with its exponential backoff |
//! | `contradiction`, `watch` | the pairs of signatures that prove a member faulty, and their detection |
//! | `replica` | one member: proposing, voting, view change, block sync, and the fast path to tentative replies |
//!
//! The crate does no I/O. Its driver must hold back each message until the writes made before that
//! message are durable (rule S1), unless [`Message::promises_nothing`].

mod contradiction;
mod instance;
mod pacemaker;
mod replica;
mod safety;
mod tree;
mod types;
mod watch;

use bytes::Bytes;
pub use contradiction::Contradiction;
pub use instance::Instance;
pub use replica::{Replica, Tentative};
use rota_core::{Env, Time};
pub use tree::committed_by;
pub use types::{
    Block, CatchUp, Claim, Height, MAX_PAYLOAD_BYTES, Message, Position, Progress, Qc, ScopedClaim,
    Tc, View,
};

/// The state machine that an instance orders payloads for. It never sees an empty payload.
pub trait App {
    /// Builds the payload of the leader's next block, of at most [`MAX_PAYLOAD_BYTES`], or returns
    /// `None` if there is no new work. `in_flight` has the payloads of the block's uncommitted
    /// ancestors, whose work should not be proposed again.
    fn propose(&mut self, in_flight: &[Bytes]) -> Option<Bytes>;

    /// Whether more work is about to come, so that a block proposed a moment later would be much larger. The
    /// leader waits only for as long as it [may commit late](Replica::allow_late_commit).
    fn expects_more(&self) -> bool {
        false
    }

    /// External validity: whether a follower may vote for a block with this payload.
    fn validate(&mut self, payload: &[u8]) -> bool;

    /// Applies a committed payload. Writes made here become durable together with the commit.
    fn execute(&mut self, payload: &[u8], env: &mut Env);

    /// When the oldest uncommitted work began to wait, or `None` if the app is idle. The view
    /// timeout runs from this time, not from the last commit, so a leader that censors one request
    /// is replaced just as a silent leader is.
    fn waiting_since(&self) -> Option<Time>;
}
