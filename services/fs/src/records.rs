//! A volume's keys begin with a letter, and their numbers are big-endian.
//!
//! | key | value |
//! | --- | --- |
//! | `s` | the [`Summary`] |
//! | `i`, inode | the [`Inode`] |
//! | `n`, directory, name | the inode's number and the entry's cookie |
//! | `l`, directory, cookie | the name and the inode's number |
//! | `b`, store, index | a block as it is, without the zeros after its last write |
//! | `o`, store | nothing: its blocks wait for the sweep |

use bytes::Bytes;
use rota_core::codec;
use rota_dbft::{Rejection, State};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::outcome::{Outcome, require};
use crate::protocol::{Attributes, Contents, Fault, Id, Kind, Place, Time, Usage};

pub const SUMMARY: &[u8] = b"s";
pub const ORPHANS: &[u8] = b"o";

fn key(letter: u8, id: Id, rest: &[u8]) -> Vec<u8> {
    [&[letter][..], &id.0.to_be_bytes(), rest].concat()
}

pub fn inode_key(id: Id) -> Vec<u8> {
    key(b'i', id, &[])
}

pub fn name_key(place: &Place) -> Vec<u8> {
    key(b'n', place.directory, &place.name)
}

pub fn listing_key(directory: Id, cookie: u64) -> Vec<u8> {
    key(b'l', directory, &cookie.to_be_bytes())
}

pub fn block_key(file: Id, index: u64) -> Vec<u8> {
    key(b'b', file, &index.to_be_bytes())
}

pub fn orphan_key(file: Id) -> Vec<u8> {
    key(ORPHANS[0], file, &[])
}

/// The cookie, index or inode that a key ends with.
pub fn last_number(key: &[u8]) -> u64 {
    key.last_chunk().copied().map_or(0, u64::from_be_bytes)
}

/// \[S35\] Decodes a stored record, and tells the executor of a failure.
pub fn decode<T: DeserializeOwned>(state: &State, bytes: &[u8]) -> Outcome<T> {
    let record = codec::unpack(bytes).inspect_err(|_| state.report_undecodable());
    Ok(record.map_err(Rejection::new)?)
}

pub fn load<T: DeserializeOwned>(state: &State, key: &[u8]) -> Outcome<Option<T>> {
    state.get(key).map(|bytes| decode(state, &bytes)).transpose()
}

/// A volume's totals, which every operation rewrites.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Summary {
    /// The number of the latest operation. The item's sequence may be lower, once it has been restored elsewhere.
    pub version: u64,
    pub usage: Usage,
}

impl Summary {
    pub fn load(state: &State) -> Outcome<Self> {
        Ok(load(state, SUMMARY)?.unwrap_or_default())
    }
}

/// A file, a directory or a symbolic link, without its blocks or its entries.
#[derive(Clone, Serialize, Deserialize)]
pub struct Inode {
    pub attributes: Attributes,
    /// The volume's version at the inode's last change.
    pub version: u64,
    pub body: Body,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Body {
    /// Its blocks are under `store`, which is its own number until it is emptied while it is large.
    File {
        store: Id,
        blocks: u64,
        token: Option<[u8; 8]>,
    },
    Directory {
        parent: Id,
    },
    Symlink(Bytes),
}

impl Inode {
    pub fn new(id: Id, body: Body, now: Time) -> Self {
        let (kind, mode, links, size) = match &body {
            Body::File { .. } => (Kind::File, 0o644, 1, 0),
            Body::Directory { .. } => (Kind::Directory, 0o755, 2, 4096),
            Body::Symlink(target) => (Kind::Symlink, 0o777, 1, target.len() as u64),
        };
        let attributes = Attributes {
            id,
            kind,
            mode,
            uid: 0,
            gid: 0,
            links,
            size,
            used: 0,
            accessed: now,
            modified: now,
            changed: now,
        };
        Self { attributes, version: 0, body }
    }

    /// The root is there from the start, and open to all.
    pub fn load(state: &State, id: Id) -> Outcome<Self> {
        let root = || {
            let mut root = Self::new(id, Body::Directory { parent: id }, Time::default());
            root.attributes.mode = 0o777;
            root
        };
        Ok(load(state, &inode_key(id))?
            .or_else(|| (id == Id::ROOT).then(root))
            .ok_or(Fault::Stale)?)
    }

    pub fn is_directory(&self) -> bool {
        self.attributes.kind == Kind::Directory
    }

    /// The directory above this one. Fails unless the inode is a directory.
    pub fn parent(&self) -> Outcome<Id> {
        let Body::Directory { parent } = self.body else { return Err(Fault::NotADirectory.into()) };
        Ok(parent)
    }

    /// The number that a file's blocks are stored under, and how many there are. Fails unless the inode is a file.
    pub fn blocks(&self) -> Outcome<(Id, u64)> {
        require(!self.is_directory(), Fault::IsADirectory)?;
        let Body::File { store, blocks, .. } = self.body else { return Err(Fault::Invalid.into()) };
        Ok((store, blocks))
    }

    pub fn into_target(self) -> Outcome<Contents> {
        let Body::Symlink(bytes) = self.body else { return Err(Fault::Invalid.into()) };
        Ok(Contents { file: self.attributes, bytes })
    }
}
