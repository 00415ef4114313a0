//! Fills a keyspace with keys and leases from elsewhere, under the revisions that they had there.

use std::fmt;
use std::mem::take;
use std::time::Duration;

use bytes::Bytes;
use rota_core::{ClusterVersion, codec};
use rota_dbft::backup::ImportCalls;
use rota_dbqs::blob::LEAF_BYTES;
use rota_kv::{
    ImportPart, KeyValue, LeaseId, MAX_IMPORTED_REVISION, MAX_KEY_BYTES, MAX_PART_ENTRIES, SERVICE,
};
use rota_net::OsEntropy;

use super::Keyspace;
use crate::backup::Window;
use crate::{Admin, Client, Error, Keyring};

/// What a key or a lease counts for besides its bytes. That keeps each part, and each block of them, short to run.
const ENTRY_BYTES: usize = 1024;
/// A part is sent once it counts for this much.
const PART_BYTES: usize = 512 << 10;
const _: () = assert!(PART_BYTES / ENTRY_BYTES <= MAX_PART_ENTRIES);
/// So much of a value fits in an operation, behind a part that is nearly full.
const HEAD_BYTES: usize = 960 << 10;
const RETRY: Duration = Duration::from_millis(200);

/// What an import does with a keyspace that holds keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IfNotEmpty {
    /// Fails with [`Error::NotEmpty`](super::Error::NotEmpty), and changes nothing.
    Refuse,
    /// Deletes them.
    Replace,
}

/// An import that is under way. [`Admin::import`] begins one.
///
/// Keys and leases are sent in the background, so an error may be that of an earlier one. After an error, drop the
/// import and begin again.
#[must_use = "the keyspace serves nobody until the import is finished"]
pub struct Import {
    client: Client,
    /// It only encrypts the values, if it has keys.
    keyspace: Keyspace,
    calls: ImportCalls,
    revision: u64,
    /// Those that have yet to be sent, and what they count for.
    leases: Vec<(LeaseId, Duration)>,
    keys: Vec<KeyValue>,
    bytes: usize,
    /// Whether a lease may not have arrived yet. A key that overtook its lease would be refused.
    has_new_leases: bool,
    has_failed: bool,
    window: Window<'static>,
}

impl Admin {
    /// Begins to replace a keyspace with keys and leases as another store had them at `revision`. It needs cluster
    /// version 2, and otherwise fails with [`Error::Unsupported`].
    ///
    /// The keyspace loses its keys, leases and history now, and serves nobody until this or another import or a
    /// restore has finished. A keyspace that has been left so counts as empty.
    pub async fn import(
        &self,
        keyspace: &str,
        revision: u64,
        if_not_empty: IfNotEmpty,
    ) -> Result<Import, Error> {
        let (client, run) = (self.0.clone(), u64::from_le_bytes(OsEntropy::array()));
        let calls = ImportCalls::new(SERVICE, keyspace, run).map_err(Error::invalid)?;
        if !(1..=Import::MAX_REVISION).contains(&revision) {
            return Err(Error::invalid("an import's revision must be from 1 to 2^47"));
        }
        if ClusterVersion(client.status().await?.version) < ClusterVersion::V2 {
            return Err(Error::Unsupported(
                "an import needs cluster version 2, and nothing was changed; once every node runs this \
                 release, raise it with `rota authority set --dir AUTH --cluster cluster.toml --out up.cert \
                 version=2` and `rota cluster submit up.cert`"
                    .into(),
            ));
        }
        clear(&client, &calls, if_not_empty == IfNotEmpty::Replace).await?;
        Ok(Import {
            window: Window::new(client.blob_window * LEAF_BYTES),
            keyspace: client.keyspace(keyspace),
            client,
            calls,
            revision,
            leases: Vec::new(),
            keys: Vec::new(),
            bytes: 0,
            has_new_leases: false,
            has_failed: false,
        })
    }
}

async fn clear(client: &Client, calls: &ImportCalls, may_replace: bool) -> Result<(), Error> {
    let part = codec::pack(&ImportPart::Clear { may_replace });
    let deadline = rota_net::now() + client.timeout;
    loop {
        match client.order(calls.begin(part.clone())).await {
            Ok(more) if more.is_empty() => return Ok(()),
            Ok(_) => {}
            // A group takes a raise up through its own log, a moment after the Config has it.
            Err(Error::Rejected(why)) if why == ImportCalls::UNKNOWN_TO_VERSION_1 => {
                if rota_net::now() > deadline {
                    return Err(Error::Unavailable {
                        may_have_happened: false,
                        reached_cluster: true,
                    });
                }
                tokio::time::sleep(RETRY).await;
            }
            Err(Error::Rejected(why)) if why == rota_kv::Error::NotEmpty.to_string() => {
                return Err(rota_kv::Error::NotEmpty.into());
            }
            Err(error) => return Err(error),
        }
    }
}

