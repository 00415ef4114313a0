//! Volumes: the file systems that a gateway serves as NFS, here without a mount.
//!
//! ```no_run
//! # async fn example(client: rota_client::Client) -> Result<(), rota_client::Error> {
//! let volume = client.volume("default");
//! volume.create_dir_all("site/css").await?;
//!
//! // Readers see the old page or the new one, and never half of it.
//! volume.write("site/index.new", "<h1>Hello</h1>").await?;
//! volume.rename("site/index.new", "site/index.html").await?;
//! assert_eq!(volume.read("site/index.html").await?, "<h1>Hello</h1>");
//! # Ok(())
//! # }
//! ```

mod metadata;
mod steps;

use bytes::Bytes;
use rota_fs::{
    Action, Changes, Contents, Id, Listing, MAX_FILE_BYTES, MAX_TRANSFER_BYTES, New, Place, Query,
    SERVICE, User,
};

pub use self::metadata::{DirEntry, FileKind, Metadata};
pub use self::steps::MAX_PATH_BYTES;
use self::steps::{Steps, after_a_change, names};
pub use crate::error::FileError;
use crate::{Client, Error};

/// The most bytes that one read returns: 256 MiB. [`Volume::read_at`] reads a larger file in parts.
pub const MAX_READ_BYTES: u64 = 256 << 20;
/// The most entries that [`Volume::list`] returns: 1,048,576.
pub const MAX_LISTED: usize = 1 << 20;
/// How often a read starts, if other clients keep changing its file.
const READ_ATTEMPTS: usize = 4;

/// A handle on one volume. A refusal by the file system is an [`Error::File`].
///
/// A path is names joined by `/`, and always starts at the volume's root. Symbolic links are not
/// followed. A call takes several steps: one to look up each name, and one for each MiB that it moves.
/// Each step is atomic and linearizable, and has the client's timeout.
#[derive(Clone, Debug)]
pub struct Volume(Steps);

impl Client {
    /// The volume of this name, which has from 1 to 256 bytes. A volume needs no creating. The handle
    /// acts as user 0, who may do anything.
    pub fn volume(&self, name: &str) -> Volume {
        Volume(Steps { item: self.service(SERVICE, name), user: User::default() })
    }
}

impl Volume {
    /// A handle that acts as this Unix user, who then owns what it creates. Its changes are checked
    /// against owners and modes, and its reads are not. Any client may name any user.
    pub fn as_user(&self, uid: u32, gid: u32) -> Self {
        Self(Steps { user: User { uid, gid, groups: Vec::new() }, ..self.0.clone() })
    }

    /// The attributes of what a path leads to.
    pub async fn metadata(&self, path: impl AsRef<[u8]>) -> Result<Metadata, Error> {
        let file = match &names(path.as_ref())?[..] {
            [] => self.0.query(Query::Attributes(Id::ROOT)).await?,
            _ => self.0.look_up(self.0.place(path.as_ref()).await?).await?,
        };
        Ok(Metadata::of(&file))
    }

    /// A directory's entries, sorted by name, without `.` and `..`. A long directory is read in pages,
    /// so an entry that comes or goes meanwhile may be missed.
    pub async fn list(&self, path: impl AsRef<[u8]>) -> Result<Vec<DirEntry>, Error> {
        let directory = self.0.inode(path.as_ref()).await?;
        let (mut entries, mut after) = (Vec::new(), 0);
        loop {
            let page: Listing =
                self.0.query(Query::List { directory, after, most: u32::MAX }).await?;
            for entry in page.entries {
                after = entry.cookie;
                if !matches!(&entry.name[..], b"." | b"..") {
                    // A copy, since a slice would keep the page's whole reply in memory.
                    let name = Bytes::copy_from_slice(&entry.name);
                    entries.push(DirEntry { name, metadata: Metadata::of(&entry.file) });
                }
            }
            if entries.len() > MAX_LISTED {
                return Err(Error::File(FileError::TooLarge));
            }
            if page.is_last {
                entries.sort_by(|a, b| a.name.cmp(&b.name));
                return Ok(entries);
            }
        }
    }

    /// A whole file, of up to [`MAX_READ_BYTES`], as it was at one moment.
    pub async fn read(&self, path: impl AsRef<[u8]>) -> Result<Bytes, Error> {
        self.read_at(path, 0, u64::MAX).await
    }

    /// `length` bytes from `offset` on, or fewer where the file ends, as they were at one moment. If the
    /// file changes during each of four attempts, the read fails with [`FileError::ChangedMeanwhile`].
    pub async fn read_at(
        &self,
        path: impl AsRef<[u8]>,
        offset: u64,
        length: u64,
    ) -> Result<Bytes, Error> {
        for _ in 1..READ_ATTEMPTS {
            match self.try_read(path.as_ref(), offset, length).await {
                Err(Error::File(FileError::ChangedMeanwhile)) => {}
                result => return result,
            }
        }
        self.try_read(path.as_ref(), offset, length).await
    }

