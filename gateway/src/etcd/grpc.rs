//! The gRPC services as one router, and what every call passes through: room for it, and etcd's ways of
//! saying that the cluster is lost.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::HeaderMap;
use axum::middleware::{Next, from_fn_with_state};
use axum::response::Response;
use futures_util::{StreamExt, stream};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use tokio::time::timeout;
use tonic::service::Routes;
use tonic::{Code, Status};

use super::Etcd;
use super::contact::Reach;
use super::errors::Fault;
use super::wire::{election_pb, lock_pb, pb};
use crate::room::Claim;

/// As etcd's: the largest request, and room for what gRPC adds.
pub const MAX_MESSAGE_BYTES: usize = 2 << 20;
/// Anyone may try it, so it has little room of its own, and little time.
pub const LOGIN_PATH: &str = "/etcdserverpb.Auth/Authenticate";
pub const MAX_LOGIN_BYTES: usize = 4 << 10;
pub const LOGIN_TIMEOUT: Duration = Duration::from_secs(5);
/// They take no room, so that a crowd of other calls cannot end a lease, and a snapshot that is larger than
/// the room does not keep other calls out.
const STREAM_PATHS: [&str; 4] = [
    "/etcdserverpb.Maintenance/Snapshot",
    "/etcdserverpb.Watch/Watch",
    "/etcdserverpb.Lease/LeaseKeepAlive",
    "/v3electionpb.Election/Observe",
];
/// The gateway answers these by itself, so they work while it has lost the cluster.
const LOCAL_PATHS: [&str; 4] = [
    LOGIN_PATH,
    "/etcdserverpb.Auth/AuthStatus",
    "/etcdserverpb.Cluster/MemberList",
    "/etcdserverpb.Maintenance/Status",
];

pub fn routes(etcd: &Etcd) -> Router {
    let kv = pb::kv_server::KvServer::new(etcd.clone());
    let login = pb::auth_server::AuthServer::new(etcd.clone());
    let routes = Routes::new(kv.max_decoding_message_size(MAX_MESSAGE_BYTES))
        .add_service(pb::watch_server::WatchServer::new(etcd.clone()))
        .add_service(pb::lease_server::LeaseServer::new(etcd.clone()))
        .add_service(pb::maintenance_server::MaintenanceServer::new(etcd.clone()))
        .add_service(pb::cluster_server::ClusterServer::new(etcd.clone()))
        .add_service(lock_pb::lock_server::LockServer::new(etcd.clone()))
        .add_service(election_pb::election_server::ElectionServer::new(etcd.clone()))
        .add_service(login.max_decoding_message_size(MAX_LOGIN_BYTES));
    routes.into_axum_router().layer(from_fn_with_state(etcd.clone(), serve)).with_state(())
}

impl Etcd {
    /// Room for a call of the method at `path`.
    pub(super) fn enter(&self, path: &str) -> Result<Arc<Claim>, Status> {
        let room = if path == LOGIN_PATH { &self.login_room } else { &self.room };
        Ok(room.enter().ok_or(Fault::TooManyRequests)?)
    }
}

async fn serve(State(etcd): State<Etcd>, mut request: Request, next: Next) -> Response {
    // MemberList answers with it.
    let uri = request.uri().clone();
    request.extensions_mut().insert(uri.clone());
    let (path, is_stream) = (uri.path(), STREAM_PATHS.contains(&uri.path()));

    let requires_leader = request.headers().get("hasleader").is_some_and(|value| value == "true");
    // A call would wait for the cluster until its timeout. With other gateways to try, its client is better
    // off being refused: nothing has been sent, so it may safely go elsewhere.
    let has_alternatives = !is_stream && etcd.advertised.len() > 1 && !LOCAL_PATHS.contains(&path);
    if (requires_leader || has_alternatives) && etcd.contact.reach() == Reach::Lost {
        return Status::from(Fault::NoLeader).into_http();
    }
    if is_stream {
        let response = next.run(request).await;
        let lost = requires_leader.then(|| etcd.contact.lost());
        return response.map(|body| match lost {
            Some(lost) => ending_without_leader(body, lost),
            None => body,
        });
    }

    let claim = match etcd.enter(path) {
        Ok(claim) => claim,
        Err(status) => return status.into_http(),
    };
    let response = next.run(request.map(|body| claim.clone().meter(body)));
    let response = match path {
        LOGIN_PATH => timeout(LOGIN_TIMEOUT, response).await.unwrap_or_else(|_| {
            Status::deadline_exceeded("the login did not arrive in time").into_http()
        }),
        _ if has_alternatives => tokio::select! {
            response = response => response,
            // It was sent before the loss was known, so a write may have happened.
            () = etcd.contact.lost() => Status::from(Fault::TimedOut).into_http(),
        },
        _ => response.await,
    };
    explain(response, path).map(|body| claim.meter(body))
}

/// Passes a stream's responses on until `lost`, and then ends it with etcd's "no leader". Each frame holds
/// whole messages, so the end never cuts one.
fn ending_without_leader(body: Body, lost: impl Future<Output = ()> + Send + 'static) -> Body {
    if hyper::body::Body::is_end_stream(&body) {
        return body;
    }
    let frames = stream::unfold(Some((body, Box::pin(lost))), |open| async move {
        let (mut body, mut lost) = open?;
        tokio::select! {
            // What the gateway has ready goes out first.
            biased;
            frame = body.frame() => Some((frame?, Some((body, lost)))),
            () = &mut lost => {
                let mut trailers = HeaderMap::new();
                Status::from(Fault::NoLeader).add_header(&mut trailers).ok()?;
                Some((Ok(Frame::trailers(trailers)), None))
            }
        }
    });
    Body::new(StreamBody::new(frames.fuse()))
}

/// Puts words to what tonic refuses by itself.
fn explain(response: Response, path: &str) -> Response {
    match Status::from_header_map(response.headers()) {
        Some(status) if status.code() == Code::Unimplemented && status.message().is_empty() => {
            Status::unimplemented(format!("Rota's gateway does not serve {path}")).into_http()
        }
        Some(status) if status.message().contains("message length too large") => {
            Status::resource_exhausted("grpc: received message larger than max").into_http()
        }
        _ => response,
    }
}
