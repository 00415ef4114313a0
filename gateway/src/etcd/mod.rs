//! etcd's v3 protocol, over one keyspace. Where etcd has a quirk that a client can see, so has this.
//!
//! - `wire`, `errors`: the messages, and etcd's words for what goes wrong.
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
mod txn;
mod watch;
mod watchers;
mod wire;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use axum::http::{self, StatusCode, Version};
use axum::middleware::{Next, from_fn};
use axum::response::{IntoResponse, Response};
use hyper::body::Incoming;
use rota_client::Client;
use rota_client::kv::Keyspace;
use tokio::sync::{Semaphore, SemaphorePermit};
use tonic::service::Routes;
use tonic::{Code, Status};

use self::errors::Fault;
use self::feed::Feed;
pub use self::remote::Remote;
use self::wire::{Identity, pb};
use crate::Access;
use crate::access::Refusal;
use crate::server::Front;

/// As etcd's: the largest request, and room for what gRPC adds.
const MAX_MESSAGE_BYTES: usize = 2 << 20;
/// Of the calls under way, and of what they have read. Each counts for `MIN_CALL_BYTES` at least.
const MAX_BYTES_IN_FLIGHT: usize = 512 << 20;
const MIN_CALL_BYTES: usize = 16 << 10;
const MAX_WATCHERS: usize = 100_000;
const LOGIN_PATH: &str = "/etcdserverpb.Auth/Authenticate";

#[derive(Clone)]
pub(crate) struct Etcd {
    keyspace: Keyspace,
    identity: Identity,
    access: Arc<Access>,
    feed: Arc<Feed>,
    progress_every: Duration,
    /// The highest revision that a response has had.
    latest: Arc<AtomicU64>,
    room: Arc<Semaphore>,
    watcher_room: Arc<Semaphore>,
}

type Reply<T> = Result<tonic::Response<T>, Status>;

impl Etcd {
    pub fn new(client: &Client, name: &str, progress_every: Duration, access: Arc<Access>) -> Self {
        Self {
            keyspace: client.keyspace(name),
            identity: Identity::of(client.cluster_id(), name),
            access,
            feed: Arc::new(Feed::new(client.keyspace(name))),
            progress_every,
            latest: Arc::default(),
            room: Arc::new(Semaphore::new(MAX_BYTES_IN_FLIGHT)),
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

    fn take_room(&self, request: &impl prost::Message) -> Result<SemaphorePermit<'_>, Fault> {
        let bytes = request.encoded_len().max(MIN_CALL_BYTES);
        self.room.try_acquire_many(bytes as u32).map_err(|_| Fault::TooManyRequests)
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
        routes.into_axum_router().layer(from_fn(explain)).with_state(())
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

/// Puts words to what tonic refuses by itself, and tells the calls where they were sent to.
async fn explain(mut request: Request, next: Next) -> Response {
    if request.version() != Version::HTTP_2 || request.method() != http::Method::POST {
        let hint = "this port speaks only etcd's gRPC protocol; blobs and objects are at --http\n";
        return (StatusCode::NOT_FOUND, hint).into_response();
    }
    let uri = request.uri().clone();
    request.extensions_mut().insert(uri.clone());
    let response = next.run(request).await;
    match Status::from_header_map(response.headers()) {
        Some(status) if status.code() == Code::Unimplemented && status.message().is_empty() => {
            Status::unimplemented(format!("Rota's gateway does not serve {}", uri.path()))
                .into_http()
        }
        Some(status) if status.message().contains("message length too large") => {
            Status::resource_exhausted("grpc: received message larger than max").into_http()
        }
        _ => response,
    }
}
