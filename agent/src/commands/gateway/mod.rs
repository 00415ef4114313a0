//! `rota gateway`. `credentials` reads its certificate, its token and its encryption keys, and follows their files.

mod credentials;

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use rota_client::kv::Keyspace;
use rota_client::{Cause, Client, Error, Reason};
use rota_gateway::{EtcdOptions, Gateway};
use serde_json::json;
use tokio::net::TcpListener;

use super::{cannot_start, print_line, stop_signal};
use crate::cli;
use crate::failure::{Failure, Result};

const DEFAULT_PORTS: [u16; 2] = [2379, 8379];

pub async fn run(args: cli::Gateway) -> Result {
    args.logging.start();
    let (stop, (access, mut reloader)) = (stop_signal()?, credentials::read(&args.guard)?);
    let keyring =
        args.encryption_key.as_deref().map(|path| reloader.read_keys(path)).transpose()?;
    let profile = args.connection.profile()?;
    let [etcd, http] = match [args.etcd, args.http] {
        [None, None] if args.nfs.is_none() => {
            DEFAULT_PORTS.map(|port| Some((Ipv4Addr::LOCALHOST, port).into()))
        }
        given => given,
    };
    if !args.advertised.is_empty() && etcd.is_none() {
        return Err(Failure::bad_input("--advertise is for etcd's list of members; add --etcd"));
    }
    if keyring.is_some() && etcd.is_none() {
        return Err(Failure::bad_input("--encryption-key is for the values of keys; add --etcd"));
    }
    if keyring.is_some() && (http.is_some() || args.nfs.is_some()) {
        tracing::warn!("only the values of keys are encrypted; blobs, objects and volumes are not");
    }
    let lacks = access.lacks().filter(|_| !args.guard.insecure);
    let scheme = access.scheme();
    let is_guarded = args.guard.token_file.is_some() || args.guard.tls_cert.is_some();
    let is_exposed = |at: SocketAddr| is_guarded || !is_loopback(at);
    if let Some(at) = args.nfs.filter(|&at| is_exposed(at) && !args.guard.insecure) {
        return Err(Failure::bad_input(format!(
            "NFS has neither TLS nor tokens, so whoever reaches {at} would get this profile's rights; serve it \
             on a loopback address from a gateway without those, or add --insecure"
        )));
    }
    let url = |listener: &TcpListener| {
        listener.local_addr().map(|at| format!("{scheme}://{at}")).map_err(cannot_start)
    };
    let (mut gateway, client) = (Gateway::new(access), args.connection.client(&profile)?);
    let (mut etcd_url, mut http_url, mut nfs_url) = (None, None, None);
    if let Some(at) = etcd {
        let listener = listen(at, "--etcd", lacks).await?;
        etcd_url = Some(url(&listener)?);
        let options = EtcdOptions {
            keyspace: args.keyspace.clone(),
            progress_every: args.progress_every,
            advertised: args.advertised.clone(),
            keyring,
        };
        gateway.serve_etcd(listener, &client, options);
    }
    if let Some(at) = http {
        let listener = listen(at, "--http", lacks).await?;
        http_url = Some(url(&listener)?);
        // A client of its own, so that no renewal of a lease waits behind a blob.
        gateway.serve_http(listener, args.connection.client(&profile)?);
    }

    if let Some(at) = args.nfs {
        let listener = listen(at, "--nfs", None).await?;
        let at = listener.local_addr().map_err(cannot_start)?;
        let host = if at.is_ipv6() { format!("[{}]", at.ip()) } else { at.ip().to_string() };
        nfs_url = Some(format!("nfs://{host}/?version=3&nfsport={0}&mountport={0}", at.port()));
        gateway.serve_nfs(listener, &args.connection.client(&profile)?, &args.volume);
    }

    let mut metrics_url = None;
    if let Some(at) = args.metrics {
        let listener = listen(at, "--metrics", None).await?;
        metrics_url = Some(format!("http://{}", listener.local_addr().map_err(cannot_start)?));
        gateway.serve_metrics(listener, client.keyspace(&args.keyspace));
    }

    let announce = async {
        reach(&gateway, client.keyspace(&args.keyspace), etcd.is_some()).await?;
        let fronts = [
            etcd_url
                .as_ref()
                .map(|url| format!("etcd at {url} for the keyspace {:?}", args.keyspace)),
            http_url.as_ref().map(|url| format!("HTTP at {url}")),
            nfs_url.as_ref().map(|url| format!("the volume {:?} at {url}", args.volume)),
            metrics_url.as_ref().map(|url| format!("metrics at {url}/metrics")),
        ];
        let fronts: Vec<_> = fronts.into_iter().flatten().collect();
        let json =
            json!({ "etcd": etcd_url, "http": http_url, "nfs": nfs_url, "metrics": metrics_url });
        // Nobody need be reading, and standard output may share a full pipe with the log.
        let text = format!("ready: {}", fronts.join(", and "));
        let line = if args.connection.json { json.to_string() } else { text };
        tokio::task::spawn_blocking(|| print_line(line));
        std::future::pending().await
    };
    let result = tokio::select! {
        () = stop => Ok(()),
        result = announce => result,
        never = reloader.run(&gateway) => match never {},
    };
    if let Some(period) = args.drain.filter(|_| result.is_ok()) {
        tracing::info!("draining");
        gateway.drain(period).await;
    }
    gateway.stop().await;
    Client::close(client).await;
    result
}

/// A cluster that is down may come up, but a profile that it refuses stays refused.
///
/// The keyspace may be outside the profile's scopes, since the gateway may be there for other stores.
async fn reach(gateway: &Gateway, keyspace: Keyspace, mut is_served: bool) -> Result {
    tracing::info!("listening, and looking for the cluster");
    loop {
        let answer = match keyspace.revision().await {
            Err(error) if error.reason() == Some(Reason::Profile(Cause::LacksScope)) => {
                if std::mem::take(&mut is_served) {
                    tracing::warn!("etcd's calls will be denied: {error}");
                }
                keyspace.locate().await.map(drop)
            }
            Ok(_) => gateway.check_keys().await,
            Err(error) => Err(error),
        };
        match answer {
            Err(error @ Error::Undecryptable { .. }) => {
                return Err(Failure::bad_input(format!(
                    "--encryption-key opens none of the keyspace's first values: {error}"
                )));
            }
            Err(error @ (Error::Unavailable { .. } | Error::Restoring)) => {
                tracing::warn!("still waiting for the cluster: {error}");
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
            answer => return Ok(answer?),
        }
    }
}

fn is_loopback(at: SocketAddr) -> bool {
    at.ip().to_canonical().is_loopback()
}

async fn listen(at: SocketAddr, flag: &str, lacks: Option<&str>) -> Result<TcpListener> {
    if let Some(flags) = lacks.filter(|_| !is_loopback(at)) {
        return Err(Failure::bad_input(format!(
            "whoever reaches {at} could get this profile's rights; give {flag} a loopback address, or add \
             {flags}, or else --insecure"
        )));
    }
    TcpListener::bind(at).await.map_err(Failure::cannot_listen(at, flag))
}
