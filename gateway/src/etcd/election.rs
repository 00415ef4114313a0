//! The Election service: a lock whose holder publishes a value.

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use rota_client::kv::Keys;
use tonic::{Request, Response, Status};

use super::errors::Fault;
use super::queue::{Place, Queue};
use super::watchers::TOO_MANY_WATCHERS;
use super::wire::election_pb::{self, LeaderKey, LeaderRequest, LeaderResponse};
use super::wire::pb;
use super::{Etcd, Reply};

fn place_of(leader: Option<LeaderKey>) -> Result<Place, Status> {
    let LeaderKey { key, create_revision, lease, .. } =
        leader.ok_or_else(|| Status::unknown("\"leader\" field must be provided"))?;
    Ok(Place { key, create_revision, lease })
}

#[tonic::async_trait]
impl election_pb::election_server::Election for Etcd {
    type ObserveStream = BoxStream<'static, Result<LeaderResponse, Status>>;

    async fn campaign(
        &self,
        request: Request<election_pb::CampaignRequest>,
    ) -> Reply<election_pb::CampaignResponse> {
        let election_pb::CampaignRequest { name, lease, value } = request.into_inner();
        let (Place { key, create_revision, lease }, header) =
            Queue::new(self, &name).acquire(lease, value).await?;
        let leader = Some(LeaderKey { name, key, create_revision, lease });
        Ok(Response::new(election_pb::CampaignResponse { header, leader }))
    }

    async fn proclaim(&self, request: Request<election_pb::ProclaimRequest>) -> Reply<pb::Done> {
        let election_pb::ProclaimRequest { leader, value } = request.into_inner();
        let response = self.run(&place_of(leader)?.putting(value)).await?;
        if !response.succeeded {
            return Err(Status::unknown("election: not leader"));
        }
        Ok(Response::new(pb::Done { header: response.header }))
    }

    async fn leader(&self, request: Request<LeaderRequest>) -> Reply<LeaderResponse> {
        let mut first = Queue::new(self, &request.get_ref().name).first().await?;
        let entry = first.entries.pop().ok_or_else(|| Status::unknown("election: no leader"))?;
        Ok(Response::new(LeaderResponse { header: first.header, entry: Some(entry) }))
    }

    async fn observe(&self, request: Request<LeaderRequest>) -> Reply<Self::ObserveStream> {
        let room = self.watcher_room.clone().try_acquire_owned();
        let room = room.map_err(|_| Status::resource_exhausted(TOO_MANY_WATCHERS))?;
        // A copy, since the request's bytes would keep the connection's whole buffer alive.
        let name = Bytes::copy_from_slice(&request.get_ref().name);
        let news = stream::try_unfold(
            (self.clone(), name, None, room),
            |(etcd, name, last, room)| async move {
                let next = etcd.next_proclamation(&name, last).await?;
                Ok(Some((next.clone(), (etcd, name, Some(next), room))))
            },
        );
        Ok(Response::new(news.boxed()))
    }

    async fn resign(&self, request: Request<election_pb::ResignRequest>) -> Reply<pb::Done> {
        let response = self.run(&place_of(request.into_inner().leader)?.deleting()).await?;
        Ok(Response::new(pb::Done { header: response.header }))
    }
}

impl Etcd {
    /// What follows `last` for an observer: the same leader's next value, or else the next leader's.
    async fn next_proclamation(
        &self,
        name: &[u8],
        last: Option<LeaderResponse>,
    ) -> Result<LeaderResponse, Status> {
        let queue = Queue::new(self, name);
        let mut told =
            last.and_then(|last| last.entry.zip(last.header.map(|header| header.revision)));
        loop {
            if let Some((entry, revision)) = &told
                && let Some(event) = queue.wait_for_change(Keys::one(&entry.key), *revision).await?
                && let Some(current) = event.current
            {
                return Ok(LeaderResponse {
                    header: self.identity.header(event.revision),
                    entry: Some(self.keyspace.decrypt(current).map_err(Fault::from)?.into()),
                });
            }
            let mut first = queue.first().await?;
            let revision = first.header.as_ref().map_or(0, |header| header.revision);
            match first.entries.pop() {
                // A compaction has ended the wait, and nothing has changed.
                Some(entry) if told.as_ref().is_some_and(|(known, _)| *known == entry) => {
                    told = Some((entry, revision))
                }
                Some(entry) => {
                    return Ok(LeaderResponse { header: first.header, entry: Some(entry) });
                }
                None => {
                    told = None;
                    queue.wait_for_change(queue.keys(), revision).await?;
                }
            }
        }
    }
}
