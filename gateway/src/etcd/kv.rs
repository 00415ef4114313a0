//! The KV service. A put or a deletion is a transaction of one step.

use rota_client::{Error, kv};
use tonic::{Request, Response, Status};

use super::errors::Fault;
use super::range::Selection;
use super::wire::pb::{step, step_result};
use super::wire::{pb, positive};
use super::{Etcd, Reply, check, txn};

/// How often a range is read, since a compaction can discard its revision between two pages.
const READ_ATTEMPTS: usize = 3;

#[tonic::async_trait]
impl pb::kv_server::Kv for Etcd {
    async fn range(&self, request: Request<pb::RangeRequest>) -> Reply<pb::RangeResponse> {
        Ok(Response::new(self.read(request.get_ref()).await?))
    }

    async fn put(&self, request: Request<pb::PutRequest>) -> Reply<pb::PutResponse> {
        let put = request.into_inner();
        let lease = kv::LeaseId(put.lease as u64);
        match self.run_alone(step::Request::Put(put)).await {
            Ok((header, Some(step_result::Response::Put(put)))) => {
                Ok(Response::new(pb::PutResponse { header, ..put }))
            }
            // Outside a transaction, etcd misses the lease before it misses the key.
            Err(fault @ Fault::Client(Error::Kv(kv::Error::NoKey))) if lease.0 != 0 => {
                Err(self.keyspace.lease(lease).await.map_or_else(Fault::from, |_| fault).into())
            }
            other => Err(failure(other)),
        }
    }

    async fn delete_range(&self, request: Request<pb::DeleteRequest>) -> Reply<pb::DeleteResponse> {
        match self.run_alone(step::Request::Delete(request.into_inner())).await {
            Ok((header, Some(step_result::Response::Delete(delete)))) => {
                Ok(Response::new(pb::DeleteResponse { header, ..delete }))
            }
            other => Err(failure(other)),
        }
    }

    async fn txn(&self, request: Request<pb::TxnRequest>) -> Reply<pb::TxnResponse> {
        Ok(Response::new(self.run(request.get_ref()).await?))
    }

    async fn compact(&self, request: Request<pb::CompactRequest>) -> Reply<pb::Done> {
        let revision = positive(request.get_ref().revision).unwrap_or(0);
        self.keyspace.compact(revision).await.map_err(Fault::from)?;
        Ok(Response::new(pb::Done { header: self.current_header().await }))
    }
}

fn failure<T>(outcome: Result<T, Fault>) -> Status {
    outcome.map_or_else(Status::from, |_| Status::internal("the result is not of its request"))
}

impl Etcd {
    pub(super) async fn run(&self, request: &pb::TxnRequest) -> Result<pb::TxnResponse, Fault> {
        check::txn(request)?;
        let txn = txn::translate(request)?;
        let result = if check::only_reads(request) {
            self.keyspace.read(txn).await?
        } else {
            self.check_keys().await?;
            self.keyspace.txn(txn).await?
        };
        let header = self.header(result.revision);
        Ok(pb::TxnResponse { header, ..txn::respond(request, result) })
    }

    async fn run_alone(
        &self,
        request: step::Request,
    ) -> Result<(Option<pb::Header>, Option<step_result::Response>), Fault> {
        let then = vec![pb::Step { request: Some(request) }];
        let mut response = self.run(&pb::TxnRequest { then, ..Default::default() }).await?;
        Ok((response.header, response.results.pop().and_then(|result| result.response)))
    }

    pub(super) async fn read(
        &self,
        request: &pb::RangeRequest,
    ) -> Result<pb::RangeResponse, Fault> {
        check::range(request)?;
        for _ in 0..READ_ATTEMPTS {
            match self.read_pages(request).await {
                Err(Fault::Client(Error::Kv(kv::Error::Compacted(_)))) if request.revision <= 0 => {
                }
                result => return result,
            }
        }
        Err(Fault::RangeOvertaken)
    }

    /// Reads a range page by page, all at the first page's revision, so that the result is one
    /// snapshot.
    async fn read_pages(&self, request: &pb::RangeRequest) -> Result<pb::RangeResponse, Fault> {
        let (mut claim, mut claimed) = (None, 0);
        let mut selection = Selection::new(request);
        let mut page = match self.keyspace.range(selection.first()).await {
            // There is too much to count in one call.
            Err(Error::Rejected(_)) => self.keyspace.range(selection.all()).await?,
            page => page?,
        };
        let (header, revision) =
            (self.header(page.revision), positive(request.revision).unwrap_or(page.revision));
        while let Some(rest) = selection.all().at(revision).after(&page) {
            selection.take(page);
            if selection.is_complete() {
                return Ok(selection.finish(header));
            }
            let growth = selection.bytes().saturating_sub(claimed);
            claimed += growth;
            claim = claim.or_else(|| self.room.enter()).filter(|claim| claim.grow(growth));
            claim.as_ref().ok_or(Fault::RangeTooLarge)?;
            page = self.keyspace.range(rest).await?;
        }
        selection.take(page);
        Ok(selection.finish(header))
    }
}
