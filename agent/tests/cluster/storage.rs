//! Blobs and objects from the command line.

use std::fs::{self, File};

use rota_harness::{BRISK, Cluster, write_noise};

const MIB: u64 = 1 << 20;

#[test]
fn blobs_of_every_shape_come_back_byte_for_byte() {
    let cluster = Cluster::found(4, BRISK);
    for size in [0, 1, MIB - 1, MIB, MIB + 1, 3 * MIB] {
        write_noise(&cluster.path("file"), size);
        let id = cluster.rota.ok("blob put file");
        assert_eq!(
            cluster.rota.bytes(&format!("blob get {id}")),
            fs::read(cluster.path("file")).unwrap()
        );
        let piped = cluster
            .rota
            .command("blob put -")
            .stdin(File::open(cluster.path("file")).unwrap())
            .output();
        assert_eq!(String::from_utf8(piped.unwrap().stdout).unwrap().trim(), id);
        assert_eq!(
            cluster.rota.ok(&format!("locate blob {}", id.to_uppercase())).lines().count(),
            4
        );
    }

    fs::write(cluster.path("kept"), "untouched").unwrap();
    cluster.rota.fails(&format!("blob get {} --out kept", "0".repeat(64)), 1, "no blob");
    assert_eq!(fs::read_to_string(cluster.path("kept")).unwrap(), "untouched");
}

#[test]
fn an_object_is_written_replaced_deleted_and_written_again() {
    let cluster = Cluster::found(4, BRISK);
    cluster.rota.fails("object get name", 1, "no object");
    for size in [MIB, 0, 5] {
        write_noise(&cluster.path("value"), size);
        cluster.rota.ok("object put name value");
        assert_eq!(cluster.rota.bytes("object get name"), fs::read(cluster.path("value")).unwrap());
    }
    cluster.rota.ok("object delete name");
    cluster.rota.fails("object get name", 1, "no object");
    fs::write(cluster.path("value"), "again").unwrap();
    cluster.rota.ok("object put name value");
    let json: serde_json::Value =
        serde_json::from_str(&cluster.rota.ok("object get name --json")).unwrap();
    assert_eq!(json["value"], "again");
}

#[test]
fn a_set_of_writers_shares_an_object() {
    let cluster = Cluster::found(4, BRISK);
    let (first, second) =
        (cluster.add_client("first", "writer"), cluster.add_client("second", "writer"));
    for (writer, owners) in
        [("first", [&first, &second]), ("second", [&second, &first]), ("first", [&first, &second])]
    {
        fs::write(cluster.path("value"), writer).unwrap();
        let owners = format!("--owner {} --owner {}", owners[0], owners[1]);
        cluster.rota.ok(&format!("object put shared value --profile {writer}.toml {owners}"));
        assert_eq!(cluster.rota.ok(&format!("object get shared {owners}")), writer);
    }
    cluster.rota.fails(&format!("object get shared --owner {first}"), 1, "no object");
}
