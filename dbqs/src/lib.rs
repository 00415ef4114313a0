//! dBQS: Byzantine quorum storage that follows a changing membership (chapter 5 of Rodrigues's
//! thesis).
//!
//! Each key lies on a ring, and is held by a group of 3f+1 members. Clients read from and write to
//! quorums of 2f+1, with no consensus and no leader. There are three kinds of [`Record`]:
//!
//! | record | named by | changes |
//! | --- | --- | --- |
//! | chunk | the hash of its bytes | never |
//! | object | its writers and its name | by signed versions; it is linearizable |
//! | row | its table and its name | by signed columns, in each of which the last writer wins |
//!
//! All are self-verifying, so one reply is enough to believe a value, and a quorum is needed only
//! to know that there is none newer. When a Config replaces a group, its successor takes the
//! records over by state transfer while clients go on.
//!
//! In reading order:
//!
//! - `record`: the records, and how they are verified. It builds on `batch_signature` and `payer`.
//! - [`blob`]: files of any size as Merkle trees of chunks.
//! - [`table`]: rows, which merge column by column.
//! - `message`: what passes between clients and replicas.
//! - `client`: quorum reads and writes, with write-back and read repair.
//! - `grace`: the garbage collection of tombstones, which sees each write as a `trace`.
//! - `replica`: one node's side: serving clients, state transfer, anti-entropy and deletion.
//!
//! The crate does no I/O. Marks such as \[S17\] name the safety rules in `docs/protocols.md`.

mod batch_signature;
pub mod blob;
mod client;
mod grace;
mod message;
mod payer;
mod record;
mod replica;
pub mod table;
mod trace;

pub use client::{Call, Client, Failure, Found};
pub use message::{Action, Detail, Keys, Listing, Message, Part, Reply, Request, Want};
pub use record::{
    Chunk, Count, Head, InvalidName, MAX_NAME_BYTES, MAX_VALUE_BYTES, ObjectName, Record,
    RecordName, Version, VersionTag, chunk_key, value_digest,
};
pub use replica::{GroupSource, NotYet, Replica, stored_records};

type Io<'a> = rota_core::Io<'a, Message>;
