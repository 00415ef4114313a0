//! The Lease service.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use rota_client::Error;
use rota_client::kv::{self, LeaseId};
use tonic::{Request, Response, Status, Streaming};

use super::errors::Fault;
use super::wire::pb;
use super::{Etcd, Reply};

/// etcd raises a shorter time to live to this, at its default election time-out.
const MIN_TTL_SECONDS: i64 = 2;
/// The most renewals in flight for one stream, which carries all of a client's leases.
const RENEWALS_AT_ONCE: usize = 1024;

/// `None` if the lease has ended, which two of the calls do not count as an error.
fn if_live<T>(result: Result<T, Error>) -> Result<Option<T>, Fault> {
    match result {
        Err(Error::Kv(kv::Error::NoLease)) => Ok(None),
        result => Ok(Some(result?)),
    }
}

#[tonic::async_trait]
impl pb::lease_server::Lease for Etcd {
    type LeaseKeepAliveStream = BoxStream<'static, Result<pb::Term, Status>>;

    async fn lease_grant(&self, request: Request<pb::GrantRequest>) -> Reply<pb::Term> {
        let pb::GrantRequest { ttl_seconds, id } = request.into_inner();
        let ttl_seconds = ttl_seconds.max(MIN_TTL_SECONDS);
        let ttl = Duration::from_secs(ttl_seconds as u64);
        let grant = async {
            match id {
                0 => self.keyspace.grant(ttl).await,
                id => self.keyspace.grant_as(LeaseId(id as u64), ttl).await,
            }
        };
        let (lease, header) = tokio::join!(grant, self.current_header());
        let id = lease.map_err(Fault::from)?.id.0 as i64;
        Ok(Response::new(pb::Term { header, id, ttl_seconds }))
    }

    async fn lease_revoke(&self, request: Request<pb::LeaseName>) -> Reply<pb::Done> {
        self.keyspace.revoke(LeaseId(request.get_ref().id as u64)).await.map_err(Fault::from)?;
        Ok(Response::new(pb::Done { header: self.current_header().await }))
    }

    async fn lease_keep_alive(
        &self,
        request: Request<Streaming<pb::LeaseName>>,
    ) -> Reply<Self::LeaseKeepAliveStream> {
        let etcd = self.clone();
        let renewals = request.into_inner().map(move |name| etcd.clone().renew(name));
        Ok(Response::new(renewals.buffered(RENEWALS_AT_ONCE).boxed()))
    }

    async fn lease_time_to_live(
        &self,
        request: Request<pb::TimeToLiveRequest>,
    ) -> Reply<pb::TimeToLiveResponse> {
        let pb::TimeToLiveRequest { id, with_keys } = request.into_inner();
        let (found, header) =
            tokio::join!(self.keyspace.lease(LeaseId(id as u64)), self.current_header());
        let mut response =
            pb::TimeToLiveResponse { header, id, remaining_seconds: -1, ..Default::default() };
        if let Some((lease, keys)) = if_live(found)? {
            // Some of the time is always gone, and etcd rounds down.
            let remaining = lease.remaining.saturating_sub(Duration::from_nanos(1));
            response.remaining_seconds = remaining.as_secs() as i64;
            response.ttl_seconds = lease.ttl.as_secs() as i64;
            response.keys = if with_keys { keys } else { Vec::new() };
        }
        Ok(Response::new(response))
    }

    async fn lease_leases(&self, _: Request<pb::Empty>) -> Reply<pb::LeasesResponse> {
        let (ids, header) = tokio::join!(self.keyspace.leases(), self.current_header());
        let leases =
            ids.map_err(Fault::from)?.into_iter().map(|id| pb::LeaseName { id: id.0 as i64 });
        Ok(Response::new(pb::LeasesResponse { header, leases: leases.collect() }))
    }
}

impl Etcd {
    async fn renew(self, name: Result<pb::LeaseName, Status>) -> Result<pb::Term, Status> {
        let id = name?.id;
        let (lease, header) =
            tokio::join!(self.keyspace.renew(LeaseId(id as u64)), self.current_header());
        let ttl_seconds = if_live(lease)?.map_or(0, |lease| lease.ttl.as_secs() as i64);
        Ok(pb::Term { header, id, ttl_seconds })
    }
}
