//! Cuts the power of four real nodes at once, under load, again and again.
//!
//! Each node has its own `device`s, in a `sandbox`. The `load` of `writer`s runs up to a seeded
//! `moment`, and the nodes restart from what had reached their devices by then. Each disk has to pass an
//! `audit`, and every acknowledged write has to read back. `without-syncs` shows that the test fails if
//! the store omits a sync.
//!
//! It needs Linux, root, loop devices, e2fsprogs and iproute2, so it runs only on request:
//! `[POWER_CUTS=50] [POWER_SEED=1] cargo test --workspace --test power -- --ignored`.

#![allow(clippy::unwrap_used)]

mod audit;
mod device;
mod load;
mod moment;
mod sandbox;
mod writer;

use std::cell::RefCell;
use std::time::Instant;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rota_harness::{Cluster, Node, files_under, wait_until};
use rota_store::Engine;

use self::audit::Committed;
use self::device::{Device, Format};
use self::load::{Load, Progress};

const NODES: usize = 4;
/// On every other node these directories have devices of their own, with no journal. A journal would
/// hide that a large value, or the name of a secret, was not synced.
const UNJOURNALED: [&str; 2] = ["data/values", "secrets"];
/// The only settings that are not the defaults. In epochs of ten minutes no secret would change.
const SETTINGS: &str = "epoch=3s min_epoch=1s";
const MAX_WRITES_BETWEEN_CUTS: usize = 200;
/// About as many as one epoch makes.
const MAX_CHANGES_OF_SECRETS: usize = 12;

#[test]
#[ignore = "needs root and loop devices"]
fn fjall_loses_nothing_in_power_cuts() {
    sandbox::enter(|| survives_power_cuts(Engine::Fjall));
}

#[test]
#[ignore = "needs root and loop devices"]
fn sled_loses_nothing_in_power_cuts() {
    sandbox::enter(|| survives_power_cuts(Engine::Sled));
}

fn survives_power_cuts(engine: Engine) {
    let variable = |name, default| std::env::var(name).map_or(default, |it| it.parse().unwrap());
    let (cuts, seed): (u64, u64) = (variable("POWER_CUTS", 3), variable("POWER_SEED", 0));
    let (mut rng, began) = (ChaCha8Rng::seed_from_u64(seed), Instant::now());
    let (mut cluster, devices) = found(engine);
    let mut load = Load::new(&cluster, &mut rng);

    for cut in 1..=cuts {
        load.run_until(&cluster, rng.random_range(1..MAX_WRITES_BETWEEN_CUTS), || {
            if cut == 1 {
                // So that even a short run recovers from a checkpoint and a truncated log.
                let has_one = |node| checkpoints(node) > 0;
                wait_until("a checkpoint", || cluster.nodes.iter().all(has_one));
            } else if cut % 3 == 0 {
                let node = &cluster.nodes[rng.random_range(0..NODES)];
                let changes = rng.random_range(1..=MAX_CHANGES_OF_SECRETS);
                moment::wait_for_changes_of_secrets(node, changes);
            }
            moment::freeze(&cluster.nodes);
        });
        let faults = reboot(&mut cluster.nodes, &devices, engine);
        assert!(faults.is_empty(), "cut {cut} has lost data: {}", faults.join("; "));
        cluster.nodes.iter_mut().for_each(Node::start);
        load.read_back(&cluster);
        cluster.wait_until_ready();
        cluster.nodes.iter_mut().for_each(assert_no_trouble);

        let Progress { writes, bytes } = load.progress();
        println!(
            "{}: cut {cut} holds, after {:.0?}, {writes} writes, {} MiB and {} checkpoints",
            engine.name(),
            began.elapsed(),
            bytes >> 20,
            checkpoints(&cluster.nodes[0])
        );
    }

    // The committee can end an epoch only if its shares have come through.
    let epoch = || cluster.status()["epoch"].as_u64().unwrap();
    let last = epoch();
    wait_until("another epoch", || epoch() > last);
    println!("{}: {last} epochs", engine.name());
    for node in &mut cluster.nodes {
        assert_no_trouble(node);
        assert_load_has_reached_all_parts(node);
    }
}

/// Returns the devices of each node too, the outermost first.
fn found(engine: Engine) -> (Cluster, Vec<Vec<Device>>) {
    let devices = RefCell::new(Vec::new());
    let cluster = Cluster::found_by(NODES, SETTINGS, |rota, index, flags| {
        let mut own = vec![Device::create(&rota.dir, &format!("n{index}"), Format::Journal)];
        for dir in UNJOURNALED.iter().filter(|_| index % 2 == 1) {
            own.push(Device::create(&rota.dir, &format!("n{index}/{dir}"), Format::NoJournal));
        }
        devices.borrow_mut().push(own);
        // Checkpoints are logged only at this level.
        Node::init(rota, index, engine.name(), &format!("{flags} --log debug"))
    });
    cluster.rota.ok(&format!("table create {} --timeout 2m", writer::TABLE));
    (cluster, devices.into_inner())
}

/// Kills frozen nodes, and leaves each with what had reached its devices. Returns what their audits find.
fn reboot(nodes: &mut [Node], devices: &[Vec<Device>], engine: Engine) -> Vec<String> {
    let reboot = |node: &mut Node, own: &[Device]| {
        own.iter().for_each(Device::cut_power);
        let committed = Committed::by(node);
        node.kill();
        own.iter().rev().for_each(Device::unmount);
        own.iter().for_each(Device::restore_power);
        committed.audit(node, engine).err().map(|fault| format!("{}: {fault}", node.name))
    };
    std::thread::scope(|scope| {
        let machines = nodes.iter_mut().zip(devices);
        let threads: Vec<_> =
            machines.map(|(node, own)| scope.spawn(move || reboot(node, own))).collect();
        threads.into_iter().filter_map(|thread| thread.join().unwrap()).collect()
    })
}

fn checkpoints(node: &Node) -> usize {
    node.log().matches("took a checkpoint").count()
}

fn assert_no_trouble(node: &mut Node) {
    let (log, signs) = (node.log(), [" ERROR ", "panicked", "misbehaved", "data directory is new"]);
    let trouble = log.lines().find(|line| signs.iter().any(|sign| line.contains(sign)));
    assert_eq!(trouble, None, "in the log of {}", node.name);
    assert!(!node.path("data.damaged").exists(), "{} has set its store aside", node.name);
    assert!(!node.process.as_mut().unwrap().has_exited(), "{} has ended", node.name);
}

/// Or the test would pass for want of anything to lose.
fn assert_load_has_reached_all_parts(node: &mut Node) {
    node.kill();
    for dir in ["data/packs", "data/values", "secrets"] {
        assert!(!files_under(&node.path(dir)).is_empty(), "{} has no {dir}", node.name);
    }
}
