//! `rota kv changes`, `revert`, `hold` and `keyspaces`.

use std::path::{Path, PathBuf};

use rota_client::kv::{Change, ChangeKind, Extent, Keyspace, Reverted};
use rota_client::{Client, Error, PublicKey};
use serde_json::json;

use super::{backup, note, one_line, print_line};
use crate::cli::{AuditCommand, Audited, Since};
use crate::failure::{Failure, Result};

pub async fn run(command: AuditCommand) -> Result {
    match command {
        AuditCommand::Changes { writer, since, at } => {
            with(&at, async |keyspace| list(&keyspace, &at, writer, since).await).await
        }
        AuditCommand::Revert { writer, since, backup, dry_run, at } => {
            let backup = backup.as_deref();
            with(&at, async |keyspace| {
                revert(&keyspace, &at, (writer, since), backup, dry_run).await
            })
            .await
        }
        AuditCommand::Hold { since, release, at } => {
            let since = (!release).then(|| since.unwrap_or(Since::Revision(1)));
            with(&at, async |keyspace| hold(&keyspace, &at, since).await).await
        }
        AuditCommand::Keyspaces { file, writer, json } => keyspaces(file, writer, json).await,
    }
}

/// Runs `work` on a keyspace that is at version 2.
async fn with(at: &Audited, work: impl AsyncFnOnce(Keyspace) -> Result) -> Result {
    let work = async |client: &Client| {
        let keyspace = client.keyspace(&at.keyspace);
        match keyspace.extent().await {
            Err(Error::Unsupported(why)) => return Err(Failure::BadInput(why)),
            Ok(Extent { revision: 1, .. }) => {
                note(format!(
                    "the keyspace {:?} has never held a key; check its name",
                    at.keyspace
                ));
            }
            extent => drop(extent?),
        }
        work(keyspace).await
    };
    at.connection.with_client(work).await
}

fn note_unrecorded(recorded_from: Option<u64>) {
    if let Some(revision) = recorded_from {
        note(format!(
            "the changes before revision {revision} were made at cluster version 1, and have no writer on record"
        ));
    }
}

/// A mistyped key is as valid as any other, and its empty result would pass for good news.
fn note_nothing_found(at: &Audited, since: u64) {
    note(format!(
        "no change by that key is known in the keyspace {:?} from revision {since} on; check --writer against \
         `rota kv get KEY --json`",
        at.keyspace
    ));
}

async fn list(keyspace: &Keyspace, at: &Audited, writer: PublicKey, since: u64) -> Result {
    let mut changes = keyspace.changes_by(writer, since).await?;
    note_unrecorded(changes.recorded_from());
    let mut has_found = false;
    while let Some(page) = changes.next_page().await? {
        has_found |= !page.is_empty();
        for Change { revision, key, kind, is_in_history, .. } in page {
            let kind = match kind {
                ChangeKind::Put => "put",
                ChangeKind::Revoke => "revoke",
                ChangeKind::Expire => "expire",
                _ => "delete",
            };
            at.connection.print(
                format!("{revision}\t{kind}\t{}", one_line(&key)),
                json!({
                    "revision": revision,
                    "kind": kind,
                    "key": str::from_utf8(&key).ok(),
                    "key_hex": hex::encode(&key),
                    "in_history": is_in_history,
                }),
            )?;
        }
    }
    if !has_found {
        note_nothing_found(at, since);
    }
    changes.history_from().map_or(Ok(()), |revision| {
        Err(Failure::NotFound(format!(
            "the list is not complete: the history reaches back only to revision {revision}. Of what the writer \
             did before that, it has the keys that still hold its values, and no deletions"
        )))
    })
}

