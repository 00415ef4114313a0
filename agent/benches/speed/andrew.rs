//! An Andrew-style run over NFS, with and without the replacement of a member (thesis §9.4).

use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::Instant;

use rota_harness::Cluster;
use rota_harness::measure::{at_most, largest, median, wait_until_quiet};
use rota_harness::nfs::{NfsGateway, source_tree};
use tokio::runtime::Builder;

const COPIES: usize = 2;
const RUNS: usize = 3;
const TREES: [&str; 6] = ["agent", "dbft", "dbqs", "lib", "ms", "sim"];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Change {
    None,
    /// As in the thesis: it is down from the start.
    DeadMember,
    LiveMember,
}

/// The seconds of each phase. It says when half of the second has passed.
async fn phases(gateway: &NfsGateway, halfway: mpsc::Sender<()>) -> [f64; 5] {
    let source: Vec<_> = TREES
        .iter()
        .flat_map(|top| {
            source_tree(top)
                .into_iter()
                .map(move |(path, bytes)| (Path::new(top).join(path), bytes))
        })
        .collect();
    let copies = (0..COPIES).flat_map(|copy| {
        source.iter().map(move |(path, bytes)| (PathBuf::from(copy.to_string()).join(path), bytes))
    });
    let mut copies: Vec<_> = copies.collect();
    copies.sort();
    let (mut mount, mut began) = (gateway.mount("/").await, Instant::now());
    let mut lap = || std::mem::replace(&mut began, Instant::now()).elapsed().as_secs_f64();

    for (path, _) in &copies {
        mount.directory(path.parent().unwrap()).await;
    }
    let make = lap();
    for (at, (path, bytes)) in copies.iter().enumerate() {
        mount.put(path, bytes).await;
        if at == copies.len() / 2 {
            halfway.send(()).unwrap();
        }
    }
    let (copy, files) = (lap(), mount.files(mount.root()).await);
    assert_eq!(files.len(), copies.len());
    for ((_, file), (_, bytes)) in files.iter().zip(&copies) {
        assert_eq!(mount.stat(file).await.unwrap().obj_attributes.size, bytes.len() as u64);
    }
    let stat = lap();
    for ((_, file), (_, bytes)) in files.iter().zip(&copies) {
        assert!(mount.read(file).await == **bytes);
    }
    let read = lap();
    // A compiler's traffic, without its work, which would only hide the difference.
    for (path, file) in &files {
        let object = mount.read(file).await;
        mount.put(&path.with_added_extension("o"), &object).await;
    }
    [make, copy, stat, read, lap()]
}

fn seconds(change: Change) -> f64 {
    let mut cluster = Cluster::found(4, "");
    let (gateway, joiner) = (NfsGateway::start(&cluster.rota, ""), cluster.prepare_joiner());
    cluster.sign("revoke", &format!("--out leaver.cert --key {}", cluster.nodes[0].key));
    cluster.wait_until_ready();
    if change == Change::DeadMember {
        cluster.nodes[0].kill();
    }
    wait_until_quiet(&cluster);
    let (halfway, reached) = mpsc::channel();
    std::thread::scope(|scope| {
        let run = scope.spawn(|| {
            Builder::new_current_thread()
                .enable_all()
                .build()
                .unwrap()
                .block_on(phases(&gateway, halfway))
        });
        reached.recv().unwrap();
        if change != Change::None {
            cluster.rota.ok("cluster submit leaver.cert");
            cluster.nodes[joiner].start();
            cluster.nodes[joiner].wait_until_ready();
            cluster.wait_for_member(0, None);
            assert!(!run.is_finished(), "the run was over before the replacement");
        }
        let phases = run.join().unwrap();
        println!("{change:?}: {phases:.2?} s");
        phases.iter().sum()
    })
}

pub fn run() -> bool {
    let runs =
        [(); RUNS].map(|()| [Change::None, Change::DeadMember, Change::LiveMember].map(seconds));
    let [plain, dead, live] = [0, 1, 2].map(|at| runs.map(|run| run[at]).to_vec());
    let (usual, range) = (
        median(plain.clone()),
        largest(plain.iter().flat_map(|a| plain.iter().map(move |b| a - b))),
    );
    let (spread, slower) = (100.0 * range / usual, |times| 100.0 * (median(times) / usual - 1.0));
    println!("without a change: {usual:.1} s, with a spread of {spread:.1}%");
    at_most("% slower when a dead member is replaced", slower(dead), spread.max(3.6))
        & at_most("% slower when a live member is replaced", slower(live), spread.max(3.6))
}
