//! The Maintenance service.

use std::sync::atomic::Ordering;

use tonic::{Request, Response, Status};

use super::errors::Fault;
use super::wire::{TERM, VERSION, pb};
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
        let no_leader = current.is_none().then(|| Status::from(Fault::NoLeader).message().into());
        Ok(Response::new(pb::StatusResponse {
            header: current.map_or(self.identity.header(revision), |current| self.header(current)),
            version: VERSION.into(),
            leader: current.map_or(0, |_| self.identity.member),
            index: revision,
            term: TERM,
            applied_index: revision,
            errors: no_leader.into_iter().collect(),
        }))
    }
}
