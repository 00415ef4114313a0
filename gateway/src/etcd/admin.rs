//! What clients ask of a cluster before they use it: its health, its members, and a login.

use axum::http::Uri;
use tonic::{Request, Response, Status};

use super::errors::Fault;
use super::wire::{TERM, pb};
use super::{Etcd, Reply};
use crate::Token;

/// The first in which a watch's progress can be trusted, which clients go by.
const VERSION: &str = "3.5.13";

impl Etcd {
    /// It takes a quorum, so a gateway that answers is healthy.
    async fn revision(&self) -> Result<u64, Fault> {
        Ok(self.keyspace.revision().await?)
    }
}

#[tonic::async_trait]
impl pb::maintenance_server::Maintenance for Etcd {
    async fn alarm(&self, request: Request<pb::AlarmRequest>) -> Reply<pb::Done> {
        if request.get_ref().action != 0 {
            return Err(Status::unimplemented("Rota has no alarms to raise or to disarm"));
        }
        Ok(Response::new(pb::Done { header: self.header(self.revision().await?) }))
    }

    async fn status(&self, _: Request<pb::Empty>) -> Reply<pb::StatusResponse> {
        let revision = self.revision().await?;
        Ok(Response::new(pb::StatusResponse {
            header: self.header(revision),
            version: VERSION.into(),
            leader: self.identity.member,
            index: revision,
            term: TERM,
            applied_index: revision,
        }))
    }
}

#[tonic::async_trait]
impl pb::cluster_server::Cluster for Etcd {
    /// Clients replace their endpoints with these, so it is the gateway, at the address they used.
    async fn member_list(&self, request: Request<pb::Empty>) -> Reply<pb::MembersResponse> {
        let address = request.extensions().get::<Uri>().and_then(Uri::authority);
        let url = address.map(|address| format!("{}://{address}", self.access.scheme()));
        let (id, client_urls) = (self.identity.member, url.into_iter().collect());
        let members = vec![pb::Member { id, name: "rota".into(), client_urls }];
        Ok(Response::new(pb::MembersResponse { header: self.identity.header(0), members }))
    }
}

#[tonic::async_trait]
impl pb::auth_server::Auth for Etcd {
    /// The token is the password of every user.
    async fn authenticate(&self, request: Request<pb::Login>) -> Reply<pb::Ticket> {
        let expected = self.access.token.as_ref().ok_or(Fault::NoAuthentication)?;
        let token = request.into_inner().password;
        if Token::of(token.as_bytes()) != *expected {
            return Err(Fault::WrongPassword.into());
        }
        Ok(Response::new(pb::Ticket { header: self.identity.header(0), token }))
    }
}
