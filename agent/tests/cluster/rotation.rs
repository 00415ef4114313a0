//! The committee moves in every epoch, and takes the key along.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::fs::PermissionsExt;

use rota_harness::{BRISK, Cluster, files_under, wait_until};

/// The secrets on the running nodes' disks: each one's epoch, its name and its bytes.
fn secrets(cluster: &Cluster) -> Vec<(u64, String, Vec<u8>)> {
    let running = cluster.nodes.iter().filter(|node| node.is_running());
    let secret = |path: std::path::PathBuf| {
        let name = path.file_name()?.to_str()?.to_owned();
        assert_eq!(fs::metadata(&path).ok()?.permissions().mode() & 0o777, 0o600);
        Some((name.split('.').next()?.parse().ok()?, name, fs::read(path).ok()?))
    };
    running.flat_map(|node| files_under(&node.path("secrets"))).filter_map(secret).collect()
}

fn rotates(f_ms: usize, epochs: usize) {
    let seats = 3 * f_ms + 1;
    let mut cluster = Cluster::found(seats + 2, &format!("{BRISK} epoch=600ms f_ms={f_ms}"));
    cluster.wait_until_ready();
    let first = cluster.status();
    let is_seated = |key: &str| {
        first["members"]
            .as_array()
            .unwrap()
            .iter()
            .any(|m| m["key"] == key && m["committee"] == true)
    };
    cluster.nodes.iter_mut().find(|node| is_seated(&node.key)).unwrap().kill();

    let runtime = tokio::runtime::Runtime::new().unwrap();
    let client = runtime
        .block_on(async { cluster.client().with_timeout(std::time::Duration::from_secs(60)) });
    let (mut committees, mut shares) = (BTreeMap::new(), BTreeMap::new());
    wait_until("the epochs to pass", || {
        let status = runtime.block_on(client.status()).unwrap();
        assert_eq!(status.service_key().unwrap().to_string(), first["service_key"]);
        let committee: BTreeSet<_> =
            status.members.iter().filter(|m| m.committee).map(|m| m.key).collect();
        assert_eq!(committee.len(), seats);
        committees.insert(status.epoch().get(), committee);
        // A share that is being erased reads as zeros.
        for (epoch, name, bytes) in secrets(&cluster) {
            if name.ends_with("share") && bytes.iter().any(|&byte| byte != 0) {
                assert_eq!(*shares.entry(bytes).or_insert(epoch), epoch, "a share is used again");
            }
        }
        committees.len() > epochs
    });

    for (epoch, committee) in &committees {
        assert_ne!(
            committees.get(&(epoch + 1)),
            Some(committee),
            "the committee stays after epoch {epoch}"
        );
    }
    assert!(shares.values().collect::<BTreeSet<_>>().len() >= epochs);
    let last = *committees.keys().next_back().unwrap();
    wait_until("old secrets to go", || secrets(&cluster).iter().all(|&(epoch, ..)| epoch >= last));

    // Nor was a share ever in a database, whose old pages linger. Its first two bytes are framing.
    let old: Vec<_> =
        shares.iter().filter(|&(_, &epoch)| epoch < last).map(|(share, _)| &share[2..]).collect();
    let old: BTreeSet<&[u8]> = old.into_iter().collect();
    for node in cluster.nodes.iter_mut().filter(|node| node.is_running()) {
        node.stop();
        for file in files_under(&node.path("")) {
            let bytes = fs::read(&file).unwrap();
            let written = bytes
                .iter()
                .rposition(|&byte| byte != 0)
                .map_or(0, |last| bytes.len().min(last + 32));
            assert!(
                !bytes[..written].windows(32).any(|window| old.contains(window)),
                "{file:?} holds an old share"
            );
        }
    }
}

#[test]
fn thirty_epochs_pass_with_one_member_dead() {
    rotates(1, 30);
}

#[test]
fn ten_epochs_pass_with_a_committee_of_seven_and_one_member_dead() {
    rotates(2, 10);
}
