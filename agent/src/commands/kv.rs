//! `rota kv`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use bytesize::ByteSize;
use rota_client::kv::{
    self, Compare, Event, History, KeyValue, Keys, Keyspace, MAX_REQUEST_BYTES, Put, Range,
    Relation, Retention, Txn, TxnResult,
};
use rota_client::{Client, Error, PublicKey};
use serde_json::{Value, json};

use super::{audit, keyring, note, print_bytes, print_line};
use crate::cli::{Key, KeyspaceArgs, KvCommand, Prefix};
use crate::failure::{Failure, Result};
use crate::files;

pub async fn run(command: KvCommand) -> Result {
    match command {
        KvCommand::Put { key, value, ttl, if_absent } => {
            put(&key, read_value(&value)?, ttl, if_absent).await
        }
        KvCommand::Get { key, revision } => get(&key, revision).await,
        KvCommand::Delete(key) => {
            let deleted =
                key.at.with(async |keyspace| Ok(keyspace.delete(key.alone()?).await?)).await?;
            key.at.connection.print("", json!({ "deleted": deleted }))
        }
        KvCommand::Cas { key, old, new } => swap(&key, &old, read_value(&new)?).await,
        KvCommand::Incr(key) => {
            let sum =
                key.at.with(async |keyspace| Ok(keyspace.increment(key.bytes(), 1).await?)).await?;
            key.at.connection.print(sum, json!({ "value": sum }))
        }
        KvCommand::List { under: Prefix { prefix, at } } => list(&at, &prefix).await,
        KvCommand::Watch { under: Prefix { prefix, at }, revision } => {
            watch(&at, &prefix, revision).await
        }
        KvCommand::Retain { revisions: None, size: None, at } => show_history(&at).await,
        KvCommand::Retain { revisions, size, at } => retain(&at, revisions, size).await,
        KvCommand::Compact { revision, at } => compact(&at, revision).await,
        KvCommand::Audit(command) => audit::run(command).await,
        KvCommand::Import(args) => super::import::run(&args).await,
        KvCommand::Reencrypt { from_plain, at } => super::reencrypt::run(&at, from_plain).await,
    }
}

impl KeyspaceArgs {
    async fn with<T>(&self, work: impl AsyncFnOnce(Keyspace) -> Result<T>) -> Result<T> {
        self.with_stored(async |keyspace, _| work(keyspace).await).await
    }

    /// Also gives a handle that has no encryption keys, and so reads and writes values as they are stored.
    async fn with_stored<T>(
        &self,
        work: impl AsyncFnOnce(Keyspace, Keyspace) -> Result<T>,
    ) -> Result<T> {
        let keyring = keyring::read_if_given(self.encryption_key.as_deref())?;
        let work = async |client: &Client| {
            let stored = client.keyspace(&self.keyspace);
            work(keyring::apply(stored.clone(), keyring.as_ref()), stored).await
        };
        self.connection.with_client(work).await
    }
}

impl Key {
    fn bytes(&self) -> &[u8] {
        self.key.as_bytes()
    }

    /// As a range, whose bounds the service would allow to be empty.
    fn alone(&self) -> Result<Keys> {
        if self.key.is_empty() {
            return Err(Failure::bad_input(kv::Error::KeyLength));
        }
        Ok(Keys::one(self.bytes()))
    }

    /// `otherwise` says what it means that the transaction's condition did not hold.
    fn report(&self, result: TxnResult, otherwise: &str) -> Result {
        if !result.succeeded {
            return Err(Failure::NotFound(format!(
                "the key {} {otherwise}; nothing was changed",
                self.describe()
            )));
        }
        self.at.connection.print("", json!({ "revision": result.revision }))
    }

    fn describe(&self) -> String {
        format!("{:?} in the keyspace {:?}", self.key, self.at.keyspace)
    }
}

