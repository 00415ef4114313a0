//! An authority of 2 of 3 signers, with the blocks of `docs/organisations.md` run as they are written.

use std::fs;

use rota_client::{Cause, Profile, Reason};
use rota_harness::{BRISK, Cluster, Node, Rota, blocks, wait_until};
use serde_json::Value;

use crate::labels::said;

const PAGE: &str = include_str!("../../../docs/organisations.md");
const TOO_FEW: &str = "too few signatures";

/// Runs the section's commands, and answers yes to every question.
#[track_caller]
fn follow(rota: &Rota, heading: &str) -> String {
    let [block] = blocks(PAGE, heading)[..] else { panic!("{heading} has other blocks") };
    let output = rota.shell(&format!("yes | (\n{block})"), &[("ROTA_TIMEOUT", "60s")]);
    let [out, errors] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    assert!(output.status.success(), "{block}: {errors}");
    errors + &out
}

fn read(rota: &Rota, name: &str) -> String {
    fs::read_to_string(rota.dir.join(name)).unwrap().trim().into()
}

/// Pins the cluster, once the nodes that answer have this signer.
fn pin(rota: &Rota, signer: &str) {
    wait_until("the signers to be pinned", || {
        follow(rota, "## Pin the cluster");
        read(rota, "cluster.toml").contains(&read(rota, signer))
    });
}

fn status(rota: &Rota) -> Value {
    serde_json::from_str(&rota.ok("status --json --timeout 60s")).unwrap()
}

fn has_signers(rota: &Rota, files: [&str; 3]) -> bool {
    let mut keys = files.map(|name| read(rota, name));
    keys.sort();
    let status = status(rota);
    status["signers"] == serde_json::json!(keys) && status["threshold"] == 2
}

#[test]
fn three_organisations_found_a_cluster_as_the_page_says() {
    let dir = tempfile::tempdir().unwrap();
    let rota = Rota::at(dir.path());
    let mut nodes: Vec<_> =
        (0..4).map(|index| Node::init(&rota, index, "fjall", "--cluster genesis.toml")).collect();
    follow(&rota, "## Make the signers' keys");
    let said = follow(&rota, "## Found a cluster");
    assert!(said.starts_with("warning") && said.contains("release 1"), "{said}");
    assert!(said.contains(&read(&rota, "c.pub")) && said.contains("any 2 of the 3"), "{said}");
    assert_eq!(said.matches("FIRST COMMITTEE").count(), 4);
    nodes.iter_mut().for_each(Node::start);
    pin(&rota, "c.pub");
    follow(&rota, "## Issue a profile");
    assert!(has_signers(&rota.with_profile("ops.toml"), ["a.pub", "b.pub", "c.pub"]));
}

/// Starts a certificate with the key in `dir`.
fn start(rota: &Rota, dir: &str, cluster: &str, command: &str, out: &str) {
    rota.ok(&format!("authority {command} --dir {dir} --cluster {cluster} --out {out}"));
}

/// A salvage obeys the last authority that its node has on disk.
fn stop_when_up_to_date(node: &mut Node, rota: &Rota) {
    let epoch = status(rota)["epoch"].as_u64();
    wait_until("the node to be past the current epoch", || {
        let page =
            node.get("/status.json").and_then(|it| serde_json::from_str::<Value>(&it.1).ok());
        page.is_some_and(|page| page["cluster"]["epoch"].as_u64() > epoch)
    });
    node.stop();
}

fn cosign(rota: &Rota, dir: &str, file: &str) {
    rota.ok(&format!("authority cosign --yes --dir {dir} --cluster cluster.toml {file}"));
}

