//! What a node shows of itself to operators. The event loop reports to the [`Monitor`], and `http`
//! answers from that copy, so no request waits for the protocols' thread.
//!
//! `metrics` and `gauges` make `/metrics`. `page` and `timeline` make the status page. `releases`
//! tells both which release each member runs, and `watchdog` decides `/healthz`.

mod gauges;
mod http;
mod metrics;
mod page;
mod releases;
mod timeline;
mod watchdog;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use rota_core::{Address, Config, Misbehaviour, Observation, PublicKey};
use rota_net::Spread;
use rota_node::{Health, Node, Stage, Step};
use tokio::sync::Notify;

pub use self::http::{HAS_DATA, serve_routes};
use self::metrics::Metrics;
use self::releases::Releases;
use self::timeline::Timeline;
use self::watchdog::{Stall, Watchdog, Work};
use crate::node_dir::NodeDir;

/// How far the process has come, which decides `/readyz`.
#[derive(Clone, Copy, PartialEq)]
pub enum State {
    Enrolling,
    Opening,
    /// The node would be ready, but has a new address at which some cannot reach it yet.
    Announcing(Spread),
    Running(Health),
}

impl State {
    fn names() -> impl Iterator<Item = &'static str> {
        let own = [Self::Enrolling, Self::Opening, Self::Announcing(Spread::Partial)];
        own.map(Self::name).into_iter().chain(Health::NAMES)
    }

    fn name(self) -> &'static str {
        match self {
            Self::Enrolling => "enrolling",
            Self::Opening => "opening",
            Self::Announcing(_) => "announcing",
            Self::Running(health) => health.name(),
        }
    }

    fn is_ready(self) -> bool {
        self == Self::Running(Health::Ready)
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Enrolling => {
                f.write_str("waiting for a genesis that names this node, or for its admission")
            }
            Self::Opening => f.write_str("opening its store"),
            Self::Announcing(Spread::NeedsDns) => f.write_str(
                "waiting for DNS to show its new address, since nodes or clients of release 1 are connected",
            ),
            Self::Announcing(_) => f.write_str("waiting for its neighbours to learn its new address"),
            Self::Running(health) => health.fmt(f),
        }
    }
}

/// The phases of an epoch, in the order in which a member of its committee goes through them. These
/// are the values of a metric's label.
const PHASES: [&str; 5] = ["open", "surveying", "drawing", "resharing", "signing"];

fn phase(stage: Stage) -> &'static str {
    PHASES[match stage {
        Stage::Open => 0,
        Stage::Surveying => 1,
        Stage::Attempt(_, Step::Tossing) => 2,
        Stage::Attempt(_, Step::Dealing) => 3,
        Stage::Concluded => 4,
    }]
}

/// A copy of the node's state as of its last step, for the page and the gauges.
#[derive(Clone)]
struct Sight {
    state: State,
    config: Option<Arc<Config>>,
    is_leased: bool,
    is_disk_full: bool,
    /// The committee's stage, and when that began. `None` unless this node has a seat.
    stage: Option<(Stage, Instant)>,
    /// When this seat saw the epoch leave its open stage, from which the reconfiguration is timed.
    stopped: Option<Instant>,
    /// For how long each member has left probes unanswered.
    silence: BTreeMap<PublicKey, Duration>,
    /// The misbehaviour that has been logged in this epoch. Each pair is logged once, so that a
    /// liar cannot fill the log.
    accused: BTreeSet<(Misbehaviour, PublicKey)>,
    timeline: Timeline,
    releases: Releases,
}

impl Sight {
    /// The members that have been silent for longer than `probe_interval`, so that one lost probe
    /// does not count.
    fn silent(&self, me: PublicKey) -> BTreeSet<PublicKey> {
        let least = self.config.as_ref().map(|config| config.settings().probe_interval);
        let silent =
            self.silence.iter().filter(|&(&key, &silence)| key != me && Some(silence) > least);
        silent.map(|(&key, _)| key).collect()
    }
}

/// A handle on what is known of the running node. The event loop writes through it, and the HTTP
/// server reads.
#[derive(Clone)]
pub struct Monitor(Arc<Shared>);

struct Shared {
    key: PublicKey,
    address: Address,
    dir: PathBuf,
    metrics: Metrics,
    sight: Mutex<Sight>,
    roll_call: Notify,
    watchdog: Watchdog,
}

fn unix_seconds() -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64()
}

impl Monitor {
    pub fn new(dir: &NodeDir) -> Self {
        let (silence, accused, timeline, releases) = Default::default();
        let sight = Sight {
            state: State::Opening,
            config: None,
            is_leased: false,
            is_disk_full: false,
            stage: None,
            stopped: None,
            silence,
            accused,
            timeline,
            releases,
        };
        Self(Arc::new(Shared {
            key: dir.key.public(),
            address: dir.address.clone(),
            dir: dir.path().into(),
            metrics: Metrics::new(),
            sight: Mutex::new(sight),
            roll_call: Notify::new(),
            watchdog: Watchdog::default(),
        }))
    }