fn read_value(argument: &OsStr) -> Result<Vec<u8>> {
    match Path::new(argument) {
        path if files::is_standard_stream(path) => files::read_up_to(path, MAX_REQUEST_BYTES),
        _ => Ok(argument.as_bytes().into()),
    }
}

async fn put(key: &Key, value: Vec<u8>, ttl: Option<Duration>, if_absent: bool) -> Result {
    let put = async |keyspace: Keyspace| {
        let mut put = Put::new(key.bytes(), value);
        if let Some(ttl) = ttl {
            put = put.lease(keyspace.grant(ttl).await?.id);
        }
        let mut txn = Txn::new().then(put);
        if if_absent {
            txn = txn.when(Compare::version(key.alone()?, Relation::Equal, 0));
        }
        Ok(keyspace.txn(txn).await?)
    };
    key.report(key.at.with(put).await?, "exists already")
}

/// A limit that is not given stays as it is.
async fn retain(at: &KeyspaceArgs, revisions: Option<u64>, size: Option<u64>) -> Result {
    let retain = async |keyspace: Keyspace| {
        let present = match keyspace.history().await {
            Ok(history) => history.retention,
            // To guess at the other limit could discard history.
            Err(Error::Unsupported(_)) if revisions.is_none() || size.is_none() => {
                return Err(Failure::bad_input(
                    "a cluster at version 1 cannot show a limit, and so cannot keep it; give both --revisions and --size",
                ));
            }
            Err(Error::Unsupported(_)) => Retention::OF_VERSION_1,
            Err(error) => return Err(error.into()),
        };
        let limits = Retention::new(
            revisions.unwrap_or(present.revisions()),
            size.unwrap_or(present.bytes()),
        );
        keyspace.retain(limits).await?;
        Ok(limits)
    };
    let limits = at.with(retain).await?;
    at.connection.print(
        describe_limits(limits),
        json!({ "revisions": limits.revisions(), "bytes": limits.bytes() }),
    )
}

async fn show_history(at: &KeyspaceArgs) -> Result {
    let (History { revision, compacted, bytes, retention, .. }, extent) =
        at.with(async |keyspace| Ok((keyspace.history().await?, keyspace.extent().await?))).await?;
    let hold = audit::describe_hold(extent).map(|hold| format!("\n{hold}")).unwrap_or_default();
    let (limits, oldest) = (describe_limits(retention), compacted.max(1));
    at.connection.print(
        format!("{limits}\nhas revisions {oldest} to {revision}, in {}{hold}", ByteSize(bytes)),
        json!({
            "revisions": retention.revisions(),
            "bytes": retention.bytes(),
            "history": { "oldest_revision": oldest, "revision": revision, "bytes": bytes },
            "held_from": extent.held_from,
        }),
    )?;
    if revision == 1 {
        note(format!("the keyspace {:?} has never held a key; check its name", at.keyspace));
    }
    if retention == Retention::default() {
        note(
            "those equal the defaults. If they have never been set, a writer that has a quota trims to 100000 revisions or 64 MiB",
        );
    }
    Ok(())
}

fn describe_limits(limits: Retention) -> String {
    format!(
        "keeps up to {} revisions or {} of history",
        limits.revisions(),
        ByteSize(limits.bytes())
    )
}

async fn compact(at: &KeyspaceArgs, revision: Option<u64>) -> Result {
    let compact = async |keyspace: Keyspace| {
        let revision = match revision {
            Some(revision) => revision,
            None => keyspace.revision().await?,
        };
        match keyspace.compact(revision).await {
            Ok(()) | Err(Error::Kv(kv::Error::Compacted(_))) => Ok(revision),
            Err(error) => Err(error.into()),
        }
    };
    at.connection.print("", json!({ "revision": at.with(compact).await? }))
}