#[test]
fn one_stolen_key_or_the_former_sole_key_can_do_nothing_and_two_signers_can_do_each_thing() {
    let mut cluster = Cluster::found(4, BRISK);
    let rota = cluster.rota.clone();
    let dropped_key = cluster.add_client("dropped", "writer");
    let dropped = rota.with_profile("dropped.toml");
    fs::write(cluster.path("value"), "before").unwrap();
    dropped.ok("object put before value --timeout 60s");
    fs::copy(cluster.path("cluster.toml"), cluster.path("sole.toml")).unwrap();

    follow(&rota, "## Make the signers' keys");
    let (sole, a) = (status(&rota)["authority"].as_str().unwrap().to_owned(), read(&rota, "a.pub"));
    let signing = "--dir auth --cluster cluster.toml --out x.cert";
    let with_sole =
        format!("authority rotate {signing} --threshold 2 --signer {a} --signer {sole}");
    rota.fails(&with_sole, 2, "never a signer");
    let text = follow(&rota, "## Convert a running cluster");
    assert!(text.starts_with("warning") && text.contains("release 1"), "{text}");
    pin(&rota, "c.pub");
    let again = format!(
        "authority rotate --dir auth-b --cluster cluster.toml --out x.cert --threshold 2 \
         --signer {a} --signer {} --keep dropped.toml",
        read(&rota, "c.pub")
    );
    assert!(said(&rota, &again).contains(&format!("{dropped_key} is from a former authority")));
    dropped.fails("kv put key value --timeout 60s", 4, "former authority");
    assert_eq!(
        rota.ok(&format!("object get before --owner {dropped_key} --timeout 60s")),
        "before"
    );

    // Each thief signs everything, and takes it where it would act.
    let mut joiner = Node::init(&rota, 4, "fjall", "--cluster cluster.toml");
    let thiefs = rota.ok("authority init --dir thief");
    let victim = cluster.nodes[0].key.clone();
    let salvage = |cert: &str| format!("node salvage --dir n3 --cert {cert} --out n3.salvage");
    let revoke = format!("revoke --key {victim}");
    let takeover =
        format!("rotate --threshold 1 --signer {thiefs} --signer {}", read(&rota, "c.pub"));
    for (dir, file, cause) in
        [("auth-c", "cluster.toml", TOO_FEW), ("auth", "sole.toml", "former authority")]
    {
        for command in [&revoke, "set lease=7s", "rotate --to thief", &takeover] {
            start(&rota, dir, file, command, "x.cert");
            // Whoever has the former key may have the stolen signer's too.
            for other in ["thief", "auth-c"].into_iter().filter(|_| command == takeover) {
                rota.ok(&format!("authority cosign --yes --dir {other} --cluster {file} x.cert"));
            }
            rota.fails("cluster submit x.cert --timeout 60s", 4, cause);
        }
        start(&rota, dir, file, "client --name x --role admin", &format!("{dir}.toml"));
        rota.with_profile(&format!("{dir}.toml")).fails("status --timeout 60s", 4, cause);
        start(&rota, dir, file, "fence", &format!("{dir}.fence"));
        start(&rota, dir, file, "admit n4/request.toml", &format!("{dir}.cert"));
    }
    stop_when_up_to_date(&mut cluster.nodes[3], &rota);
    rota.fails(&salvage("auth-c.fence"), 4, TOO_FEW);
    rota.fails(&salvage("auth.fence"), 4, "former authority");
    cluster.nodes[3].start();
    rota.fails(&format!("{} --cert auth-c.cert", joiner.run_line), 4, TOO_FEW);
    joiner.run_line += " --cert auth.cert";
    joiner.start();
    wait_until("the joiner to be refused", || joiner.log().contains("former authority"));
    joiner.kill();
    rota.fails(&format!("authority set {signing} lease=7s"), 4, "another authority");
    rota.fails(
        "authority cosign --yes --dir auth --cluster cluster.toml auth-c.cert",
        4,
        "signers",
    );
    let unsigned = Profile::load(cluster.path("auth-c.toml")).unwrap_err();
    assert_eq!(unsigned.reason(), Some(Reason::Profile(Cause::TooFewSignatures)));
    let after = status(&rota);
    assert_eq!(
        (cluster.is_active(&after, 0).is_some(), &after["settings"]["lease"]),
        (true, &"5s".into())
    );
    assert!(has_signers(&rota, ["a.pub", "b.pub", "c.pub"]));

    // Two signers issue, set, admit and revoke.
    cosign(&rota, "auth-a", "auth-c.toml");
    rota.with_profile("auth-c.toml").ok("kv put key value --timeout 60s");
    follow(&rota, "## Issue a profile");
    let ops = rota.with_profile("ops.toml");
    ops.ok("object put mine value --timeout 60s");
    assert!(follow(&rota, "## Sign a certificate").contains("missing     1 signature\n"));
    wait_until("the setting", || status(&rota)["settings"]["lease"] == "20s");
    cosign(&rota, "auth-b", "auth-c.cert");
    joiner.run_line = joiner.run_line.replace("auth.cert", "auth-c.cert");
    joiner.start();
    cluster.nodes.push(joiner);
    cluster.wait_for_member(4, Some(true));
    start(&rota, "auth-a", "cluster.toml", &revoke, "x.cert");
    cosign(&rota, "auth-b", "x.cert");
    rota.ok("cluster submit x.cert --timeout 60s");
    cluster.wait_for_member(0, None);

    // They replace the third, which ends what was not kept, and then they fence.
    follow(&rota, "## Replace a signer");
    pin(&rota, "d.pub");
    assert!(has_signers(&ops, ["a.pub", "b.pub", "d.pub"]));
    for ended in ["admin.toml", "auth-c.toml"] {
        rota.with_profile(ended).fails("status --timeout 60s", 4, "former authority");
    }
    assert_eq!(ops.ok(&format!("object get before --owner {dropped_key} --timeout 60s")), "before");
    assert_eq!(ops.ok("object get mine --timeout 60s"), "before");
    start(&rota, "auth-d", "cluster.toml", "fence", "true.fence");
    rota.fails(
        "authority cosign --yes --dir auth-c --cluster cluster.toml true.fence",
        4,
        "signers",
    );
    cosign(&rota, "auth-a", "true.fence");
    stop_when_up_to_date(&mut cluster.nodes[3], &ops);
    rota.ok(&salvage("true.fence"));
}
