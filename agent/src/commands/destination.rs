//! Where a backup or a salvage is written.

use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::path::Path;
use std::pin::Pin;
use std::task::{Context, Poll};

use rota_node::backup::{BackupEntry, Chain, Heading, MAGIC};
use tokio::io::AsyncWrite;

use crate::failure::{Failure, Result};
use crate::files::{self, Access, Replacement};

pub const BUFFER_BYTES: usize = 256 << 10;

/// A file appears whole or not at all.
pub enum Destination {
    File(BufWriter<Replacement>),
    Output(BufWriter<io::Stdout>),
}

impl Destination {
    /// A file that is there already may be the only copy of what it holds, so it is replaced only if it
    /// has a heading that `supersedes` accepts, and holds no more than the new one will. That is `keyspaces`, or
    /// everything if there are none.
    pub fn open(
        path: &Path,
        keyspaces: &[String],
        supersedes: impl FnOnce(&Heading) -> bool,
    ) -> Result<Self> {
        if files::is_standard_stream(path) {
            return Ok(Self::Output(BufWriter::with_capacity(BUFFER_BYTES, io::stdout())));
        }
        let is_taken = path.metadata().is_ok_and(|file| file.is_file() && file.len() > 0);
        let obstacle = match is_taken.then(|| heading(path)) {
            Some(None) => Some("is no backup"),
            Some(Some((heading, _))) if !supersedes(&heading) => Some(match heading.survivor {
                Some(_) => "is a salvage",
                None => "is a backup, which only a newer backup of the same cluster replaces",
            }),
            Some(Some((_, held))) if !keyspaces.is_empty() => {
                let is_covered =
                    held.is_some_and(|held| held.iter().all(|name| keyspaces.contains(name)));
                (!is_covered).then_some("is a backup that holds more than these keyspaces")
            }
            _ => None,
        };
        if let Some(obstacle) = obstacle {
            let path = path.display();
            return Err(Failure::bad_input(format!(
                "{path} already exists, and {obstacle}; choose another name"
            )));
        }
        Ok(Self::File(BufWriter::with_capacity(
            BUFFER_BYTES,
            Replacement::begin(path, Access::Secret)?,
        )))
    }

    pub fn writer(&mut self) -> &mut dyn Write {
        match self {
            Self::File(file) => file,
            Self::Output(output) => output,
        }
    }

    pub fn finish(mut self) -> Result {
        self.writer().flush().map_err(cannot_write)?;
        match self {
            Self::File(file) => file.into_parts().0.finish(),
            Self::Output(_) => Ok(()),
        }
    }
}

/// Half a backup is no success, so a closed pipe is none either.
pub fn cannot_write(error: io::Error) -> Failure {
    Failure::bad_input(format!("cannot write the backup: {error}"))
}

/// It blocks, on a thread that has nothing else to do.
impl AsyncWrite for Destination {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Poll::Ready(self.get_mut().writer().write(bytes))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(self.get_mut().writer().flush())
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.poll_flush(context)
    }
}

/// A backup's heading, and its keyspaces if it holds nothing else.
pub fn heading(path: &Path) -> Option<(Box<Heading>, Option<Vec<String>>)> {
    let (mut file, mut magic, mut chain) =
        (File::open(path).ok()?, [0; MAGIC.len()], Chain::default());
    file.read_exact(&mut magic).ok().filter(|()| magic == *MAGIC)?;
    let mut next = || {
        let mut length = [0; 4];
        file.read_exact(&mut length).ok()?;
        let mut record = vec![0; Chain::bytes_after(u32::from_be_bytes(length)).ok()?];
        file.read_exact(&mut record).ok()?;
        chain.open(&record).ok()
    };
    match (next()?, next()) {
        (BackupEntry::Heading(heading), Some(BackupEntry::Keyspaces(names))) => {
            Some((heading, Some(names)))
        }
        (BackupEntry::Heading(heading), _) => Some((heading, None)),
        _ => None,
    }
}
