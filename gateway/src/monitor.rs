//! The port of `--metrics`. It has neither TLS nor a token, since kubelet's probes can show no
//! certificate, so it tells nothing of the data, and no request to it reaches the cluster.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{Request, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use hyper::body::Incoming;
use rota_client::Client;
use tokio_util::task::AbortOnDropHandle;

use crate::access::{Access, Refusal};
use crate::etcd::{Contact, Reach};
use crate::metrics::{CallName, Load, Metrics};
use crate::server::Front;

const ROLL_CALL_PAUSE: Duration = Duration::from_secs(1);
const ROLL_CALL_TIMEOUT: Duration = Duration::from_secs(2);

/// Finds out, while the keyspace's group does not answer, whether most members still do. If so, it is the group
/// that is lost and not this gateway, whose blobs and objects lie all over the ring. Every gateway would fail its
/// probe at once, and callers would lose the arcs that still work.
pub(crate) struct RollCall {
    most_answer: Arc<AtomicBool>,
    _task: AbortOnDropHandle<()>,
}

impl RollCall {
    pub fn start(client: &Client, contact: &Arc<Contact>) -> Self {
        let (client, contact) = (client.with_timeout(ROLL_CALL_TIMEOUT), contact.clone());
        let most_answer = Arc::<AtomicBool>::default();
        let verdict = most_answer.clone();
        let task = tokio::spawn(async move {
            loop {
                contact.lost().await;
                while contact.reach() == Reach::Lost {
                    let found = client.check_up().await;
                    let is_most =
                        found.is_ok_and(|it| 2 * it.silent.len() < it.last_known.members.len());
                    verdict.store(is_most, Ordering::Relaxed);
                    tokio::time::sleep(ROLL_CALL_PAUSE).await;
                }
                verdict.store(false, Ordering::Relaxed);
            }
        });
        Self { most_answer, _task: AbortOnDropHandle::new(task) }
    }
}

#[derive(Clone)]
pub(crate) struct Monitor {
    pub metrics: Arc<Metrics>,
    /// That of the other fronts, for its certificate.
    pub access: Arc<Access>,
    pub contact: Arc<Contact>,
    /// `None` if the gateway has no HTTP front.
    pub roll_call: Option<Arc<RollCall>>,
}

impl Monitor {
    fn has_cluster(&self) -> bool {
        self.contact.reach() == Reach::Reached
    }
}

async fn metrics(State(monitor): State<Monitor>) -> impl IntoResponse {
    let text = monitor.metrics.render(&monitor.access, monitor.has_cluster());
    ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text)
}

async fn readiness(State(monitor): State<Monitor>) -> impl IntoResponse {
    if monitor.has_cluster() {
        (StatusCode::OK, "ok\n")
    } else if monitor.roll_call.is_some_and(|it| it.most_answer.load(Ordering::Relaxed)) {
        (StatusCode::OK, "the keyspace's group does not answer, but most members do\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "the cluster does not answer\n")
    }
}

impl Front for Monitor {
    const NAME: &str = "metrics";
    const PROTOCOLS: &[&str] = &["http/1.1"];

    fn routes(&self) -> Router {
        Router::new()
            .route("/metrics", get(metrics))
            .route("/readyz", get(readiness))
            // A restart would not bring the cluster back.
            .route("/livez", get(async || "ok\n"))
            .fallback(async || {
                (StatusCode::NOT_FOUND, "this port has /metrics, /livez and /readyz\n")
            })
            .with_state(self.clone())
    }

    fn load(&self) -> Option<Load> {
        None
    }

    fn name_call(_: &Request<Incoming>) -> Option<CallName<'static>> {
        None
    }

    fn admit(_: &Access, _: &Request<Incoming>) -> Result<bool, Refusal> {
        Ok(false)
    }

    fn refuse(refusal: Refusal, _: &Request<Incoming>) -> Response {
        (StatusCode::FORBIDDEN, refusal.to_string()).into_response()
    }
}
