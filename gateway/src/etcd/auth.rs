//! The Auth service: a login, and no users or roles.

use tonic::{Request, Response};

use super::errors::Fault;
use super::wire::pb;
use super::{Etcd, Reply};

#[tonic::async_trait]
impl pb::auth_server::Auth for Etcd {
    /// The token is the password of every user.
    async fn authenticate(&self, request: Request<pb::Login>) -> Reply<pb::Ticket> {
        let expected = self.access.token.as_ref().ok_or(Fault::NoAuthentication)?;
        let token = request.into_inner().password;
        if !expected.matches(token.as_bytes()) {
            return Err(Fault::WrongPassword.into());
        }
        Ok(Response::new(pb::Ticket { header: self.identity.header(0), token }))
    }

    async fn auth_status(&self, _: Request<pb::Empty>) -> Reply<pb::AuthStatusResponse> {
        let (header, enabled) = (self.identity.header(0), self.access.token.is_some());
        Ok(Response::new(pb::AuthStatusResponse { header, enabled }))
    }
}
