//! What a flood, a long suspension and endless large overwrites cost.
//!
//! `cargo bench --profile dist --bench strain [-- flood|suspension|disk]`

#![allow(clippy::unwrap_used)]

use std::os::unix::fs::MetadataExt;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use rota_client::Client;
use rota_client::kv::Keys;
use rota_harness::flood::{self, Flood};
use rota_harness::measure::{judge, largest, peak_mib};
use rota_harness::{Cluster, files_under};
use rustix::process::Signal;
use tokio::runtime::Runtime;
use tokio::task::JoinSet;

type Figures = Vec<(&'static str, f64, f64)>;

const MAX_MEMORY_MIB: f64 = 512.0;
const TIMEOUT: Duration = Duration::from_secs(120);

fn largest_node_mib(cluster: &Cluster) -> f64 {
    largest(cluster.nodes.iter().flat_map(|node| peak_mib(node.process.as_ref()?)))
}

/// The median of the calls that fit in ten seconds, in milliseconds.
async fn median_ms<T>(call: impl AsyncFn() -> Result<T, rota_client::Error>) -> f64 {
    let (began, mut times) = (Instant::now(), Vec::new());
    while began.elapsed() < Duration::from_secs(10) {
        let began = Instant::now();
        call().await.unwrap();
        times.push(began.elapsed());
    }
    times.sort();
    1000.0 * times[times.len() / 2].as_secs_f64()
}

/// A modest client alone, beside a flooder that has a rate, and beside one that has none.
async fn flooded(cluster: &Cluster) -> Figures {
    let measure = async |client: Client| {
        let (keyspace, object) =
            (client.keyspace(flood::KEYSPACE), client.objects().own("name").unwrap());
        [
            median_ms(async || keyspace.put("key", "value").await).await,
            median_ms(async || client.objects().put(&object, "value").await).await,
        ]
    };
    let modest = || cluster.client().with_timeout(TIMEOUT);
    println!("alone: key put and object put take {:.1?} ms", measure(modest()).await);
    let mut medians = Vec::new();
    for (name, role) in [("limited", "writer --rate 128KiB"), ("unlimited", "writer")] {
        cluster.add_client(name, role);
        let flood = Flood::start(cluster, name, 4);
        medians.push(measure(modest()).await);
        println!(
            "beside the {name} flooder, which got {} replies: {:.1?} ms",
            flood.replies(),
            medians.last().unwrap()
        );
    }
    vec![
        ("key put, limited flooder over unlimited", medians[0][0] / medians[1][0], 0.5),
        ("largest flooded node (MiB)", largest_node_mib(cluster), MAX_MEMORY_MIB),
    ]
}

async fn suspended(cluster: &Cluster) -> Figures {
    let keyspace = cluster.client().with_timeout(TIMEOUT).keyspace("default");
    let replicas = keyspace.locate().await.unwrap();
    let node =
        |place: usize| cluster.nodes.iter().find(|node| node.address == replicas[place]).unwrap();
    node(3).signal(Signal::STOP);
    let write = |writer: u32| {
        let keyspace = keyspace.clone();
        async move {
            for round in 0..400u32 {
                keyspace.put((400 * writer + round).to_be_bytes(), vec![0; 256]).await.unwrap();
            }
        }
    };
    (0..250).map(write).collect::<JoinSet<_>>().join_all().await;
    node(3).signal(Signal::CONT);
    node(2).signal(Signal::STOP);
    let resumed = Instant::now();
    assert_eq!(keyspace.revision().await.unwrap(), 100_001);
    println!("after 100,000 writes, the suspended replica answered in {:.1?}", resumed.elapsed());
    vec![(
        "the replica that caught up (MiB)",
        peak_mib(node(3).process.as_ref().unwrap()).unwrap(),
        MAX_MEMORY_MIB,
    )]
}

async fn overwritten(cluster: &Cluster) -> Figures {
    let disk_mib = || {
        let files = files_under(&cluster.nodes[0].path("data")).into_iter();
        files
            .flat_map(|file| file.metadata())
            .map(|file| file.blocks() as f64 / 2048.0)
            .sum::<f64>()
    };
    let client = cluster.client().with_timeout(TIMEOUT);
    let (keyspace, mut sizes) = (client.keyspace("default"), Vec::new());
    for round in 0..1200u32 {
        let (name, mut value) = ((round % 8).to_string(), vec![0; 512 << 10]);
        blake3::Hasher::new().update(&round.to_le_bytes()).finalize_xof().fill(&mut value);
        let object = client.objects().own(&name).unwrap();
        if round % 5 == 4 {
            keyspace.delete(Keys::one(&name)).await.unwrap();
            client.objects().delete(&object).await.unwrap();
        } else {
            keyspace.put(&name, value.clone()).await.unwrap();
            client.objects().put(&object, value).await.unwrap();
        }
        sizes.extend((round % 20 == 0).then(disk_mib));
    }
    let peaks: Vec<_> = sizes.chunks(sizes.len() / 6).map(|part| largest(part.to_vec())).collect();
    println!("one node's peak disk use in each sixth of the run (MiB): {peaks:.0?}");
    tokio::time::sleep(Duration::from_secs(5)).await;
    let before = disk_mib();
    tokio::time::sleep(Duration::from_secs(30)).await;
    vec![
        (
            "disk, second half over first",
            largest(peaks[3..].to_vec()) / largest(peaks[..3].to_vec()),
            1.3,
        ),
        ("disk, after 30 idle seconds over before", disk_mib() / before, 1.01),
    ]
}

fn main() -> ExitCode {
    let chosen: Vec<_> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    let (runtime, mut figures) = (Runtime::new().unwrap(), Figures::new());
    for part in ["flood", "suspension", "disk"] {
        if chosen.is_empty() || chosen.iter().any(|word| word == part) {
            let cluster = Cluster::found(4, "");
            cluster.wait_until_ready();
            figures.extend(match part {
                "flood" => runtime.block_on(flooded(&cluster)),
                "suspension" => runtime.block_on(suspended(&cluster)),
                _ => runtime.block_on(overwritten(&cluster)),
            });
        }
    }
    judge(&figures)
}
