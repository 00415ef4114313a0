//! Single-writer regular registers against agents that move, after Bonomi, Del Pozzo, Potop-Butucaru and
//! Tixeuil's *Mobile Byzantine Fault Tolerant Distributed Storage*.
//!
//! Unlike the rest of Rota, this rests on time: a message takes at most δ, and the f agents move only when the
//! date passes a multiple of Δ. Nothing is signed. A value is believed when more servers give it than the agents can
//! have touched, and [`MobileTerms`] counts those.
//!
//! - `replica`: the maintenance, which mends the servers that agents have left. `host` opens it on a node that the Config makes a server.
//! - `client`: reads and writes.
//!
//! # Departures from the paper
//!
//! - A writer sends only when its write will arrive within one period. So no write is lost between two sets of
//!   agents, and servers need not forward it.
//! - A server answers a read again once it has mended, and against slow agents the reader asks three times.
//!   That takes the place of the lists of readers that the paper's servers echo.
//! - A write's sequence number is its date, so a writer keeps no state, and servers keep the last few values
//!   where the paper's keep two with consecutive numbers.

mod client;
mod host;
mod replica;

use std::time::Duration;

use bytes::Bytes;
pub use client::{Call, Client, Failure};
pub use replica::Replica;
use rota_core::{
    Digest, DiskScope, Header, MobileTerms, PublicKey, Refusal, Settings, Stamp, codec,
};
use rota_mode::Mode;
use serde::{Deserialize, Serialize};

pub const MAX_VALUE_BYTES: usize = 1 << 10;
pub const MAX_NAME_BYTES: usize = 256;
/// All of them are echoed to every server in each period.
pub const MAX_REGISTERS: usize = 256;
pub const MAX_PER_WRITER: usize = 64;
/// The last write that has completed, and those that can overlap one read.
const KEPT: usize = 4;
const MAX_ECHOED: usize = KEPT * MAX_REGISTERS;

type Io<'a> = rota_core::Io<'a, Message>;

/// The registers, as a node and a client drive them.
pub struct Registers;

impl Mode for Registers {
    type Message = Message;
    type Call = Call;
    /// What a read has found. A write finds nothing.
    type Answer = Option<Bytes>;
    type Failure = Failure;
    type Replica = host::Host;
    type Client = Client;

    const DISK: DiskScope = DiskScope::Record(replica::KEY);
    const IS_URGENT: bool = true;
    /// The protocol expects its servers to forget.
    const RESTS_ON_THE_DISK: bool = false;

    fn is_on(settings: &Settings) -> bool {
        MobileTerms::of(settings).is_some()
    }
}

/// The keys of the members that keep the registers.
fn servers(header: &Header) -> Vec<PublicKey> {
    header.keepers.iter().map(|keeper| keeper.id.key).collect()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Register {
    pub writer: PublicKey,
    name: Digest,
}

impl Register {
    pub fn new(writer: PublicKey, name: &str) -> Self {
        Self { writer, name: Digest::of("rota register", name) }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Value {
    pub stamp: Stamp,
    pub bytes: Bytes,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    Write {
        id: u64,
        register: Register,
        value: Value,
    },
    Written {
        id: u64,
        refusal: Option<Refusal>,
    },
    Read {
        id: u64,
        register: Register,
    },
    /// Fewer than `KEPT` show that there were no others.
    Values {
        id: u64,
        #[serde(deserialize_with = "codec::at_most::<KEPT, _, _>")]
        values: Vec<Value>,
    },
    Echo {
        period: u64,
        #[serde(deserialize_with = "codec::at_most::<MAX_ECHOED, _, _>")]
        values: Vec<(Register, Value)>,
    },
    /// An agent has just left the sender, so whatever else it has said for this period is void.
    Cured {
        period: u64,
    },
    /// A scoped client's `Write` to a register of its own. It has the name, of which a [`Register`] has
    /// only the hash.
    WriteNamed {
        id: u64,
        name: String,
        value: Value,
    },
    /// A scoped client's `Read`. One outside its scopes is answered with a refusal in `Written`.
    ReadNamed {
        id: u64,
        writer: PublicKey,
        name: String,
    },
}

/// Which period a date is in, and how far.
fn calendar(date: Stamp, period: Duration) -> (u64, Duration) {
    let length = (period.as_micros() as u64).max(1);
    (date.0 / length, Duration::from_micros(date.0 % length))
}
