//! Runs a [`Node`] against the network, the disk and the clock.
//!
//! The protocols have the calling thread to themselves. \[S1\] Syncs and pairings run on blocking
//! threads, and whatever is written during one sync goes into the next.

mod http;

use std::net::{TcpListener, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use rota_core::{Hello, Store};
use rota_dbft::{Geometry, Services};
use rota_net::{Network, OsEntropy, now};
use rota_node::{Health, Identity, Node};
use tokio::sync::watch;
use tokio::task::{JoinError, JoinSet};

use crate::failure::{Failure, Result};

/// How many waiting frames of one lane are taken before the node advances.
const MAX_RUN: usize = 256;
const CLOSE_GRACE: Duration = Duration::from_millis(100);

/// `claim` is called before the node first writes to its store.
pub async fn run(
    identity: Identity,
    services: Services,
    store: Arc<dyn Store>,
    socket: UdpSocket,
    http: Option<TcpListener>,
    claim: impl FnOnce() -> Result,
    stop: impl Future<Output = ()>,
) -> Result {
    let unusable = |error| Failure::Unavailable(format!("cannot use the socket: {error}"));
    let hello =
        Hello { cluster: identity.cluster, certificate: identity.admission.as_deref().cloned() };
    let (network, mut inbox) = Network::listen(socket, &identity.key, &hello).map_err(unusable)?;
    let mut node = Node::open(
        identity,
        services,
        Geometry::STANDARD,
        store.clone(),
        Box::new(OsEntropy),
        now(),
    );
    let (health, watched) = watch::channel(node.health());
    if let Some(listener) = http {
        http::serve(listener, watched).map_err(unusable)?;
    }

    let (mut jobs, mut syncs) = (JoinSet::new(), JoinSet::new());
    let mut frames = Vec::new();
    let (mut claim, mut stop) = (Some(claim), std::pin::pin!(stop));
    loop {
        let wake = node.advance(now());
        if let Some(failure) = node.failure() {
            return Err(failure.clone().into());
        }
        publish(node.health(), &health)?;
        while let Some(transmit) = node.poll_transmit() {
            network.send(&transmit.to, transmit.is_urgent, &transmit.frame);
        }
        while let Some(job) = node.poll_job() {
            jobs.spawn_blocking(|| job.run());
        }
        if let Some(batch) = node.poll_batch() {
            claim.take().map_or(Ok(()), |claim| claim())?;
            let store = store.clone();
            syncs.spawn_blocking(move || store.commit(&batch));
        }

        tokio::select! {
            () = &mut stop => break,
            Some(synced) = syncs.join_next() => {
                joined(synced)?;
                node.handle_synced();
            }
            Some(done) = jobs.join_next() => node.handle_done(joined(done), now()),
            _ = inbox.urgent.recv_many(&mut frames, MAX_RUN) => {}
            Some(frame) = inbox.bulk.recv(), if !node.is_congested() => frames.push(frame),
            () = rota_net::sleep_until(wake) => {}
        }
        for frame in frames.drain(..) {
            node.handle_frame(&frame.peer, &frame.bytes, now());
        }
        // One at a time, since a small request can have a large reply.
        for _ in 0..MAX_RUN {
            let next = (!node.is_congested()).then(|| inbox.bulk.try_recv().ok());
            let Some(frame) = next.flatten() else { break };
            node.handle_frame(&frame.peer, &frame.bytes, now());
        }
    }
    tracing::info!("stopping");
    drop(inbox);
    network.close(CLOSE_GRACE).await;
    Ok(syncs.join_next().await.map_or(Ok(()), joined)?)
}

fn joined<T>(result: std::result::Result<T, JoinError>) -> T {
    result.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
}

fn publish(current: Health, health: &watch::Sender<Health>) -> Result {
    if let Health::Refused(reason) = current {
        return Err(Failure::Refused(format!(
            "the cluster refused this node: {reason}; have `rota authority admit` sign its request, and give the \
             result as --cert"
        )));
    }
    if health.send_if_modified(|last| std::mem::replace(last, current) != current) {
        tracing::info!("{current}");
    }
    Ok(())
}
