//! `rota backup --keep`, and restoring from its directory.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use rota_harness::{BRISK, Cluster, wait_until};
use serde_json::Value;

fn files(dir: &Path) -> BTreeSet<PathBuf> {
    fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()).collect()
}

/// Makes a backup under a new name. Those of one second have one name.
fn add(cluster: &Cluster, dir: &Path, keep: usize) -> PathBuf {
    let before = if dir.exists() { files(dir) } else { BTreeSet::new() };
    let line = format!("backup {} --keep {keep} --json --timeout 60s", dir.display());
    let mut new = PathBuf::new();
    wait_until("a backup with a new name", || {
        let printed: Value = serde_json::from_str(&cluster.rota.ok(&line)).unwrap();
        new = printed["file"].as_str().unwrap().into();
        !before.contains(&new)
    });
    new
}

#[test]
fn only_a_whole_backup_pushes_out_older_ones_and_only_its_own_clusters() {
    let cluster = Cluster::found(4, BRISK);
    let dir = &cluster.path("backups");
    cluster.rota.fails("backup admin.toml --keep 2", 2, "takes a directory");
    cluster.rota.fails("backup - --keep 2", 2, "takes a directory");
    cluster.rota.fails("backup backups --keep 0", 2, "--keep");
    cluster.rota.fails("backup backups --keep 2 --keyspace one", 2, "cannot be used with");
    cluster.rota.fails("restore .", 2, "has no backup");

    let first = add(&cluster, dir, 2);
    let (renamed, notes) = (dir.join("0-for-good.rota"), dir.join("notes"));
    fs::copy(&first, &renamed).unwrap();
    fs::write(&notes, "not a backup").unwrap();
    let second = add(&cluster, dir, 2);
    assert!(first.exists());
    cluster.rota.ok("kv put key kept --timeout 60s");
    fs::create_dir(dir.join(".unfinished")).unwrap();
    fs::write(dir.join(".unfinished/backup"), "left by a run that was killed").unwrap();
    let third = add(&cluster, dir, 2);
    let kept = BTreeSet::from([renamed, notes, second.clone(), third.clone()]);
    assert_eq!(files(dir), kept);

    cluster.add_client("writer", "writer");
    cluster.rota.fails("backup backups --keep 1 --profile writer.toml", 4, "lacks the role admin");
    let lock = File::open(dir).unwrap();
    lock.lock().unwrap();
    cluster.rota.fails("backup backups --keep 1 --timeout 60s", 2, "in use by another");
    lock.unlock().unwrap();
    assert_eq!(files(dir), kept);

    let new = Cluster::found(4, BRISK);
    let restore = format!("restore {} --timeout 60s", dir.display());
    let whole = fs::read(&third).unwrap();
    fs::write(&third, "").unwrap();
    new.rota.fails(&restore, 2, &format!("name the one before it, {}", second.display()));
    fs::write(&third, whole).unwrap();
    new.rota.ok(&restore);
    assert_eq!(new.rota.ok("kv get key --timeout 60s"), "kept");

    let of_the_new = add(&new, dir, 1);
    assert_eq!(files(dir), &kept | &BTreeSet::from([of_the_new]));
    new.rota.fails(&restore, 2, "several clusters");
}