    async fn try_read(&self, path: &[u8], offset: u64, length: u64) -> Result<Bytes, Error> {
        let file = self.0.inode(path).await?;
        let read_from = |done: u64| {
            let length = (length - done).min(MAX_TRANSFER_BYTES.into()) as u32;
            self.0.query::<Contents>(Query::Read { file, offset: offset + done, length })
        };
        let first = read_from(0).await?;
        let total = length.min(first.file.size.saturating_sub(offset));
        if total > MAX_READ_BYTES {
            return Err(Error::File(FileError::TooLarge));
        }
        let mut bytes = Vec::from(first.bytes);
        for done in (0..total).step_by(MAX_TRANSFER_BYTES as usize).skip(1) {
            let next = read_from(done).await?;
            // `changed` differs after every change, so this keeps two versions from being spliced.
            if next.file.changed != first.file.changed {
                return Err(Error::File(FileError::ChangedMeanwhile));
            }
            bytes.extend_from_slice(&next.bytes);
        }
        Ok(bytes.into())
    }

    /// Creates a file with the mode 0644, or empties the one that is there, and writes `contents`. The
    /// name of a directory or a symbolic link gives [`FileError::AlreadyExists`].
    ///
    /// Others can see the file half written, and a failure can leave it so. To replace a file
    /// atomically, write another and [`rename`](Self::rename) it.
    pub async fn write(
        &self,
        path: impl AsRef<[u8]>,
        contents: impl Into<Bytes>,
    ) -> Result<(), Error> {
        let (contents, place) = (contents.into(), self.0.place(path.as_ref()).await?);
        let empty = Changes { mode: Some(0o644), size: Some(0), ..Changes::default() };
        let file = self.0.create(place, New::FileUnlessThere, empty).await?;
        self.write_to(file, 0, contents).await.map_err(after_a_change)
    }

    /// Writes into a file that exists, which grows if need be. A gap reads as zeros. A write of up to
    /// 1 MiB is atomic.
    pub async fn write_at(
        &self,
        path: impl AsRef<[u8]>,
        offset: u64,
        bytes: impl Into<Bytes>,
    ) -> Result<(), Error> {
        let bytes = bytes.into();
        self.write_to(self.0.inode(path.as_ref()).await?, offset, bytes).await
    }

    async fn write_to(&self, file: Id, offset: u64, mut rest: Bytes) -> Result<(), Error> {
        // The service would refuse only the step that passes the limit, after the earlier ones.
        if offset.saturating_add(rest.len() as u64) > MAX_FILE_BYTES {
            return Err(Error::File(FileError::TooLarge));
        }
        let mut next = offset;
        while !rest.is_empty() {
            let bytes = rest.split_to(rest.len().min(MAX_TRANSFER_BYTES as usize));
            let length = bytes.len() as u64;
            let step = self.0.execute(Action::Write { file, offset: next, bytes }).await;
            step.map_err(|error| if next > offset { after_a_change(error) } else { error })?;
            next += length;
        }
        Ok(())
    }

    /// Creates a directory with the mode 0755, in one that exists.
    pub async fn create_dir(&self, path: impl AsRef<[u8]>) -> Result<(), Error> {
        self.make_directory(self.0.place(path.as_ref()).await?).await.map(drop)
    }

    /// Creates each directory along a path that is not there yet.
    pub async fn create_dir_all(&self, path: impl AsRef<[u8]>) -> Result<(), Error> {
        let mut directory = Id::ROOT;
        for (depth, name) in names(path.as_ref())?.into_iter().enumerate() {
            let step = self.ensure_directory(Place { directory, name }).await;
            directory =
                step.map_err(|error| if depth > 0 { after_a_change(error) } else { error })?;
        }
        Ok(())
    }

    /// Creates first and looks second, so that two clients who race both succeed.
    async fn ensure_directory(&self, place: Place) -> Result<Id, Error> {
        match self.make_directory(place.clone()).await {
            Err(Error::File(FileError::AlreadyExists)) => match self.0.look_up(place).await? {
                found if found.kind == rota_fs::Kind::Directory => Ok(found.id),
                _ => Err(Error::File(FileError::NotADirectory)),
            },
            made => made,
        }
    }

    async fn make_directory(&self, place: Place) -> Result<Id, Error> {
        let changes = Changes { mode: Some(0o755), ..Changes::default() };
        self.0.create(place, New::Directory, changes).await
    }

    /// Removes a file or a symbolic link.
    pub async fn remove_file(&self, path: impl AsRef<[u8]>) -> Result<(), Error> {
        let place = self.0.place(path.as_ref()).await?;
        self.0.execute(Action::Remove { place, is_directory: false }).await.map(drop)
    }

    /// Removes an empty directory.
    pub async fn remove_dir(&self, path: impl AsRef<[u8]>) -> Result<(), Error> {
        let place = self.0.place(path.as_ref()).await?;
        self.0.execute(Action::Remove { place, is_directory: true }).await.map(drop)
    }

    /// Moves a file or a directory atomically. A file replaces a file at `to`, and a directory an empty
    /// directory.
    pub async fn rename(&self, from: impl AsRef<[u8]>, to: impl AsRef<[u8]>) -> Result<(), Error> {
        let (from, to) = (self.0.place(from.as_ref()).await?, self.0.place(to.as_ref()).await?);
        self.0.execute(Action::Rename { from, to }).await.map(drop)
    }

    /// The addresses of the volume's replicas. The first leads them, unless it has been replaced.
    pub async fn locate(&self) -> Result<Vec<String>, Error> {
        self.0.item.locate().await
    }
}
