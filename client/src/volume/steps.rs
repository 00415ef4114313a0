//! The single calls to the file system service from which a volume's methods are made.

use std::time::SystemTime;

use bytes::Bytes;
use rota_core::codec;
use rota_fs::{
    Action, Attributes, Changes, Done, Fault, Id, New, Operation, Place, Query, Time, User,
};
use serde::de::DeserializeOwned;

use crate::error::FileError;
use crate::{Error, ServiceHandle};

/// The length of the longest path: 4,096 bytes.
pub const MAX_PATH_BYTES: usize = 4096;

/// One volume, and the Unix user in whose name it is changed.
#[derive(Clone, Debug)]
pub(super) struct Steps {
    pub item: ServiceHandle,
    pub user: User,
}

/// The names along a path. The service itself resolves `.` and `..`.
pub(super) fn names(path: &[u8]) -> Result<Vec<Bytes>, Error> {
    if path.len() > MAX_PATH_BYTES {
        return Err(Error::File(FileError::NameTooLong));
    }
    let names = path.split(|&byte| byte == b'/').filter(|name| !name.is_empty());
    Ok(names.map(Bytes::copy_from_slice).collect())
}

/// Corrects the error of a step that follows a change: a timeout can no longer say that nothing
/// was changed.
pub(super) fn after_a_change(mut error: Error) -> Error {
    if let Error::Unavailable { may_have_happened, .. } = &mut error {
        *may_have_happened = true;
    }
    error
}

impl Steps {
    pub async fn query<T: DeserializeOwned>(&self, query: Query) -> Result<T, Error> {
        decode(&self.item.query(codec::pack(&query)).await?)
    }

    pub async fn execute(&self, action: Action) -> Result<Done, Error> {
        // Replicas have to agree on a file's times, so the operation brings the time with it.
        let now = Time(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64);
        let operation = Operation { now, user: self.user.clone(), action };
        decode(&self.item.execute(codec::pack(&operation)).await?)
    }

    pub async fn create(&self, place: Place, new: New, changes: Changes) -> Result<Id, Error> {
        let done = self.execute(Action::Create { place, new, changes }).await?;
        done.file.map(|file| file.id).ok_or_else(unexpected)
    }

    pub async fn look_up(&self, place: Place) -> Result<Attributes, Error> {
        self.query(Query::Lookup(place)).await
    }

    /// The inode that a path leads to.
    pub async fn inode(&self, path: &[u8]) -> Result<Id, Error> {
        self.walk(names(path)?).await
    }

    /// A path's last name, and the directory that it is in. The root is in none.
    pub async fn place(&self, path: &[u8]) -> Result<Place, Error> {
        let mut names = names(path)?;
        let name = names.pop().ok_or(Error::File(FileError::Invalid))?;
        Ok(Place { directory: self.walk(names).await?, name })
    }

    async fn walk(&self, names: Vec<Bytes>) -> Result<Id, Error> {
        let mut directory = Id::ROOT;
        for name in names {
            directory = self.look_up(Place { directory, name }).await?.id;
        }
        Ok(directory)
    }
}

fn decode<T: DeserializeOwned>(reply: &[u8]) -> Result<T, Error> {
    let result: Result<T, Fault> = codec::unpack(reply).map_err(|_| unexpected())?;
    result.map_err(|fault| Error::File(FileError::of(fault)))
}

fn unexpected() -> Error {
    Error::Rejected("the file system gave a reply that this client does not know".into())
}
