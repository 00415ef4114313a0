//! What installers, load balancers and kubelet ask of etcd's port over plain HTTP. These need no token, as
//! in etcd, so they answer from what the gateway knows already, and cost the cluster nothing.

use axum::Router;
use axum::extract::{Path, Query, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use serde_json::{Value, json};

use super::Etcd;
use super::contact::Reach;
use super::wire::VERSION;

/// The one check that needs a quorum.
const LINEARIZABLE_READ: &str = "linearizable_read";
const LIVE_CHECKS: &[&str] = &["serializable_read"];
const READY_CHECKS: &[&str] = &["data_corruption", LINEARIZABLE_READ, "serializable_read"];

type Parameters = Query<Vec<(String, String)>>;

pub fn is_probe(path: &str) -> bool {
    matches!(path.split('/').nth(1), Some("version" | "health" | "livez" | "readyz"))
}

pub fn routes(etcd: Etcd) -> Router {
    let mut routes = Router::new().route("/version", get(version)).route("/health", get(health));
    for (path, checks) in [("/livez", LIVE_CHECKS), ("/readyz", READY_CHECKS)] {
        let all = move |State(etcd), Query(asked): Parameters| async move {
            report(&etcd, checks, &asked)
        };
        let one = move |State(etcd), Path(name): Path<String>, Query(asked): Parameters| async move {
            match checks.iter().find(|check| **check == name) {
                Some(check) => report(&etcd, &[check], &asked),
                None => StatusCode::NOT_FOUND.into_response(),
            }
        };
        routes = routes.route(path, get(all)).route(&format!("{path}/{{check}}"), get(one));
    }
    routes.with_state(etcd)
}

fn as_json(value: &Value) -> impl IntoResponse + use<> {
    ([(header::CONTENT_TYPE, "application/json")], value.to_string())
}

async fn version() -> impl IntoResponse {
    as_json(&json!({ "etcdserver": VERSION, "etcdcluster": "3.5.0" }))
}

async fn health(State(etcd): State<Etcd>, Query(asked): Parameters) -> impl IntoResponse {
    // A liveness probe asks that way, since a restart would not bring the cluster back.
    let is_local = asked.iter().any(|(name, value)| name == "serializable" && value == "true");
    if is_local || etcd.contact.reach() == Reach::Reached {
        (StatusCode::OK, as_json(&json!({ "health": "true", "reason": "" })))
    } else {
        let report = json!({ "health": "false", "reason": "RAFT NO LEADER" });
        (StatusCode::SERVICE_UNAVAILABLE, as_json(&report))
    }
}

/// In the format of Kubernetes's own probes, with their parameters `verbose` and `exclude`.
fn report(etcd: &Etcd, checks: &[&str], asked: &[(String, String)]) -> Response {
    let is_excluded =
        |check: &str| asked.iter().any(|(name, value)| name == "exclude" && value == check);
    let (mut lines, mut is_ok) = (String::new(), true);
    for &check in checks.iter().filter(|check| !is_excluded(check)) {
        if check == LINEARIZABLE_READ && etcd.contact.reach() != Reach::Reached {
            lines += &format!("[-]{check} failed: etcdserver: no leader\n");
            is_ok = false;
        } else {
            lines += &format!("[+]{check} ok\n");
        }
    }
    match (is_ok, asked.iter().any(|(name, _)| name == "verbose")) {
        (true, true) => (lines + "ok\n").into_response(),
        (true, false) => "ok\n".into_response(),
        (false, _) => (StatusCode::SERVICE_UNAVAILABLE, lines).into_response(),
    }
}
