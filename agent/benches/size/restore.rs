//! A backup of many small items, and its restore into another cluster.

use std::time::Instant;

use rota_client::kv::{Keys, Put, Range, Txn};
use rota_client::table::Consistency;
use rota_harness::Cluster;
use rota_harness::measure::{at_most, wait_until_quiet};

use crate::keys::key;
use crate::stage::{Stage, noise};

const VALUE_BYTES: usize = 256;
const OBJECTS: usize = 60_000;
const ROWS: usize = 60_000;
const KEYSPACES: usize = 2000;
/// In one more keyspace.
const KEYS: usize = 100_000;

fn fill(stage: &Stage, cluster: &Cluster) {
    let client = stage.block_on(async { cluster.client() });
    let (table, value) = (client.table("rows"), |number| noise(number, VALUE_BYTES));
    stage
        .block_on(client.admin().create_table("rows", Consistency::Strong, [client.public_key()]))
        .unwrap();
    stage.drive(OBJECTS, 512, async |number| {
        let object = client.objects().own(&number.to_string()).unwrap();
        client.objects().put(&object, value(number)).await.unwrap();
    });
    stage.drive(ROWS, 512, async |number| {
        table.put(&number.to_string(), [("column", value(number))]).await.unwrap();
    });
    stage.drive(KEYSPACES, 512, async |number| {
        client.keyspace(&number.to_string()).put("key", value(number)).await.unwrap();
    });
    stage.drive(KEYS / 100, 8, async |txn| {
        let puts = (100 * txn..100 * (txn + 1)).map(|number| Put::new(key(number), value(number)));
        client.keyspace("large").txn(puts.fold(Txn::new(), Txn::then)).await.unwrap();
    });
}

fn seconds(cluster: &Cluster, line: &str) -> f64 {
    wait_until_quiet(cluster);
    let began = Instant::now();
    cluster.rota.ok(line);
    began.elapsed().as_secs_f64()
}

pub fn run(stage: &Stage) -> bool {
    fill(stage, &stage.cluster);
    let backup = stage.cluster.path("backup");
    let making = seconds(&stage.cluster, "backup backup");
    let target = Cluster::found(4, "");
    let restoring = seconds(&target, &format!("restore {}", backup.display()));
    let contents = |cluster: &Cluster| {
        let report = cluster.rota.ok("backup --json again");
        let report: serde_json::Value = serde_json::from_str(&report).unwrap();
        ["items", "objects", "rows"].map(|kind| report[kind].as_u64().unwrap() as usize)
    };
    assert_eq!(contents(&target), [KEYSPACES + 1, OBJECTS, ROWS]);
    let count = Range::new(Keys::prefix("")).limit(0).count();
    let page = stage.block_on(async { target.client().keyspace("large").range(count).await });
    assert_eq!(page.unwrap().count, Some(KEYS as u64));

    let megabytes = backup.metadata().unwrap().len() / 1_000_000;
    println!("a backup of {megabytes} MB took {making:.1} s, and its restore {restoring:.1} s");
    at_most("a restore of many small items, over their backup", restoring / making, 2.0)
}
