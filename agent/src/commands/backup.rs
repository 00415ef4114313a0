//! `rota backup` and `rota restore`.

use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::task::{Context, Poll};

use bytesize::ByteSize;
use rota_client::{Backup, Client, Contents, Error, Losses};
use rota_node::backup::MAGIC;
use serde_json::{Value, json};
use tokio::io::{AsyncRead, AsyncWrite, BufReader};

use super::blob::progress;
use super::{note, stop_signal};
use crate::cli::{Connection, Restore};
use crate::failure::{Failure, Result};
use crate::files::{self, Access, Replacement};

const BUFFER_BYTES: usize = 256 << 10;

/// Where a backup is written. A file appears whole or not at all, and replaces only another backup.
pub enum Destination {
    File(BufWriter<Replacement>),
    Output(BufWriter<io::Stdout>),
}

impl Destination {
    pub fn open(path: &Path) -> Result<Self> {
        if files::is_standard_stream(path) {
            return Ok(Self::Output(BufWriter::with_capacity(BUFFER_BYTES, io::stdout())));
        }
        let start = if path.is_file() { files::read_up_to(path, MAGIC.len())? } else { Vec::new() };
        if !start.is_empty() && !start.starts_with(MAGIC) {
            let path = path.display();
            return Err(Failure::bad_input(format!(
                "{path} already exists, and is no backup; choose another name"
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

pub async fn back_up(path: &Path, connection: &Connection) -> Result {
    let (mut destination, stop) = (Destination::open(path)?, stop_signal()?);
    let back_up = async |client: &Client| match client
        .back_up(progress(None).wrap_async_write(&mut destination))
        .await
    {
        Err(Error::Io(error)) => Err(cannot_write(error)),
        other => Ok(other?),
    };
    let contents = tokio::select! {
        contents = connection.with_client(back_up) => contents?,
        // Returning drops the unfinished file.
        () = stop => return Err(Failure::Unavailable("interrupted; there is no backup".into())),
    };
    destination.finish()?;
    let text = format!("backed up {}", describe(&contents));
    if files::is_standard_stream(path) {
        note(text);
        return Ok(());
    }
    connection.print(text, json(&contents, None))
}

async fn open(paths: &[PathBuf]) -> Result<Backup<impl AsyncRead + Unpin + use<>>> {
    let (mut readers, progress) = (Vec::new(), progress(None));
    for path in paths {
        let (name, reader): (_, Box<dyn AsyncRead + Unpin>) = if files::is_standard_stream(path) {
            ("standard input".into(), Box::new(tokio::io::stdin()))
        } else {
            let file = tokio::fs::File::open(path).await.map_err(Failure::cannot("read", path))?;
            (path.display().to_string(), Box::new(file))
        };
        readers
            .push((name, BufReader::with_capacity(BUFFER_BYTES, progress.wrap_async_read(reader))));
    }
    Ok(Backup::open(readers).await?)
}

pub async fn restore(Restore { files: paths, check, accept_loss, connection }: &Restore) -> Result {
    let mut backup = open(paths).await?;
    let ((epoch, time), losses) = (backup.taken(), backup.losses());
    note(format!("taken at {}, in epoch {epoch}", humantime::format_rfc3339_seconds(time)));
    let verdict = losses.map(describe_losses);
    if *check {
        let contents = backup.verify().await?;
        let lines = [format!("intact: {}", describe(&contents))].into_iter().chain(verdict);
        return connection.print(lines.collect::<Vec<_>>().join("\n"), json(&contents, losses));
    }
    verdict.inspect(|verdict| note(verdict));
    if losses.is_some_and(|losses| losses != Losses::default()) && !accept_loss {
        return Err(Failure::bad_input(
            "acknowledged writes may be missing, and nothing was changed; add more nodes' salvages, or go on with --accept-loss",
        ));
    }

    // What can be read twice is checked in full before the cluster is touched.
    if paths.iter().all(|path| path.is_file() && !files::is_standard_stream(path)) {
        backup.verify().await?;
        backup = open(paths).await?;
    }
    let restore = async |client: &Client| {
        client.status().await?;
        client.restore(backup).await.map_err(Failure::from).inspect_err(|_| {
            note("the restore is not complete, and a keyspace that it had begun serves nobody until one is; it is safe to run again");
        })
    };
    let contents = connection.with_client(restore).await?;
    if contents.kept_objects > 0 {
        note(format!(
            "objects left as they were, since only their writers can change what they have written: {}, such as {:?}",
            contents.kept_objects, contents.kept_names
        ));
    }
    connection.print(format!("restored {}", describe(&contents)), json(&contents, losses))
}

fn describe_losses(Losses { doubtful, gone, half_restored, .. }: Losses) -> String {
    let percent = |share: f64| (100.0 * share).ceil().min(100.0);
    let lines = [
        (
            doubtful > 0.0,
            format!(
                "{}% of the data may lack its latest writes or be missing, since too few of its disks are here",
                percent(doubtful)
            ),
        ),
        (
            gone > 0.0,
            format!(
                "{}% of the data is on none of these disks, and comes back only from a backup that is given as well",
                percent(gone)
            ),
        ),
        (
            half_restored > 0,
            format!(
                "keyspaces or items that are left out, since their restore was never finished: {half_restored}"
            ),
        ),
    ];
    let lines: Vec<_> =
        lines.into_iter().filter_map(|(holds, line)| holds.then_some(line)).collect();
    if lines.is_empty() {
        return "no acknowledged write is missing, if these disks are current and none was taken over".into();
    }
    lines.join("\n")
}

fn describe(Contents { items, objects, chunks, bytes, digests, .. }: &Contents) -> String {
    format!(
        "{} (keyspaces and items: {items}, objects: {objects}, chunks of blobs: {chunks})\ndigest {}",
        ByteSize(*bytes),
        digests.join("\ndigest ")
    )
}

fn json(contents: &Contents, losses: Option<Losses>) -> Value {
    let Contents { items, objects, chunks, bytes, digests, kept_objects, .. } = contents;
    let losses = losses.map(|Losses { doubtful, gone, half_restored, .. }| json!({ "doubtful": doubtful, "gone": gone, "half_restored": half_restored }));
    json!({ "items": items, "objects": objects, "chunks": chunks, "bytes": bytes, "digests": digests, "kept_objects": kept_objects, "losses": losses })
}