async fn get(key: &Key, revision: Option<u64>) -> Result {
    let get = async |keyspace: Keyspace| match (revision, key.at.connection.json) {
        (None, true) => Ok(keyspace.get_with_writer(key.bytes()).await?),
        (None, false) => Ok(keyspace.get(key.bytes()).await?.map(|entry| (entry, None))),
        (Some(revision), _) => {
            let range = Range::new(key.alone()?).at(revision);
            let (mut page, mut writers) = keyspace.range_with_writers(range).await?;
            Ok(page.entries.pop().zip(writers.pop()))
        }
    };
    let missing = || Failure::NotFound(format!("there is no key {}", key.describe()));
    let (entry, writer) = key.at.with(get).await?.ok_or_else(missing)?;
    if key.at.connection.json {
        print_line(entry_json(&entry, writer))
    } else {
        print_bytes(&entry.value)
    }
}

async fn swap(key: &Key, old: &OsStr, new: Vec<u8>) -> Result {
    let is_expected = Compare::value(key.alone()?, Relation::Equal, old.as_bytes().to_vec());
    let txn = Txn::new().when(is_expected).then(Put::new(key.bytes(), new).keep_lease());
    let result = key.at.with(async |keyspace| Ok(keyspace.txn(txn).await?)).await?;
    key.report(result, "is missing or does not have the expected value")
}

/// Prints the whole list as of one revision, or nothing.
async fn list(at: &KeyspaceArgs, prefix: &OsStr) -> Result {
    let list = async |keyspace: Keyspace| {
        let (mut keys, mut next) =
            (Vec::new(), Some(Range::new(Keys::prefix(prefix.as_bytes())).keys_only()));
        while let Some(range) = next {
            let page = keyspace.range(range.clone()).await?;
            next = range.after(&page);
            keys.extend(page.entries.into_iter().map(|entry| entry.key));
        }
        Ok(keys)
    };
    let keys = at.with(list).await?;
    let lines: Vec<_> = keys.iter().map(|key| super::one_line(key)).collect();
    let texts: Vec<_> = keys.iter().map(|key| str::from_utf8(key).ok()).collect();
    let hex: Vec<_> = keys.iter().map(hex::encode).collect();
    at.connection.print(lines.join("\n"), json!({ "keys": texts, "keys_hex": hex }))
}

async fn watch(at: &KeyspaceArgs, prefix: &OsStr, revision: Option<u64>) -> Result {
    // Previous values are not printed, so one that does not decrypt need not end the watch.
    let watch = async |keyspace: Keyspace, stored: Keyspace| {
        // It also shows at once whether the cluster can be reached.
        let next = keyspace.revision().await? + 1;
        let mut changes =
            stored.watch_with_writers(Keys::prefix(prefix.as_bytes()), revision.unwrap_or(next));
        loop {
            let (Event { revision, key, current, .. }, writer) = changes.next().await?;
            let current = current.map(|entry| keyspace.decrypt(entry)).transpose()?;
            let text = match &current {
                Some(entry) => {
                    format!(
                        "{revision}\tput\t{}\t{}",
                        super::one_line(&key),
                        super::one_line(&entry.value)
                    )
                }
                None => format!("{revision}\tdelete\t{}", super::one_line(&key)),
            };
            let json = json!({ "revision": revision, "key": str::from_utf8(&key).ok(), "key_hex": hex::encode(&key), "current": current.as_ref().map(|entry| entry_json(entry, writer)), "writer": writer.map(|key| key.to_string()) });
            at.connection.print(text, json)?;
        }
    };
    at.with_stored(watch).await
}

fn entry_json(entry: &KeyValue, writer: Option<PublicKey>) -> Value {
    json!({
        "key": str::from_utf8(&entry.key).ok(),
        "key_hex": hex::encode(&entry.key),
        "value": str::from_utf8(&entry.value).ok(),
        "value_hex": hex::encode(&entry.value),
        "create_revision": entry.create_revision,
        "mod_revision": entry.mod_revision,
        "version": entry.version,
        "lease": entry.lease.map(|lease| format!("{:x}", lease.0)),
        "writer": writer.map(|key| key.to_string()),
    })
}
