//! The port of `--metrics`. It has neither TLS nor a token, since kubelet's probes can show no
//! certificate, so it tells nothing of the data, and no request to it reaches the cluster.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::{Request, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use hyper::body::Incoming;

use crate::access::{Access, Refusal};
use crate::etcd::{Contact, Reach};
use crate::metrics::{CallName, Load, Metrics};
use crate::server::Front;

#[derive(Clone)]
pub(crate) struct Monitor {
    pub metrics: Arc<Metrics>,
    /// That of the other fronts, for its certificate.
    pub access: Arc<Access>,
    pub contact: Arc<Contact>,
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
