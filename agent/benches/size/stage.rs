//! The cluster that all jobs run on, and what a job costs it and its other clients.

use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use rota_core::Config;
use rota_core::files::GenesisFile;
use rota_harness::Cluster;
use rota_harness::measure::{at_most, cpu_seconds, largest, peak_mib};
use tokio::runtime::Runtime;

use crate::bystander::{Bystander, Calls};

/// A job's aftermath is over once the nodes have been idle for this long. A group takes its last checkpoint
/// after five idle seconds.
const CALM_SECONDS: usize = 6;
const IDLE_CORES: f64 = 0.1;
const LONGEST_AFTERMATH_SECONDS: usize = 300;

pub struct Stage {
    pub cluster: Cluster,
    config: Config,
    runtime: Runtime,
}

/// What a job that runs alone costs, with all that the nodes go on to do for it.
#[derive(Clone, Copy)]
pub struct Work {
    processor_seconds: f64,
    aftermath: Duration,
}

impl Work {
    pub fn over(self, other: Self) -> f64 {
        self.processor_seconds / other.processor_seconds
    }
}

/// What a job does to the cluster's other clients.
pub struct Harm {
    bystanders: [Calls; 2],
    leader_changes: f64,
    /// Of the largest node, since its start.
    peak_mib: f64,
}

impl Stage {
    pub fn new() -> Self {
        let cluster = Cluster::found(4, "");
        cluster.add_client("bystander", "writer");
        // The daily scrub would count as the work of whichever job it fell into.
        cluster.nodes.iter().for_each(|node| node.wait_until_it_logs("the scrub found no damage"));
        let genesis = std::fs::read(cluster.path("genesis.toml")).unwrap();
        let config = rota_core::document::parse::<GenesisFile>(&genesis).unwrap().genesis.config();
        Self { cluster, config, runtime: Runtime::new().unwrap() }
    }

    pub fn block_on<T>(&self, future: impl Future<Output = T>) -> T {
        self.runtime.block_on(future)
    }

    /// Makes the calls numbered up to `calls`, so many at once, and returns the seconds that they took.
    pub fn drive<F>(&self, calls: usize, at_once: usize, call: impl Fn(usize) -> F) -> f64
    where
        F: Future<Output = ()>,
    {
        let began = Instant::now();
        self.block_on(stream::iter(0..calls).for_each_concurrent(at_once, call));
        began.elapsed().as_secs_f64()
    }

    fn work_seconds(&self) -> f64 {
        self.cluster.nodes.iter().flat_map(|node| &node.process).map(cpu_seconds).sum()
    }

    fn leader_changes(&self) -> f64 {
        self.cluster.nodes.iter().map(|node| node.metric("rota_view_changes_total")).sum()
    }

    /// One in the group of `keyspace`, which shares its log, and one in another group.
    fn bystanders(&self, keyspace: &str) -> [Bystander; 2] {
        let group = |name: &str| self.config.group_for(rota_dbft::item_key("kv", name)).unwrap().id;
        [true, false].map(|is_beside| {
            let mut names = (0..).map(|number| format!("bystander-{number}"));
            let name = names.find(|name| (group(name) == group(keyspace)) == is_beside).unwrap();
            Bystander::start(&self.cluster.path("bystander.toml"), name)
        })
    }

    /// Returns when the nodes were last busy, and the processor time that they had had by then.
    pub fn wait_until_calm(&self) -> (Instant, f64) {
        let mut last_busy = (Instant::now(), self.work_seconds());
        let mut calm_seconds = 0;
        for _ in 0..LONGEST_AFTERMATH_SECONDS {
            let before = self.work_seconds();
            std::thread::sleep(Duration::from_secs(1));
            calm_seconds += 1;
            if self.work_seconds() - before > IDLE_CORES {
                (last_busy, calm_seconds) = ((Instant::now(), self.work_seconds()), 0);
            }
            if calm_seconds == CALM_SECONDS {
                return last_busy;
            }
        }
        panic!("the nodes stay busy");
    }

    /// The nodes have to be calm before it.
    pub fn alone<T>(&self, job: impl FnOnce() -> T) -> (T, Work) {
        let before = self.work_seconds();
        let (result, ended) = (job(), Instant::now());
        let (last_busy, after) = self.wait_until_calm();
        (result, Work { processor_seconds: after - before, aftermath: last_busy - ended })
    }

    /// Runs a job on `keyspace` beside two bystanders. Those keep the nodes from ever being calm, so they go on
    /// for half as long again as the job's aftermath has taken `alone`.
    pub fn beside_bystanders<T>(
        &self,
        keyspace: &str,
        alone: Work,
        job: impl FnOnce() -> T,
    ) -> (T, Harm) {
        let (changes, bystanders) = (self.leader_changes(), self.bystanders(keyspace));
        let result = job();
        std::thread::sleep(alone.aftermath.mul_f64(1.5));
        let processes = self.cluster.nodes.iter().flat_map(|node| &node.process);
        let harm = Harm {
            bystanders: bystanders.map(Bystander::stop),
            leader_changes: self.leader_changes() - changes,
            peak_mib: largest(processes.filter_map(peak_mib)),
        };
        self.wait_until_calm();
        (result, harm)
    }
}

/// Holds a job against its targets: its work at a tenth of its size and at the whole, and its harm at the whole.
pub fn judge(job: &str, work: [Work; 2], harm: &Harm) -> bool {
    let [small, large] = work.map(|work| work.processor_seconds);
    let slowest = harm.bystanders.each_ref().map(Calls::slowest_ms);
    let failed = harm.bystanders.iter().map(|calls| calls.failed as f64).sum();
    println!(
        "{job}: {small:.2} s and {large:.2} s of work; calls in its group and in another took \
         {:.0?} ms at the median, and {slowest:.0?} at most, {:.1?} into the job",
        harm.bystanders.each_ref().map(Calls::median_ms),
        harm.bystanders.each_ref().map(Calls::slowest_began)
    );
    at_most("  work, at ten times the size", work[1].over(work[0]), 12.0)
        & at_most("  a bystander's slowest call (ms)", largest(slowest), 500.0)
        & at_most("  bystanders' failed calls", failed, 0.0)
        & at_most("  changes of leader", harm.leader_changes, 0.0)
        & at_most("  the largest node (MiB)", harm.peak_mib, 512.0)
}

/// Bytes that no store can compress or share with another value.
pub fn noise(seed: usize, length: usize) -> Bytes {
    let mut value = vec![0; length];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut value);
    value.into()
}
