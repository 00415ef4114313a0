//! Variables, logs and completions.

use std::fs;
use std::net::TcpStream;

use rota_harness::{Node, Process, Rota, wait_until};

#[test]
fn a_node_takes_its_flags_from_variables_logs_json_and_stops_on_sigterm_while_it_waits() {
    let dir = tempfile::tempdir().unwrap();
    let mut node = Node::init(&Rota::at(dir.path()), 0, "fjall", "");
    let mut command = node.rota.command("node start --dir n0");
    command.envs([
        ("ROTA_DIR", "overruled"),
        ("ROTA_ADDRESS", &node.address),
        ("ROTA_HTTP", &node.address),
        ("ROTA_ENROLMENT", "papers"),
        ("ROTA_LOG_FORMAT", "JSON"),
        ("ROTA_LISTEN", ""),
        ("ROTA_SEED", "a.invalid:1,b.invalid:2"),
        ("ROTA_SCRUB", "1h"),
    ]);
    node.process = Some(Process(
        command.stderr(fs::File::create(dir.path().join("n0.log")).unwrap()).spawn().unwrap(),
    ));

    node.wait_until_it_says("waiting for a genesis");
    // A crowd of idle connections keeps no probe out.
    let _crowd: Vec<_> = (0..300).map(|_| TcpStream::connect(&node.address).unwrap()).collect();
    wait_until("a liveness probe", || node.get("/healthz").is_some_and(|(code, _)| code == 200));
    assert!(node.get("/request.toml").unwrap().1.contains(&node.key));
    assert!(node.get("/metrics").unwrap().1.contains("rota_node_state{state=\"enrolling\"} 1"));
    node.stop();

    let refusal = command.env("ROTA_ADDRESS", "elsewhere.invalid:1").status().unwrap();
    assert_eq!(refusal.code(), Some(2));
    let lines: Vec<serde_json::Value> =
        node.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    for (level, words) in
        [("WARN", "ROTA_SCRUB"), ("INFO", "genesis.toml"), ("ERROR", "rota node move")]
    {
        assert!(
            lines
                .iter()
                .any(|line| line["level"] == level
                    && line["message"].as_str().unwrap().contains(words)),
            "{lines:?}"
        );
    }
}

#[test]
fn completions_name_the_commands_and_flags() {
    let rota = Rota::at(&std::env::temp_dir());
    for shell in ["bash", "zsh", "Fish"] {
        let script = rota.ok(&format!("completions {shell}"));
        assert!(script.contains("salvage") && script.contains("scrub-every"), "{shell}");
    }
}

#[test]
fn the_old_names_of_refresh_and_fence_work_and_are_not_shown() {
    let rota = Rota::at(&std::env::temp_dir());
    for (parent, name) in [("cluster", "refresh"), ("authority", "fence")] {
        let help = |name| rota.ok(&format!("{parent} {name} --help"));
        assert_eq!(help("recover"), help(name));
        let listing = help("");
        assert!(listing.contains(&format!("\n  {name} ")), "{listing}");
        assert!(!listing.contains("\n  recover ") && !listing.contains("alias"), "{listing}");
    }
}
