//! Clients that ask one of four nodes for one lease after another, each over a connection of its own.
//! They do not check the grants, which would take the nodes' cores.

use std::time::{Duration, Instant};

use rota_harness::Cluster;
use rota_harness::flood::{Caller, frame};
use rota_harness::measure::{at_least, cpu_seconds};
use rota_ms::{Message as Ms, Nonce};
use rota_net::OsEntropy;
use rota_node::{Envelope, Message};
use tokio::task::JoinSet;

const WARM_UP: Duration = Duration::from_secs(3);
const DURATION: Duration = Duration::from_secs(5);

async fn ask(mut caller: Caller, start: Instant) -> usize {
    caller.nodes.truncate(1);
    let mut granted = 0;
    while Instant::now() < start + DURATION {
        caller.send(true, &frame(Message::Ms(Ms::AskLease(Nonce(OsEntropy::array())))));
        let Ok(answer) =
            tokio::time::timeout(Duration::from_secs(1), caller.inbox.urgent.recv()).await
        else {
            continue;
        };
        let is_grant =
            matches!(Envelope::decode(&answer.bytes).unwrap().message, Message::Ms(Ms::Lease(_)));
        granted += usize::from(is_grant && (start..start + DURATION).contains(&Instant::now()));
    }
    granted
}

pub fn run() -> bool {
    let cluster = Cluster::found(4, "");
    cluster.wait_until_ready();
    let busy = || cluster.nodes.iter().flat_map(|node| &node.process).map(cpu_seconds).sum::<f64>();
    let rates = [1, 10, 100, 900].map(|clients| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async {
            let callers: Vec<_> =
                (0..clients).map(|_| Caller::new(&cluster, Some("admin"))).collect();
            let start = Instant::now() + WARM_UP;
            let callers: JoinSet<_> =
                callers.into_iter().map(|caller| ask(caller, start)).collect();
            tokio::time::sleep_until(start.into()).await;
            let before = busy();
            let rate =
                callers.join_all().await.iter().sum::<usize>() as f64 / DURATION.as_secs_f64();
            let cores = (busy() - before) / DURATION.as_secs_f64();
            println!(
                "{clients:4} clients: {rate:6.0} leases a second, on {cores:.2} cores of the nodes'"
            );
            rate
        })
    });
    rates.is_sorted() & at_least("leases a second", rates[3], 20_000.0)
}