async fn revert(
    keyspace: &Keyspace,
    at: &Audited,
    (writer, since): (PublicKey, u64),
    backup: Option<&Path>,
    is_dry_run: bool,
) -> Result {
    if keyspace.revision().await? == 1 {
        return Err(Failure::NotFound("there is nothing to put back".into()));
    }
    let mut revert = keyspace.plan_revert(writer, since).await?;
    note_unrecorded(revert.recorded_from());
    if let Some(path) = backup {
        revert.fill_from(backup::open(&[backup::file_of(path)?], &[]).await?).await?;
    }
    let (mut written, mut same, mut changed, mut lost) = (0, 0, 0, 0);
    loop {
        let step = if is_dry_run { revert.preview_next().await } else { revert.apply_next().await };
        let step =
            step.inspect_err(|_| note("the revert is not complete; it is safe to run again"));
        let Some(keys) = step? else { break };
        for (key, outcome) in keys {
            let mut line = one_line(&key);
            let mut json =
                json!({ "key": str::from_utf8(&key).ok(), "key_hex": hex::encode(&key) });
            let (word, count) = match outcome {
                Reverted::PutBack => ("put", &mut written),
                Reverted::Deleted => ("delete", &mut written),
                Reverted::AsBefore => ("same", &mut same),
                Reverted::ChangedSince { revision, writer, .. } => {
                    let writer = writer.map(|writer| writer.to_string());
                    line += &format!("\t{revision}\t{}", writer.as_deref().unwrap_or("unknown"));
                    (json["revision"], json["writer"]) = (revision.into(), writer.into());
                    ("changed", &mut changed)
                }
                _ => ("lost", &mut lost),
            };
            *count += 1;
            json["outcome"] = word.into();
            match at.connection.print(format!("{word}\t{line}"), json) {
                // A reader that has had enough, such as `head`, must not leave the revert half done.
                Ok(()) | Err(Failure::PipeClosed) => {}
                failure => return failure,
            }
        }
    }
    if written + same + changed + lost == 0 {
        note_nothing_found(at, since);
    }
    note(match is_dry_run {
        true => format!("keys that would be put back or deleted: {written}; nothing was changed"),
        false => format!("keys put back or deleted: {written}"),
    });
    let gap = revert.history_from().filter(|_| backup.is_none());
    let left = [
        (changed > 0).then(|| format!("keys left alone, since they have been changed since: {changed}")),
        (lost > 0).then(|| format!("keys left as the writer made them, since their old values are lost: {lost}")),
        gap.map(|revision| {
            format!(
                "the history reaches back only to revision {revision}, so what the writer deleted before that is \
                 unknown; run this again with --backup FILE"
            )
        }),
    ];
    let left: Vec<_> = left.into_iter().flatten().collect();
    if left.is_empty() { Ok(()) } else { Err(Failure::NotFound(left.join("; "))) }
}

async fn hold(keyspace: &Keyspace, at: &Audited, since: Option<Since>) -> Result {
    let revision = match since {
        Some(Since::Revision(revision)) => Some(revision),
        Some(Since::Now) => Some(keyspace.revision().await?),
        None => None,
    };
    keyspace.hold(revision).await?;
    let extent = keyspace.extent().await?;
    at.connection.print(
        describe_hold(extent).unwrap_or_default(),
        json!({ "held_from": extent.held_from, "kept_from": extent.kept_from, "revision": extent.revision }),
    )
}

/// `None` if nothing is held.
pub fn describe_hold(Extent { kept_from, held_from, .. }: Extent) -> Option<String> {
    Some(format!("holds every change from revision {} on", held_from?.max(kept_from)))
}

async fn keyspaces(file: PathBuf, writer: PublicKey, json: bool) -> Result {
    let backup = backup::open(&[backup::file_of(&file)?], &[]).await?;
    if let Some(names) = backup.keyspaces() {
        note(format!("the backup holds only the keyspaces {names:?}"));
    }
    let names = backup.keyspaces_written_by(writer).await?;
    if names.is_empty() {
        note(
            "that key has changed no keyspace in this backup; check --writer, and that the backup is late enough",
        );
    }
    if json {
        return print_line(json!({ "keyspaces": names }));
    }
    for name in &names {
        match name {
            Some(name) => print_line(one_line(name.as_bytes()))?,
            None => note("it has also imported a keyspace whose name is not on record"),
        }
    }
    if names.iter().flatten().any(|name| one_line(name.as_bytes()) != *name) {
        return Err(Failure::NotFound(
            "a name has a backslash or a control character, and is printed escaped; --json has it as it is".into(),
        ));
    }
    Ok(())
}
