//! The types that every other Rota crate shares. Nothing here does I/O.
//!
//! In reading order:
//!
//! - `encoding`, `crypto`, [`trie`]: bytes, names, signatures and authenticated maps.
//! - `placement`: where a key lives, and which group holds it.
//! - `authority`: the genesis, certificates and settings, which the offline authority signs.
//! - `config`: an epoch's membership, as the committee signs it.
//! - `version`: cluster versions, extensions, and the encodings that release 1 has fixed.
//! - `access`: what a Config allows the other end of a connection to do.
//! - `store`, `runtime`: how a protocol reaches the disk, the network and the clock.
//! - `load`: fair queues, caches, and a client's choice of replicas and timeouts.
//! - [`fixtures`]: for tests and the simulator.

mod access;
mod authority;
mod config;
mod crypto;
mod encoding;
pub mod fixtures;
mod load;
mod placement;
mod runtime;
mod store;
pub mod trie;
mod version;

pub use access::lease::Leased;
pub use access::peer::{Caller, Hello, LinkId, Peer, Standing};
pub use access::refusal::Refusal;
pub use authority::certificate::{
    Admission, Author, Certificate, CertificateBody, CertificateCache, Grant, Limits, Role,
};
pub use authority::genesis::{Endorsement, Founder, Genesis, InvalidGenesis, Origin};
pub use authority::settings::{
    InvalidSetting, MAX_FAULTS, MobileModel, MobileTerms, Setting, Settings, parse_duration,
};
pub use config::{
    Absence, Affairs, Amendment, Attestors, Body, CarryOver, Change, ChosenDealer, Commitment,
    Config, Consistency, Delta, Excerpt, Focus, Handover, Header, KEEPERS, MAX_FORMER_AUTHORITIES,
    MAX_MEMBERS, MAX_REVOKED, MAX_TABLE_NAME_BYTES, MAX_TABLE_WRITERS, MAX_TABLES, Member, Point,
    Refresh, Removal, Ring, Round, ServiceKey, ServiceSignature, Sharing, SignedHeader,
    TablePolicy, Turn, Width, table_key,
};
pub use crypto::ids::{ClusterId, Digest, Epoch, Incarnation};
pub use crypto::keys::{PublicKey, SecretKey, Signature, Signed, Statement, Verified, all_signed};
pub use crypto::mac::{PairKey, Tag};
pub use crypto::{memo, merkle};
pub use encoding::hex_array::InvalidHex;
pub use encoding::runs::in_runs;
pub use encoding::{codec, document, files};
pub use load::cache::Cache;
pub use load::fairness::{FairQueue, FairQuota};
pub use load::latency::Latency;
pub use load::read_quorum::{ReadQuorum, ReadQuorums};
pub use placement::address::{Address, InvalidAddress};
pub use placement::group::{Contact, Group, GroupId, MemberId, Quorums, Seat};
pub use placement::ring::{RingArc, RingId, Span};
pub use runtime::io::{Alarm, Entropy, Env, Io, Outgoing, Ping, Recipient, Token};
pub use runtime::observation::{Layer, Misbehaviour, Observation};
pub use runtime::own_work::OwnWork;
pub use runtime::time::{Stamp, Time};
pub use store::{
    Batch, Disk, DiskScope, Entry, MemoryStore, Scrub, Store, StoreError, Table, Versioned,
};
pub use version::{ClusterVersion, Extension, Extensions, Support};
