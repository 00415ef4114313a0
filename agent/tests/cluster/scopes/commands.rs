//! The commands.

use rota_harness::Cluster;
use serde_json::{Value, json};

use super::Holder;

/// `writer` is the key of [`Holder::Writes`].
pub fn try_all(cluster: &Cluster, writer: &str, blob: &str) {
    let mut rows = vec![
        ("write:kv:data", "kv put key old --keyspace data".to_owned()),
        ("write:kv:data", "kv cas key old new --keyspace data".into()),
        ("write:kv:data", "kv incr count --keyspace data".into()),
        ("write:kv:data", "kv delete count --keyspace data".into()),
        ("read:kv:data", "kv get key --keyspace data".into()),
        ("read:kv:data", "kv list --keyspace data".into()),
        ("write:blob", "blob put value".into()),
        ("read:blob", format!("blob get {blob}")),
        ("write:object:data", "object put data value".into()),
        ("read:object:data", format!("object get data --owner {writer}")),
        ("write:table:data", "table put data row c=3".into()),
        ("write:table:data", format!("table delete data row c --via {}", cluster.seed())),
        ("read:table:data", format!("table get data row --via {}", cluster.seed())),
        ("any", "members".into()),
        ("admin", "backup all.backup".into()),
        ("admin", "restore data.backup".into()),
        ("admin", "table create new".into()),
    ];
    if cfg!(feature = "attested") {
        rows.push(("write:attested:data", "attested put data value".into()));
        rows.push(("read:attested:data", "attested get data".into()));
    }
    cluster.rota.ok("backup data.backup --keyspace data --timeout 60s");
    for holder in Holder::ALL {
        let rota = cluster.rota.with_profile(&format!("{}.toml", holder.name()));
        for (need, line) in &rows {
            let line = format!("{line} --timeout 60s");
            match holder.refusal(need) {
                None => drop(rota.bytes(&line)),
                Some(cause) => rota.fails(&line, 4, &cause),
            }
        }
        rota.fails("kv watch --keyspace other", 4, "lacks the scope read:kv:other;");
        #[cfg(feature = "registers")]
        rota.fails("register write other value", 4, "lacks the scope write:register:other;");
        let status: Value = serde_json::from_str(&rota.ok("status --json --timeout 60s")).unwrap();
        assert_eq!(status["scopes"], json!(holder.scopes()));
    }
}
