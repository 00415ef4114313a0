//! The queue behind a lock or an election, laid out as etcd's own recipes lay it out, so that callers of the
//! services and of those libraries can share one.
//!
//! Each contender has the key `NAME/LEASE`, attached to its lease. The key that was created first holds the
//! lock. Each waiter watches only the key just before its own, so a release wakes one of them.

use bytes::Bytes;
use rota_client::Error;
use rota_client::kv::{self, Keys};
use tonic::Status;

use super::Etcd;
use super::errors::Fault;
use super::wire::pb::{
    self, Field, SortOrder, compare::Given, step::Request, step_result::Response,
};

/// Of the lease that a caller gets if it names none.
const DEFAULT_TTL: std::time::Duration = std::time::Duration::from_secs(60);

pub struct Queue<'a> {
    etcd: &'a Etcd,
    prefix: Bytes,
}

/// A contender's key, as it was created.
#[derive(Clone)]
pub struct Place {
    pub key: Bytes,
    pub create_revision: i64,
    pub lease: i64,
}

fn steps(request: Request) -> Vec<pb::Step> {
    vec![pb::Step { request: Some(request) }]
}

/// A transaction that does `then` only if `field` of `key` is as `given`.
fn guarded(key: &Bytes, field: Field, given: Given, then: Request) -> pb::TxnRequest {
    let (field, key, given) = (field.into(), key.clone(), Some(given));
    let condition = pb::Compare { field, key, given, ..Default::default() };
    pb::TxnRequest { conditions: vec![condition], then: steps(then), otherwise: Vec::new() }
}

fn deletion(key: &Bytes) -> Request {
    Request::Delete(pb::DeleteRequest { key: key.clone(), ..Default::default() })
}

impl Place {
    /// A transaction that does `then` only if this very key still exists, and not a later one of its name.
    fn if_held(&self, then: Request) -> pb::TxnRequest {
        guarded(&self.key, Field::Create, Given::CreateRevision(self.create_revision), then)
    }

    pub fn putting(&self, value: Bytes) -> pb::TxnRequest {
        let put = pb::PutRequest {
            key: self.key.clone(),
            value,
            lease: self.lease,
            ..Default::default()
        };
        self.if_held(Request::Put(put))
    }

    pub fn deleting(&self) -> pb::TxnRequest {
        self.if_held(deletion(&self.key))
    }

    fn reading(&self) -> pb::RangeRequest {
        pb::RangeRequest { key: self.key.clone(), ..Default::default() }
    }
}

/// Gives a place up if its call is dropped or fails, as when the caller's deadline passes. Otherwise the
/// lock would later go to somebody who no longer waits for it, and stay there until the lease ends.
///
/// The deletion may be long delayed, on a gateway that is cut off, while its caller tries again elsewhere
/// and gets the lock with the same key. So each call writes the key anew, and a withdrawal deletes only what
/// its own call has written.
struct Withdrawal {
    etcd: Etcd,
    key: Bytes,
    written_at: i64,
    /// False while the key may be that of a holder who has merely asked again.
    is_due: bool,
}

impl Drop for Withdrawal {
    fn drop(&mut self) {
        // At the gateway's exit there is no runtime left, and the lease's end frees the place.
        let (true, Ok(runtime)) = (self.is_due, tokio::runtime::Handle::try_current()) else {
            return;
        };
        let (etcd, key) = (self.etcd.clone(), &self.key);
        let delete = guarded(key, Field::Mod, Given::ModRevision(self.written_at), deletion(key));
        runtime.spawn(async move { drop(etcd.run(&delete).await) });
    }
}

impl<'a> Queue<'a> {
    pub fn new(etcd: &'a Etcd, name: &[u8]) -> Self {
        Self { etcd, prefix: [name, b"/"].concat().into() }
    }

