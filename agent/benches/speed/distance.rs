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

use crate::measure;

const ROUND_TRIP: Duration = Duration::from_millis(50);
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

fn send_later(socket: Arc<UdpSocket>, datagram: Vec<u8>, to: SocketAddr) {
    tokio::spawn(async move {
        tokio::time::sleep(ROUND_TRIP / 2).await;
        socket.send_to(&datagram, to).await
    });
}

async fn relay(public: String, node: SocketAddr) {
    let (front, mut backs) = (Arc::new(UdpSocket::bind(public).await.unwrap()), HashMap::new());
    loop {
        let (datagram, caller) = receive(&front).await;
        let back = backs.entry(caller).or_insert_with(|| {
            let back = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
            back.set_nonblocking(true).unwrap();
            let back = Arc::new(UdpSocket::from_std(back).unwrap());
            let (front, answers) = (front.clone(), back.clone());
            tokio::spawn(async move {
                loop {
                    send_later(front.clone(), receive(&answers).await.0, caller);
                }
            });
            back
        });
        send_later(back.clone(), datagram, node);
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
