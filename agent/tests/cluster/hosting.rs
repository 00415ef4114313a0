//! Logs, directories, limits on files and address families, as operators have them.

use std::fs;
use std::io::{self, BufRead, Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::symlink;

use rota_harness::{BRISK, Cluster, Node, Process, free_port, wait_until};
use rustix::fs::{CWD, FileType, Mode, OFlags, fcntl_setfl, mknodat};

/// Its reader takes nothing, until the test does.
fn full_pipe() -> (io::PipeReader, io::PipeWriter) {
    let (reader, mut writer) = io::pipe().unwrap();
    fcntl_setfl(&writer, OFlags::NONBLOCK).unwrap();
    assert!((0..1 << 21).any(|_| writer.write(b"\n").is_err()));
    fcntl_setfl(&writer, OFlags::empty()).unwrap();
    (reader, writer)
}

fn get(stream: &mut TcpStream, path: &str) -> Option<String> {
    write!(stream, "GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n").ok()?;
    let mut status = [0; 12];
    stream.read_exact(&mut status).ok().map(|()| String::from_utf8_lossy(&status[9..]).into())
}

#[test]
fn nodes_and_a_gateway_serve_and_stop_though_nothing_takes_their_logs() {
    let (mut cluster, (reader, writer)) = (Cluster::found(4, BRISK), full_pipe());
    let spawn = |line: &str| {
        let mut command = cluster.rota.command(line);
        command.stdout(writer.try_clone().unwrap()).stderr(writer.try_clone().unwrap());
        Process(command.spawn().unwrap())
    };
    for node in &mut cluster.nodes {
        node.stop();
        node.process = Some(spawn(&node.run_line));
    }
    let port = free_port();
    let _gateway = spawn(&format!("gateway --http 127.0.0.1:{port}"));
    cluster.wait_until_ready();
    cluster.rota.ok("kv put key value --timeout 60s");
    for _ in 0..2 {
        wait_until("the gateway", || {
            let stream = TcpStream::connect(("127.0.0.1", port));
            stream.is_ok_and(|mut it| get(&mut it, "/v1/status").is_some_and(|code| code == "200"))
        });
    }
    cluster.nodes[0].stop();

    let mut lines = io::BufReader::new(reader).lines().map(Result::unwrap);
    assert!(lines.any(|line| line.contains("starting")), "what was logged meanwhile is kept");
}

#[test]
fn a_store_on_another_disk_stays_there_through_a_recovery() {
    let mut cluster = Cluster::found(4, &format!("{BRISK} inactive_after=1000"));
    cluster.rota.ok("kv put key value --timeout 60s");
    cluster.nodes[0].stop();
    let (data, disk) = (cluster.nodes[0].path("data"), cluster.path("disk"));
    fs::rename(&data, &disk).unwrap();
    symlink(&disk, &data).unwrap();
    let kept = [disk.join("lost+found"), cluster.nodes[0].path("secrets/lost+found")];
    kept.iter().for_each(|dir| fs::create_dir(dir).unwrap());
    cluster.nodes[0].start();
    cluster.wait_until_ready();

    cluster.rota.ok("cluster refresh --timeout 2m");
    cluster.wait_until_ready();
    assert!(cluster.nodes[0].log().contains("gives up its store"));
    assert!(data.is_symlink() && disk.join("fjall").exists() && !disk.join("retired").exists());
    assert!(kept.iter().all(|dir| dir.exists()));
    assert_eq!(cluster.rota.ok("kv get key --timeout 60s"), "value");
}

#[test]
fn a_gateway_raises_its_soft_limit_on_files_and_names_its_hard_one() {
    let cluster = Cluster::found(4, BRISK);
    for (limits, is_enough) in [("64:1024", true), ("64:64", false)] {
        let (mut rota, port, log) = (cluster.rota.clone(), free_port(), format!("{is_enough}.log"));
        rota.wrapper = format!("prlimit --nofile={limits}");
        let _gateway = rota.spawn(&format!("gateway --http 127.0.0.1:{port}"), &log);
        let has_logged = |words| fs::read_to_string(cluster.path(&log)).unwrap().contains(words);
        wait_until("the gateway", || has_logged("ready:"));
        let connect = |_| {
            let mut stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
            get(&mut stream, "/nothing").map(|_| stream)
        };
        let served: Vec<_> = (0..100).filter_map(connect).collect();
        assert_eq!(served.len() == 100, is_enough, "{} were served", served.len());
        if !is_enough {
            wait_until("the warning", || has_logged("may open only 64 files"));
        }
    }
}

#[test]
#[ignore = "it waits for over a minute; .ci/run runs it"]
fn a_node_whose_commit_hangs_fails_its_health_check_and_the_others_serve_on() {
    let cluster = Cluster::found(4, &format!("{BRISK} inactive_after=1000"));
    cluster.wait_until_ready();
    // Each epoch's share is written under this name first. Opening a pipe that nobody reads never returns.
    let (stuck, pipe) = (&cluster.nodes[0], cluster.nodes[0].path("secrets/.unfinished"));
    wait_until("the health check to fail", || {
        let _ = mknodat(CWD, &pipe, FileType::Fifo, Mode::RWXU, 0);
        stuck.get("/healthz").unwrap().0 == 503
    });
    for path in ["/healthz", "/readyz"] {
        let (code, cause) = stuck.get(path).unwrap();
        assert!(
            code == 503 && cause.contains("the storage engine has been in one commit"),
            "{cause}"
        );
    }
    assert!(cluster.nodes[1..].iter().all(|node| node.get("/healthz").unwrap().0 == 200));
    cluster.rota.ok("kv put key value --timeout 60s");
}

#[test]
#[ignore = "it needs IPv6 on loopback"]
fn nodes_of_both_address_families_make_one_cluster() {
    let mut cluster = Cluster::found_by(4, BRISK, |rota, index, flags| {
        let address = format!("{}:{}", ["127.0.0.1", "[::1]"][index % 2], free_port());
        Node::init_at(rota, index, address.clone(), "fjall", &format!("--http {address} {flags}"))
    });
    cluster.wait_until_ready();
    cluster.rota.ok("kv put key value --timeout 60s");
    cluster.nodes[1].wipe();
    cluster.nodes[1].wait_until_ready();
    cluster.nodes[0].kill();
    assert_eq!(cluster.rota.ok("kv get key --timeout 60s"), "value");
}
