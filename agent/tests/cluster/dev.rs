//! `rota dev`, and the README's first lines.

use std::fs;
use std::net::{TcpStream, UdpSocket};
use std::path::Path;
use std::process::Command;

use rota_harness::{Process, Rota, wait_until};
use rustix::process::Signal;

pub fn start(rota: &Rota, flags: &str, log: &str) -> Process {
    let mut dev = rota.spawn(&format!("dev {flags}"), log);
    wait_until("ready", || {
        let output = fs::read_to_string(rota.dir.join(log)).unwrap();
        assert!(!dev.has_exited(), "{output}");
        output.lines().any(|line| line.starts_with("ready"))
    });
    dev
}

fn addresses(rota: &Rota) -> Vec<String> {
    let status: serde_json::Value = serde_json::from_str(&rota.ok("status --json")).unwrap();
    status["members"]
        .as_array()
        .unwrap()
        .iter()
        .map(|m| m["address"].as_str().unwrap().into())
        .collect()
}

fn are_free(addresses: &[String]) -> bool {
    addresses.iter().all(|address| UdpSocket::bind(address).is_ok())
}

#[test]
fn the_readme_stores_a_file_and_reads_it_back() {
    let dir = tempfile::tempdir().unwrap();
    let readme = Path::new(env!("CARGO_MANIFEST_DIR")).join("../README.md");
    fs::copy(&readme, dir.path().join("README.md")).unwrap();
    fs::create_dir_all(dir.path().join("target/release")).unwrap();
    std::os::unix::fs::symlink(env!("CARGO_BIN_EXE_rota"), dir.path().join("target/release/rota"))
        .unwrap();
    let readme = fs::read_to_string(readme).unwrap();
    let mut blocks =
        readme.split("```sh\n").skip(1).map(|block| block.split("```").next().unwrap());
    assert!(blocks.next().unwrap().starts_with("cargo run --release -- dev"));

    let _dev = start(&Rota::at(dir.path()), "", "dev.log");
    let mut shell = Command::new("sh");
    let output = shell
        .args(["-ec", blocks.next().unwrap()])
        .current_dir(&dir)
        .env_remove("ROTA_PROFILE")
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let output = String::from_utf8(output.stdout).unwrap();
    assert!(output.contains("identical") && output.contains("hello"), "{output}");
}

#[test]
fn dev_stops_its_nodes_and_resumes_its_cluster() {
    let dir = tempfile::tempdir().unwrap();
    let rota = Rota::at(dir.path());
    let dev = start(&rota, "--set epoch=1s", "first.log");
    let nodes = addresses(&rota);
    assert_eq!(nodes.len(), 5);
    wait_until("the status page's address", || {
        let log = fs::read_to_string(dir.path().join("first.log")).unwrap();
        nodes.iter().any(|address| log.contains(&format!("http://{address}/")))
    });
    let log = fs::read_to_string(dir.path().join("first.log")).unwrap();
    let endpoint = log.split_once("etcdctl --endpoints ").unwrap().1.split(' ').next().unwrap();
    assert!(TcpStream::connect(endpoint).is_ok());
    fs::write(dir.path().join("value"), "still here").unwrap();
    rota.ok("object put name value");
    wait_until("a report", || {
        fs::read_to_string(dir.path().join("first.log")).unwrap().matches("\nepoch ").count() > 1
    });
    rota.fails("dev", 2, "in use");
    dev.signal(Signal::INT);
    assert_eq!(dev.exit_code(), Some(0));
    assert!(are_free(&nodes));

    rota.fails("dev --nodes 7", 2, "cluster of 5 nodes");
    let dev = start(&rota, "--set lease=7s", "second.log");
    assert_eq!(rota.ok("object get name"), "still here");
    wait_until("the new setting", || rota.ok("status").contains("lease=7s"));
    drop(dev);
    wait_until("the nodes of a killed `rota dev` to stop", || are_free(&nodes));
}
