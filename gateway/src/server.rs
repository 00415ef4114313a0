//! Accepts connections, and lets through the requests that [`Access`] allows.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::Router;
use axum::http::{Request, Version, header};
use axum::response::Response;
use hyper::body::Incoming;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use hyper_util::server::graceful::{GracefulShutdown, Watcher};
use hyper_util::service::TowerToHyperService;
use rustix::process::{Resource, getrlimit};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use crate::access::Refusal;
use crate::authority::Mended;
use crate::cork::cork;
use crate::metrics::{CallName, Load, Metrics, OpenConnection};
use crate::room::{self, Room};
use crate::shutdown::Shutdown;
use crate::warning::Warning;
use crate::{Access, tls};

/// The most connections of one listener. At the limit the oldest unauthenticated connection is
/// closed, or else the new one, so that strangers cannot lock callers out.
const MAX_CONNECTIONS: usize = 4096;
/// File descriptors that callers may not use up, since the client needs some to resolve and reach
/// the nodes.
const SPARE_FILES: u64 = 16;
/// The most HTTP/2 streams of one connection. It is high because an etcd client puts all its calls
/// on one.
const MAX_STREAMS: u32 = 16_384;
/// Of one connection, until it has made a request that is allowed.
const MAX_UNREAD_ANSWERS: usize = 64;
const MAX_HEAD_BYTES: usize = 64 << 10;
/// The time allowed for a TLS handshake, and for the next request's head.
const TIMEOUT: Duration = Duration::from_secs(60);
/// A peer that takes nothing for this long has gone, or holds memory for no reason.
const STALLED: Duration = Duration::from_mins(5);

static CANNOT_ACCEPT: Warning = Warning::new();
static NO_HANDSHAKE: Warning = Warning::new();
static REFUSED: Warning = Warning::new();

/// A protocol that the gateway serves over HTTP: its routes, and how it admits and refuses callers.
pub(crate) trait Front: Send + Sync + 'static {
    /// Its label in the metrics.
    const NAME: &str;
    /// The front's ALPN names, the preferred first.
    const PROTOCOLS: &[&str];

    fn routes(&self) -> Router;

    fn load(&self) -> Option<Load>;

    /// The request's labels in the metrics; `None` for a probe, which is not counted.
    fn name_call(request: &Request<Incoming>) -> Option<CallName<'static>>;

    /// Decides whether a request may go on. `Ok(false)` lets it through without counting its
    /// connection as authenticated, which a login needs.
    fn admit(access: &Access, request: &Request<Incoming>) -> Result<bool, Refusal>;

    fn refuse(refusal: Refusal, request: &Request<Incoming>) -> Response;
}

/// What each connection of one listener needs, to be served.
#[derive(Clone)]
struct Door {
    access: Arc<Access>,
    metrics: Arc<Metrics>,
    routes: TowerToHyperService<Router>,
    builder: Builder<TokioExecutor>,
    shutdown: Arc<Shutdown>,
}

struct Connection {
    task: AbortOnDropHandle<()>,
    caller: Arc<Caller>,
}

struct Caller {
    peer: SocketAddr,
    is_admitted: AtomicBool,
}

pub(crate) async fn run<F: Front>(
    listener: TcpListener,
    front: F,
    access: Arc<Access>,
    metrics: Arc<Metrics>,
    shutdown: Arc<Shutdown>,
) {
    let (front, gauge) = (Arc::new(front), metrics.connections(F::NAME));
    if front.load().is_some() {
        // Weak, so that the metrics do not keep a front's tasks running once it has stopped.
        let front = Arc::downgrade(&front);
        let read = move || front.upgrade().and_then(|front| front.load()).unwrap_or_default();
        metrics.follow_load(F::NAME, read);
    }
    let door = Door {
        access,
        metrics,
        routes: TowerToHyperService::new(front.routes()),
        builder: builder(F::PROTOCOLS),
        shutdown: shutdown.clone(),
    };
    let (mut connections, farewell) = (VecDeque::new(), GracefulShutdown::new());
    while let Some(accepted) = shutdown.stop.run_until_cancelled(accept(&listener)).await {
        let Some((stream, peer)) = accepted else {
            make_room(&mut connections, 0);
            continue;
        };
        if make_room(&mut connections, MAX_CONNECTIONS) {
            let caller = Arc::new(Caller { peer, is_admitted: AtomicBool::new(false) });
            let serve = door.clone().open::<F>(stream, caller.clone(), farewell.watcher());
            let counted = OpenConnection::new(&gauge);
            let task = AbortOnDropHandle::new(tokio::spawn(async move {
                serve.await;
                drop(counted);
            }));
            connections.push_back(Connection { task, caller });
        }
    }
    drop(listener);
    // An etcd client's watch never finishes.
    let _ = timeout(shutdown.grace(), farewell.shutdown()).await;
}

/// Accepts a connection; `None` if the process or the system has no file descriptor to spare.
pub(crate) async fn accept(listener: &TcpListener) -> Option<(TcpStream, SocketAddr)> {
    let (stream, peer) = match listener.accept().await {
        Ok(accepted) => accepted,
        Err(error) => {
            CANNOT_ACCEPT.give(format_args!("cannot accept a caller: {error}"));
            tokio::time::sleep(Duration::from_millis(100)).await;
            return None;
        }
    };
    // The system hands out the lowest free descriptor, so all below this one are taken.
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    if stream.as_raw_fd() as u64 + SPARE_FILES >= limit {
        CANNOT_ACCEPT.give(format_args!(
            "closed a connection from {peer}: the process may open only {limit} files; raise its hard limit \
             (`ulimit -Hn`, or systemd's LimitNOFILE)"
        ));
        return None;
    }
    Some((stream, peer))
}

