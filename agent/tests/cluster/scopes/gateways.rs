//! The gateway's fronts: etcd's protocol as gRPC and as JSON, and HTTP. `nfs` has the third.

use std::collections::BTreeSet;
use std::fs;
use std::io::{BufRead, BufReader};

use rota_gateway::Remote;
use rota_harness::nfs::NfsGateway;
use rota_harness::{Cluster, free_port, wait_until};
use serde_json::{Value, json};
use tokio::runtime::Runtime;

use super::Holder;
use super::calls::TIMEOUT;

const READ: &str = "read:kv:data";
const WRITE: &str = "write:kv:data";
const GRPC_PERMISSION_DENIED: u64 = 7;

/// Each of etcd's methods: what it takes, its name, its URL and a request. `LEADER` stands for the result of the
/// latest campaign, and `REVISION` for the latest revision. The election `aw==` keeps its leader.
const ETCD: &[(&str, &str, &str, &str)] = &[
    (WRITE, "Put", "kv/put", r#"{"key": "aw==", "value": "dg=="}"#),
    (READ, "Range", "kv/range", r#"{"key": "aw=="}"#),
    (READ, "Txn", "kv/txn", r#"{"success": [{"requestRange": {"key": "aw=="}}]}"#),
    (WRITE, "Txn", "kv/txn", r#"{"success": [{"requestPut": {"key": "aw=="}}]}"#),
    (WRITE, "DeleteRange", "kv/deleterange", r#"{"key": "aw=="}"#),
    (WRITE, "Compact", "kv/compaction", r#"{"revision": REVISION}"#),
    (READ, "Watch", "watch", r#"{"create_request": {"key": "aw=="}}"#),
    (WRITE, "LeaseGrant", "lease/grant", r#"{"ID": 7, "TTL": 600}"#),
    (WRITE, "LeaseKeepAlive", "lease/keepalive", r#"{"ID": 7}"#),
    (READ, "LeaseTimeToLive", "lease/timetolive", r#"{"ID": 1}"#),
    (READ, "LeaseLeases", "lease/leases", "{}"),
    (WRITE, "Lock", "lock/lock", r#"{"name": "bA==", "lease": 7}"#),
    (WRITE, "Unlock", "lock/unlock", r#"{"key": "bC83"}"#),
    (WRITE, "Campaign", "election/campaign", r#"{"name": "aw==", "lease": 1}"#),
    (WRITE, "Campaign", "election/campaign", r#"{"name": "ZQ==", "lease": 7}"#),
    (WRITE, "Proclaim", "election/proclaim", r#"{"leader": LEADER, "value": "dg=="}"#),
    (WRITE, "Resign", "election/resign", r#"{"leader": LEADER}"#),
    (READ, "Leader", "election/leader", r#"{"name": "aw=="}"#),
    (READ, "Observe", "election/observe", r#"{"name": "aw=="}"#),
    (WRITE, "LeaseRevoke", "lease/revoke", r#"{"ID": 7}"#),
    (READ, "Alarm", "maintenance/alarm", "{}"),
    (READ, "Status", "maintenance/status", "{}"),
    (READ, "Defragment", "maintenance/defragment", "{}"),
    (READ, "Hash", "maintenance/hash", "{}"),
    (READ, "HashKV", "maintenance/hashkv", "{}"),
    ("admin", "Snapshot", "maintenance/snapshot", "{}"),
    ("any", "MemberList", "cluster/member/list", "{}"),
    ("any", "AuthStatus", "auth/status", "{}"),
];

/// The status of a response, and its first line.
fn ask(port: u16, method: &str, path: &str, body: &str) -> (u16, String) {
    let config = ureq::Agent::config_builder().proxy(None).http_status_as_error(false);
    let request =
        ureq::http::Request::builder().method(method).uri(format!("http://127.0.0.1:{port}{path}"));
    let agent = config.timeout_global(Some(TIMEOUT)).build().new_agent();
    let response = if body.is_empty() {
        agent.run(request.body(()).unwrap())
    } else {
        agent.run(request.body(body).unwrap())
    }
    .unwrap();
    let status = response.status().as_u16();
    let mut lines = BufReader::new(response.into_body().into_reader()).lines();
    (status, lines.next().map(Result::unwrap).unwrap_or_default())
}

fn judge(holder: Holder, need: &str, path: &str, (status, line): &(u16, String)) {
    let is_right = match holder.refusal(need) {
        None => (200..300).contains(status),
        Some(cause) => *status == 403 && line.contains(&cause),
    };
    assert!(is_right, "{holder:?}: {path} gives {status} {line}");
}

/// `leader` is that of the latest campaign that was won.
fn try_etcd(holder: Holder, port: u16, leader: &mut Value) {
    let mut revision = json!(1);
    for &(need, method, url, request) in ETCD {
        let request = request
            .replace("LEADER", &leader.to_string())
            .replace("REVISION", &revision.to_string());
        let response = ask(port, "POST", &format!("/v3/{url}"), &request);
        // These look at the queue before they join it.
        let looks_first = holder == Holder::Elsewhere
            && response.1.contains(READ)
            && ["Lock", "Campaign"].contains(&method);
        judge(holder, if looks_first { READ } else { need }, url, &response);
        let body: Value = serde_json::from_str(&response.1).unwrap();
        if response.0 == 403 {
            let code = body["code"].as_u64().or(body["error"]["grpc_code"].as_u64());
            assert_eq!(code, Some(GRPC_PERMISSION_DENIED), "{body}");
        } else if method == "Campaign" {
            *leader = body["leader"].clone();
        } else if method == "DeleteRange" {
            revision = body["header"]["revision"].clone();
        }
    }
}

async fn try_grpc(holder: Holder, port: u16) {
    let remote = Remote::new(&format!("127.0.0.1:{port}"), TIMEOUT).unwrap();
    let put = remote.put("key".into(), "value".into()).await;
    for (need, result) in
        [(WRITE, put), (READ, remote.read("key".into(), "".into()).await.map(drop))]
    {
        match (holder.refusal(need), result) {
            (None, Ok(())) => {}
            (Some(cause), Err(text))
                if text.starts_with("etcdserver: permission denied") && text.contains(&cause) => {}
            other => panic!("{holder:?}: {other:?}"),
        }
    }
}

fn try_http(holder: Holder, port: u16, writer: &str, blob: &str) {
    for (need, method, path, body) in [
        ("write:blob", "PUT", "/v1/blobs", "value"),
        ("read:blob", "GET", &format!("/v1/blobs/{blob}"), ""),
        ("write:object:data", "DELETE", "/v1/objects/data", ""),
        ("write:object:data", "PUT", "/v1/objects/data", "value"),
        ("read:object:data", "GET", &format!("/v1/objects/data?owner={writer}"), ""),
        ("any", "GET", "/v1/members", ""),
        ("any", "GET", "/v1/locate/name", ""),
    ] {
        judge(holder, need, path, &ask(port, method, path, body));
    }
    let status: Value = serde_json::from_str(&ask(port, "GET", "/v1/status", "").1).unwrap();
    assert_eq!(status["scopes"], json!(holder.scopes()));
}

/// `writer` is the key of [`Holder::Writes`].
pub fn try_all(cluster: &Cluster, runtime: &Runtime, writer: &str, blob: &str) {
    let (mut leader, mut files) = (json!({}), None);
    for holder in Holder::ALL {
        let [etcd, http, metrics] = [(); 3].map(|()| free_port());
        let fronts = format!(
            "--etcd 127.0.0.1:{etcd} --http 127.0.0.1:{http} --metrics 127.0.0.1:{metrics}"
        );
        let rota = cluster.rota.with_profile(&format!("{}.toml", holder.name()));
        let gateway = NfsGateway::start(&rota, &format!("{fronts} --keyspace data --volume data"));
        // It is healthy whether or not the keyspace is within its scopes.
        for (port, path) in [(etcd, "/health"), (etcd, "/readyz"), (metrics, "/readyz")] {
            wait_until(path, || ask(port, "GET", path, "").0 == 200);
        }
        try_etcd(holder, etcd, &mut leader);
        runtime.block_on(try_grpc(holder, etcd));
        try_http(holder, http, writer, blob);
        runtime.block_on(super::nfs::try_all(holder, &gateway, &mut files));
    }
}

#[test]
fn each_of_etcds_methods_has_a_row() {
    let protos = rota_harness::files_under(
        &std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../gateway/proto"),
    );
    let text: String = protos.iter().map(|path| fs::read_to_string(path).unwrap()).collect();
    let served =
        text.lines().filter_map(|line| line.trim().strip_prefix("rpc ")?.split('(').next());
    // A login is to the gateway, and never reaches the cluster.
    let tried = ETCD.iter().map(|row| row.1).chain(["Authenticate"]);
    assert_eq!(served.collect::<BTreeSet<_>>(), tried.collect());
}
