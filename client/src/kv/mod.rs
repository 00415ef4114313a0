//! The key-value service. Its model is etcd's.
//!
//! A [`Keyspace`] has a *revision*, which starts at 1 and rises with each change. Past revisions can
//! be read and watched until they are compacted. Keyspaces are independent of each other, and
//! spread over the cluster.
//!
//! ```no_run
//! # async fn example(client: rota_client::Client) -> Result<(), rota_client::Error> {
//! use std::time::Duration;
//! use rota_client::kv::{Compare, Keys, Put, Relation, Txn};
//!
//! // Take a lock that frees itself if its holder dies.
//! let locks = client.keyspace("locks");
//! let lease = locks.grant(Duration::from_secs(10)).await?;
//! let is_free = Compare::version(Keys::one("deploy"), Relation::Equal, 0);
//! let taken = locks.txn(Txn::new().when(is_free).then(Put::new("deploy", "me").lease(lease.id))).await?;
//!
//! if !taken.succeeded {
//!     let mut changes = locks.watch_from(Keys::one("deploy"), taken.revision + 1);
//!     while changes.next().await?.current.is_some() {}
//! }
//! # Ok(())
//! # }
//! ```
//!
//! The types' serde encodings are Rota's own, and no part of this API.

pub(crate) mod encryption;
mod import;
mod revert;
mod trail;
mod watch;
mod writers;

use std::time::Duration;

use bytes::Bytes;
use rota_core::codec;
pub use rota_kv::{
    ChangeKind, Compare, Delete, Error, Event, History, KeyValue, Keys, Lease, LeaseId,
    MAX_KEY_BYTES, MAX_TXN_OPS, Op, OpResult, Page, Put, Range, Relation, Retention, Txn,
    TxnResult,
};
use rota_kv::{Operation, Query, Reply, SERVICE, values};

pub use self::encryption::{IfPlain, Reencryption};
pub use self::import::{IfNotEmpty, Import};
pub use self::revert::{Revert, Reverted};
pub use self::trail::{Change, ChangesBy};
pub use self::watch::{Batch, Watch};
pub use self::writers::{Extent, WatchWithWriters};
use crate::{Client, Keyring, ServiceHandle};

type Result<T> = std::result::Result<T, crate::Error>;

/// The size of the largest request, keys and values together: 1.5 MiB.
pub const MAX_REQUEST_BYTES: usize = rota_dbft::MAX_OPERATION_BYTES;

/// An ordered map of keys to values. Every call is linearizable, and every write runs at most once.
#[derive(Clone, Debug)]
pub struct Keyspace {
    item: ServiceHandle,
    /// The keys of a handle that encrypts.
    keyring: Option<Keyring>,
}

/// How a transaction is run.
#[derive(Clone, Copy)]
enum Run {
    Ordered,
    AsQuery,
}

impl Client {
    /// The keyspace of this name, which has from 1 to 256 bytes. A keyspace needs no creating.
    pub fn keyspace(&self, name: &str) -> Keyspace {
        Keyspace { item: self.service(SERVICE, name), keyring: None }
    }
}

/// Unpacks the reply, which has to match `$pattern`.
macro_rules! expect_reply {
    ($reply:expr, $pattern:pat => $value:expr) => {
        match decode(&$reply)? {
            $pattern => Ok($value),
            _ => Err(unexpected()),
        }
    };
}

fn decode(reply: &Bytes) -> Result<Reply> {
    Ok(codec::unpack_shared::<std::result::Result<Reply, Error>>(reply, reply)
        .map_err(|_| unexpected())??)
}

fn unexpected() -> crate::Error {
    crate::Error::Rejected(
        "the key-value service gave a reply that this client does not know".into(),
    )
}

fn bytes(key: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(key.as_ref())
}

impl Keyspace {
    async fn execute(&self, operation: Operation) -> Result<Bytes> {
        self.item.execute_on_keys(&operation).await
    }

    async fn query(&self, query: Query) -> Result<Bytes> {
        self.item.query(codec::pack(&query)).await
    }

    async fn run(&self, run: Run, txn: Txn) -> Result<TxnResult> {
        match &self.keyring {
            Some(keyring) => self.run_encrypted(keyring, run, txn).await,
            None => self.send(run, txn).await,
        }
    }

    /// Runs a transaction on the stored bytes.
    async fn send(&self, run: Run, txn: Txn) -> Result<TxnResult> {
        let reply = match run {
            Run::Ordered => self.execute(Operation::Txn(txn)).await?,
            Run::AsQuery => self.query(Query::Txn(txn)).await?,
        };
        expect_reply!(reply, Reply::Txn(result) => result)
    }