    /// Joins the queue, and returns once nobody is ahead. A lease that is in the queue keeps its place.
    pub async fn acquire(
        &self,
        lease: i64,
        value: Bytes,
    ) -> Result<(Place, Option<pb::Header>), Status> {
        let lease = match lease {
            0 => self.etcd.keyspace.grant(DEFAULT_TTL).await.map_err(Fault::from)?.id.0 as i64,
            lease => lease,
        };
        let id = format!("{}{:x}", if lease < 0 { "-" } else { "" }, lease.unsigned_abs());
        let key = [&self.prefix[..], id.as_bytes()].concat().into();
        // A task of its own, since a write goes on when its call is dropped, and must then be undone.
        let joining =
            tokio::spawn(join(self.etcd.clone(), Place { key, create_revision: 0, lease }, value));
        let (place, mut withdrawal) =
            joining.await.map_err(|error| Status::internal(error.to_string()))??;

        while let Some((ahead, revision)) = self.just_before(&place).await? {
            withdrawal.is_due = true;
            self.wait_for_change(Keys::one(ahead.key), revision).await?;
        }
        // The lease may have run out during the wait, and then somebody behind holds the lock.
        let own = self.etcd.read(&place.reading()).await?;
        if own.entries.first().is_none_or(|entry| entry.create_revision != place.create_revision) {
            return Err(Status::unknown("mutex: session is expired"));
        }
        withdrawal.is_due = false;
        Ok((place, own.header))
    }

    /// The holder, if there is one, as the only entry.
    pub async fn first(&self) -> Result<pb::RangeResponse, Fault> {
        self.etcd.read(&self.by_age(SortOrder::Ascend)).await
    }

    /// The contender just ahead of `place`, and the revision as of which it was.
    async fn just_before(&self, place: &Place) -> Result<Option<(pb::Entry, i64)>, Fault> {
        let earlier = pb::RangeRequest {
            max_create_revision: place.create_revision - 1,
            keys_only: true,
            ..self.by_age(SortOrder::Descend)
        };
        let mut found = self.etcd.read(&earlier).await?;
        Ok(found.entries.pop().zip(found.header.map(|header| header.revision)))
    }

    fn by_age(&self, order: SortOrder) -> pb::RangeRequest {
        // The prefix ends with a slash, and '0' is the next character.
        let range_end = [&self.prefix[..self.prefix.len() - 1], b"0"].concat().into();
        pb::RangeRequest {
            key: self.prefix.clone(),
            range_end,
            limit: 1,
            sort_order: order.into(),
            sort_target: pb::SortTarget::Create.into(),
            ..Default::default()
        }
    }

    pub fn keys(&self) -> Keys {
        Keys::prefix(&self.prefix)
    }

    /// Returns the first change to `keys` after `revision`, or `None` if a compaction has hidden whether
    /// there was one. Its values are as they are stored.
    pub async fn wait_for_change(
        &self,
        keys: Keys,
        revision: i64,
    ) -> Result<Option<kv::Event>, Fault> {
        match self.etcd.stored.watch_from(keys, revision as u64 + 1).next().await {
            Err(Error::Kv(kv::Error::Compacted(_))) => Ok(None),
            event => Ok(Some(event?)),
        }
    }
}

/// Writes the key of `place`. If that exists, it keeps its create revision, and so its turn.
async fn join(etcd: Etcd, mut place: Place, value: Bytes) -> Result<(Place, Withdrawal), Status> {
    let put =
        pb::PutRequest { key: place.key.clone(), value, lease: place.lease, ..Default::default() };
    let then =
        [Request::Put(put), Request::Range(place.reading())].into_iter().flat_map(steps).collect();
    let mut response = etcd.run(&pb::TxnRequest { then, ..Default::default() }).await?;
    let entry = match response.results.pop().and_then(|result| result.response) {
        Some(Response::Range(mut range)) => range.entries.pop(),
        _ => None,
    };
    let pb::Entry { key, create_revision, mod_revision, .. } =
        entry.ok_or_else(|| Status::internal("the key that was put is not there"))?;
    place.create_revision = create_revision;
    let is_due = mod_revision == create_revision;
    Ok((place, Withdrawal { etcd, key, written_at: mod_revision, is_due }))
}
