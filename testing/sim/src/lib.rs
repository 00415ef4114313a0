//! Whole clusters in one thread and in virtual time. The nodes and clients are the very state
//! machines that the `rota` binary drives; the network, the disks and the clock come from a seed.
//!
//! - `world`: the scheduler, the hosts and the network between them.
//! - `workload`: what clients do, and whether what they saw is linearizable.
//! - `auditor`, `succession`, `checks`: what must hold of the nodes, always and once they have calmed down.
//! - `wiretap`: what must hold of all that they send, and what liars can work out from it.
//! - `adversary`: hosts that lie.
//! - [`trespass`]: a scoped client that tries every kind of message.
//! - [`agents`]: a smaller world of its own, in which delays have a bound and attackers move.
//! - `scenarios`: the stories that are run.

pub mod adversary;
#[cfg(feature = "registers")]
pub mod agents;
mod auditor;
pub mod checks;
mod scenarios;
mod succession;
pub mod trespass;
mod wiretap;
pub mod workload;
mod world;

pub use scenarios::{Report, Scenario};
pub use world::{Host, Snapshot, Subject, Weather, World};

/// Why a run failed.
pub type Verdict<T = ()> = Result<T, String>;
