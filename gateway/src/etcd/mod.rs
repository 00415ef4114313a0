//! etcd's v3 protocol, over one keyspace. Where etcd has a quirk that a client can see, so has this.
//!
//! - `grpc`, `json`, `probes`: the three things that etcd's port speaks.
//! - `wire`, `errors`: the messages, and etcd's words for what goes wrong.
//! - `contact`: whether the cluster answers.
//! - `kv`: calls on keys. `check` refuses what etcd would, and `txn` and `range` translate.
//! - `watch`: a stream of `watchers`, fed by the `feed`.
//! - `lock`, `election`: two services over one kind of `queue`.
//! - `lease`, `maintenance`, `members`, `auth`: the other services.
//! - `remote`: the other end, for benchmarks.

mod auth;
mod check;
mod contact;
mod election;
mod errors;
mod feed;
mod grpc;
mod json;
mod kv;
mod lease;
mod lock;
mod maintenance;
mod members;
mod probes;
mod queue;
mod range;
mod remote;
mod txn;
mod watch;
mod watchers;
mod wire;

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use axum::http::{self, StatusCode, Version, header};
use axum::response::{IntoResponse, Response};
use hyper::body::Incoming;
use rota_client::kv::Keyspace;
use rota_client::{Client, Keyring};
use tokio::sync::{OnceCell, Semaphore};
use tonic::Status;
use tonic::codegen::Service;

pub(crate) use self::contact::{Contact, Reach};
use self::errors::Fault;
use self::feed::Feed;
use self::maintenance::{Hashes, Size, Snapshots};
pub use self::remote::{Remote, RemotePage};
use self::watchers::MAX_WATCHERS;
use self::wire::{Identity, pb};
use crate::Access;
use crate::access::Refusal;
use crate::metrics::{CallName, Load};
use crate::room::Room;
use crate::server::Front;

const MAX_BYTES_IN_FLIGHT: usize = 512 << 20;
const MAX_LOGIN_BYTES_IN_FLIGHT: usize = 64 << 20;

/// What etcd's clients see of a gateway.
pub struct EtcdOptions {
    pub keyspace: String,
    /// How often a quiet watch that asks for it hears that nothing has happened.
    pub progress_every: Duration,
    /// The URLs of all the gateways that serve the keyspace, for the list of members.
    pub advertised: Vec<String>,
    /// The keys that values are encrypted with, if they are.
    pub keyring: Option<Keyring>,
}

/// The etcd front. The routers clone it several times for each call, so it is one pointer.
#[derive(Clone)]
pub(crate) struct Etcd(Arc<Shared>);

impl Deref for Etcd {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.0
    }
}

pub(crate) struct Shared {
    /// It encrypts and decrypts, if the gateway has keys.
    keyspace: Keyspace,
    /// The same keyspace, with its values as they are stored. Watches read this one, since a value that does not
    /// decrypt must end only the watchers that would get it.
    stored: Keyspace,
    /// Set once the encryption keys have been found to be the keyspace's.
    keys_checked: OnceCell<()>,
    identity: Identity,
    /// Sorted, so that gateways that were given them in different orders agree on the members' ids.
    advertised: Arc<[String]>,
    access: Arc<Access>,
    contact: Arc<Contact>,
    feed: Arc<Feed>,
    size: Arc<Size>,
    hashes: Arc<Hashes>,
    snapshots: Arc<Snapshots>,
    progress_every: Duration,
    /// The highest revision that a response has had.
    latest: Arc<AtomicU64>,
    room: Arc<Room>,
    login_room: Arc<Room>,
    watcher_room: Arc<Semaphore>,
}

type Reply<T> = Result<tonic::Response<T>, Status>;

