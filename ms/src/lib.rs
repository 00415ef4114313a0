//! The membership service: Byzantine fault tolerant reconfiguration, after Rodrigues's thesis.
//!
//! Time is cut into *epochs*. In each, a *committee* of 3·f_ms+1 members replicates a state machine
//! that decides the next `Config`, the statement of who the members are. The committee signs that
//! Config with a threshold key, the *service key*. A common coin draws the next committee, and
//! proactive resharing hands it new shares of the same key. So the public key never changes, and
//! anyone can check any Config without knowing those before it.
//!
//! A *seat* is one place on the committee, and the member that fills it. A *group* is the 3f+1
//! members that store one arc of the ring. The marks S1, S2… name the safety rules of
//! `docs/protocols.md`.
//!
//! | to find | read |
//! | --- | --- |
//! | reconfiguration: joins, removals, the end of an epoch | `epoch_state`, and its `plan` |
//! | consensus among the seats, and its view changes | `committee`, over `rota-hotstuff` |
//! | the common coin, and the election of a committee | `committee::coins`, `epoch_state::draw` |
//! | key generation and proactive resharing | `dealer`, `vault`; `epoch_state` rejects a bad dealing, and `epoch_clock` times each round; `attestor` for attested storage's key |
//! | proactive recovery (refresh) | `epoch_state::refresh` |
//! | accountability: evidence, suspension and pardon | `accuser`, `evidence`, `epoch_state::suspension`; `proofs`, `inquiry` and `evidence_file` for showing why |
//! | the failure detector | `probes` |
//! | leases, or the freshness of a Config | `lease`, `lease_terms`, `committee::lease_signer` |
//! | the dissemination of Configs | `follower`, `multicast`; `draft` for a large one, `archive` on disk |
//! | rolling upgrades | `committee::support` |
//! | all of that on one node | `membership`, with `identity` and `applicant` |
//! | a client's part | `subscriber`, with `refusals` and `questions` |
//! | what goes to peers, and to the pairing threads | `message`, `job` |
//!
//! Nothing here does I/O. Each part has `handle_*` methods for its inputs and an `advance` method
//! for its timers, as [`rota_core::Env`] describes.

mod accuser;
mod applicant;
mod archive;
mod attestor;
mod committee;
mod dealer;
mod draft;
mod epoch_clock;
mod epoch_state;
mod evidence;
mod evidence_file;
mod follower;
mod identity;
mod inquiry;
mod job;
mod lease;
mod lease_terms;
mod membership;
mod message;
mod multicast;
mod probes;
mod proofs;
mod questions;
mod refusals;
mod subscriber;
mod vault;

use std::time::Duration;

pub use committee::instance_id;
pub use epoch_state::{AdminRequest, Claim, Operation, Order, Proof, Request, Stage, Step};
pub use evidence::Evidence;
pub use evidence_file::{Dossier, EvidenceFile, Finding};
pub use identity::Identity;
pub use inquiry::Inquiry;
pub use job::{Done, Job};
pub use lease_terms::Nonce;
pub use membership::Membership;
pub use message::{
    Answer, Concluded, ConfigMessage, Content, Deal, EpochMessage, Message, Question, Update,
};
pub use probes::Prober;
pub use questions::Questions;
pub use subscriber::Subscriber;

type Io<'a> = rota_core::Io<'a, Message>;

/// The retransmission interval. Any frame may be lost, so a message is repeated until its effect
/// shows.
const RESEND: Duration = Duration::from_millis(400);
