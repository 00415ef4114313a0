//! `/healthz` and `/readyz`.

use std::io;

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::get;
use rota_node::Health;
use tokio::sync::watch;

pub fn serve(listener: std::net::TcpListener, health: watch::Receiver<Health>) -> io::Result<()> {
    listener.set_nonblocking(true)?;
    let listener = tokio::net::TcpListener::from_std(listener)?;
    // Liveness never depends on peers. A node whose disk has failed exits.
    let routes = Router::new().route("/healthz", get(async || "ok\n")).route("/readyz", get(ready));
    tokio::spawn(axum::serve(listener, routes.with_state(health)).into_future());
    Ok(())
}

async fn ready(State(health): State<watch::Receiver<Health>>) -> (StatusCode, String) {
    let health = *health.borrow();
    let status =
        if health == Health::Ready { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    (status, format!("{health}\n"))
}
