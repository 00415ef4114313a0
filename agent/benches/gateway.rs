//! The gateway's memory while curl stores a 1 GiB blob and reads it back. It needs curl, and 6 GiB
//! of temporary disk space.
//!
//! `cargo bench --profile dist --bench gateway`

#![allow(clippy::unwrap_used)]

use std::fs;
use std::process::{Command, ExitCode};
use std::time::Instant;

use rota_harness::measure::{judge, peak_mib};
use rota_harness::{Cluster, hash_of, wait_for, write_noise};
use serde_json::Value;

const BLOB_MIB: u64 = 1024;
const MAX_MEMORY_MIB: f64 = 256.0;

fn curl(cluster: &Cluster, what: &str, line: &str) -> Vec<u8> {
    let (mut curl, started) = (Command::new("curl"), Instant::now());
    curl.args(["--fail", "--silent", "--show-error", "--noproxy", "*"]).args(line.split(' '));
    let output = curl.current_dir(&cluster.rota.dir).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    println!("{what}: {:.0} MiB/s", BLOB_MIB as f64 / started.elapsed().as_secs_f64());
    output.stdout
}

fn main() -> ExitCode {
    let cluster = Cluster::found(4, "");
    cluster.wait_until_ready();
    let gateway =
        cluster.rota.spawn("gateway --http 127.0.0.1:0 --json --log error", "gateway.log");
    let urls: Value = wait_for("the gateway", || {
        serde_json::from_slice(&fs::read(cluster.path("gateway.log")).ok()?).ok()
    });
    let blobs = format!("{}/v1/blobs", urls["http"].as_str().unwrap());

    write_noise(&cluster.path("blob"), BLOB_MIB << 20);
    let stored: Value =
        serde_json::from_slice(&curl(&cluster, "up", &format!("-T blob {blobs}"))).unwrap();
    let after_storing = peak_mib(&gateway).unwrap();
    curl(&cluster, "down", &format!("-o copy {blobs}/{}", stored["id"].as_str().unwrap()));
    assert_eq!(hash_of(&cluster.path("copy")), hash_of(&cluster.path("blob")));

    judge(&[
        ("the gateway's peak after storing (MiB)", after_storing, MAX_MEMORY_MIB),
        ("and after reading too (MiB)", peak_mib(&gateway).unwrap(), MAX_MEMORY_MIB),
    ])
}
