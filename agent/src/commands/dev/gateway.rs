//! The gateway of a development cluster, which runs in this process.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use rota_client::{Client, Profile};
use rota_gateway::{Access, EtcdOptions, Gateway};
use tokio::net::TcpListener;

use crate::commands::cannot_start;
use crate::failure::Result;

/// Not etcd's own, so that no program that means a real etcd gets this one.
const ETCD_PORT: u16 = 23790;
const HTTP_PORT: u16 = 23791;
const PROGRESS_EVERY: Duration = Duration::from_mins(10);

/// Also returns the lines to try.
pub async fn start(profile: &Profile) -> Result<(Gateway, String)> {
    let ((etcd, etcd_at), (http, http_at)) = (listen(ETCD_PORT).await?, listen(HTTP_PORT).await?);
    let mut gateway = Gateway::new(Access::default());
    let options = EtcdOptions {
        keyspace: "default".into(),
        progress_every: PROGRESS_EVERY,
        advertised: Vec::new(),
        keyring: None,
    };
    gateway.serve_etcd(etcd, &Client::new(profile.clone())?, options);
    gateway.serve_http(http, Client::new(profile.clone())?);
    let lines = format!(
        "  etcdctl --endpoints {etcd_at} get greeting\n  curl -T FILE http://{http_at}/v1/blobs"
    );
    Ok((gateway, lines))
}

/// On any port, if that one is taken.
async fn listen(port: u16) -> Result<(TcpListener, SocketAddr)> {
    let choices = [port, 0].map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port)));
    let listener = TcpListener::bind(&choices[..]).await.map_err(cannot_start)?;
    let address = listener.local_addr().map_err(cannot_start)?;
    Ok((listener, address))
}
