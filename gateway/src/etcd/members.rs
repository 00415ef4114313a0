//! The Cluster service. Clients replace their endpoints with what it lists, so it lists gateways, not nodes.

use axum::http::Uri;
use tonic::{Request, Response};

use super::wire::pb;
use super::{Etcd, Reply};

#[tonic::async_trait]
impl pb::cluster_server::Cluster for Etcd {
    /// One member for each advertised URL. Without any, it is this gateway, at the address that the client used.
    async fn member_list(&self, request: Request<pb::Empty>) -> Reply<pb::MembersResponse> {
        let used = request.extensions().get::<Uri>().and_then(Uri::authority);
        let used = used.map(|address| format!("{}://{address}", self.access.scheme()));
        let member = |number: usize, client_urls| pb::Member {
            // The first is the one that headers name, and that Status calls the leader.
            id: self.identity.member.wrapping_add(number as u64),
            name: if number == 0 { "rota".into() } else { format!("rota-{}", number + 1) },
            client_urls,
        };
        let members = match &self.advertised[..] {
            [] => vec![member(0, used.into_iter().collect())],
            urls => urls
                .iter()
                .enumerate()
                .map(|(number, url)| member(number, vec![url.clone()]))
                .collect(),
        };
        Ok(Response::new(pb::MembersResponse { header: self.identity.header(0), members }))
    }
}
