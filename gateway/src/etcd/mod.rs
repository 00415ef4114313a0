//! etcd's v3 protocol, over one keyspace. Where etcd has a quirk that a client can see, so has this.
//!
//! - `wire`, `errors`: the messages, and etcd's words for what goes wrong. `room` bounds memory.
//! - `kv`: calls on keys. `check` refuses what etcd would, and `txn` and `range` translate.
//! - `watch`: a stream of `watchers`, fed by the `feed`.
//! - `lease`, `admin`: the rest.
//! - `remote`: the other end, for benchmarks.

mod admin;
mod check;
mod errors;
mod feed;
mod kv;
mod lease;
mod range;
mod remote;
mod room;
mod txn;
mod watch;
mod watchers;
mod wire;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::{self, StatusCode, Version};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use hyper::body::Incoming;
use rota_client::Client;
use rota_client::kv::Keyspace;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tonic::service::Routes;
use tonic::{Code, Status};

use self::errors::Fault;
use self::feed::Feed;
pub use self::remote::{Remote, RemotePage};
use self::room::Room;
use self::wire::{Identity, pb};
use crate::Access;
use crate::access::Refusal;
use crate::server::Front;

/// As etcd's: the largest request, and room for what gRPC adds.
const MAX_MESSAGE_BYTES: usize = 2 << 20;
const MAX_BYTES_IN_FLIGHT: usize = 512 << 20;
const MAX_WATCHERS: usize = 100_000;
/// Anyone may try it, so it has little room of its own, and little time.
const LOGIN_PATH: &str = "/etcdserverpb.Auth/Authenticate";
const MAX_LOGIN_BYTES: usize = 64 << 20;
const LOGIN_TIMEOUT: Duration = Duration::from_secs(5);
/// They take no room, so that a crowd of other calls cannot end a lease.
const STREAM_PATHS: [&str; 2] = ["/etcdserverpb.Watch/Watch", "/etcdserverpb.Lease/LeaseKeepAlive"];

#[derive(Clone)]
pub(crate) struct Etcd {
    keyspace: Keyspace,
    identity: Identity,
    access: Arc<Access>,
    feed: Arc<Feed>,
    progress_every: Duration,
    /// The highest revision that a response has had.
    latest: Arc<AtomicU64>,
    room: Arc<Room>,
    watcher_room: Arc<Semaphore>,
}

type Reply<T> = Result<tonic::Response<T>, Status>;

impl Etcd {
    pub fn new(client: &Client, name: &str, progress_every: Duration, access: Arc<Access>) -> Self {
        Self {
            keyspace: client.keyspace(name),
            identity: Identity::of(client.cluster().to_bytes(), name),
            access,
            feed: Arc::new(Feed::new(client.keyspace(name))),
            progress_every,
            latest: Arc::default(),
            room: Room::new(MAX_BYTES_IN_FLIGHT),
            watcher_room: Arc::new(Semaphore::new(MAX_WATCHERS)),
        }
    }

    fn header(&self, revision: u64) -> Option<pb::Header> {
        self.latest.fetch_max(revision, Ordering::Relaxed);
        self.identity.header(revision)
    }

    /// For a call whose result has no revision. That it has succeeded matters more than a fresh one.
    async fn current_header(&self) -> Option<pb::Header> {
        let revision = self.keyspace.revision().await;
        self.header(revision.unwrap_or_else(|_| self.latest.load(Ordering::Relaxed)))
    }
}

impl Front for Etcd {
    const PROTOCOLS: &[&str] = &["h2", "http/1.1"];

    fn routes(&self) -> Router {
        let kv = pb::kv_server::KvServer::new(self.clone());
        let login = pb::auth_server::AuthServer::new(self.clone());
        let routes = Routes::new(kv.max_decoding_message_size(MAX_MESSAGE_BYTES))
            .add_service(pb::watch_server::WatchServer::new(self.clone()))
            .add_service(pb::lease_server::LeaseServer::new(self.clone()))
            .add_service(pb::maintenance_server::MaintenanceServer::new(self.clone()))
            .add_service(pb::cluster_server::ClusterServer::new(self.clone()))
            .add_service(login.max_decoding_message_size(4 << 10));
        let rooms = [self.room.clone(), Room::new(MAX_LOGIN_BYTES)];
        routes.into_axum_router().layer(from_fn_with_state(rooms, serve)).with_state(())
    }

    fn admit(access: &Access, request: &http::Request<Incoming>) -> Result<bool, Refusal> {
        if request.uri().path() == LOGIN_PATH {
            return Ok(false);
        }
        access.check_token(request.headers()).map(|()| true)
    }

    fn refuse(refusal: Refusal) -> Response {
        match refusal {
            Refusal::NoToken => Status::from(Fault::NoUser).into_http(),
            Refusal::WrongToken => Status::from(Fault::WrongToken).into_http(),
            _ => (StatusCode::FORBIDDEN, refusal.to_string()).into_response(),
        }
    }
}

async fn serve(
    State([calls, logins]): State<[Arc<Room>; 2]>,
    mut request: Request,
    next: Next,
) -> Response {
    if request.version() != Version::HTTP_2 || request.method() != http::Method::POST {
        let hint = "this port speaks only etcd's gRPC protocol; blobs and objects are at --http\n";
        return (StatusCode::NOT_FOUND, hint).into_response();
    }
    // MemberList answers with it.
    let uri = request.uri().clone();
    request.extensions_mut().insert(uri.clone());
    let path = uri.path();
    if STREAM_PATHS.contains(&path) {
        return next.run(request).await;
    }
    let Some(claim) = if path == LOGIN_PATH { logins } else { calls }.enter() else {
        return Status::from(Fault::TooManyRequests).into_http();
    };
    let response = next.run(request.map(|body| claim.clone().meter(body)));
    let response = match path {
        LOGIN_PATH => timeout(LOGIN_TIMEOUT, response).await.unwrap_or_else(|_| {
            Status::deadline_exceeded("the login did not arrive in time").into_http()
        }),
        _ => response.await,
    };
    explain(response, path).map(|body| claim.meter(body))
}

/// Puts words to what tonic refuses by itself.
fn explain(response: Response, path: &str) -> Response {
    match Status::from_header_map(response.headers()) {
        Some(status) if status.code() == Code::Unimplemented && status.message().is_empty() => {
            let hint = if path.ends_with("/Snapshot") { "; use `rota backup`" } else { "" };
            Status::unimplemented(format!("Rota's gateway does not serve {path}{hint}")).into_http()
        }
        Some(status) if status.message().contains("message length too large") => {
            Status::resource_exhausted("grpc: received message larger than max").into_http()
        }
        _ => response,
    }
}