/// Whether another connection fits under `most`, if need be after closing the oldest
/// unauthenticated one.
fn make_room(connections: &mut VecDeque<Connection>, most: usize) -> bool {
    connections.retain(|connection| !connection.task.is_finished());
    let is_stranger =
        |connection: &Connection| !connection.caller.is_admitted.load(Ordering::Relaxed);
    connections.len() < most
        || connections.iter().position(is_stranger).and_then(|at| connections.remove(at)).is_some()
}

fn builder(protocols: &[&str]) -> Builder<TokioExecutor> {
    let mut builder = Builder::new(TokioExecutor::new());
    builder
        .http1()
        .timer(TokioTimer::new())
        .header_read_timeout(TIMEOUT)
        .max_buf_size(MAX_HEAD_BYTES);
    builder
        .http2()
        .max_concurrent_streams(MAX_STREAMS)
        // A client that gives up on all its calls at once is no attacker.
        .max_pending_accept_reset_streams(MAX_STREAMS as usize)
        .initial_connection_window_size(8 << 20);
    if protocols.contains(&"h2") { builder } else { builder.http1_only() }
}

impl Door {
    async fn open<F: Front>(self, stream: TcpStream, caller: Arc<Caller>, stop: Watcher) {
        let local = match tune(&stream).and_then(|()| stream.local_addr()) {
            Ok(local) => local,
            Err(error) => return tracing::debug!("a connection failed: {error}"),
        };
        let Some(tls) = &self.access.tls else {
            return self.serve::<F>(stream, local, caller, stop).await;
        };
        match timeout(TIMEOUT, tls.acceptor(F::PROTOCOLS).accept(stream)).await {
            Ok(Ok(stream)) => self.serve::<F>(stream, local, caller, stop).await,
            Ok(Err(error)) => {
                if let Some(cause) = tls::explain(&error) {
                    NO_HANDSHAKE.give(format_args!("no TLS with {}: {cause}", caller.peer));
                }
            }
            Err(_) => {}
        }
    }

    async fn serve<F: Front>(
        &self,
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        local: SocketAddr,
        caller: Arc<Caller>,
        stop: Watcher,
    ) {
        let stream = Mended::new(stream, local, caller.peer);
        let Self { access, metrics, routes, .. } = self;
        let (access, metrics, routes) = (access.clone(), metrics.clone(), routes.clone());
        let shutdown = self.shutdown.clone();
        let unread = Room::new(MAX_UNREAD_ANSWERS * room::CALL_BYTES);
        let service = service_fn(move |request: Request<Incoming>| {
            let verdict =
                Access::check_origin(request.headers()).and_then(|()| F::admit(&access, &request));
            caller.is_admitted.fetch_or(verdict == Ok(true), Ordering::Relaxed);
            if let Err(refusal) = verdict {
                REFUSED.give(format_args!("refused a request from {}: {refusal}", caller.peer));
            }
            let (name, metrics) = (F::name_call(&request), metrics.clone());
            // An HTTP/2 peer can open thousands of streams and read none. One that has shown no right
            // to be here must not hold memory that way.
            let is_stranger = !caller.is_admitted.load(Ordering::Relaxed);
            let unread =
                (is_stranger && request.version() == Version::HTTP_2).then(|| unread.clone());
            let (shutdown, version) = (shutdown.clone(), request.version());
            let is_readiness_probe = request.uri().path() == "/readyz";
            let response = match verdict {
                Ok(_) => Ok(routes.call(request)),
                Err(refusal) => Err(F::refuse(refusal, &request)),
            };
            async move {
                let call = name.map(|name| metrics.time(name));
                let response = match response {
                    Ok(response) => response.await.unwrap_or_else(|never| match never {}),
                    Err(refusal) => refusal,
                };
                let response = shutdown.amend(response, version, is_readiness_probe);
                if let Some(call) = call {
                    call.answer(code(&response));
                }
                let Some(unread) = unread else { return Ok(response) };
                // An error resets the stream.
                let claim = unread.enter().ok_or("a stranger has left too many answers unread")?;
                Ok::<_, &str>(response.map(|body| claim.meter(body)))
            }
        });
        let (stream, cork) = cork(stream);
        let connection = self.builder.serve_connection(TokioIo::new(stream), service);
        let ended = cork.drive(stop.watch(connection)).await;
        if let Err(error) = ended.unwrap_or_else(|error| Err(error.into())) {
            tracing::debug!("a connection failed: {error}");
        }
    }
}

/// The name of a gRPC response's code, or else the HTTP status. A gRPC call that fails before its
/// first message has its code among the headers.
fn code(response: &Response) -> String {
    let headers = response.headers();
    if headers.get(header::CONTENT_TYPE).is_none_or(|kind| kind != "application/grpc") {
        return response.status().as_str().into();
    }
    match headers.get("grpc-status").map(|code| tonic::Code::from_bytes(code.as_bytes())) {
        None | Some(tonic::Code::Ok) => "OK".into(),
        Some(code) => format!("{code:?}"),
    }
}

pub(crate) fn tune(stream: &TcpStream) -> std::io::Result<()> {
    let socket = SockRef::from(stream);
    #[cfg(target_os = "linux")]
    socket.set_tcp_user_timeout(Some(STALLED))?;
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(STALLED / 2))?;
    stream.set_nodelay(true)
}
