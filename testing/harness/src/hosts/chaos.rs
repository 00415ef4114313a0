//! Five hosts under load, through one fault after another.

use std::time::{Duration, Instant};

use rand::seq::{IteratorRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rustix::process::Signal;

use super::history::Recorder;
use super::lab::Lab;
use crate::{BRISK, Node, Process};

const HOSTS: usize = 5;
/// Its process is never ended, so that a leak would show.
const SURVIVOR: usize = 0;

#[derive(Clone, Copy, Debug)]
enum Fault {
    Partition,
    Loss,
    Kill,
    KillMost,
    Freeze,
    NewAddress,
    Wipe,
}

/// Goes through every fault at least once, and on until `duration` is over. `watch` is shown the
/// survivor after each.
pub fn run(seed: u64, duration: Duration, mut watch: impl FnMut(&Process)) {
    use Fault::{Freeze, Kill, KillMost, Loss, NewAddress, Partition, Wipe};
    let (mut lab, mut rng) = (Lab::found(HOSTS, BRISK), ChaCha8Rng::seed_from_u64(seed));
    let (recorder, began) = (Recorder::start(&lab.cluster, seed), Instant::now());
    let (mut faults, mut struck) = ([Partition, Loss, Kill, KillMost, Freeze, NewAddress, Wipe], 0);
    while struck == 0 || began.elapsed() < duration {
        faults.shuffle(&mut rng);
        for fault in faults {
            strike(fault, &mut lab, &mut rng);
            recorder.wait_for_progress();
            watch(lab.cluster.nodes[SURVIVOR].process.as_ref().unwrap());
            struck += 1;
        }
    }
    recorder.stop();
    lab.cluster.wait_until_ready();
    // A keyspace answers without any one of its replicas only if the other three are equal.
    for host in 0..HOSTS {
        lab.cluster.nodes[host].signal(Signal::STOP);
        recorder.read_back(if host == 0 { usize::MAX } else { 10 });
        lab.cluster.nodes[host].signal(Signal::CONT);
    }
    println!("{struck} faults in {:.0?}; {}", began.elapsed(), recorder.judge());
    for node in &mut lab.cluster.nodes {
        let log = node.log();
        let alarm = log.lines().find(|line| line.contains("panicked") || line.contains("ERROR"));
        assert_eq!(
            (alarm, node.process.as_mut().unwrap().has_exited()),
            (None, false),
            "{}",
            node.name
        );
    }
}

fn strike(fault: Fault, lab: &mut Lab, rng: &mut ChaCha8Rng) {
    let victim = rng.random_range(SURVIVOR + 1..HOSTS);
    let lasts = Duration::from_millis(rng.random_range(500..5000));
    println!("{fault:?}, host {victim}, {lasts:?}");
    match fault {
        Fault::Partition => {
            let size = rng.random_range(1..=2);
            lab.partition(&(0..HOSTS).sample(rng, size));
        }
        Fault::Loss => (0..HOSTS).for_each(|host| lab.lose(host, rng.random_range(1..25))),
        Fault::Kill => lab.cluster.nodes[victim].kill(),
        Fault::KillMost => lab.cluster.nodes[SURVIVOR + 1..].iter_mut().for_each(Node::kill),
        Fault::Freeze => lab.cluster.nodes[victim].signal(Signal::STOP),
        Fault::NewAddress => {
            if rng.random() {
                lab.cluster.nodes[victim].kill();
            }
            lab.renumber(victim);
        }
        // A lost disk counts as a fault until it has been refilled, and one is all that f allows.
        Fault::Wipe => {
            lab.cluster.nodes[victim].wipe();
            return lab.cluster.nodes[victim].wait_until_ready();
        }
    }
    std::thread::sleep(lasts);
    lab.heal();
    for node in &mut lab.cluster.nodes {
        if node.is_running() { node.signal(Signal::CONT) } else { node.start() }
    }
}
