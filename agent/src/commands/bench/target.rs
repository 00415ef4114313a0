//! What is measured. A read that does not find what was loaded is an error.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, PoisonError, RwLock};

use rand::rngs::SmallRng;
use rota_client::kv::{self, Compare, Keys, Keyspace, MAX_TXN_OPS, OpResult, Put, Relation, Txn};
use rota_client::{BlobId, Bytes, Client, Error, MAX_OBJECT_BYTES};
use rota_core::Address;
use rota_gateway::Remote;

use super::mix::Request;
use super::noise::{self, name};
use super::rows::Rows;
use crate::cli::{Bench, Workload};
use crate::commands::keyring;
use crate::failure::{Failure, Result};

const MARK: &str = "rota-bench/loaded";
const LOADED_AT_ONCE_BYTES: usize = 256 << 10;

#[derive(Clone)]
enum Store {
    Keys(Keyspace),
    /// Each caller keeps to one endpoint.
    Etcd(Arc<[Endpoint]>),
    Objects(Client),
    Rows(Rows),
    Blobs(Client, Arc<RwLock<BTreeMap<u64, BlobId>>>),
}

#[derive(Clone)]
pub struct Target {
    store: Store,
    value_size: usize,
}

/// One of those that each make one request after another.
pub struct Caller {
    number: u32,
    pub random: SmallRng,
    /// The revision at which it last saw its own key change.
    seen: u64,
}

impl Caller {
    pub fn new(number: u32, random: SmallRng) -> Self {
        Self { number, random, seen: 0 }
    }
}

/// One of `--etcd`.
struct Endpoint {
    address: Address,
    remote: Remote,
}

impl Endpoint {
    /// `cause` is in etcd's words, which a gateway uses too.
    fn failure(&self, cause: &str) -> Failure {
        let remedy = if cause.contains("permission denied") {
            "a gateway needs a profile that may write its keyspace"
        } else if cause.contains("user name is empty") {
            "it asks for a token or a password, and the benchmark sends none"
        } else if cause.starts_with("etcdserver:") {
            "see its log"
        } else {
            "see that it is up, and serves etcd's gRPC without TLS"
        };
        Failure::Unavailable(format!(
            "the etcd endpoint {} failed: {cause}; {remedy}",
            self.address
        ))
    }
}

impl Target {
    pub async fn open(args: &Bench) -> Result<Self> {
        use Workload::*;
        let client = || args.connection.client_via(&args.connection.profile()?, &args.via.proxies);
        let remote = |address: &Address| {
            let remote = Remote::new(address.as_str(), args.connection.timeout);
            remote
                .map(|remote| Endpoint { address: address.clone(), remote })
                .map_err(Failure::BadInput)
        };
        let store = match (args.workload, args.etcd.is_empty()) {
            (ObjectPut | ObjectGet | BlobPut | BlobGet, false) => {
                return Err(Failure::bad_input(
                    "etcd has no objects or blobs; choose a kv or ycsb workload",
                ));
            }
            (ObjectPut | ObjectGet | BlobPut | BlobGet | KvCas | YcsbE, _)
                if args.table.is_some() =>
            {
                return Err(Failure::bad_input(
                    "--table takes kv-put, kv-get, or a ycsb workload without scans",
                ));
            }
            (ObjectPut | ObjectGet | BlobPut | BlobGet, _) if args.encryption_key.is_some() => {
                return Err(Failure::bad_input(
                    "only the values of keys are encrypted; choose a kv or ycsb workload",
                ));
            }
            (BlobPut | BlobGet, true) => Store::Blobs(client()?, Arc::default()),
            _ if args.value_size > MAX_OBJECT_BYTES => {
                return Err(Failure::bad_input("only a blob's --value-size can be more than 1MiB"));
            }
            (ObjectPut | ObjectGet, true) => Store::Objects(client()?),
            (_, true) => match args.table {
                Some(consistency) => Store::Rows(Rows::open(&client()?, consistency).await?),
                None => {
                    let keyring = keyring::read_if_given(args.encryption_key.as_deref())?;
                    Store::Keys(keyring::apply(
                        client()?.keyspace(&args.keyspace),
                        keyring.as_ref(),
                    ))
                }
            },
            (_, false) => Store::Etcd(args.etcd.iter().map(remote).collect::<Result<_>>()?),
        };
        Ok(Self { store, value_size: args.value_size })
    }

