//! A node's HTTP server: the status page, the metrics, the health checks and the request for
//! admission. The server is read-only, and authenticates nobody.

use std::collections::VecDeque;
use std::fmt::Display;
use std::io;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::task::AbortHandle;

use super::Monitor;
use crate::node_dir::NodeDir;
use crate::open_files;

/// The most open connections. One more closes the oldest, so that a crowd can neither fail a
/// liveness probe nor take the store's file descriptors.
const MAX_CONNECTIONS: u64 = 128;
const MAX_REQUEST_BYTES: usize = 32 << 10;
/// A header of the reply to `/request.toml`, which says whether the node has run in a cluster. It
/// keeps a steward from founding a new cluster over an old one.
pub const HAS_DATA: &str = "rota-has-data";
const POLICY: &str = "default-src 'self'; img-src data:; frame-ancestors 'none'";

impl Monitor {
    /// Serves HTTP on `listener`, in a task of its own.
    pub fn serve(&self, listener: std::net::TcpListener) -> io::Result<()> {
        let routes = Router::new()
            .route(
                "/",
                get(async || reply("text/html; charset=utf-8", include_str!("assets/status.html"))),
            )
            .route(
                "/status.css",
                get(async || reply("text/css", include_str!("assets/status.css"))),
            )
            .route(
                "/status.js",
                get(async || reply("text/javascript", include_str!("assets/status.js"))),
            )
            .route(
                "/status.json",
                get(async |State(monitor): State<Self>| {
                    reply("application/json", monitor.page().to_string())
                }),
            )
            .route(
                "/metrics",
                get(async |State(monitor): State<Self>| {
                    reply(prometheus::TEXT_FORMAT, monitor.metrics())
                }),
            )
            .route("/request.toml", get(request))
            .route("/healthz", get(healthy))
            .route("/readyz", get(ready));
        serve_routes(listener, routes.with_state(self.clone()))
    }
}

/// Serves `routes` in a task of its own, within this module's limits.
pub fn serve_routes(listener: std::net::TcpListener, routes: Router) -> io::Result<()> {
    listener.set_nonblocking(true)?;
    tokio::spawn(accept(TcpListener::from_std(listener)?, routes));
    Ok(())
}

fn reply(kind: &'static str, body: impl IntoResponse) -> impl IntoResponse {
    let headers = [
        (header::CONTENT_TYPE, kind),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    (headers, body)
}

/// `/healthz`, which fails only if a step or a commit is stuck. It never depends on peers, or an
/// outage would have the healthy nodes restarted too. A node whose disk has failed exits by itself.
async fn healthy(State(monitor): State<Monitor>) -> (StatusCode, String) {
    let stall = monitor.stall();
    answer(stall.is_none(), stall.map_or("ok".into(), |stall| stall.to_string()))
}

/// `/readyz`, which succeeds while the node is healthy and its state is `ready`.
async fn ready(State(monitor): State<Monitor>) -> (StatusCode, String) {
    if let Some(stall) = monitor.stall() {
        return answer(false, stall);
    }
    let state = monitor.state();
    answer(state.is_ready(), state)
}

fn answer(is_well: bool, why: impl Display) -> (StatusCode, String) {
    (if is_well { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE }, format!("{why}\n"))
}

async fn request(State(monitor): State<Monitor>) -> Result<impl IntoResponse, StatusCode> {
    let request = tokio::fs::read_to_string(NodeDir::request_path(&monitor.0.dir)).await;
    let has_data = NodeDir::is_claimed(&monitor.0.dir).to_string();
    Ok(([(HAS_DATA, has_data)], request.map_err(|_| StatusCode::NOT_FOUND)?))
}

async fn accept(listener: TcpListener, routes: Router) {
    let mut connections = VecDeque::<AbortHandle>::new();
    let most = MAX_CONNECTIONS.min(open_files::limit() / 8) as usize;
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // The process has run out of something for now.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        connections.retain(|connection| !connection.is_finished());
        if connections.len() >= most {
            connections.pop_front().inspect(AbortHandle::abort);
        }
        let service = TowerToHyperService::new(routes.clone());
        let connection = http1::Builder::new()
            .max_buf_size(MAX_REQUEST_BYTES)
            .serve_connection(TokioIo::new(stream), service);
        connections.push_back(tokio::spawn(connection).abort_handle());
    }
}
