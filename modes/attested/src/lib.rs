//! Attested storage, after Lin, Luo, Jing and Zhang's *GRADE*. One group of 3f+1 members keeps every
//! name. A client asks any of them as its *delegate*, and gets one answer under the group's threshold key.
//!
//! The group begins each period in the *masking* state, which is quicker and tolerates f/2 liars. A token
//! that the group itself signs switches it to the *dissemination* state, which tolerates f, and in which
//! the group certifies each value before it is stored. No data is converted.
//!
//! - `evidence`: the states' quorums, and what a member must be shown before it signs.
//! - `message`: what passes between them.
//! - `operation`: a delegate's way to an answer.
//! - `member`: one node, as a delegate and as a signer. `host` opens it, and `group` says whose records it keeps.
//! - `client`, `receipt`: a client, and what it keeps.
//!
//! # Departures from the paper
//!
//! - A signature takes 2f+1 shares, not f+1, because the key is reshared as the service key is, which
//!   may reveal f points. It proves the same: one honest member has checked the evidence.
//! - A copy is an object that any writer may write. Its version holds its value's hash and a bounded epoch,
//!   which is the paper's defence against faulty clients, and it proves itself to the handover and to anti-entropy,
//!   which take the place of the paper's forwarding.
//! - The read rule has one more condition, in `evidence`.

mod client;
mod evidence;
mod group;
mod host;
mod member;
mod message;
mod operation;
mod receipt;

pub use client::Call;
pub use evidence::{Attestation, Finding, State, Vote};
pub use message::{
    Alarm, Answer, Body, MAX_REASON_BYTES, Message, Order, SignRequest, Switch, Token,
};
pub use receipt::Receipt;
use rota_core::{DiskScope, Epoch, Settings};
use rota_mode::Mode;

type Io<'a> = rota_core::Io<'a, Message>;
type BoxedIo<'a> = rota_core::Io<'a, Box<Message>>;

/// Attested storage, as a node and a client drive it.
pub struct Attested;

impl Mode for Attested {
    /// Boxed, since it would otherwise be by far the largest of a node's messages.
    type Message = Box<Message>;
    type Call = Call;
    type Answer = Box<Receipt>;
    type Failure = rota_dbqs::Failure;
    type Replica = host::Host;
    type Client = client::Client;

    const DISK: DiskScope = DiskScope::Annex;
    const IS_URGENT: bool = false;
    const RESTS_ON_THE_DISK: bool = true;

    fn is_on(settings: &Settings) -> bool {
        settings.attested().is_some()
    }

    fn epoch_needed(message: &Box<Message>) -> Epoch {
        message.epoch()
    }
}
