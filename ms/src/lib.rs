//! The membership service: a committee that signs each epoch's Config, then draws its successor
//! and hands it the service key.
//!
//! In reading order:
//!
//! - `epoch_state`: the state machine that the committee replicates. It decides the next Config.
//! - `committee`: one member's duties around it: the coin, dealing and signing.
//! - `dealer`: deals one share, for the committee or for the `attestor`, which has attested storage's key.
//! - `probes`: how the committee and its helpers find out who is silent.
//! - `vault`: the threshold secrets on disk. `epoch_clock` says how long they have been there.
//! - `follower`, `multicast`: how a Config reaches everyone. `draft` puts a large one together from
//!   parts, and `archive` keeps it on disk.
//! - `lease`: how anyone knows that its Config is recent.
//! - `subscriber`: a follower with a lease, which is all that a client is to the service.
//!   `refusals` says when to believe that the cluster refuses it.
//! - `membership`: all of that on one node. `applicant` is what the node asks of the committee.
//! - `questions`: what a client asks of the committee.
//! - `message`, `job`: what goes to peers, and the pairings that go to another thread.

mod applicant;
mod archive;
mod attestor;
mod committee;
mod dealer;
mod draft;
mod epoch_clock;
mod epoch_state;
mod follower;
mod job;
mod lease;
mod membership;
mod message;
mod multicast;
mod probes;
mod questions;
mod refusals;
mod subscriber;
mod vault;

use std::time::Duration;

pub use committee::instance_id;
pub use epoch_state::{AdminRequest, Claim, Operation, Order, Request, Stage, Step};
pub use job::{Done, Job};
pub use lease::Nonce;
pub use membership::{Identity, Membership};
pub use message::{
    Answer, Concluded, ConfigMessage, Content, Deal, EpochMessage, Message, Question, Update,
};
pub use probes::Prober;
pub use questions::Questions;
pub use subscriber::Subscriber;

type Io<'a> = rota_core::Io<'a, Message>;

/// How long the service waits for an answer before it says something again.
const RESEND: Duration = Duration::from_millis(400);
