//! `rota backup` and `rota restore`.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use bytesize::ByteSize;
use rota_client::{Backup, Cause, Client, Contents, Error, Losses, Reason};
use rota_dbft::Services;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncRead, BufReader};

use super::backup_dir::{self, BackupDir};
use super::destination::{BUFFER_BYTES, Destination, cannot_write};
use super::output::progress;
use super::{note, stop_signal};
use crate::cli::{Connection, Restore};
use crate::failure::{Failure, Result};
use crate::files;

/// With `keep`, `path` is a directory of backups.
pub async fn back_up(
    path: &Path,
    keep: Option<NonZeroUsize>,
    keyspaces: &[String],
    connection: &Connection,
    services: &Services,
) -> Result {
    let stop = stop_signal()?;
    let back_up = async |client: &Client| {
        let client = &client.with_services(services);
        let Some(keep) = keep else {
            return Ok((write(client, path, keyspaces).await?, path.to_owned()));
        };
        let dir = BackupDir::lock(path)?;
        let unchecked = [dir.unchecked()];
        let contents = write(client, &unchecked[0], &[]).await?;
        open(&unchecked, &[]).await?.verify().await?;
        Ok((contents, dir.add(keep)?))
    };
    let (contents, path) = tokio::select! {
        written = connection.with_client(back_up) => written?,
        // Returning drops the unfinished file.
        () = stop => return Err(Failure::Unavailable("interrupted; there is no backup".into())),
    };
    let text = format!("backed up {}", describe(&contents, &[&path]));
    if files::is_standard_stream(&path) {
        note(text);
        return Ok(());
    }
    let mut json = json(&contents, (!keyspaces.is_empty()).then_some(keyspaces), None);
    if keep.is_some() {
        json["file"] = path.to_string_lossy().into();
    }
    connection.print(text, json)
}

async fn write(client: &Client, path: &Path, keyspaces: &[String]) -> Result<Contents> {
    let mut destination = Destination::open(path, keyspaces, |old| {
        old.survivor.is_none() && old.cluster.0 == client.cluster().to_bytes()
    })?;
    note_gaps(client, keyspaces).await?;
    let (admin, sink) = (client.admin(), progress(None).wrap_async_write(&mut destination));
    let result = match keyspaces {
        [] => admin.back_up(sink).await,
        names => admin.back_up_keyspaces(names, sink).await,
    };
    match result {
        Ok(contents) => destination.finish().map(|()| contents),
        Err(Error::Io(error)) => Err(cannot_write(error)),
        Err(error) => Err(error.into()),
    }
}

/// Says what the backup will lack though its user may expect it.
async fn note_gaps(client: &Client, keyspaces: &[String]) -> Result {
    for (name, value) in client.status().await?.settings {
        match (name.as_str(), value.as_str()) {
            _ if !keyspaces.is_empty() => {}
            (_, "0" | "off") => {}
            ("f_attested", _) => note("a backup leaves attested storage out"),
            ("mobile_model", _) => note("a backup leaves registers out"),
            _ => {}
        }
    }
    for name in keyspaces {
        if client.keyspace(name).revision().await? == 1 {
            note(format!("the keyspace {name:?} has never held a key; check its name"));
        }
    }
    Ok(())
}

/// The backup that `path` names. A directory stands for its newest.
pub fn file_of(path: &Path) -> Result<PathBuf> {
    let is_dir = path.is_dir() && !files::is_standard_stream(path);
    if is_dir { backup_dir::newest(path) } else { Ok(path.into()) }
}

/// With no `keyspaces`, all of the backup is wanted.
pub async fn open(
    paths: &[PathBuf],
    keyspaces: &[String],
) -> Result<Backup<impl AsyncRead + Unpin + use<>>> {
    let (mut readers, progress) = (Vec::new(), progress(None));
    for path in paths {
        let (name, reader): (_, Box<dyn AsyncRead + Unpin>) = if files::is_standard_stream(path) {
            ("standard input".into(), Box::new(tokio::io::stdin()))
        } else {
            let file = tokio::fs::File::open(path).await.map_err(Failure::cannot("read", path))?;
            (path.display().to_string(), Box::new(file))
        };
        let mut reader = BufReader::with_capacity(BUFFER_BYTES, progress.wrap_async_read(reader));
        let head = reader.fill_buf().await.map_err(Failure::cannot("read", path))?;
        if rota_etcd_snapshot::is_bbolt(head) {
            return Err(Failure::bad_input(format!(
                "{name} is not a backup; it looks like an etcd snapshot, which `rota kv import` takes"
            )));
        }
        readers.push((name, reader));
    }
    let backup = Backup::open(readers).await?;
    Ok(if keyspaces.is_empty() { backup } else { backup.only_keyspaces(keyspaces)? })
}

