//! Fronts over [`rota_client`], for programs that speak etcd's protocol, HTTP or NFS.
//!
//! A gateway keeps no state but its open watches and its latest NFS replies, so any number may serve
//! one keyspace or volume.
//!
//! - `access`, `tls`: who may use it.
//! - `server`: connections. `warning`: what they make it log.
//! - `etcd`, `http`, `nfs`: the fronts.

mod access;
mod etcd;
mod http;
mod nfs;
mod server;
mod tls;
mod warning;

use std::sync::Arc;

pub use access::{Access, BadToken, Token};
pub use etcd::{EtcdOptions, Remote, RemotePage};
pub use http::{location_json, members_json, status_json};
use rota_client::Client;
pub use tls::{BadTls, Tls};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

/// The listeners of one process. Dropping it closes every connection.
pub struct Gateway {
    access: Arc<Access>,
    listeners: JoinSet<()>,
    stop: CancellationToken,
}

impl Gateway {
    pub fn new(access: Access) -> Self {
        Self { access: Arc::new(access), listeners: JoinSet::new(), stop: CancellationToken::new() }
    }

    pub fn serve_etcd(&mut self, listener: TcpListener, client: &Client, options: EtcdOptions) {
        let front = etcd::Etcd::new(client, options, self.access.clone());
        self.serve(listener, front);
    }

    pub fn serve_http(&mut self, listener: TcpListener, client: Client) {
        self.serve(listener, http::Http::new(client, self.stop.clone()));
    }

    /// NFS has no means to check a caller, so [`Access`] does not apply to it.
    pub fn serve_nfs(&mut self, listener: TcpListener, client: &Client, volume: &str) {
        self.listeners.spawn(nfs::run(listener, nfs::Nfs::new(client, volume), self.stop.clone()));
    }

    fn serve(&mut self, listener: TcpListener, front: impl server::Front) {
        self.listeners.spawn(server::run(listener, front, self.access.clone(), self.stop.clone()));
    }

    /// Takes no more requests, and gives those under way a moment to finish.
    pub async fn stop(self) {
        self.stop.cancel();
        self.listeners.join_all().await;
    }
}