impl Etcd {
    pub fn new(client: &Client, options: EtcdOptions, access: Arc<Access>) -> Self {
        let EtcdOptions { keyspace: name, progress_every, mut advertised, keyring } = options;
        advertised.sort();
        advertised.dedup();
        let stored = client.keyspace(&name);
        let keyspace = keyring.map_or_else(|| stored.clone(), |keyring| stored.encrypted(&keyring));
        Self(Arc::new(Shared {
            identity: Identity::of(client.cluster().to_bytes(), &name),
            advertised: advertised.into(),
            access,
            contact: Arc::new(Contact::new(stored.clone())),
            feed: Arc::new(Feed::new(stored.clone(), keyspace.clone())),
            size: Arc::new(Size::new(stored.clone())),
            hashes: Arc::new(Hashes::new(stored.clone())),
            snapshots: Arc::new(Snapshots::new(client.admin(), name)),
            keyspace,
            stored,
            keys_checked: OnceCell::new(),
            progress_every,
            latest: Arc::default(),
            room: Room::new(MAX_BYTES_IN_FLIGHT),
            login_room: Room::new(MAX_LOGIN_BYTES_IN_FLIGHT),
            watcher_room: Arc::new(Semaphore::new(MAX_WATCHERS)),
        }))
    }

    pub fn contact(&self) -> Arc<Contact> {
        self.contact.clone()
    }

    /// Nothing is written before this has succeeded once, since no other gateway could read a value under a wrong key.
    pub async fn check_keys(&self) -> Result<(), rota_client::Error> {
        self.keys_checked
            .get_or_try_init(|| Box::pin(self.keyspace.check_keyring()))
            .await
            .map(drop)
    }

    /// The header of a response whose revision a quorum has just given.
    fn header(&self, revision: u64) -> Option<pb::Header> {
        self.contact.hear();
        self.latest.fetch_max(revision, Ordering::Relaxed);
        self.identity.header(revision)
    }

    /// For a call whose result has no revision. That it has succeeded matters more than a fresh one.
    async fn current_header(&self) -> Option<pb::Header> {
        match self.keyspace.revision().await {
            Ok(revision) => self.header(revision),
            Err(_) => self.identity.header(self.latest.load(Ordering::Relaxed)),
        }
    }
}

fn is_grpc<B>(request: &http::Request<B>) -> bool {
    let kind = request.headers().get(header::CONTENT_TYPE);
    request.version() == Version::HTTP_2
        && kind.is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
}

impl Front for Etcd {
    const NAME: &str = "etcd";
    const PROTOCOLS: &[&str] = &["h2", "http/1.1"];

    fn routes(&self) -> Router {
        let (etcd, mut grpc) = (self.clone(), grpc::routes(self));
        probes::routes(self.clone()).fallback(async move |request: Request| {
            if is_grpc(&request) {
                let Ok(response) = grpc.call(request).await;
                return response;
            }
            json::serve(&etcd, grpc, request).await
        })
    }

    fn load(&self) -> Option<Load> {
        let watchers = MAX_WATCHERS - self.watcher_room.available_permits();
        Some(Load { watchers, bytes_in_flight: self.room.taken() + self.login_room.taken() })
    }

    fn name_call(request: &http::Request<Incoming>) -> Option<CallName<'static>> {
        let path = request.uri().path();
        let (front, method) = if is_grpc(request) {
            (Self::NAME, json::name_in_grpc(path))
        } else {
            ("etcd-json", json::name_at(path))
        };
        (!probes::is_probe(path)).then(|| CallName { front, method: method.unwrap_or("other") })
    }

    fn admit(access: &Access, request: &http::Request<Incoming>) -> Result<bool, Refusal> {
        let path = request.uri().path();
        // A probe tells a web page nothing of the data, and orchestrators send it under any name.
        if probes::is_probe(path) {
            return Ok(false);
        }
        // No browser speaks gRPC, but any can post JSON.
        if !is_grpc(request) {
            access.check_host(request.headers())?;
        }
        if path == grpc::LOGIN_PATH || json::is_login(path) {
            return Ok(false);
        }
        access.check_token(request.headers()).map(|()| true)
    }

    fn refuse(refusal: Refusal, request: &http::Request<Incoming>) -> Response {
        let status = Status::from(match refusal {
            Refusal::NoToken => Fault::NoUser,
            Refusal::WrongToken => Fault::WrongToken,
            _ => return (StatusCode::FORBIDDEN, refusal.to_string()).into_response(),
        });
        if is_grpc(request) { status.into_http() } else { json::failure(&status) }
    }
}
