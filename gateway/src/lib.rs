//! Fronts over [`rota_client`], for programs that speak etcd's protocol, HTTP or NFS.
//!
//! A gateway keeps no state but its open watches and its latest NFS replies, so any number may serve
//! one keyspace or volume.
//!
//! - `access`, `tls`: who may use it.
//! - `server`: connections. `authority` mends a fault of one etcd client. `warning`: what they make it log.
//! - `shutdown`: how it stops without failing a call.
//! - `cork`: many responses in one write. `room`: the memory of calls.
//! - `etcd`, `http`, `nfs`: the fronts.
//! - `metrics`: what they count. `monitor`: the port that shows it.

mod access;
mod authority;
mod cork;
mod etcd;
mod http;
mod metrics;
mod monitor;
mod nfs;
mod room;
mod server;
mod shutdown;
mod tls;
mod warning;

use std::sync::Arc;
use std::time::Duration;

pub use access::{Access, BadToken, Credential, CredentialKind, Token};
pub use etcd::{EtcdOptions, Remote, RemotePage};
pub use http::{location_json, members_json, status_json};
use rota_client::kv::Keyspace;
use rota_client::{Client, Error, Keyring};
pub use tls::{BadTls, Tls};
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use self::etcd::{Contact, Etcd};
use self::metrics::Metrics;
use self::monitor::RollCall;
use self::shutdown::Shutdown;

/// The listeners of one process. Dropping it closes every connection.
pub struct Gateway {
    access: Arc<Access>,
    metrics: Arc<Metrics>,
    /// The metrics share its [`Contact`], so that the two ports agree.
    etcd: Option<Etcd>,
    /// That of the HTTP front, which can serve while the keyspace's group is lost.
    http_client: Option<Client>,
    /// That of the etcd front.
    keyring: Option<Keyring>,
    listeners: JoinSet<()>,
    shutdown: Arc<Shutdown>,
}

impl Gateway {
    pub fn new(access: Access) -> Self {
        Self {
            access: Arc::new(access),
            metrics: Arc::new(Metrics::new()),
            etcd: None,
            keyring: None,
            listeners: JoinSet::new(),
            http_client: None,
            shutdown: Arc::default(),
        }
    }

    pub fn serve_etcd(&mut self, listener: TcpListener, client: &Client, options: EtcdOptions) {
        self.keyring.clone_from(&options.keyring);
        self.keyring.iter().for_each(|keyring| self.metrics.show_keys(keyring));
        let front = Etcd::new(client, options, self.access.clone());
        self.etcd = Some(front.clone());
        self.serve(listener, front);
    }

    /// Serves blobs, objects, the membership and the cluster's status over HTTP.
    pub fn serve_http(&mut self, listener: TcpListener, client: Client) {
        self.http_client = Some(client.clone());
        self.serve(listener, http::Http::new(client, self.shutdown.stop.clone()));
    }

    /// Serves one volume as NFS version 3. NFS cannot authenticate a caller, so [`Access`] does not
    /// apply to it.
    pub fn serve_nfs(&mut self, listener: TcpListener, client: &Client, volume: &str) {
        let front = nfs::Nfs::new(client, volume, self.metrics.clone());
        self.listeners.spawn(nfs::run(listener, front, self.shutdown.stop.clone()));
    }

    /// Serves metrics and probes to anyone. Call it after the other fronts are served. Without etcd's,
    /// it reads `keyspace` once a second to learn whether the cluster answers.
    pub fn serve_metrics(&mut self, listener: TcpListener, keyspace: Keyspace) {
        let contact =
            self.etcd.as_ref().map_or_else(|| Arc::new(Contact::new(keyspace)), Etcd::contact);
        let front = monitor::Monitor {
            metrics: self.metrics.clone(),
            access: self.access.clone(),
            roll_call: self.http_client.as_ref().map(|it| Arc::new(RollCall::start(it, &contact))),
            contact,
        };
        let (open, metrics) = (Arc::default(), self.metrics.clone());
        self.listeners.spawn(server::run(listener, front, open, metrics, self.shutdown.clone()));
    }

    /// A new certificate or authority holds from the next handshake on, and a new token from the
    /// next request.
    pub fn reload(&self, credential: &Credential) {
        self.metrics.count_reload(self.access.replace(credential), true);
    }

    /// Fails if the keyspace has values, and the encryption keys open none of those that are tried.
    pub async fn check_keys(&self) -> Result<(), Error> {
        let Some(etcd) = &self.etcd else { return Ok(()) };
        etcd.check_keys().await
    }

    /// New encryption keys hold from the next call on, and for the watches that are open.
    pub fn reload_keys(&self, new: &Keyring) -> Result<(), Error> {
        let Some(keyring) = &self.keyring else { return Ok(()) };
        keyring.replace(new).map(|()| self.metrics.show_keys(keyring))
    }

    /// Shows in the metrics, until the next [`Self::reload`] of that kind, that its files cannot be
    /// used.
    pub fn count_failed_reload(&self, kind: CredentialKind) {
        self.metrics.count_reload(kind, false);
    }

    fn serve(&mut self, listener: TcpListener, front: impl server::Front) {
        let (access, metrics) = (self.access.clone(), self.metrics.clone());
        self.listeners.spawn(server::run(listener, front, access, metrics, self.shutdown.clone()));
    }

    /// Goes on serving for `period` while `/readyz` fails, so that load balancers turn away before the ports
    /// close. Call [`Self::stop`] after it.
    pub async fn drain(&self, period: Duration) {
        self.shutdown.begin_draining(period);
        tokio::time::sleep(period).await;
    }

    /// Takes no more requests, and gives those under way a moment to finish.
    pub async fn stop(self) {
        self.shutdown.stop.cancel();
        self.listeners.join_all().await;
    }
}
