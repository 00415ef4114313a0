//! The Maintenance service. `size` and `hash` read the whole keyspace by a `scan`, and `snapshot` backs it up.

mod hash;
mod scan;
mod size;
mod snapshot;

use std::sync::atomic::Ordering;

use futures_util::stream::BoxStream;
use tonic::{Request, Response, Status};

pub use self::hash::Hashes;
pub use self::size::Size;
pub use self::snapshot::Snapshots;
use super::errors::Fault;
use super::wire::{TERM, VERSION, pb, positive};
use super::{Etcd, Reply};

#[tonic::async_trait]
impl pb::maintenance_server::Maintenance for Etcd {
    async fn alarm(&self, request: Request<pb::AlarmRequest>) -> Reply<pb::Done> {
        // There is never one to disarm, since writes return by themselves once there is room.
        if request.get_ref().action() == pb::AlarmAction::Activate {
            return Err(Status::unimplemented("Rota has no alarms to raise"));
        }
        let revision = self.keyspace.revision().await.map_err(Fault::from)?;
        Ok(Response::new(pb::Done { header: self.header(revision) }))
    }

    /// Like a member of etcd, a gateway that has lost the cluster still answers, with no leader and an error.
    async fn status(&self, _: Request<pb::Empty>) -> Reply<pb::StatusResponse> {
        let current = tokio::select! {
            revision = self.keyspace.revision() => Some(revision.map_err(Fault::from)?),
            () = self.contact.lost() => None,
        };
        let revision = current.unwrap_or_else(|| self.latest.load(Ordering::Relaxed));
        if let Some(revision) = current {
            self.size.refresh(revision).await;
        }
        // Tools defragment a member whose two sizes differ, and Rota leaves no such room to take back.
        let size = self.size.bytes() as i64;
        let no_leader = current.is_none().then(|| Status::from(Fault::NoLeader).message().into());
        Ok(Response::new(pb::StatusResponse {
            header: current.map_or(self.identity.header(revision), |current| self.header(current)),
            version: VERSION.into(),
            leader: current.map_or(0, |_| self.identity.member),
            index: revision,
            term: TERM,
            applied_index: revision,
            errors: no_leader.into_iter().collect(),
            db_size: size,
            db_size_in_use: size,
        }))
    }

    /// Nodes give back the room of compacted history by themselves, so this only checks that the cluster answers.
    async fn defragment(&self, _: Request<pb::Empty>) -> Reply<pb::Done> {
        let revision = self.keyspace.revision().await.map_err(Fault::from)?;
        Ok(Response::new(pb::Done { header: self.header(revision) }))
    }

    async fn hash(&self, _: Request<pb::Empty>) -> Reply<pb::HashResponse> {
        let (hash, current) = self.hashes.at(None).await?;
        Ok(Response::new(pb::HashResponse { header: self.header(current), hash }))
    }

    async fn hash_kv(&self, request: Request<pb::HashKvRequest>) -> Reply<pb::HashKvResponse> {
        let (hash, current) = self.hashes.at(positive(request.get_ref().revision)).await?;
        let compact_revision = self.hashes.compacted().await?.map_or(-1, |it| it as i64);
        Ok(Response::new(pb::HashKvResponse {
            header: self.header(current),
            hash,
            compact_revision,
        }))
    }

    type SnapshotStream = BoxStream<'static, Result<pb::SnapshotResponse, Status>>;

    async fn snapshot(&self, _: Request<pb::Empty>) -> Reply<Self::SnapshotStream> {
        Ok(Response::new(self.snapshots.start()?))
    }
}
