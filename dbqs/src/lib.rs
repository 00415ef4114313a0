//! Quorum storage that follows the membership.
//!
//! A *chunk* is named by its hash. An *object* is named by its writers and its name, is signed by
//! one of them, and is linearizable. Both prove themselves, so one honest reply is enough to believe
//! a value, and a quorum is needed only to know that there is none newer.
//!
//! In reading order:
//!
//! - `record`: chunks and objects, and how they are checked.
//! - [`blob`]: files of any size as trees of chunks.
//! - [`table`]: rows, which merge column by column.
//! - `grace`: when a tombstone may go.
//! - `client`: reads and writes.
//! - `replica`: one node's side: serving, handover, anti-entropy and deletion.
//! - `message`: what passes between them.

pub mod blob;
mod client;
mod grace;
mod message;
mod record;
mod replica;
pub mod table;

pub use client::{Call, Client, Failure, Found};
pub use message::{Action, Keys, Listing, Message, Part, Reply, Request, Want};
pub use record::{
    Chunk, Count, Head, InvalidName, MAX_NAME_BYTES, MAX_VALUE_BYTES, ObjectName, Record, Version,
    VersionTag, chunk_key, value_digest,
};
pub use replica::{GroupSource, NotYet, Replica, stored_records};

type Io<'a> = rota_core::Io<'a, Message>;
