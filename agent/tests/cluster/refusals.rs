//! Who is turned away.

use std::fs;

use rota_harness::{BRISK, Cluster, Node, wait_until};

#[test]
fn roles_limit_what_a_client_may_do() {
    let cluster = Cluster::found(4, BRISK);
    fs::write(cluster.path("value"), "public").unwrap();
    let (owner, _) =
        (cluster.add_client("writer", "writer"), cluster.add_client("reader", "reader"));
    let (writer, reader) =
        (cluster.rota.with_profile("writer.toml"), cluster.rota.with_profile("reader.toml"));
    let id = writer.ok("blob put value");
    writer.ok("object put name value");

    assert_eq!(reader.ok(&format!("blob get {id}")), "public");
    assert_eq!(reader.ok(&format!("object get name --owner {owner}")), "public");
    for write in ["blob put value", "object put name value", "object delete name"] {
        reader.fails(write, 4, "lacks the role writer");
    }
    reader.fails("object get name", 1, "no object");
    cluster.rota.fails(
        &format!("object delete name --owner {owner}"),
        4,
        "not one of the object's writers",
    );
    cluster.sign("set", "--out set.cert lease=6s");
    writer.fails("cluster submit set.cert", 4, "lacks the role admin");
}

#[test]
fn a_revoked_or_expired_client_is_refused_and_its_objects_live_on() {
    let mut cluster = Cluster::found(4, &format!("{BRISK} epoch=1s"));
    fs::write(cluster.path("value"), "written in time").unwrap();
    let key = cluster.add_client("writer", "writer");
    let writer = cluster.rota.with_profile("writer.toml");
    writer.ok("object put name value");
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let profile = rota_client::Profile::load(cluster.path("writer.toml")).unwrap();
    let connected = runtime.block_on(async { rota_client::Client::new(profile).unwrap() });
    let object = connected.objects().own("name").unwrap();
    assert!(runtime.block_on(connected.objects().get(&object)).unwrap().is_some());

    cluster.submit("revoke", &format!("--key {key}"));
    for command in ["status", "object get name", "blob put value"] {
        writer.fails(command, 4, "revoked");
    }
    let result = runtime.block_on(connected.objects().get(&object));
    assert!(matches!(result, Err(rota_client::Error::Refused(_))), "{result:?}");

    // A node that has to be refilled takes the revoked writer's object too.
    cluster.nodes[0].kill();
    fs::remove_dir_all(cluster.nodes[0].path("data")).unwrap();
    cluster.nodes[0].start();
    cluster.nodes[0].wait_until_ready();
    cluster.nodes[0].stop();
    assert_eq!(cluster.nodes[0].stored(rota_core::Table::Index).len(), 1);
    assert_eq!(cluster.rota.ok(&format!("object get name --owner {key}")), "written in time");

    cluster.sign("client", "--name brief --role reader --valid-epochs 1 --out brief.toml");
    let brief = cluster.rota.with_profile("brief.toml");
    wait_until("the credential to expire", || !brief.run("status").status.success());
    brief.fails("status", 4, "expired");
}

#[test]
fn strangers_are_refused() {
    let (mut ours, theirs) = (Cluster::found(4, BRISK), Cluster::found(4, BRISK));
    let seed = format!("--seed {}", ours.seed());

    // A client of another cluster, whose own is gone.
    fs::copy(theirs.path("admin.toml"), ours.path("foreign.toml")).unwrap();
    theirs.sign("set", "--out foreign.cert lease=6s");
    fs::copy(theirs.path("foreign.cert"), ours.path("foreign.cert")).unwrap();
    drop(theirs);
    ours.rota.fails(&format!("status --profile foreign.toml {seed}"), 4, "another cluster");
    ours.rota.fails("cluster submit foreign.cert", 4, "another cluster");

    // A credential for our cluster that the client has signed itself.
    let mut forged: rota_core::files::ProfileFile =
        rota_core::document::parse(&fs::read(ours.path("admin.toml")).unwrap()).unwrap();
    forged.credential = rota_core::VerifiedCertificate::sign(
        &forged.secret_key,
        forged.cluster.id,
        forged.credential.body,
    )
    .into_signed();
    fs::write(ours.path("forged.toml"), rota_core::document::render(&forged)).unwrap();
    ours.rota.fails("object get name --profile forged.toml", 4, "unknown");

    // A node without an admission, with one that is not its own, and with one that has run out.
    let node = Node::init(&ours.rota, 9, "fjall", "--cluster cluster.toml");
    ours.rota.fails(&node.run_line, 4, "--cert");
    ours.rota.fails(&format!("{} --cert foreign.cert", node.run_line), 4, "another cluster");
    ours.prepare_joiner();
    ours.rota.fails(&format!("{} --cert n4.cert", node.run_line), 4, "another node");
    ours.sign("admit", "--epoch 0 --valid-epochs 0 --out old.cert n9/request.toml");
    ours.rota.fails(&format!("{} --cert old.cert", node.run_line), 4, "expired");
    assert_eq!(ours.status()["members"].as_array().unwrap().len(), 4);
}
