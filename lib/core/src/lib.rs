//! The words that every other Rota crate speaks. Nothing here does I/O.
//!
//! In reading order:
//!
//! - `ids`, [`codec`], `runs`, `keys`, `mac`, [`merkle`], [`trie`], `time`: names, bytes and signatures.
//! - `ring`, `group`: where a key lives, and who holds it.
//! - `settings`, `certificate`, `genesis`: what the authority signs.
//! - `config`: an epoch's membership, as the committee signs it.
//! - `version`: cluster versions, extensions, and the encodings that release 1 has fixed.
//! - `peer`, `refusal`: what a Config allows the other end of a connection to do.
//! - `store`, `io`: how a protocol reaches the disk, the network and the clock. `latency` is how
//!   long a client waits, `panel` whom it asks, `fairness` how a queue is shared, `cache` what stays in
//!   memory, and `observation` what is worth counting.
//! - [`document`], [`files`]: the files that people copy between machines.
//! - [`fixtures`], [`memo`]: for tests and the simulator.

mod address;
mod cache;
mod certificate;
pub mod codec;
mod config;
pub mod document;
mod fairness;
pub mod files;
pub mod fixtures;
mod genesis;
mod group;
mod hex_array;
mod ids;
mod io;
mod keys;
mod latency;
mod mac;
pub mod memo;
pub mod merkle;
mod observation;
mod own_work;
mod panel;
mod peer;
mod refusal;
mod ring;
mod runs;
mod settings;
mod store;
mod time;
pub mod trie;
mod version;

pub use address::{Address, InvalidAddress};
pub use cache::Cache;
pub use certificate::{
    Admission, Author, Certificate, CertificateCache, Decree, Grant, Limits, Role,
};
pub use config::{
    Absence, Affairs, Amendment, Attestors, Backlog, Body, Change, Charter, ChosenDealer,
    Commitment, Config, Consistency, Delta, Excerpt, Focus, Handover, Header, KEEPERS,
    MAX_FORMER_AUTHORITIES, MAX_MEMBERS, MAX_REVOKED, MAX_TABLE_NAME_BYTES, MAX_TABLE_WRITERS,
    MAX_TABLES, Member, Point, Recovery, Removal, Ring, Round, ServiceKey, ServiceSignature,
    Sharing, SignedHeader, Turn, Width, table_key,
};
pub use fairness::{FairQueue, Shares};
pub use genesis::{Endorsement, Founder, Genesis, InvalidGenesis, Origin};
pub use group::{Contact, Group, GroupId, MemberId, Quorums, Seat};
pub use hex_array::InvalidHex;
pub use ids::{ClusterId, Digest, Epoch, Incarnation};
pub use io::{Alarm, Entropy, Env, Io, Outgoing, Ping, Recipient, Token};
pub use keys::{PublicKey, SecretKey, Signature, Signed, Statement, Verified, all_signed};
pub use latency::Latency;
pub use mac::{PairKey, Tag};
pub use observation::{Layer, Misbehaviour, Observation};
pub use own_work::OwnWork;
pub use panel::{Panel, Panels};
pub use peer::{Hello, LinkId, Peer, Standing};
pub use refusal::Refusal;
pub use ring::{RingArc, RingId, Span};
pub use runs::in_runs;
pub use settings::{
    InvalidSetting, MAX_FAULTS, MobileModel, MobileTerms, Setting, Settings, parse_duration,
};
pub use store::{Batch, Disk, Entry, MemoryStore, Scrub, Store, StoreError, Table, Versioned};
pub use time::{Stamp, Time};
pub use version::{ClusterVersion, Extension, Extensions, Support};