    pub async fn send(&self, caller: &mut Caller, request: Request) -> Result {
        let Caller { number: caller, ref mut random, ref mut seen } = *caller;
        match request {
            Request::Read(key) => self.read(caller, key..key + 1).await,
            Request::Scan(first, end) => self.read(caller, first..end).await,
            Request::Insert(key) if let Store::Rows(rows) = &self.store => {
                rows.insert(key, self.value_size, random).await
            }
            Request::Update(key) | Request::Insert(key) => {
                self.write(caller, key, random).await.map(drop)
            }
            Request::ReadModifyWrite(key) => {
                self.read(caller, key..key + 1).await?;
                self.write(caller, key, random).await.map(drop)
            }
            Request::CompareAndSwap(key) => loop {
                let value = noise::value(self.value_size, random);
                let is_swapped;
                (is_swapped, *seen) = self.swap(caller, name(key), *seen, value).await?;
                if is_swapped {
                    return Ok(());
                }
            },
        }
    }

    /// Puts the value if the key last changed at revision `seen`, and otherwise reads the key.
    /// Returns whether it was put, and the revision at which the key has now last changed.
    async fn swap(
        &self,
        caller: u32,
        name: String,
        seen: u64,
        value: Bytes,
    ) -> Result<(bool, u64)> {
        match &self.store {
            Store::Keys(keyspace) => {
                let txn = Txn::new()
                    .when(Compare::mod_revision(Keys::one(&name), Relation::Equal, seen))
                    .then(Put::new(&name, value))
                    .otherwise(kv::Range::new(Keys::one(&name)));
                let done = keyspace.txn(txn).await?;
                Ok(match &done.results[..] {
                    [OpResult::Range(page)] => {
                        (false, page.entries.first().map_or(0, |entry| entry.mod_revision))
                    }
                    _ => (done.succeeded, done.revision),
                })
            }
            Store::Etcd(remotes) => {
                let etcd = pick(remotes, caller);
                etcd.remote
                    .swap(name.into(), seen, value)
                    .await
                    .map_err(|cause| etcd.failure(&cause))
            }
            _ => Err(Failure::bad_input("only keys can be compared and swapped")),
        }
    }

    async fn read(&self, caller: u32, keys: Range<u64>) -> Result {
        let (count, first) = ((keys.end - keys.start) as usize, name(keys.start));
        let sizes: Vec<_> = match &self.store {
            Store::Blobs(client, ids) => {
                let id = ids.read().unwrap_or_else(PoisonError::into_inner)[&keys.start];
                let (mut blob, mut size) = (client.blobs().get(id).await?, 0);
                while let Some(blob) = &mut blob
                    && let Some(piece) = blob.next().await?
                {
                    size += piece.len();
                }
                blob.map(|_| size).into_iter().collect()
            }
            Store::Rows(rows) => vec![rows.read(keys.start).await?],
            Store::Keys(keyspace) if count > 1 => {
                let mut next = Some(kv::Range::new(Keys::between(&first, name(keys.end))));
                let mut sizes = Vec::new();
                while let Some(range) = next {
                    let page = keyspace.range(range.clone()).await?;
                    sizes.extend(page.entries.iter().map(|entry| entry.value.len()));
                    next = range.after(&page);
                }
                sizes
            }
            Store::Etcd(remotes) if count > 1 => {
                let etcd = pick(remotes, caller);
                let values = etcd.remote.read(first.into(), name(keys.end).into()).await;
                values.map_err(|cause| etcd.failure(&cause))?.iter().map(Bytes::len).collect()
            }
            _ => self.get(caller, first).await?.iter().map(Bytes::len).collect(),
        };
        let is_whole = sizes.len() == count && sizes.iter().all(|&size| size == self.value_size);
        is_whole.then_some(()).ok_or_else(|| {
            Failure::NotFound(format!(
                "{} is not as it was loaded; unless another benchmark is running, delete {MARK} to have all loaded again",
                name(keys.start)
            ))
        })
    }

    async fn write(&self, caller: u32, key: u64, random: &mut SmallRng) -> Result<Option<BlobId>> {
        if let Store::Rows(rows) = &self.store {
            return rows.update(key, self.value_size, random).await.map(|()| None);
        }
        if let Store::Blobs(client, _) = &self.store {
            return Ok(Some(
                client.blobs().put(noise::Stream::new(self.value_size, random)).await?,
            ));
        }
        self.put(caller, name(key), noise::value(self.value_size, random)).await.map(|()| None)
    }