    /// The key's value and revisions; `None` if there is no such key.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<KeyValue>> {
        let mut entry =
            expect_reply!(self.query(Query::Get(bytes(key))).await?, Reply::Value(value) => value)?;
        self.decrypt_all(&mut entry).map(|()| entry)
    }

    /// Reads one page of a range. [`Range::after`] gives the read for the next.
    pub async fn range(&self, range: Range) -> Result<Page> {
        let has_values = values::are_read_by(&range);
        let mut page =
            expect_reply!(self.query(Query::Range(range)).await?, Reply::Page(page) => page)?;
        if has_values {
            self.decrypt_all(&mut page.entries)?;
        }
        Ok(page)
    }

    /// The current revision.
    pub async fn revision(&self) -> Result<u64> {
        expect_reply!(self.query(Query::Revision).await?, Reply::Number(revision) => revision as u64)
    }

    /// Sets a key, and returns the keyspace's new revision.
    pub async fn put(&self, key: impl AsRef<[u8]>, value: impl Into<Bytes>) -> Result<u64> {
        Ok(self.txn(Txn::new().then(Put::new(key, value))).await?.revision)
    }

    /// Deletes the keys, and returns how many there were.
    pub async fn delete(&self, keys: Keys) -> Result<u64> {
        match self.txn(Txn::new().then(Delete::new(keys))).await?.results[..] {
            [OpResult::Delete(deleted, _)] => Ok(deleted),
            _ => Err(unexpected()),
        }
    }

    /// Adds to a value that is a decimal number, or to 0 if there is none, and returns the sum.
    pub async fn increment(&self, key: impl AsRef<[u8]>, by: i64) -> Result<i64> {
        if self.keyring.is_some() {
            return Err(crate::Error::NeedsPlaintext("add to one"));
        }
        let reply = self.execute(Operation::Increment { key: bytes(key), by }).await?;
        expect_reply!(reply, Reply::Number(sum) => sum)
    }

    /// Runs a transaction atomically. It needs the writer role, whichever branch runs.
    pub async fn txn(&self, txn: Txn) -> Result<TxnResult> {
        self.run(Run::Ordered, txn).await
    }

    /// Runs a transaction whose branch only reads, as any role and usually in one round trip.
    pub async fn read(&self, txn: Txn) -> Result<TxnResult> {
        self.run(Run::AsQuery, txn).await
    }

    /// Discards the history before `revision`, which can then be neither read nor watched.
    pub async fn compact(&self, revision: u64) -> Result<()> {
        expect_reply!(self.execute(Operation::Compact { revision }).await?, Reply::Done => ())
    }

    /// Sets how much history is kept before it is compacted automatically.
    pub async fn retain(&self, retention: Retention) -> Result<()> {
        expect_reply!(self.execute(Operation::Retain(retention)).await?, Reply::Done => ())
    }

    /// How much history there is, and its limits. A cluster at version 1 cannot say:
    /// [`Error::Unsupported`](crate::Error::Unsupported).
    pub async fn history(&self) -> Result<History> {
        match self.query(Query::History).await {
            Err(crate::Error::Rejected(why))
                if why == codec::DecodeError::Malformed.to_string() =>
            {
                Err(crate::Error::Unsupported(
                    "a cluster at version 1 cannot show a keyspace's history; raise it with \
                     `rota authority set version=2` and `rota cluster submit`"
                        .into(),
                ))
            }
            reply => expect_reply!(reply?, Reply::History(history) => history),
        }
    }

    /// Starts a lease of at least a second. It never ends early, and time in which the keyspace is
    /// unavailable does not count against it.
    pub async fn grant(&self, ttl: Duration) -> Result<Lease> {
        expect_reply!(self.execute(Operation::Grant { id: None, ttl }).await?, Reply::Lease(lease) => lease)
    }

    /// As [`Keyspace::grant`], with an id of your choice.
    pub async fn grant_as(&self, id: LeaseId, ttl: Duration) -> Result<Lease> {
        expect_reply!(self.execute(Operation::Grant { id: Some(id), ttl }).await?, Reply::Lease(lease) => lease)
    }

    /// Starts the lease's time to live again.
    pub async fn renew(&self, id: LeaseId) -> Result<Lease> {
        expect_reply!(self.execute(Operation::Renew(id)).await?, Reply::Lease(lease) => lease)
    }

    /// Ends the lease now, and returns when its keys are gone.
    pub async fn revoke(&self, id: LeaseId) -> Result<()> {
        if decode(&self.execute(Operation::Revoke(id)).await?)? == Reply::Done {
            return Ok(());
        }
        // The lease has ended, and its keys are still being deleted. A timeout from here on must not
        // say that nothing was changed.
        match self.query(Query::Cleared(id)).await {
            Err(crate::Error::Unavailable { reached_cluster, .. }) => {
                Err(crate::Error::Unavailable { may_have_happened: true, reached_cluster })
            }
            reply => expect_reply!(reply?, Reply::Done => ()),
        }
    }

    /// A lease and its keys.
    pub async fn lease(&self, id: LeaseId) -> Result<(Lease, Vec<Bytes>)> {
        expect_reply!(self.query(Query::Lease(id)).await?, Reply::LeaseKeys(lease, keys) => (lease, keys))
    }

    /// The leases that have not ended.
    pub async fn leases(&self) -> Result<Vec<LeaseId>> {
        expect_reply!(self.query(Query::Leases).await?, Reply::Leases(ids) => ids)
    }

    /// Watches the changes to `keys` from now on.
    pub async fn watch(&self, keys: Keys) -> Result<Watch> {
        Ok(self.watch_from(keys, self.revision().await? + 1))
    }

    /// Watches the changes to `keys`, starting with those of `revision`.
    pub fn watch_from(&self, keys: Keys, revision: u64) -> Watch {
        Watch::new(self.clone(), keys, revision)
    }

    /// The addresses of the keyspace's replicas. The first leads them, unless it has been replaced.
    pub async fn locate(&self) -> Result<Vec<String>> {
        self.item.locate().await
    }
}
