//! Calls to any service, bundled or your own.

use bytes::Bytes;
use rota_core::{Access, Need};
use rota_dbft::{Call, InvalidCall, Kind, Response, item_key};
use rota_kv as kv;
use rota_node::Answer;

use crate::{Client, Error};

/// A handle on one item of a replicated service: one state machine, held by one group. An item
/// needs no creating, and is empty until an operation changes it.
///
/// Every result rests on a quorum of the item's replicas, and calls are linearizable.
#[derive(Clone, Debug)]
pub struct ServiceHandle {
    client: Client,
    service: String,
    name: String,
}

impl Client {
    /// The handle on the item `name` of `service`. Both names have from 1 to 256 bytes, and together
    /// they decide the item's place on the ring.
    pub fn service(&self, service: &str, name: &str) -> ServiceHandle {
        ServiceHandle { client: self.clone(), service: service.into(), name: name.into() }
    }
}

impl ServiceHandle {
    /// Runs an operation of up to 1.5 MiB, at most once, and returns the service's reply.
    pub async fn execute(&self, operation: impl Into<Bytes>) -> Result<Bytes, Error> {
        let call = Call::new(&self.service, &self.name, Kind::Execute, operation.into());
        self.run(call.map(|call| call.joinable_by(&self.client.services))).await
    }

    /// Runs a read-only query, and returns the service's reply.
    pub async fn query(&self, query: impl Into<Bytes>) -> Result<Bytes, Error> {
        self.run(Call::new(&self.service, &self.name, Kind::Query, query.into())).await
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    /// Whether the profile's role and scopes let it run operations on this item.
    pub fn is_writable(&self) -> bool {
        let need = Need::item(Access::Write, &self.service, &self.name);
        !self.client.is_read_only() && self.client.check_scope(need).is_ok()
    }

    /// Runs an operation on an item that is a keyspace.
    pub(crate) async fn execute_on_keys(&self, operation: &kv::Operation) -> Result<Bytes, Error> {
        self.execute(rota_core::codec::pack(operation)).await
    }

    async fn run(&self, call: Result<Call, InvalidCall>) -> Result<Bytes, Error> {
        let call = call.map_err(Error::invalid)?;
        let bytes = call.bytes();
        Ok(response(self.client.call(rota_node::Call::Dbft(call), bytes).await?).reply)
    }

    /// Runs a query of a watch. If it `may_wait`, the replicas hold it until the item changes.
    pub(crate) async fn poll(&self, query: Bytes, may_wait: bool) -> Result<Response, Error> {
        let (bytes, call) = (query.len(), self.question(query)?);
        let call = if may_wait { call.long_poll() } else { call };
        self.client.call_weighing(rota_node::Call::Dbft(call), bytes).await.map(response)
    }

    /// The addresses of the item's replicas. The first leads them, unless it has been replaced.
    pub async fn locate(&self) -> Result<Vec<String>, Error> {
        // Only to check the names.
        self.question(Bytes::new())?;
        self.client.locate(item_key(&self.service, &self.name)).await
    }

    fn question(&self, query: Bytes) -> Result<Call, Error> {
        Call::new(&self.service, &self.name, Kind::Query, query).map_err(Error::invalid)
    }
}

pub(crate) fn response(answer: Answer) -> Response {
    match answer {
        Answer::Response(response) => response,
        _ => unreachable!("a call to a service has a response"),
    }
}
