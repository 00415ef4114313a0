//! As much of an etcd client as `rota bench` needs.

use std::time::Duration;

use rota_client::Bytes;
use tonic::Status;
use tonic::transport::{Channel, Endpoint};

use super::wire::pb::{self, kv_client::KvClient, step};

/// One connection to any etcd v3 endpoint, without TLS. Its reads are linearizable.
#[derive(Clone)]
pub struct Remote(KvClient<Channel>);

fn cause(status: Status) -> String {
    status.message().into()
}

fn put((key, value): (Bytes, Bytes)) -> pb::PutRequest {
    pb::PutRequest { key, value, ..pb::PutRequest::default() }
}

impl Remote {
    /// It connects when it is first used.
    pub fn new(host_and_port: &str, timeout: Duration) -> Result<Self, String> {
        let endpoint = Endpoint::from_shared(format!("http://{host_and_port}"));
        let channel = endpoint.map_err(|error| error.to_string())?.timeout(timeout).connect_lazy();
        Ok(Self(KvClient::new(channel).max_decoding_message_size(usize::MAX)))
    }

    /// The values from `key` up to `end`, or of `key` alone if `end` is empty.
    pub async fn read(&self, key: Bytes, end: Bytes) -> Result<Vec<Bytes>, String> {
        let request = pb::RangeRequest { key, range_end: end, ..pb::RangeRequest::default() };
        let response = self.0.clone().range(request).await.map_err(cause)?;
        Ok(response.into_inner().entries.into_iter().map(|entry| entry.value).collect())
    }

    pub async fn put(&self, key: Bytes, value: Bytes) -> Result<(), String> {
        self.0.clone().put(put((key, value))).await.map(drop).map_err(cause)
    }

    /// From `key` up to `end`.
    pub async fn delete(&self, key: Bytes, end: Bytes) -> Result<(), String> {
        let request = pb::DeleteRequest { key, range_end: end, ..Default::default() };
        self.0.clone().delete_range(request).await.map(drop).map_err(cause)
    }

    pub async fn put_all(&self, pairs: Vec<(Bytes, Bytes)>) -> Result<(), String> {
        let step = |pair| pb::Step { request: Some(step::Request::Put(put(pair))) };
        let request =
            pb::TxnRequest { then: pairs.into_iter().map(step).collect(), ..Default::default() };
        self.0.clone().txn(request).await.map(drop).map_err(cause)
    }
}
