//! A large blob's write, and its handover to a new member, beside what the machine can do: the slower
//! of QUIC and of synced writes to a file, for each copy that is made.

use std::fs::File;
use std::io::Write;
use std::net::UdpSocket;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use rota_core::{Hello, Recipient, Settings, fixtures};
use rota_net::Network;

use crate::support::{Cluster, at_least, median, wait_until_quiet, write_noise};

const MIB: usize = 512;
/// In MiB, for QUIC and for each sync.
const WINDOW: usize = 8;

fn mib_per_second(work: impl FnOnce()) -> f64 {
    let began = Instant::now();
    work();
    MIB as f64 / began.elapsed().as_secs_f64()
}

fn disk(path: &Path, piece: &[u8]) -> f64 {
    let mut file = File::create(path).unwrap();
    mib_per_second(|| {
        for _ in 0..MIB / WINDOW {
            (0..WINDOW).for_each(|_| file.write_all(piece).unwrap());
            file.sync_data().unwrap();
            // As the store does. Pages that have just been freed cost less than fresh ones.
            #[cfg(target_os = "linux")]
            rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        }
    })
}

/// Each end has a thread.
fn quic(noise: &Bytes) -> f64 {
    let config = Arc::new(fixtures::genesis(4, Settings::default(), 0).config());
    let hello = Hello { cluster: config.cluster(), certificate: None };
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let to = [Recipient::Seed(socket.local_addr().unwrap().to_string().parse().unwrap())];
    let [near, far] = [(); 2].map(|()| {
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap()
    });
    let (sender, _) =
        near.block_on(async { Network::outbound(&fixtures::key(1), &hello) }).unwrap();
    let (receiver, inbox) =
        far.block_on(async { Network::listen(socket, &fixtures::key(0), &hello) }).unwrap();
    receiver.follow(Some(&config));
    mib_per_second(|| {
        near.block_on(async {
            for piece in 0..MIB + WINDOW {
                if piece < MIB {
                    // Equal frames would be sent once.
                    sender.send(&to, false, &noise.slice(piece..piece + (1 << 20)));
                }
                if piece >= WINDOW {
                    inbox.bulk.recv().await;
                }
            }
        })
    })
}

/// Returns the two ratios.
fn measure() -> [f64; 2] {
    let mut cluster = Cluster::found(4, "min_epoch=100ms");
    write_noise(&cluster.path("noise"), 2 << 20);
    let noise = Bytes::from(std::fs::read(cluster.path("noise")).unwrap());
    let (disk, quic) = (disk(&cluster.path("plain"), &noise[..1 << 20]), quic(&noise));
    write_noise(&cluster.path("blob"), (MIB as u64) << 20);
    File::open(cluster.path("blob")).unwrap().sync_all().unwrap();
    let written = mib_per_second(|| drop(cluster.rota.ok("blob put blob --timeout 2m")));

    // The slowest member may not have kept up. Each chunk has a file.
    let files = |at: usize| cluster.nodes[at].path("data/values/0").read_dir().unwrap().count();
    let copies = (0..cluster.nodes.len()).map(files).sum::<usize>() as f64 / MIB as f64;

    wait_until_quiet(&cluster);
    cluster.submit("revoke", &format!("--key {}", cluster.nodes[0].key));
    let newcomer = cluster.prepare_joiner();
    cluster.nodes[newcomer].start();
    // Its first Config as a member starts the handover, and it is ready once another has settled it.
    cluster.nodes[newcomer].wait_until_it_logs("handovers=4");
    let handed = mib_per_second(|| cluster.nodes[newcomer].wait_until_ready());
    println!(
        "MiB/s: disk {disk:.0}, QUIC {quic:.0}, {copies:.1} copies written {written:.0}, one \
         handed over {handed:.0}"
    );
    [copies * written, handed].map(|rate| rate / disk.min(quic))
}

pub fn run() -> bool {
    let runs = [(); 3].map(|()| measure());
    let [written, handed] = [0, 1].map(|at| median(runs.map(|run| run[at]).into()));
    at_least("a blob's write, of the limit", written, 0.5)
        & at_least("its handover, of the limit", handed, 0.5)
}