    fn sight(&self) -> MutexGuard<'_, Sight> {
        self.0.sight.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn state(&self) -> State {
        self.sight().state
    }

    pub fn set_state(&self, state: State) {
        self.sight().state = state;
    }

    pub fn set_disk_full(&self, is_full: bool) {
        self.sight().is_disk_full = is_full;
    }

    /// Runs `sync`, a commit of `bytes` bytes, under the watchdog, and records how long it took.
    pub fn time_sync<T>(&self, bytes: usize, sync: impl FnOnce() -> T) -> T {
        self.0.metrics.written_bytes.inc_by(bytes as u64);
        self.0.watchdog.begin(Work::Commit, Instant::now());
        let result = sync();
        let took = self.0.watchdog.end(Work::Commit, Instant::now());
        self.0.metrics.sync_duration.observe(took.as_secs_f64());
        result
    }

    /// Starts timing a step, which is all that the protocols' thread does between two waits.
    pub fn begin_step(&self) {
        self.0.watchdog.begin(Work::Step, Instant::now());
    }

    /// Records the step that [`Monitor::begin_step`] began, and returns how long it took.
    pub fn end_step(&self) -> Duration {
        let now = Instant::now();
        let took = self.0.watchdog.end(Work::Step, now);
        self.0.metrics.step_duration.observe(took.as_secs_f64());
        if self.0.watchdog.should_warn(took, now) {
            let ms = took.as_millis();
            tracing::warn!("one step took {ms} ms, and all of this node's groups waited for it");
        }
        took
    }

    /// The step or commit that is stuck, if one is.
    pub fn stall(&self) -> Option<Stall> {
        self.0.watchdog.stall(Instant::now())
    }

    /// How many requests clients have made since the process began. The scrub paces itself by this.
    pub fn requests(&self) -> u64 {
        self.0.metrics.requests()
    }

    /// Records that a pass of the scrub has just found no damage.
    pub fn note_scrub(&self) {
        self.0.metrics.last_scrub.set(unix_seconds());
    }

    /// Copies the node's state after a step, logs what has changed, and counts the node's
    /// observations. `unreached` is how far the node's new address has spread, while that is not far enough.
    pub fn follow(&self, node: &mut Node, unreached: Option<Spread>) {
        let (mut sight, metrics) = (self.sight(), &self.0.metrics);
        let state = match (node.health(), unreached) {
            (Health::Ready, Some(spread)) => State::Announcing(spread),
            (health, _) => State::Running(health),
        };
        if std::mem::replace(&mut sight.state, state) != state {
            tracing::info!("{}", sight.state);
        }
        sight.is_leased = node.is_leased();
        if let Some(silence) = node.silence().filter(|&silence| *silence != sight.silence) {
            sight.silence = silence.clone();
        }

        let epoch = |config: Option<&Arc<Config>>| config.map(|config| config.epoch());
        let is_new_epoch = epoch(node.config()) != epoch(sight.config.as_ref());
        if is_new_epoch || node.stage() != sight.stage.map(|(stage, _)| stage) {
            self.change_stage(&mut sight, node.stage(), is_new_epoch);
        }
        if is_new_epoch {
            let old = std::mem::replace(&mut sight.config, node.config().cloned());
            sight.accused.clear();
            if let Some(new) = node.config() {
                metrics
                    .redraws
                    .inc_by(old.as_ref().map_or(0, |_| new.header().sharing.attempt.into()));
                sight.timeline.push(old.as_deref(), new, node.epoch_began());
                sight.releases.begin_epoch(new);
                if old.is_some_and(|old| old.version() < new.version()) {
                    tracing::info!("the cluster is now at version {}", new.version());
                }
            }
        }

        for observation in node.take_observations() {
            metrics.count(observation);
            if let Observation::Misbehaviour(what, key) = observation
                && sight.accused.insert((what, key))
            {
                let address = sight.config.as_ref().and_then(|config| config.address(key));
                tracing::warn!(kind = what.name(), %key, address = address.map(Address::as_str), "a node has misbehaved");
            }
        }
    }

    /// Times the phase that has ended and, at a new epoch, the whole reconfiguration.
    fn change_stage(&self, sight: &mut Sight, stage: Option<Stage>, is_new_epoch: bool) {
        let (now, metrics) = (Instant::now(), &self.0.metrics);
        if let Some((old, began)) = sight.stage.filter(|&(old, _)| old != Stage::Open) {
            metrics
                .phase_duration
                .with_label_values(&[phase(old)])
                .observe((now - began).as_secs_f64());
        }
        if let Some(stopped) = sight.stopped.take_if(|_| is_new_epoch) {
            metrics.reconfiguration_duration.observe((now - stopped).as_secs_f64());
        }
        if stage.is_some_and(|stage| stage != Stage::Open) {
            sight.stopped.get_or_insert(now);
        }
        sight.stage = stage.map(|stage| (stage, now));
    }
}
