//! A large blob's write, and its handover to a new member, beside what the machine can do: the slower
//! of QUIC and of synced writes to a file, for each copy that is made.

use std::fs::File;
use std::io::Write;
use std::net::UdpSocket;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use bytes::Bytes;
use rota_core::{Hello, Recipient, Settings, fixtures};
use rota_harness::measure::{at_least, median, wait_until_quiet};
use rota_harness::{Cluster, Node, write_noise};
use rota_net::Network;
use rustix::fs::{Advice, OFlags, fadvise};

const MIB: usize = 512;
/// In MiB, for QUIC and for each sync.
const WINDOW: usize = 8;

fn mib_per_second(work: impl FnOnce()) -> f64 {
    let began = Instant::now();
    work();
    MIB as f64 / began.elapsed().as_secs_f64()
}

/// The faster of writing through the system's cache and past it.
fn disk(path: &Path, noise: &[u8]) -> f64 {
    let buffer = noise.repeat(WINDOW);
    let window = &buffer[buffer.as_ptr().addr().wrapping_neg() % 4096..][..WINDOW << 20];
    let [cached, direct] = [OFlags::empty(), OFlags::DIRECT].map(|flags| {
        let path = path.with_extension(flags.bits().to_string());
        let mut file = File::options()
            .write(true)
            .create_new(true)
            .custom_flags(flags.bits() as i32)
            .open(path)
            .unwrap();
        mib_per_second(|| {
            for _ in 0..MIB / WINDOW {
                file.write_all(window).and_then(|()| file.sync_data()).unwrap();
                // Pages that have just been freed cost less than fresh ones.
                fadvise(&file, 0, None, Advice::DontNeed).unwrap();
            }
        })
    });
    cached.max(direct)
}

/// When the node first logged these words.
fn logged_at(node: &Node, words: &str) -> SystemTime {
    node.wait_until_it_logs(words);
    let log = node.log();
    let line = log.lines().find(|line| line.contains(words)).unwrap();
    humantime::parse_rfc3339(line.split(' ').next().unwrap()).unwrap()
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
fn measure(cluster: &mut Cluster) -> [f64; 2] {
    write_noise(&cluster.path("noise"), 2 << 20);
    let noise = Bytes::from(std::fs::read(cluster.path("noise")).unwrap());
    let (disk, quic) = (disk(&cluster.path("plain"), &noise), quic(&noise));
    write_noise(&cluster.path("blob"), (MIB as u64) << 20);
    File::open(cluster.path("blob")).unwrap().sync_all().unwrap();
    let written = mib_per_second(|| drop(cluster.rota.ok("blob put blob --timeout 2m")));

    // The slowest member may not have kept up. Each chunk has a file.
    let files = |at: usize| cluster.nodes[at].path("data/values/0").read_dir().unwrap().count();
    let copies = (0..cluster.nodes.len()).map(files).sum::<usize>() as f64 / MIB as f64;

    wait_until_quiet(cluster);
    cluster.submit("revoke", &format!("--key {}", cluster.nodes[0].key));
    let newcomer = cluster.prepare_joiner();
    cluster.nodes[newcomer].start();
    // Its first Config as a member starts the handover, and it is ready once another has settled it.
    let [began, ended] =
        ["handovers=4", "INFO ready"].map(|words| logged_at(&cluster.nodes[newcomer], words));
    let handed = MIB as f64 / ended.duration_since(began).unwrap().as_secs_f64();
    println!(
        "MiB/s: disk {disk:.0}, QUIC {quic:.0}, {copies:.1} copies written {written:.0}, one \
         handed over {handed:.0}"
    );
    [copies * written, handed].map(|rate| rate / disk.min(quic))
}

pub fn run() -> bool {
    // No run's files are deleted before the last, since ext4 is slow to make files after that.
    let mut clusters = Vec::new();
    let runs = [(); 3].map(|()| {
        let mut cluster = Cluster::found(4, "min_epoch=100ms");
        let ratios = measure(&mut cluster);
        cluster.nodes.iter_mut().for_each(Node::kill);
        clusters.push(cluster);
        ratios
    });
    let [written, handed] = [0, 1].map(|at| median(runs.map(|run| run[at]).into()));
    at_least("a blob's write, of the limit", written, 0.5)
        & at_least("its handover, of the limit", handed, 0.5)
}
