//! What a volume says about its files.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use rota_fs::{Attributes, Kind};

/// What a name in a volume leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FileKind {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link, which an NFS client has made.
    Symlink,
}

/// The attributes of a file, a directory or a symbolic link, as NFS shows them too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// Whether this is a file, a directory or a symbolic link.
    pub kind: FileKind,
    /// The inode's number, which the volume never uses again.
    pub inode: u64,
    /// A file's length in bytes, holes included.
    pub size: u64,
    /// Unix's permission bits.
    pub mode: u32,
    /// The owner's user id.
    pub uid: u32,
    /// The group's id.
    pub gid: u32,
    /// When the contents last changed, by the clock of whoever changed them.
    pub modified: SystemTime,
}

/// One entry of a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DirEntry {
    /// The name within the directory. An NFS client may have chosen one that is not UTF-8.
    pub name: Bytes,
    /// The attributes of what the name leads to.
    pub metadata: Metadata,
}

impl Metadata {
    pub(super) fn of(file: &Attributes) -> Self {
        let &Attributes { id, kind, size, mode, uid, gid, modified, .. } = file;
        let kind = match kind {
            Kind::File => FileKind::File,
            Kind::Directory => FileKind::Directory,
            Kind::Symlink => FileKind::Symlink,
        };
        let modified = SystemTime::UNIX_EPOCH + Duration::from_nanos(modified.0);
        Self { kind, inode: id.0, size, mode, uid, gid, modified }
    }
}