pub async fn restore(
    Restore { files: paths, keyspaces, check, accept_loss, connection }: &Restore,
) -> Result {
    let paths = &paths.iter().map(|path| file_of(path)).collect::<Result<Vec<_>>>()?;
    let mut backup = open(paths, keyspaces).await?;
    let ((epoch, time), losses) = (backup.begun(), backup.losses());
    note(format!("taken at {}, in epoch {epoch}", humantime::format_rfc3339_seconds(time)));
    let held = backup.keyspaces();
    held.as_ref().inspect(|names| note(format!("it holds only the keyspaces {names:?}")));
    let names = if keyspaces.is_empty() { held.as_deref() } else { Some(&keyspaces[..]) };
    let verdict = losses.map(describe_losses);
    let is_refused = losses.is_some_and(|losses| losses != Losses::default()) && !accept_loss;
    let refusal = Failure::bad_input(
        "acknowledged writes may be missing, and nothing was changed; add more nodes' \
         salvages, or go on with --accept-loss",
    );
    if *check {
        let contents = backup.verify().await?;
        let lines = [format!("intact: {}", describe(&contents, paths))].into_iter().chain(verdict);
        connection.print(lines.collect::<Vec<_>>().join("\n"), json(&contents, names, losses))?;
        return if is_refused { Err(refusal) } else { Ok(()) };
    }
    verdict.inspect(|verdict| note(verdict));
    if is_refused {
        return Err(refusal);
    }

    // What can be read twice is checked in full before the cluster is touched.
    if paths.iter().all(|path| path.is_file() && !files::is_standard_stream(path)) {
        backup.verify().await?;
        backup = open(paths, keyspaces).await?;
    }
    let restore = async |client: &Client| {
        client.status().await?;
        let stop = stop_signal()?;
        let result = tokio::select! {
            contents = async { client.admin().restore(backup).await } => match contents {
                // Such a profile is refused at its first step, so nothing has been begun.
                Err(error) if lacks_role(&error) => return Err(error.into()),
                contents => contents.map_err(Failure::from),
            },
            () = stop => Err(Failure::Unavailable("interrupted".into())),
        };
        result.inspect_err(|_| {
            note(
                "the restore is not complete. Each keyspace that it had begun and not finished \
                 serves nobody until a restore succeeds; it is safe to run again",
            );
        })
    };
    let contents = connection.with_client(restore).await?;
    if contents.kept_objects > 0 {
        note(format!(
            "objects left as they were, since only their writers can change what they \
             have written: {}, such as {:?}",
            contents.kept_objects, contents.kept_names
        ));
    }
    connection
        .print(format!("restored {}", describe(&contents, paths)), json(&contents, names, losses))
}

fn lacks_role(error: &Error) -> bool {
    matches!(error.reason(), Some(Reason::Profile(Cause::LacksRole(_))))
}

fn describe_losses(Losses { doubtful, gone, half_restored, .. }: Losses) -> String {
    let percent = |share: f64| (100.0 * share).ceil().min(100.0);
    let lines = [
        (
            doubtful > 0.0,
            format!(
                "{}% of the data may lack its latest writes or be missing, since too few \
                 of its disks are here",
                percent(doubtful)
            ),
        ),
        (
            gone > 0.0,
            format!(
                "{}% of the data is on none of these disks, and comes back only from a \
                 backup that is given as well",
                percent(gone)
            ),
        ),
        (
            half_restored > 0,
            format!(
                "keyspaces or items that are left out, since their restore was never \
                 finished: {half_restored}"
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

fn describe(
    Contents { items, objects, rows, chunks, bytes, digests, .. }: &Contents,
    paths: &[impl AsRef<Path>],
) -> String {
    let size = format!(
        "{} (keyspaces, volumes and items: {items}, objects: {objects}, rows: {rows}, chunks of \
         blobs: {chunks})",
        ByteSize(*bytes)
    );
    let digests = digests
        .iter()
        .zip(paths)
        .map(|(digest, path)| format!("digest {digest}  {}", path.as_ref().display()));
    [size].into_iter().chain(digests).collect::<Vec<_>>().join("\n")
}

fn json(contents: &Contents, keyspaces: Option<&[String]>, losses: Option<Losses>) -> Value {
    let Contents { items, objects, rows, chunks, bytes, digests, kept_objects, .. } = contents;
    let losses = losses.map(|Losses { doubtful, gone, half_restored, .. }| json!({ "doubtful": doubtful, "gone": gone, "half_restored": half_restored }));
    json!({ "items": items, "objects": objects, "rows": rows, "chunks": chunks, "bytes": bytes, "digests": digests, "kept_objects": kept_objects, "losses": losses, "keyspaces": keyspaces })
}
