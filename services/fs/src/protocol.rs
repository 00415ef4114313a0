//! What a volume is asked, and what it answers. Every reply is a `Result<_, Fault>`.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub const MAX_NAME_BYTES: usize = 255;
pub(super) const MAX_TARGET_BYTES: usize = 4095;
pub const MAX_FILE_BYTES: u64 = 64 << 30;
/// Of one read or write.
pub const MAX_TRANSFER_BYTES: u32 = 1 << 20;
pub const MAX_LINKS: u32 = 65_000;
/// Of the place that a directory is moved to.
pub(super) const MAX_DEPTH: usize = 4096;
/// Of one page of a listing.
pub(super) const MAX_ENTRIES: u32 = 2048;

/// An inode's number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Id(pub u64);

impl Id {
    pub const ROOT: Self = Self(1);
}

/// In nanoseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    File,
    Directory,
    Symlink,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attributes {
    pub id: Id,
    pub kind: Kind,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub size: u64,
    /// Without its holes.
    pub used: u64,
    /// Reads leave it alone.
    pub accessed: Time,
    pub modified: Time,
    /// It differs after every change.
    pub changed: Time,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Changes {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<Time>,
    pub modified: Option<Time>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Place {
    pub directory: Id,
    pub name: Bytes,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum New {
    File,
    /// Or the file that is there already, of which only the size is then changed.
    FileUnlessThere,
    /// Or the one that was made with the same token, so that a request can be repeated.
    FileWithToken([u8; 8]),
    Directory,
    Symlink(Bytes),
}

/// Its reply is [`Done`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Operation {
    /// By the caller's clock.
    pub now: Time,
    pub user: User,
    pub action: Action,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Action {
    Create { place: Place, new: New, changes: Changes },
    Link { file: Id, place: Place },
    Remove { place: Place, is_directory: bool },
    Rename { from: Place, to: Place },
    Write { file: Id, offset: u64, bytes: Bytes },
    Change { file: Id, changes: Changes, if_changed_at: Option<Time> },
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Done {
    /// What a `Create` has made or found.
    pub file: Option<Attributes>,
    /// Before and after.
    pub changed: Vec<(Attributes, Attributes)>,
    /// A large file shrinks in steps. This one has not reached its size, and takes another `Change`.
    pub shrinking: Option<Id>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Query {
    /// Its reply is [`Attributes`].
    Attributes(Id),
    /// Its reply is [`Attributes`].
    Lookup(Place),
    /// Its reply is a [`Listing`] of the entries whose cookies are above `after`.
    List { directory: Id, after: u64, most: u32 },
    /// Its reply is [`Contents`].
    Read { file: Id, offset: u64, length: u32 },
    /// Of a symbolic link. Its reply is [`Contents`].
    Target(Id),
    /// Its reply is [`Usage`].
    Usage,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contents {
    pub file: Attributes,
    pub bytes: Bytes,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listing {
    pub directory: Attributes,
    /// With `.` and `..`.
    pub entries: Vec<Entry>,
    pub is_last: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub name: Bytes,
    /// It stays the same, whatever else comes and goes.
    pub cookie: u64,
    pub file: Attributes,
}

/// Without the root.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub files: u64,
    pub bytes: u64,
}

/// Nothing was changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fault {
    /// The inode is gone.
    Stale,
    NotFound,
    Exists,
    NotADirectory,
    IsADirectory,
    NotEmpty,
    Invalid,
    NameTooLong,
    TooLarge,
    TooManyLinks,
    ChangedMeanwhile,
    Denied,
    NotOwner,
}

/// Whom an operation claims to be for, as NFS names a caller.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct User {
    pub uid: u32,
    pub gid: u32,
    #[serde(deserialize_with = "rota_core::codec::at_most::<16, _, _>")]
    pub groups: Vec<u32>,
}
