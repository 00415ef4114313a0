//! Stops all nodes at one moment, and finds the moments that chance would seldom hit.

use std::collections::BTreeSet;
use std::fs;
use std::time::{Duration, Instant, SystemTime};

use rota_harness::{Node, wait_until};
use rustix::process::Signal;

/// Only a failing test waits this long.
const TIMEOUT: Duration = Duration::from_secs(120);
/// A sync takes about as long.
const POLL: Duration = Duration::from_micros(200);

/// Returns once no thread of any node runs. A thread ends the system call that it is in.
pub fn freeze(nodes: &[Node]) {
    nodes.iter().for_each(|node| node.signal(Signal::STOP));
    for node in nodes {
        let threads = format!("/proc/{}/task", node.process.as_ref().unwrap().0.id());
        wait_until(&format!("{} to stop", node.name), || {
            fs::read_dir(&threads).unwrap().all(|thread| {
                let status = fs::read_to_string(thread.unwrap().path().join("status"));
                status.is_ok_and(|status| status.contains("State:\tT"))
            })
        });
    }
}

/// Returns as soon as it has seen the node's secrets change so many times. They are written and erased
/// only at the end of an epoch, within a few milliseconds.
pub fn wait_for_changes_of_secrets(node: &Node, changes: usize) {
    let look = || -> BTreeSet<(_, SystemTime)> {
        let files = fs::read_dir(node.path("secrets")).unwrap().flatten();
        files
            .filter_map(|it| Some((it.file_name(), it.metadata().ok()?.modified().ok()?)))
            .collect()
    };
    let began = Instant::now();
    for _ in 0..changes {
        let before = look();
        while look() == before {
            assert!(began.elapsed() < TIMEOUT, "the epochs of {} have stopped", node.name);
            std::thread::sleep(POLL);
        }
    }
}
