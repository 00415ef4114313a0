//! The types that every other Rota crate shares. Nothing here does I/O.
//!
//! Each module uses only those before it:
//!
//! - `encoding`, `crypto`, `time`: bytes, hashes, signatures and clock readings.
//! - `placement`: consistent hashing, replica groups and the sizes of quorums.
//! - [`trie`]: the authenticated map (a Merkle trie) that a large Config is made of.
//! - `version`: cluster versions and extensions, for rolling upgrades.
//! - `authority`: the certificates, scopes and settings that the offline authority signs.
//! - `config`: an epoch's membership, as the committee signs it.
//! - `genesis`: how a cluster begins, and the root of trust in its service key.
//! - [`files`]: the files that operators pass around.
//! - `access`: access control, or what a Config allows the other end of a connection to do.
//! - `store`, `runtime`: how a protocol reaches the disk, the network and its timers.
//! - `load`: fair queues, caches, and a client's choice of replicas and timeouts.
//! - [`fixtures`]: for tests and the simulator.
//!
//! The marks S1, S2… name the safety rules of `docs/protocols.md`.

mod access;
mod authority;
mod config;
mod crypto;
mod encoding;
pub mod files;
pub mod fixtures;
mod genesis;
mod load;
mod placement;
mod runtime;
mod store;
mod time;
pub mod trie;
mod version;

pub use access::lease::Leased;
pub use access::peer::{Caller, Hello, LinkId, Peer, Standing};
pub use access::refusal::Refusal;
pub use authority::certificate::{
    Admission, Author, Certificate, CertificateBody, Credential, CredentialId, Grant, Limits,
    MAX_KEPT, Role,
};
pub use authority::proof::{Cosignature, Joint, Proof};
pub use authority::scope::{Access, InvalidScope, Need, Scope, Scopes, StoreKind};
pub use authority::settings::{
    InvalidSetting, MAX_FAULTS, MobileModel, MobileTerms, Setting, Settings, parse_duration,
};
pub use authority::signers::{InvalidSigners, MAX_SIGNERS, Signers};
pub use authority::signing::{CertificateCache, Shortfall, VerifiedCertificate};
pub use config::authority::KEPT;
pub use config::{
    Absence, Affairs, Amendment, Attestors, Body, CarryOver, Change, ChosenDealer, Commitment,
    Config, Consistency, Delta, Excerpt, Focus, Handover, Header, KEEPERS, MAX_FORMER_AUTHORITIES,
    MAX_MEMBERS, MAX_REVOKED, MAX_TABLE_NAME_BYTES, MAX_TABLE_WRITERS, MAX_TABLES, Member, Point,
    Refresh, Removal, Ring, Round, ServiceKey, ServiceSignature, Sharing, SignedHeader,
    TablePolicy, Turn, Width, table_key,
};
pub use config::{Candidate, Census, Headcount, Label, LabelDelta, Labels, Regrouping};
pub use config::{MAX_SUSPENDED, Offence, Suspension, Suspensions};
pub use crypto::entropy::Entropy;
pub use crypto::ids::{ClusterId, Digest, Epoch, Incarnation};
pub use crypto::keys::{
    PublicKey, SecretKey, Signature, Signed, Statement, Verified, all_signed, which_are_genuine,
};
pub use crypto::mac::{PairKey, Tag};
pub use crypto::{memo, merkle};
pub use encoding::hex_array::InvalidHex;
pub use encoding::runs::in_runs;
pub use encoding::{codec, document};
pub use genesis::{Endorsement, Founder, Genesis, InvalidGenesis, Origin};
pub use load::cache::Cache;
pub use load::fairness::{FairQueue, FairQuota};
pub use load::latency::Latency;
pub use load::read_quorum::{ReadQuorum, ReadQuorums};
pub use placement::address::{Address, InvalidAddress};
pub use placement::caps::{MAX_AUTO_F_MS, Pool, within_cap};
pub use placement::domain::{Domain, InvalidDomain};
pub use placement::group::{Contact, Group, GroupId, MemberId, Quorums, Seat};
pub use placement::instance::InstanceName;
pub use placement::ring::{RingArc, RingId, Span};
pub use runtime::io::{Alarm, Env, Io, Outgoing, Ping, Recipient, Token};
pub use runtime::observation::{Layer, Misbehaviour, Observation};
pub use runtime::own_work::OwnWork;
pub use store::{
    Batch, Disk, DiskScope, Entry, Fetch, Fetched, MemoryStore, Misses, Scrub, Store, StoreError,
    Table, Ticket, Versioned,
};
pub use time::{Stamp, Time};
pub use version::{ClusterVersion, Extension, Extensions, Support};
