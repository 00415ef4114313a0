//! The gateway's Prometheus metrics. A label's value always comes from a fixed list, never from a
//! request's own bytes, or a caller could make series without end.

use std::sync::{Mutex, PoisonError};
use std::time::Instant;

use prometheus::core::Collector;
use prometheus::{
    HistogramOpts, HistogramVec, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, TextEncoder,
    exponential_buckets,
};
use rota_client::Keyring;

use crate::access::{Access, CredentialKind};

const WELL_FORMED: &str = "the names and buckets here are well-formed";

/// What a front holds at one moment. It is read at each scrape, so that calls pay nothing for it.
#[derive(Default)]
pub struct Load {
    pub watchers: usize,
    pub bytes_in_flight: usize,
}

type LoadReader = Box<dyn Fn() -> Load + Send>;

pub struct Metrics {
    registry: Registry,
    calls: IntCounterVec,
    durations: HistogramVec,
    connections: IntGaugeVec,
    watchers: IntGaugeVec,
    bytes_in_flight: IntGaugeVec,
    has_cluster: IntGaugeVec,
    certificate_start: IntGaugeVec,
    certificate_expiry: IntGaugeVec,
    failed_reloads: IntCounterVec,
    reload_failing: IntGaugeVec,
    encryption_keys: IntGaugeVec,
    loads: Mutex<Vec<(&'static str, LoadReader)>>,
}

/// The labels of a call.
#[derive(Clone, Copy)]
pub struct CallName<'a> {
    pub front: &'a str,
    pub method: &'a str,
}

/// A call under way. One that is dropped unanswered counts as `Cancelled`: behind a cluster that
/// does not answer, most callers give up before the gateway does.
pub struct TimedCall<'a> {
    metrics: &'a Metrics,
    name: CallName<'a>,
    began: Instant,
    code: Option<String>,
}

/// Counts as a connection until it is dropped.
pub struct OpenConnection(IntGauge);

fn register<M: Collector + Clone + 'static>(
    registry: &Registry,
    metric: prometheus::Result<M>,
) -> M {
    let metric = metric.expect(WELL_FORMED);
    registry.register(Box::new(metric.clone())).expect(WELL_FORMED);
    metric
}

fn label(kind: CredentialKind) -> [&'static str; 1] {
    match kind {
        CredentialKind::Tls => ["tls"],
        CredentialKind::Token => ["token"],
        CredentialKind::EncryptionKeys => ["encryption"],
    }
}

/// For a gauge without labels. It is a vector so that it is absent until it has a value.
fn set(gauge: &IntGaugeVec, value: u64) {
    gauge.with_label_values::<&str>(&[]).set(value as i64);
}

impl Metrics {
    pub fn new() -> Self {
        let registry = Registry::new_custom(Some("rota_gateway".into()), None).expect(WELL_FORMED);
        let gauges = |name: &str, help: &str, labels: &[&str]| {
            register(&registry, IntGaugeVec::new(Opts::new(name, help), labels))
        };
        let counters = |name: &str, help: &str, labels: &[&str]| {
            register(&registry, IntCounterVec::new(Opts::new(name, help), labels))
        };
        let durations =
            HistogramOpts::new("call_duration_seconds", "Until a call's response begins.")
                .buckets(exponential_buckets(0.0005, 2.0, 16).expect(WELL_FORMED));
        let build = gauges("build_info", "The release of this program.", &["version"]);
        build.with_label_values(&[env!("CARGO_PKG_VERSION")]).set(1);
        let metrics = Self {
            calls: counters("calls_total", "Calls, by outcome.", &["front", "method", "code"]),
            durations: register(&registry, HistogramVec::new(durations, &["front", "method"])),
            connections: gauges("connections", "Open connections.", &["front"]),
            watchers: gauges("watchers", "Watchers of keys or of the members.", &["front"]),
            bytes_in_flight: gauges("in_flight_bytes", "Memory that calls hold.", &["front"]),
            has_cluster: gauges("has_cluster", "Whether a quorum has answered lately.", &[]),
            certificate_start: gauges(
                "certificate_start_timestamp_seconds",
                "When the served certificate became valid.",
                &[],
            ),
            certificate_expiry: gauges(
                "certificate_expiry_timestamp_seconds",
                "When the served certificate expires.",
                &[],
            ),
            failed_reloads: counters(
                "failed_reloads_total",
                "Changes to files that could not be used.",
                &["credential"],
            ),
            reload_failing: gauges(
                "reload_failing",
                "Whether the files cannot be used as they are now.",
                &["credential"],
            ),
            encryption_keys: gauges(
                "encryption_key",
                "1 for the key that encrypts, and 0 for each that only decrypts.",
                &["id"],
            ),
            loads: Mutex::default(),
            registry,
        };
        for kind in [CredentialKind::Tls, CredentialKind::Token] {
            metrics.count_reload(kind, true);
        }
        metrics
    }

    pub fn time<'a>(&'a self, name: CallName<'a>) -> TimedCall<'a> {
        TimedCall { metrics: self, name, began: Instant::now(), code: None }
    }

    /// The gauge for [`OpenConnection::new`]. Its series exists from now on.
    pub fn connections(&self, front: &str) -> IntGauge {
        self.connections.with_label_values(&[front])
    }

    pub fn follow_load(&self, front: &'static str, read: impl Fn() -> Load + Send + 'static) {
        self.loads.lock().unwrap_or_else(PoisonError::into_inner).push((front, Box::new(read)));
    }

    pub fn count_reload(&self, kind: CredentialKind, has_worked: bool) {
        self.failed_reloads.with_label_values(&label(kind)).inc_by((!has_worked).into());
        self.reload_failing.with_label_values(&label(kind)).set((!has_worked).into());
    }

    /// Shows which keys are in use now, so that an operator can tell when every gateway has a new one.
    pub fn show_keys(&self, keyring: &Keyring) {
        self.count_reload(CredentialKind::EncryptionKeys, true);
        self.encryption_keys.reset();
        for id in keyring.ids() {
            self.encryption_keys.with_label_values(&[&id]).set((id == keyring.current()).into());
        }
    }

    /// In Prometheus's text format.
    pub fn render(&self, access: &Access, has_cluster: bool) -> String {
        for (front, read) in self.loads.lock().unwrap_or_else(PoisonError::into_inner).iter() {
            let load = read();
            self.watchers.with_label_values(&[front]).set(load.watchers as i64);
            self.bytes_in_flight.with_label_values(&[front]).set(load.bytes_in_flight as i64);
        }
        set(&self.has_cluster, has_cluster.into());
        if let Some(validity) = access.tls.as_ref().and_then(|tls| tls.validity()) {
            set(&self.certificate_start, validity.start.as_secs());
            set(&self.certificate_expiry, validity.end.as_secs());
        }
        TextEncoder::new().encode_to_string(&self.registry.gather()).expect(WELL_FORMED)
    }
}

impl TimedCall<'_> {
    pub fn answer(mut self, code: String) {
        self.code = Some(code);
    }
}

impl Drop for TimedCall<'_> {
    fn drop(&mut self) {
        let CallName { front, method } = self.name;
        let (code, took) = (self.code.as_deref().unwrap_or("Cancelled"), self.began.elapsed());
        self.metrics.durations.with_label_values(&[front, method]).observe(took.as_secs_f64());
        self.metrics.calls.with_label_values(&[front, method, code]).inc();
    }
}

impl OpenConnection {
    pub fn new(gauge: &IntGauge) -> Self {
        gauge.inc();
        Self(gauge.clone())
    }
}

impl Drop for OpenConnection {
    fn drop(&mut self) {
        self.0.dec();
    }
}
