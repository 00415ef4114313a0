//! Tells the operator what the steward has done and what it waits for: in the log, in its readiness, and
//! as Events of the StatefulSet that it follows.

use std::collections::BTreeMap;
use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use axum::Router;
use axum::http::StatusCode;
use axum::routing::get;
use serde_json::{Value, json};

use super::plan::Plan;
use crate::commands::cannot_start;
use crate::failure::{Failure, Result};
use crate::kubernetes::{self, Resource};
use crate::monitor;

/// How often a wait that goes on, or keeps coming back, is reported. Kubernetes keeps an Event for an hour.
const REPEAT: Duration = Duration::from_mins(10);
/// The most waits that are reported within [`REPEAT`].
const MAX_REPORTED: usize = 256;
const MAX_EVENT_CHARS: usize = 1000;

/// Something that the steward waits for. A warning is one that needs the operator.
pub struct Wait {
    is_warning: bool,
    /// One word, which an Event has as its reason.
    reason: &'static str,
    text: String,
}

impl Wait {
    pub fn normal(reason: &'static str, text: String) -> Self {
        Self { is_warning: false, reason, text }
    }

    pub fn warning(reason: &'static str, text: String) -> Self {
        Self { is_warning: true, reason, text }
    }

    #[cfg(test)]
    pub fn text(&self) -> &str {
        &self.text
    }
}

impl From<Failure> for Wait {
    fn from(failure: Failure) -> Self {
        Self::warning("Failed", failure.to_string())
    }
}

pub struct Report {
    /// What `/readyz` lists, a line for each wait. The steward is ready if there is none.
    waits: Arc<Mutex<String>>,
    /// The object that Events are about.
    subject: Option<Value>,
    reported: BTreeMap<String, Instant>,
}

impl Report {
    /// Serves `/readyz` at `probe`, if that is given.
    pub fn new(probe: Option<SocketAddr>) -> Result<Self> {
        let waits = Arc::new(Mutex::new(String::from("starting\n")));
        if let Some(at) = probe {
            let listener = TcpListener::bind(at).map_err(Failure::cannot_listen(at, "--probe"))?;
            let waits = waits.clone();
            let ready = async move || match waits.lock().unwrap_or_else(PoisonError::into_inner) {
                waits if waits.is_empty() => (StatusCode::OK, "ready\n".into()),
                waits => (StatusCode::SERVICE_UNAVAILABLE, waits.clone()),
            };
            monitor::serve_routes(listener, Router::new().route("/readyz", get(ready)))
                .map_err(cannot_start)?;
        }
        Ok(Self { waits, subject: None, reported: BTreeMap::new() })
    }

    pub fn follow(&mut self, plan: &Plan) {
        self.subject = plan.set.as_ref().map(|set| {
            let namespace = kubernetes::namespace().unwrap_or_default();
            json!({
                "apiVersion": "apps/v1",
                "kind": "StatefulSet",
                "namespace": namespace,
                "name": set.name,
                "uid": set.uid,
            })
        });
    }

    /// Records the outcome of a round.
    pub fn wait_for(&mut self, waits: Vec<Wait>) {
        let lines: String = waits.iter().map(|wait| format!("{}\n", wait.text)).collect();
        let before = std::mem::replace(
            &mut *self.waits.lock().unwrap_or_else(PoisonError::into_inner),
            lines,
        );
        if waits.is_empty() && !before.is_empty() {
            self.did("Ready", "nothing is waited for".into());
        }
        self.reported.retain(|_, when| when.elapsed() < REPEAT);
        for wait in waits {
            if self.reported.len() < MAX_REPORTED && !self.reported.contains_key(&wait.text) {
                self.tell(&wait);
                self.reported.insert(wait.text, Instant::now());
            }
        }
    }

    /// Reports a step that has been taken.
    pub fn did(&self, reason: &'static str, text: String) {
        self.tell(&Wait::normal(reason, text));
    }

    pub fn tell(&self, Wait { is_warning, reason, text }: &Wait) {
        if *is_warning {
            tracing::warn!("{text}");
        } else {
            tracing::info!("{text}");
        }
        let Some(subject) = &self.subject else { return };
        let now = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
        let event = json!({
            "metadata": { "generateName": format!("{}-", subject["name"].as_str().unwrap_or_default()) },
            "involvedObject": subject,
            "type": if *is_warning { "Warning" } else { "Normal" },
            "reason": reason,
            "message": text.chars().take(MAX_EVENT_CHARS).collect::<String>(),
            "source": { "component": "rota-steward" },
            "firstTimestamp": now,
            "lastTimestamp": now,
            "count": 1,
        });
        if let Err(failure) = Resource::core("events".into()).create(&event) {
            tracing::warn!("{failure}");
        }
    }
}