    /// Blobs have no names.
    async fn get(&self, caller: u32, name: String) -> Result<Option<Bytes>> {
        Ok(match &self.store {
            Store::Keys(keyspace) => keyspace.get(name).await?.map(|entry| entry.value),
            Store::Etcd(remotes) => {
                let etcd = pick(remotes, caller);
                etcd.remote
                    .read(name.into(), Bytes::new())
                    .await
                    .map_err(|cause| etcd.failure(&cause))?
                    .pop()
            }
            Store::Objects(client) => client.objects().get(&name).await?,
            Store::Rows(rows) => rows.get(&name).await?,
            Store::Blobs(..) => None,
        })
    }

    async fn put(&self, caller: u32, name: String, value: Bytes) -> Result {
        match &self.store {
            Store::Keys(keyspace) => Ok(keyspace.put(name, value).await.map(drop)?),
            Store::Etcd(remotes) => {
                let etcd = pick(remotes, caller);
                etcd.remote.put(name.into(), value).await.map_err(|cause| etcd.failure(&cause))
            }
            Store::Objects(client) => Ok(client.objects().put(&name, value).await?),
            Store::Rows(rows) => rows.put(&name, value).await,
            Store::Blobs(..) => Ok(()),
        }
    }

    /// So that a run's inserts do not overwrite an earlier run's.
    pub async fn make_way_from(&mut self, first: u64) -> Result {
        let (start, end) = (name(first), "rota-bench/:");
        match &mut self.store {
            Store::Keys(keyspace) => {
                Ok(keyspace.delete(Keys::between(start, end)).await.map(drop)?)
            }
            Store::Etcd(remotes) => {
                let etcd = &remotes[0];
                etcd.remote
                    .delete(start.into(), end.into())
                    .await
                    .map_err(|cause| etcd.failure(&cause))
            }
            Store::Rows(rows) => {
                rows.rename_from(first);
                Ok(())
            }
            Store::Objects(_) | Store::Blobs(..) => Ok(()),
        }
    }

    /// What the last run has loaded.
    pub async fn mark(&self) -> Result<Option<Bytes>> {
        match &self.store {
            Store::Keys(keyspace) => match keyspace.get(MARK).await {
                // The last run had other keys, or none.
                Err(Error::Undecryptable { .. }) => Ok(None),
                entry => Ok(entry?.map(|entry| entry.value)),
            },
            _ => self.get(0, MARK.into()).await,
        }
    }

    pub async fn set_mark(&self, mark: String) -> Result {
        self.put(0, MARK.into(), mark.into()).await
    }

    pub fn loaded_at_once(&self) -> u64 {
        match self.store {
            Store::Keys(_) | Store::Etcd(_) => {
                (LOADED_AT_ONCE_BYTES / self.value_size.max(1)).clamp(1, MAX_TXN_OPS) as u64
            }
            Store::Objects(_) | Store::Rows(_) | Store::Blobs(..) => 1,
        }
    }

    /// As many as keep about 2 MiB under way.
    pub fn loaders(&self) -> usize {
        ((2 << 20) / (self.loaded_at_once() as usize * (self.value_size + 4096))).max(2)
    }

    pub async fn load(&self, keys: Range<u64>, random: &mut SmallRng) -> Result {
        let mut pair = |key| (Bytes::from(name(key)), noise::value(self.value_size, random));
        match &self.store {
            Store::Keys(keyspace) => {
                let puts = keys.map(&mut pair).map(|(key, value)| Put::new(key, value));
                keyspace.txn(puts.fold(Txn::new(), Txn::then)).await?;
            }
            Store::Etcd(remotes) => {
                let etcd = &remotes[0];
                etcd.remote
                    .put_all(keys.map(&mut pair).collect())
                    .await
                    .map_err(|cause| etcd.failure(&cause))?
            }
            Store::Rows(rows) => rows.insert(keys.start, self.value_size, random).await?,
            Store::Objects(_) => drop(self.write(0, keys.start, random).await?),
            Store::Blobs(_, ids) => {
                let id = self.write(0, keys.start, random).await?.map(|id| (keys.start, id));
                ids.write().unwrap_or_else(PoisonError::into_inner).extend(id);
            }
        }
        Ok(())
    }
}

fn pick(remotes: &[Endpoint], caller: u32) -> &Endpoint {
    &remotes[caller as usize % remotes.len()]
}
