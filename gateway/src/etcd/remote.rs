//! As much of an etcd client as `rota bench` and the benchmarks need.

use std::time::Duration;

use rota_client::Bytes;
use tonic::Status;
use tonic::transport::{Channel, Endpoint};

use super::wire::pb::{self, kv_client::KvClient, lease_client::LeaseClient, step};

/// One connection to any etcd v3 endpoint, without TLS. Its reads are linearizable.
#[derive(Clone)]
pub struct Remote {
    kv: KvClient<Channel>,
    leases: LeaseClient<Channel>,
}

/// The first keys of a range.
pub struct RemotePage {
    pub keys: Vec<Bytes>,
    pub has_more: bool,
    /// The store's revision when the page was read.
    pub revision: i64,
}

fn cause(status: Status) -> String {
    status.message().into()
}

fn put((key, value): (Bytes, Bytes)) -> pb::PutRequest {
    pb::PutRequest { key, value, ..pb::PutRequest::default() }
}

impl Remote {
    /// A client of the endpoint at `host_and_port`, which connects at its first call.
    pub fn new(host_and_port: &str, timeout: Duration) -> Result<Self, String> {
        let endpoint = Endpoint::from_shared(format!("http://{host_and_port}"));
        let channel = endpoint.map_err(|error| error.to_string())?.timeout(timeout).connect_lazy();
        let kv = KvClient::new(channel.clone()).max_decoding_message_size(usize::MAX);
        Ok(Self { kv, leases: LeaseClient::new(channel) })
    }

    /// The values from `key` up to `end`, or of `key` alone if `end` is empty.
    pub async fn read(&self, key: Bytes, end: Bytes) -> Result<Vec<Bytes>, String> {
        let request = pb::RangeRequest { key, range_end: end, ..pb::RangeRequest::default() };
        let response = self.kv.clone().range(request).await.map_err(cause)?;
        Ok(response.into_inner().entries.into_iter().map(|entry| entry.value).collect())
    }

    /// Reads at most `limit` keys with their values, as of `revision`, or of now if that is 0.
    pub async fn page(
        &self,
        (key, range_end): (Bytes, Bytes),
        limit: i64,
        revision: i64,
    ) -> Result<RemotePage, String> {
        let request = pb::RangeRequest { key, range_end, limit, revision, ..Default::default() };
        let response = self.kv.clone().range(request).await.map_err(cause)?.into_inner();
        Ok(RemotePage {
            keys: response.entries.into_iter().map(|entry| entry.key).collect(),
            has_more: response.more,
            revision: response.header.map_or(0, |header| header.revision),
        })
    }

    pub async fn count(&self, (key, range_end): (Bytes, Bytes)) -> Result<i64, String> {
        let request = pb::RangeRequest { key, range_end, count_only: true, ..Default::default() };
        Ok(self.kv.clone().range(request).await.map_err(cause)?.into_inner().count)
    }

    /// Grants a lease, and puts a key that goes with it.
    pub async fn put_for(&self, ttl_seconds: i64, pair: (Bytes, Bytes)) -> Result<(), String> {
        let grant = pb::GrantRequest { ttl_seconds, id: 0 };
        let lease = self.leases.clone().lease_grant(grant).await.map_err(cause)?.into_inner().id;
        self.kv.clone().put(pb::PutRequest { lease, ..put(pair) }).await.map(drop).map_err(cause)
    }

    pub async fn put(&self, key: Bytes, value: Bytes) -> Result<(), String> {
        self.kv.clone().put(put((key, value))).await.map(drop).map_err(cause)
    }

    /// Puts the value if the key last changed at revision `seen`, and otherwise reads the key.
    /// Returns whether it was put, and the revision at which the key has now last changed.
    pub async fn swap(&self, key: Bytes, seen: u64, value: Bytes) -> Result<(bool, u64), String> {
        let condition = pb::Compare {
            field: pb::Field::Mod.into(),
            key: key.clone(),
            given: Some(pb::compare::Given::ModRevision(seen as i64)),
            ..Default::default()
        };
        let read = pb::RangeRequest { key: key.clone(), ..Default::default() };
        let request = pb::TxnRequest {
            conditions: vec![condition],
            then: vec![pb::Step { request: Some(step::Request::Put(put((key, value)))) }],
            otherwise: vec![pb::Step { request: Some(step::Request::Range(read)) }],
        };
        let mut done = self.kv.clone().txn(request).await.map_err(cause)?.into_inner();
        let revision = match done.results.pop().and_then(|result| result.response) {
            Some(pb::step_result::Response::Range(found)) => {
                found.entries.first().map_or(0, |entry| entry.mod_revision)
            }
            _ => done.header.map_or(0, |header| header.revision),
        };
        Ok((done.succeeded, revision as u64))
    }

    /// Deletes the keys from `key` up to `end`.
    pub async fn delete(&self, key: Bytes, end: Bytes) -> Result<(), String> {
        let request = pb::DeleteRequest { key, range_end: end, ..Default::default() };
        self.kv.clone().delete_range(request).await.map(drop).map_err(cause)
    }

    pub async fn compact(&self, revision: i64) -> Result<(), String> {
        self.kv.clone().compact(pb::CompactRequest { revision }).await.map(drop).map_err(cause)
    }

    pub async fn put_all(&self, pairs: Vec<(Bytes, Bytes)>) -> Result<(), String> {
        let step = |pair| pb::Step { request: Some(step::Request::Put(put(pair))) };
        let request =
            pb::TxnRequest { then: pairs.into_iter().map(step).collect(), ..Default::default() };
        self.kv.clone().txn(request).await.map(drop).map_err(cause)
    }
}
