//! What a node shows of itself. `http` serves it, as `metrics` with `gauges`, and as a `page` with a `timeline`.
//! Both have the members' `releases`. The `watchdog` decides whether it is healthy.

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
use rota_node::{Health, Node, Stage, Step};
use tokio::sync::Notify;

pub use self::http::HAS_DATA;
use self::metrics::Metrics;
use self::releases::Releases;
use self::timeline::Timeline;
use self::watchdog::{Stall, Watchdog, Work};
use crate::node_dir::NodeDir;

#[derive(Clone, Copy, PartialEq)]
pub enum State {
    Enrolling,
    Opening,
    Running(Health),
}

impl State {
    fn names() -> impl Iterator<Item = &'static str> {
        [Self::Enrolling.name(), Self::Opening.name()].into_iter().chain(Health::NAMES)
    }

    fn name(self) -> &'static str {
        match self {
            Self::Enrolling => "enrolling",
            Self::Opening => "opening",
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
            Self::Running(health) => health.fmt(f),
        }
    }
}

/// The phases of an epoch, as a seat of its committee goes through them.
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

/// The node as of its last step.
#[derive(Clone)]
struct Sight {
    state: State,
    config: Option<Arc<Config>>,
    is_leased: bool,
    is_disk_full: bool,
    /// With when it began.
    stage: Option<(Stage, Instant)>,
    /// When this seat saw the epoch stop.
    stopped: Option<Instant>,
    silence: BTreeMap<PublicKey, Duration>,
    /// What has been logged in this epoch.
    accused: BTreeSet<(Misbehaviour, PublicKey)>,
    timeline: Timeline,
    releases: Releases,
}

impl Sight {
    /// One lost probe is not silence.
    fn silent(&self, me: PublicKey) -> BTreeSet<PublicKey> {
        let least = self.config.as_ref().map(|config| config.settings().probe_interval);
        let silent =
            self.silence.iter().filter(|&(&key, &silence)| key != me && Some(silence) > least);
        silent.map(|(&key, _)| key).collect()
    }
}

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

    pub fn time_sync<T>(&self, bytes: usize, sync: impl FnOnce() -> T) -> T {
        self.0.metrics.written_bytes.inc_by(bytes as u64);
        self.0.watchdog.begin(Work::Commit, Instant::now());
        let result = sync();
        let took = self.0.watchdog.end(Work::Commit, Instant::now());
        self.0.metrics.sync_duration.observe(took.as_secs_f64());
        result
    }

    /// A step is all that the protocols' thread does between two waits.
    pub fn begin_step(&self) {
        self.0.watchdog.begin(Work::Step, Instant::now());
    }

    /// Returns how long the step took.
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

    pub fn stall(&self) -> Option<Stall> {
        self.0.watchdog.stall(Instant::now())
    }

    /// Of clients, since the start.
    pub fn requests(&self) -> u64 {
        self.0.metrics.requests()
    }

    pub fn note_scrub(&self) {
        self.0.metrics.last_scrub.set(unix_seconds());
    }

    /// Called after each of the node's steps.
    pub fn follow(&self, node: &mut Node) {
        let (mut sight, metrics) = (self.sight(), &self.0.metrics);
        if std::mem::replace(&mut sight.state, State::Running(node.health())) != sight.state {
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
