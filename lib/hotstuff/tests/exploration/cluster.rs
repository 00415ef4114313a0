//! The four members' keys, and the messages between them.

use std::rc::Rc;
use std::sync::LazyLock;

use rota_core::{ClusterId, Digest, Seat, SecretKey, fixtures};
use rota_hotstuff::{Block, Instance, Message, Position, Qc, View};

pub const SEATS: [Seat; 4] = [0, 1, 2, 3];

static KEYS: LazyLock<[SecretKey; 4]> =
    LazyLock::new(|| SEATS.map(|seat| fixtures::key(seat.into())));

pub static INSTANCE: LazyLock<Instance> = LazyLock::new(|| {
    let members = KEYS.iter().map(SecretKey::public).collect();
    Instance::new(ClusterId([0; 32]), Digest([1; 32]), members, Default::default())
});

pub fn key(seat: Seat) -> &'static SecretKey {
    &KEYS[usize::from(seat)]
}

pub fn leader(view: View) -> Seat {
    SEATS[(view.0 - 1) as usize % SEATS.len()]
}

/// The QC of the block that every instance starts from. It needs no votes.
pub fn root() -> Qc {
    Qc { position: Position::default(), block: INSTANCE.id, votes: Default::default() }
}

/// A message with its sender. The adversary may deliver it to anyone, any number of times.
pub struct Envelope {
    /// A hash of the other two fields.
    pub id: Digest,
    pub from: Seat,
    pub message: Message,
}

impl Envelope {
    pub fn new(from: Seat, message: Message) -> Rc<Self> {
        Rc::new(Self { id: Digest::of("envelope", &(from, &message)), from, message })
    }

    pub fn proposed_block(&self) -> Option<&Block> {
        match &self.message {
            Message::Proposal(block) => Some(block),
            _ => None,
        }
    }
}
