//! `rota kv import`.

use std::fs::{File, TryLockError};
use std::path::Path;

use bytesize::ByteSize;
use rota_client::kv::{self, IfNotEmpty, Import, KeyValue, LeaseId, MAX_KEY_BYTES};
use rota_client::{Client, Error, Keyring};
use rota_etcd_snapshot::{self as etcd, Checksum, Limits, Snapshot, Summary};
use serde_json::json;

use super::output::{note, progress};
use super::{keyring, stop_signal};
use crate::cli::KvImport;
use crate::failure::{Failure, Result};
use crate::files;

const LIMITS: Limits = Limits {
    key_bytes: MAX_KEY_BYTES,
    entry_bytes: Import::MAX_ENTRY_BYTES,
    revision: Import::MAX_REVISION,
    // A million keys of 80 bytes take one pass.
    index_bytes: 192 << 20,
};

pub async fn run(args: &KvImport) -> Result {
    let keyring = keyring::read_if_given(args.at.encryption_key.as_deref())?;
    let snapshot = open(&args.file, args.allow_no_checksum)?;
    let Summary { revision: saved, keys, bytes, orphans, has_authentication } = *snapshot.summary();
    let leases = snapshot.leases().len();
    let revision = args
        .at
        .connection
        .with_client(async |client| import(client, args, snapshot, keyring).await)
        .await?;

    if revision != saved {
        note(format!(
            "the keyspace had reached the snapshot's revision, {saved}, so it goes on from its own; \
             keys keep theirs"
        ));
    }
    if orphans > 0 {
        note(format!("keys that now have no lease, since the snapshot lacks theirs: {orphans}"));
    }
    if has_authentication {
        note(
            "etcd's users and roles are not imported; see `rota gateway --help` for who may connect",
        );
    }
    args.at.connection.print(
        format!(
            "imported {} into the keyspace {:?} at revision {revision} (keys: {keys}, leases: {leases})",
            ByteSize(bytes),
            args.at.keyspace
        ),
        json!({
            "revision": revision,
            "snapshot_revision": saved,
            "keys": keys,
            "leases": leases,
            "bytes": bytes,
            "keys_without_their_lease": orphans,
        }),
    )
}

/// Checks the whole file.
fn open(path: &Path, allow_no_checksum: bool) -> Result<Snapshot<File>> {
    let refusal = |cause: &str| {
        Failure::bad_input(format!(
            "cannot import {}: {cause}; nothing was changed",
            path.display()
        ))
    };
    // Opening a pipe would wait for its writer.
    if files::is_standard_stream(path)
        || !path.metadata().map_err(Failure::cannot("read", path))?.is_file()
    {
        return Err(refusal("it is no regular file, and a snapshot has to be read more than once"));
    }
    let file = File::open(path).map_err(Failure::cannot("read", path))?;
    // etcd holds this lock while it runs, and writes over the pages that it has freed. A file system without locks
    // is no reason to refuse.
    if matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)) {
        return Err(refusal("a running etcd has the file open; use `etcdctl snapshot save`"));
    }
    let checksum = if allow_no_checksum { Checksum::Optional } else { Checksum::Required };
    Snapshot::open(file, checksum, LIMITS).map_err(|error| match error {
        etcd::Error::NoChecksum => {
            refusal(&format!("{error}; --allow-no-checksum takes it as it is"))
        }
        _ => refusal(&error.to_string()),
    })
}

async fn import(
    client: &Client,
    args: &KvImport,
    snapshot: Snapshot<File>,
    keyring: Option<Keyring>,
) -> Result<u64> {
    let (stop, admin) = (stop_signal()?, client.admin());
    let if_not_empty = if args.replace { IfNotEmpty::Replace } else { IfNotEmpty::Refuse };
    let work = async {
        match admin.import(&args.at.keyspace, snapshot.summary().revision, if_not_empty).await {
            Ok(import) => {
                let import = keyring.iter().fold(import, Import::encrypted);
                send(snapshot, import).await.map_err(unfinished)
            }
            Err(Error::Unsupported(how_to_raise)) => Err(Failure::bad_input(how_to_raise)),
            Err(Error::Kv(kv::Error::NotEmpty)) => Err(Failure::bad_input(format!(
                "the keyspace {:?} holds keys, and nothing was changed; --replace deletes them \
                 and imports the snapshot",
                args.at.keyspace
            ))),
            // A large keyspace is cleared in many steps, and any of them can time out.
            Err(error @ Error::Unavailable { reached_cluster: true, .. }) => {
                Err(unfinished(error.into()))
            }
            Err(error) => Err(error.into()),
        }
    };
    tokio::select! {
        revision = work => revision,
        () = stop => Err(unfinished(Failure::Unavailable("interrupted".into()))),
    }
}

fn unfinished(failure: Failure) -> Failure {
    note(
        "the import is not complete. If it had begun, the keyspace serves nobody until an import \
         succeeds; it is safe to run again",
    );
    failure
}

/// Reads the file on this thread, while the client's driver runs on another.
async fn send(snapshot: Snapshot<File>, mut import: Import) -> Result<u64> {
    for (id, ttl) in snapshot.leases() {
        import.grant(LeaseId(id), ttl).await?;
    }
    let bar = progress(Some(snapshot.summary().bytes));
    for read in snapshot {
        let read = read.map_err(Failure::bad_input)?;
        bar.inc((read.key.len() + read.value.len()) as u64);
        let mut entry = KeyValue::new(read.key, read.value, read.create_revision);
        (entry.mod_revision, entry.version) = (read.mod_revision, read.version);
        entry.lease = (read.lease != 0).then_some(LeaseId(read.lease));
        import.put(entry).await?;
    }
    Ok(import.finish().await?)
}
