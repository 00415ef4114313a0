//! One caller's latency with a round trip of 50 ms between any two hosts. Each node stands behind a
//! relay that holds every datagram for half of that.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rota_harness::measure::at_most;
use rota_harness::{Cluster, Node, free_port};
use tokio::net::UdpSocket;
use tokio::runtime::Runtime;
use tokio::sync::mpsc;
use tokio::time::Instant;

use crate::measure;

const ROUND_TRIP: Duration = Duration::from_millis(50);
const SOCKET_BUFFER_BYTES: usize = 4 << 20;
/// With the round trips that the protocol needs. A key's put goes to the replicas, through a proposal
/// and a round of votes, and back.
const WORKLOADS: [(&str, f64); 4] =
    [("kv-get", 1.0), ("kv-put", 2.0), ("object-get", 1.0), ("object-put", 2.0)];
/// The round trips that a call may take beyond those, for syncs, signatures and the relays' timers.
const SLACK: f64 = 0.3;

async fn receive(socket: &UdpSocket) -> (Vec<u8>, SocketAddr) {
    let mut buffer = vec![0; 2048];
    loop {
        if let Ok((length, from)) = socket.recv_from(&mut buffer).await {
            buffer.truncate(length);
            return (buffer, from);
        }
    }
}

/// Its buffer is as large as a node's, so that it drops no burst that a node would take.
fn bind(address: &str) -> Arc<UdpSocket> {
    let socket = std::net::UdpSocket::bind(address).unwrap();
    rustix::net::sockopt::set_socket_recv_buffer_size(&socket, SOCKET_BUFFER_BYTES).unwrap();
    socket.set_nonblocking(true).unwrap();
    Arc::new(UdpSocket::from_std(socket).unwrap())
}

/// One direction of a link. It keeps the order, since QUIC takes reordering for loss.
fn delay_line(socket: Arc<UdpSocket>, to: SocketAddr) -> impl Fn(Vec<u8>) {
    let (line, mut waiting) = mpsc::unbounded_channel::<(Instant, Vec<u8>)>();
    tokio::spawn(async move {
        while let Some((due, datagram)) = waiting.recv().await {
            if Instant::now() < due {
                tokio::time::sleep_until(due).await;
            }
            let _ = socket.send_to(&datagram, to).await;
        }
    });
    move |datagram| drop(line.send((Instant::now() + ROUND_TRIP / 2, datagram)))
}

async fn relay(public: String, node: SocketAddr) {
    let (front, mut lines) = (bind(&public), HashMap::new());
    loop {
        let (datagram, caller) = receive(&front).await;
        let to_node = lines.entry(caller).or_insert_with(|| {
            let (back, to_caller) = (bind("127.0.0.1:0"), delay_line(front.clone(), caller));
            let to_node = delay_line(back.clone(), node);
            tokio::spawn(async move {
                loop {
                    to_caller(receive(&back).await.0);
                }
            });
            to_node
        });
        to_node(datagram);
    }
}

/// Four nodes whose relays run on `runtime`.
pub fn far_apart(runtime: &Runtime) -> Cluster {
    let cluster = Cluster::found_by(4, "", |rota, index, flags| {
        let hidden = SocketAddr::from(([127, 0, 0, 1], free_port()));
        let node = Node::init(rota, index, "fjall", &format!("--listen {hidden} {flags}"));
        runtime.spawn(relay(node.address.clone(), hidden));
        node
    });
    cluster.wait_until_ready();
    cluster
}

pub fn run() -> bool {
    let runtime = Runtime::new().unwrap();
    let cluster = far_apart(&runtime);
    let holds = |&(workload, needed): &(&str, f64)| {
        let flags = format!("--workload {workload} --concurrency 1 --keys 100 --duration 5s");
        let trips = measure(&cluster, &flags, "p50_ms") / ROUND_TRIP.as_millis() as f64;
        at_most(&format!("round trips of {workload}"), trips, needed + SLACK)
    };
    WORKLOADS.iter().map(holds).fold(true, |all, holds| all & holds)
}
