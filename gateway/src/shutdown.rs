//! The two stages in which a gateway stops.
//!
//! 1. While it *drains* it serves as ever, but fails `/readyz`. A load balancer sends it new connections for a
//!    moment after it has been told to stop, and a closed port would refuse those.
//! 2. Then it closes its ports, tells HTTP/2 callers to go away, and lets the calls under way finish.

use std::sync::OnceLock;
use std::time::Duration;

use axum::http::{HeaderValue, StatusCode, Version, header};
use axum::response::{IntoResponse, Response};
use tokio_util::sync::CancellationToken;

/// The least time that calls under way get once the ports have closed.
const STOP_GRACE: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(crate) struct Shutdown {
    /// The length of the first stage, once that has begun.
    drain: OnceLock<Duration>,
    /// Begins the second stage.
    pub stop: CancellationToken,
}

impl Shutdown {
    pub fn begin_draining(&self, period: Duration) {
        self.drain.get_or_init(|| period);
    }

    /// How long the calls under way get in the second stage.
    pub fn grace(&self) -> Duration {
        STOP_GRACE + self.drain.get().copied().unwrap_or_default()
    }

    /// Has a response say that the gateway drains, if it does.
    pub fn amend(
        &self,
        response: Response,
        version: Version,
        is_readiness_probe: bool,
    ) -> Response {
        if self.drain.get().is_none() {
            return response;
        }
        let mut response = if is_readiness_probe {
            (StatusCode::SERVICE_UNAVAILABLE, "the gateway is stopping\n").into_response()
        } else {
            response
        };
        // HTTP/1 has no GOAWAY. If a kept connection were closed between two calls, the second might be on its way.
        if version < Version::HTTP_2 {
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        response
    }
}
