//! `rota plan`.

use std::fs;

use rota_harness::Rota;
use serde_json::{Value, json};

fn plan(rota: &Rota, flags: &str) -> Value {
    serde_json::from_str(&rota.ok(&format!("plan --json {flags}"))).unwrap()
}

#[test]
fn a_plan_has_the_thesiss_figures_and_says_what_is_out_of_reach() {
    let dir = tempfile::tempdir().unwrap();
    let (rota, flags) = (
        Rota::at(dir.path()),
        "--nodes 10000 --data 10TB --lifetime 7d --availability 0.85 --nines 4 --evict-after 12h",
    );
    let figures = plan(&rota, flags);
    let tenths = |name: &str| (figures[name].as_f64().unwrap() * 10.0).round();
    let names =
        ["replicas", "coding_factor", "bandwidth_kbps", "probe_interval_seconds", "f", "f_ms"];
    assert_eq!(names.map(tenths), [50.0, 20.0, 1323.0, 108_000.0, 160.0, 160.0]);
    assert!(
        rota.ok(&format!("plan {flags} --svg chart.svg"))
            .contains("Warning: no f meets the availability")
    );
    assert!(fs::read_to_string(dir.path().join("chart.svg")).unwrap().contains("replication"));

    fs::write(dir.path().join("notes"), "mine").unwrap();
    rota.fails(&format!("plan {flags} --svg notes"), 2, "neither");
    rota.fails("plan --nodes 9 --data 1TB --lifetime 1d --availability 85", 2, "85%");
    rota.fails("plan --nodes 9 --data 1TB --lifetime 1d --availability 0", 2, "more than 0");
}

#[test]
fn a_trace_gives_a_row_for_each_delay_and_settings_that_a_cluster_takes() {
    let dir = tempfile::tempdir().unwrap();
    let rota = Rota::at(dir.path());
    fs::write(
        dir.path().join("trace.csv"),
        "node,up,down\na,0,7200\na,10800,36000\nb,0,14400\nc,0,\n",
    )
    .unwrap();
    rota.fails("plan --trace trace.csv --data 1TB", 2, "--nodes");
    let figures =
        plan(&rota, "--trace trace.csv --data 1TB --nodes 4 --evict-after 2h --svg chart.svg");
    assert_eq!(figures["lifetime_seconds"], 26.0 * 3600.0);
    let leaves =
        figures["delays"].as_array().unwrap().iter().map(|row| row["leaves"].as_u64().unwrap());
    assert_eq!(leaves.collect::<Vec<_>>(), [2, 2, 2, 1, 1, 1, 0, 0, 0, 0, 0, 0, 0]);

    rota.ok("authority init --dir auth");
    (1..=4).for_each(|n| _ = rota.ok(&format!("node init --dir n{n} --address 127.0.0.1:{n}")));
    let sets: String = figures["settings"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| format!(" --set {}", it.as_str().unwrap()))
        .collect();
    assert_eq!(sets, " --set f=1 --set f_ms=1 --set probe_interval=30m --set inactive_after=4");
    rota.ok(&format!(
        "authority genesis --dir auth --out genesis.toml{sets} n1/request.toml \
         n2/request.toml n3/request.toml n4/request.toml"
    ));
}

#[test]
fn a_plan_says_how_soon_one_liar_too_many_takes_over_and_takes_domains() {
    let dir = tempfile::tempdir().unwrap();
    let (rota, flags) =
        (Rota::at(dir.path()), "--nodes 20 --data 1TB --lifetime 1year --availability 99.9%");
    let text = rota.ok(&format!("plan {flags}"));
    assert!(text.contains("2 liars take over a committee of 4 after 5.3h"), "{text}");
    assert!(text.contains("f_ms=auto, which is 4") && text.contains("--set f_ms=auto"), "{text}");
    assert_eq!(plan(&rota, flags)["tolerates"], json!({ "nodes": 1, "domains": 0 }));

    let across = |domains: &str| plan(&rota, &format!("{flags} --domains {domains}"));
    assert_eq!(across("6"), across("4,3,3,3,4,3"));
    let without_nodes = flags.replace("--nodes 20", "--domains");
    assert_eq!(across("4"), plan(&rota, &without_nodes.replace("--domains", "--domains 5,5,5,5")));
    rota.fails(
        &format!("plan {}", without_nodes.replace("--domains", "--domains 4")),
        2,
        "give --nodes",
    );
    assert_eq!(across("4")["tolerates"], json!({ "nodes": 1, "domains": 1 }));
    assert_eq!(across("4")["settings"][4], "domains=on");
    for (domains, warning) in [("3", "no whole domain"), ("7,6,6,1", "5.0 times the average")] {
        assert!(across(domains)["warnings"][0].as_str().unwrap().contains(warning));
    }
    for (domains, cause) in [
        ("5,5,5", "15 nodes"),
        ("21", "fewer"),
        ("4,,4", "such as"),
        ("0", "such as"),
        ("1001", "at most"),
    ] {
        rota.fails(&format!("plan {flags} --domains {domains}"), 2, cause);
    }
}
