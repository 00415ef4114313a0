//! Prometheus metrics. Every label's values are a fixed few, and each series is there from the start.

use prometheus::core::Collector;
use prometheus::{
    Gauge, GaugeVec, Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Opts,
    Registry, exponential_buckets,
};
use rota_core::{Layer, Misbehaviour, Observation};

use super::PHASES;

pub(super) const WELL_FORMED: &str = "the names and buckets here are well-formed";

/// The counters and histograms, which add up over time. What holds at one moment is in `gauges`.
pub(super) struct Metrics {
    pub registry: Registry,
    pub redraws: IntCounter,
    pub reconfiguration_duration: Histogram,
    pub phase_duration: HistogramVec,
    pub step_duration: Histogram,
    pub sync_duration: Histogram,
    pub written_bytes: IntCounter,
    pub last_scrub: Gauge,
    probes: IntCounterVec,
    leases: IntCounter,
    view_changes: IntCounterVec,
    requests: IntCounterVec,
    order_duration: Histogram,
    tentative_blocks: IntCounter,
    rolled_back_blocks: IntCounter,
    fetched_bytes: IntCounterVec,
    misbehaviour: IntCounterVec,
}

/// Makes metrics, and registers each as it is made.
pub(super) struct Maker(pub Registry);

impl Maker {
    pub fn new() -> Self {
        Self(Registry::new_custom(Some("rota".into()), None).expect(WELL_FORMED))
    }

    pub fn register<M: Collector + Clone + 'static>(&self, metric: prometheus::Result<M>) -> M {
        metric
            .and_then(|metric| self.0.register(Box::new(metric.clone())).map(|()| metric))
            .expect(WELL_FORMED)
    }

    pub fn counter(&self, name: &str, help: &str) -> IntCounter {
        self.register(IntCounter::new(name, help))
    }

    pub fn counters(&self, name: &str, help: &str, label: &str, values: &[&str]) -> IntCounterVec {
        let counters = self.register(IntCounterVec::new(Opts::new(name, help), &[label]));
        values.iter().for_each(|value| drop(counters.with_label_values(&[value])));
        counters
    }

    pub fn histogram(&self, name: &str, help: &str) -> Histogram {
        self.register(Histogram::with_opts(durations(name, help)))
    }

    pub fn gauge(&self, name: &str, help: &str, value: f64) -> Gauge {
        let gauge = self.register(Gauge::new(name, help));
        gauge.set(value);
        gauge
    }

    pub fn gauges<'a>(
        &self,
        name: &str,
        help: &str,
        label: &str,
        values: impl IntoIterator<Item = (&'a str, f64)>,
    ) {
        let gauges = self.register(GaugeVec::new(Opts::new(name, help), &[label]));
        values.into_iter().for_each(|(name, value)| gauges.with_label_values(&[name]).set(value));
    }
}

/// The options of a histogram whose buckets run from a quarter of a millisecond to a minute.
fn durations(name: &str, help: &str) -> HistogramOpts {
    HistogramOpts::new(name, help)
        .buckets(exponential_buckets(0.00025, 2.0, 19).expect(WELL_FORMED))
}

impl Metrics {
    pub fn new() -> Self {
        let make = Maker::new();
        let (consensus, storage) = (
            [Layer::Ms, Layer::Dbft].map(Layer::name),
            [Layer::Dbqs, Layer::Dbft].map(Layer::name),
        );
        let phases = durations(
            "reconfiguration_phase_duration_seconds",
            "Time in each phase of a change of epoch, on its committee.",
        );
        let phase_duration = make.register(HistogramVec::new(phases, &["phase"]));
        PHASES[1..].iter().for_each(|phase| drop(phase_duration.with_label_values(&[phase])));
        Self {
            redraws: make
                .counter("redraws_total", "Committees that were drawn and did not answer."),
            reconfiguration_duration: make.histogram(
                "reconfiguration_duration_seconds",
                "Time from an epoch's stop to the next Config, on its committee.",
            ),
            phase_duration,
            step_duration: make.histogram(
                "step_duration_seconds",
                "Time of one step of the thread that runs all protocols.",
            ),
            sync_duration: make.histogram(
                "disk_sync_duration_seconds",
                "Time to make one batch of writes durable.",
            ),
            written_bytes: make
                .counter("disk_written_bytes_total", "Keys and values written to the store."),
            last_scrub: make.gauge(
                "scrub_last_success_timestamp_seconds",
                "When a scrub last found no damage; 0 before the first.",
                0.0,
            ),
            probes: make.counters(
                "probes_total",
                "Probes sent from a seat on the committee, or as a helper.",
                "outcome",
                &["answered", "missed"],
            ),
            leases: make.counter("leases_granted_total", "Leases obtained for clients and nodes."),
            view_changes: make.counters(
                "view_changes_total",
                "Changes of leader in the committee (ms) or a group (dbft).",
                "layer",
                &consensus,
            ),
            requests: make.counters(
                "requests_total",
                "Clients' requests to quorum storage (dbqs), or to keyspaces and items (dbft).",
                "layer",
                &storage,
            ),
            tentative_blocks: make.counter(
                "tentative_blocks_total",
                "Blocks that were executed before their commit.",
            ),
            rolled_back_blocks: make
                .counter("rolled_back_blocks_total", "Tentative blocks whose rivals committed."),
            order_duration: make.histogram(
                "order_duration_seconds",
                "Time from the arrival of a client's operations to their commit.",
            ),
            fetched_bytes: make.counters(
                "handover_received_bytes_total",
                "Stored data fetched from peers, in handovers and repairs.",
                "layer",
                &storage,
            ),
            misbehaviour: make.counters(
                "misbehaviour_total",
                "Acts that no honest node commits; the log names the node.",
                "kind",
                &Misbehaviour::ALL.map(Misbehaviour::name),
            ),
            registry: make.0,
        }
    }

    pub fn requests(&self) -> u64 {
        [Layer::Dbqs, Layer::Dbft]
            .map(|layer| self.requests.with_label_values(&[layer.name()]).get())
            .iter()
            .sum()
    }

    pub fn count(&self, observation: Observation) {
        let add = |counters: &IntCounterVec, label, count: usize| {
            counters.with_label_values(&[label]).inc_by(count as u64)
        };
        match observation {
            Observation::Probes { answered, missed } => {
                add(&self.probes, "answered", answered);
                add(&self.probes, "missed", missed);
            }
            Observation::LeasesGranted(count) => self.leases.inc_by(count as u64),
            Observation::ViewChange(layer) => add(&self.view_changes, layer.name(), 1),
            Observation::Requests(layer, count) => add(&self.requests, layer.name(), count),
            Observation::Ordered(took) => self.order_duration.observe(took.as_secs_f64()),
            Observation::ExecutedTentatively => self.tentative_blocks.inc(),
            Observation::RolledBack => self.rolled_back_blocks.inc(),
            Observation::Fetched(layer, bytes) => add(&self.fetched_bytes, layer.name(), bytes),
            Observation::Misbehaviour(what, _) => add(&self.misbehaviour, what.name(), 1),
        }
    }
}