impl Import {
    /// The highest revision that an import can have: 2^47.
    pub const MAX_REVISION: u64 = MAX_IMPORTED_REVISION;
    /// The most bytes of a key and its value together: 1.5 MiB.
    pub const MAX_ENTRY_BYTES: usize = rota_dbft::MAX_OPERATION_BYTES;

    /// Encrypts the values that are added from now on, as [`Keyspace::encrypted`] does. The limit on an entry's size
    /// is of the value as it is given.
    pub fn encrypted(self, keyring: &Keyring) -> Self {
        Self { keyspace: self.keyspace.encrypted(keyring), ..self }
    }

    /// Adds a lease, which must come before its keys. Its time to live starts when the import is finished.
    pub async fn grant(&mut self, id: LeaseId, ttl: Duration) -> Result<(), Error> {
        self.leases.push((id, ttl));
        self.has_new_leases = true;
        self.bytes += ENTRY_BYTES;
        if self.bytes >= PART_BYTES { self.send(None).await } else { Ok(()) }
    }

    /// Adds a key. Give each only once. It is quickest to give them in order.
    pub async fn put(&mut self, mut entry: KeyValue) -> Result<(), Error> {
        self.check(&entry)?;
        entry.value = self.keyspace.encrypt(&entry.key, entry.value);
        if self.has_new_leases {
            self.drain().await?;
        }
        let tail = (entry.value.len() > HEAD_BYTES).then(|| ImportPart::Tail {
            key: entry.key.clone(),
            bytes: entry.value.split_off(HEAD_BYTES),
        });
        self.bytes += ENTRY_BYTES + entry.key.len() + entry.value.len();
        self.keys.push(entry);
        if self.bytes >= PART_BYTES { self.send(tail).await } else { Ok(()) }
    }

    /// Puts the keyspace back into service, and returns its revision. That is the import's, unless the keyspace had
    /// reached it already: then it is one more than the keyspace had. Reads of earlier revisions, and watches from
    /// this one or before, fail with [`Compacted`](super::Error::Compacted).
    pub async fn finish(mut self) -> Result<u64, Error> {
        self.drain().await?;
        let end = codec::pack(&ImportPart::End { revision: self.revision });
        let reply = self.client.order(self.calls.finish(end)).await?;
        codec::unpack(&reply).map_err(|_| Error::Rejected("the import's reply is malformed".into()))
    }

    fn check(&self, entry: &KeyValue) -> Result<(), Error> {
        let KeyValue { key, value, create_revision, mod_revision, version, .. } = entry;
        if !(1..=MAX_KEY_BYTES).contains(&key.len()) {
            return Err(rota_kv::Error::KeyLength.into());
        }
        let fault = if key.len() + value.len() > Self::MAX_ENTRY_BYTES {
            "and its value have over 1.5 MiB"
        } else if ![1, *create_revision, *mod_revision, self.revision].is_sorted() {
            "was changed before it was created, or after the import's revision"
        } else if !i64::try_from(*version).is_ok_and(|version| version > 0) {
            "has a version that is out of range"
        } else {
            return Ok(());
        };
        Err(Error::invalid(format!("the key \"{}\" {fault}", key.escape_ascii())))
    }

    /// Sends what has been gathered, and then `tail`.
    async fn send(&mut self, tail: Option<ImportPart>) -> Result<(), Error> {
        // A caller that went on after an error would otherwise finish a keyspace that lacks some keys.
        if self.has_failed {
            return Err(Error::invalid("a part of the import has failed; begin it again"));
        }
        let (leases, keys) = (take(&mut self.leases), take(&mut self.keys));
        let parts = [
            (!leases.is_empty()).then_some(ImportPart::Leases(leases)),
            (!keys.is_empty()).then_some(ImportPart::Keys(keys)),
            tail,
        ];
        let parts: Vec<Bytes> = parts.iter().flatten().map(codec::pack).collect();
        let bytes = take(&mut self.bytes).max(parts.iter().map(Bytes::len).sum());
        let (client, calls) = (self.client.clone(), self.calls.clone());
        let write = async move {
            for part in parts {
                client.order(calls.add(part)).await?;
            }
            Ok(None)
        };
        // It stays set if this future is dropped, and `write` with it.
        self.has_failed = true;
        self.window.add(bytes, write).await.map(|()| self.has_failed = false)
    }

    async fn drain(&mut self) -> Result<(), Error> {
        self.send(None).await?;
        self.has_failed = true;
        self.window.drain().await?;
        (self.has_failed, self.has_new_leases) = (false, false);
        Ok(())
    }
}

impl fmt::Debug for Import {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Import").field("revision", &self.revision).finish_non_exhaustive()
    }
}
