//! Calls to any service, bundled or your own.

use bytes::Bytes;
use rota_dbft::{Call, InvalidCall, Kind, Response, item_key};
use rota_kv as kv;
use rota_node::Answer;

use crate::{Client, Error};

/// One item of one service. An item that nothing has been done to is empty; there is no creating it.
///
/// Every result rests on a quorum of its replicas, and calls are linearizable.
#[derive(Clone, Debug)]
pub struct Item {
    client: Client,
    service: String,
    name: String,
}

impl Client {
    /// Names have from 1 to 256 bytes. Items spread over the ring by their names.
    pub fn item(&self, service: &str, name: &str) -> Item {
        Item { client: self.clone(), service: service.into(), name: name.into() }
    }
}

impl Item {
    /// Runs an operation of up to 1.5 MiB, at most once, and returns the service's reply.
    pub async fn execute(&self, operation: impl Into<Bytes>) -> Result<Bytes, Error> {
        self.run(Call::new(&self.service, &self.name, Kind::Execute, operation.into())).await
    }

    /// Asks the service something, which changes nothing.
    pub async fn query(&self, query: impl Into<Bytes>) -> Result<Bytes, Error> {
        self.run(Call::new(&self.service, &self.name, Kind::Query, query.into())).await
    }

    /// For an item that is a keyspace.
    pub(crate) async fn execute_on_keys(&self, operation: &kv::Operation) -> Result<Bytes, Error> {
        self.run(Call::on_keyspace(&self.name, operation)).await
    }

    async fn run(&self, call: Result<Call, InvalidCall>) -> Result<Bytes, Error> {
        let call = call.map_err(Error::invalid)?;
        let bytes = call.bytes();
        Ok(response(self.client.call(rota_node::Call::Dbft(call), bytes).await?).reply)
    }

    /// A query that is expected to wait for its item.
    pub(crate) async fn poll(&self, query: Bytes) -> Result<Response, Error> {
        let bytes = query.len();
        self.client.call_weighing(self.question(query)?, bytes).await.map(response)
    }

    /// The addresses of the item's replicas. The first leads them, unless it has been replaced.
    pub async fn locate(&self) -> Result<Vec<String>, Error> {
        self.question(Bytes::new())?;
        self.client.locate(item_key(&self.service, &self.name)).await
    }

    fn question(&self, query: Bytes) -> Result<rota_node::Call, Error> {
        Call::new(&self.service, &self.name, Kind::Query, query)
            .map(rota_node::Call::Dbft)
            .map_err(Error::invalid)
    }
}

pub(crate) fn response(answer: Answer) -> Response {
    match answer {
        Answer::Response(response) => response,
        _ => unreachable!("a call to a service has a response"),
    }
}
