//! The errors of a volume's file system.

use rota_fs::Fault;

/// Why a volume would not do what was asked. The step that failed changed nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FileError {
    /// The path, or a directory on the way to it, does not exist.
    #[error("there is no such file or directory")]
    NotFound,
    /// Something else has that name.
    #[error("the name is taken")]
    AlreadyExists,
    /// A directory was needed, and the name is a file's or a symbolic link's.
    #[error("it is not a directory")]
    NotADirectory,
    /// A file was needed, and the name is a directory's.
    #[error("it is a directory")]
    IsADirectory,
    /// The directory to be removed or replaced has entries.
    #[error("the directory is not empty")]
    NotEmpty,
    /// The call makes no sense, such as removing the root or moving a directory into itself.
    #[error("the name is not valid, or the call does not apply to what it names")]
    Invalid,
    /// A name has over 255 bytes, or a path over 4,096.
    #[error("the name or the path is too long")]
    NameTooLong,
    /// A file would pass 64 GiB, or a result would be more than one call returns.
    #[error("it is too large for a file, or for one call to return")]
    TooLarge,
    /// A file has as many hard links as it may.
    #[error("the file has too many links")]
    TooManyLinks,
    /// Another client changed or removed the file between two steps of the call.
    #[error("another client changed or removed it meanwhile; try again")]
    ChangedMeanwhile,
    /// The owners and modes do not allow the handle's user to make the change.
    #[error("its owner and mode do not allow that")]
    PermissionDenied,
}

impl FileError {
    pub(crate) fn of(fault: Fault) -> Self {
        match fault {
            Fault::NotFound => Self::NotFound,
            Fault::NotADirectory => Self::NotADirectory,
            Fault::IsADirectory => Self::IsADirectory,
            Fault::NotEmpty => Self::NotEmpty,
            Fault::Invalid => Self::Invalid,
            Fault::NameTooLong => Self::NameTooLong,
            Fault::TooLarge => Self::TooLarge,
            Fault::TooManyLinks => Self::TooManyLinks,
            Fault::Exists => Self::AlreadyExists,
            // A path has just led to the inode, so a stale one has been removed since.
            Fault::Stale | Fault::ChangedMeanwhile => Self::ChangedMeanwhile,
            Fault::Denied | Fault::NotOwner => Self::PermissionDenied,
        }
    }
}
