//! The gauges. They are computed anew for each scrape, so a series vanishes with the member or the
//! Config that it describes.

use std::collections::{BTreeMap, BTreeSet};

use prometheus::{GaugeVec, Opts, TextEncoder};
use rota_core::{Address, ClusterVersion, Config, PublicKey, Support};
use rota_node::{Margin, Tolerance};

use super::metrics::{Maker, WELL_FORMED};
use super::{Monitor, PHASES, State, phase};
use crate::logging;
use crate::node_dir::NodeDir;

impl Monitor {
    pub(super) fn metrics(&self) -> String {
        self.refresh_releases();
        let (make, sight) = (Maker::new(), self.sight().clone());
        let (state, current) = (sight.state.name(), sight.stage.map(|(stage, _)| phase(stage)));
        make.gauges(
            "build_info",
            "The version that is running.",
            "version",
            [(env!("CARGO_PKG_VERSION"), 1.0)],
        );
        make.gauge(
            "max_version",
            "The highest cluster version that the node supports.",
            ClusterVersion::NEWEST.0.into(),
        );
        let is_stalled = self.stall().is_some();
        make.gauge("stalled", "Whether /healthz fails.", is_stalled.into());
        let is_ready = sight.state.is_ready() && !is_stalled;
        make.gauge("ready", "Whether /readyz succeeds.", is_ready.into());
        make.counter("log_lines_lost_total", "Lines of the log that nothing took.")
            .inc_by(logging::lost_lines());
        make.gauges(
            "node_state",
            "What the node is doing or waiting for.",
            "state",
            State::names().map(|name| (name, (name == state).into())),
        );
        make.gauge("lease_held", "Whether the node holds a lease.", sight.is_leased.into());
        make.gauge(
            "committee_seat",
            "Whether the node sits on this epoch's committee.",
            current.is_some().into(),
        );
        make.gauges(
            "epoch_phase",
            "The phase that the epoch is in, on its committee.",
            "phase",
            PHASES.map(|name| (name, (Some(name) == current).into())),
        );
        // A suspended member may have been stopped on purpose, and has an alert of its own.
        let suspensions = sight.config.as_ref().map(|it| it.header().suspensions());
        let suspensions = suspensions.unwrap_or_default();
        make.gauge(
            "silent_members",
            "Members that have left two probes or more unanswered, and are not suspended.",
            sight.silent(self.0.key).iter().filter(|&&key| !suspensions.contains(key)).count()
                as f64,
        );
        make.gauge(
            "damaged_store",
            "Whether a damaged store has been set aside and is still there.",
            NodeDir::damaged_store(&self.0.dir).is_some().into(),
        );
        make.gauge(
            "disk_full",
            "Whether the node refuses writes that add data.",
            sight.is_disk_full.into(),
        );
        if let Ok(disk) = rustix::fs::statvfs(NodeDir::data_path(&self.0.dir)) {
            make.gauge(
                "disk_size_bytes",
                "Size of the store's file system.",
                disk.f_blocks as f64 * disk.f_frsize as f64,
            );
            make.gauge(
                "disk_available_bytes",
                "Room left on the store's file system.",
                disk.f_bavail as f64 * disk.f_frsize as f64,
            );
        }
        if let Some((config, began)) = sight.config.as_ref().zip(sight.timeline.began()) {
            describe(config, began, &make);
            describe_tolerance(config, &sight.silent(self.0.key), &make);
            describe_releases(config, &sight.releases.of(config, self.0.key), &make);
        }
        let families = [make.0.gather(), self.0.metrics.registry.gather()].concat();
        TextEncoder::new().encode_to_string(&families).expect(WELL_FORMED)
    }
}

fn describe_releases(config: &Config, releases: &BTreeMap<PublicKey, Support>, make: &Maker) {
    let help = "The highest cluster version that a member supports, as it last told this node.";
    let gauges =
        GaugeVec::new(Opts::new("member_max_version", help), &["address", "key", "release"]);
    let gauges = make.register(gauges);
    for (key, support) in releases {
        let address = config.address(*key).map_or("", Address::as_str);
        let labels = [address, &key.to_string(), support.release()];
        gauges.with_label_values(&labels).set(support.max_version.0.into());
    }
}

fn describe_tolerance(config: &Config, silent: &BTreeSet<PublicKey>, make: &Maker) {
    let (Tolerance { nodes, domains }, margin) =
        (Tolerance::of(config), Margin::of(config, silent));
    make.gauges(
        "tolerates",
        "How many nodes, or else whole domains, may be hostile at once.",
        "kind",
        [("nodes", nodes as f64), ("domains", domains as f64)],
    );
    make.gauges(
        "committee_survivable_losses",
        "How many more nodes the committee can lose.",
        "pace",
        [("at_once", margin.at_once as f64), ("in_turn", margin.in_turn as f64)],
    );
}

fn describe(config: &Config, began: f64, make: &Maker) {
    let (body, settings) = (config.body(), config.settings());
    let (all, active) = (config.size(), body.ring.active());
    let suspensions = config.header().suspensions();
    let suspended: Vec<_> = suspensions.iter().filter_map(|(key, _)| config.member(key)).collect();
    let active = active - suspended.iter().filter(|member| member.active).count();
    let members = [
        ("active", active),
        ("inactive", all - active - suspended.len()),
        ("suspended", suspended.len()),
        ("leaving", body.leaving.len()),
    ];
    make.gauge("cluster_version", "The cluster's version.", config.version().0.into());
    make.gauge("epoch", "The epoch of the node's Config.", config.epoch().0 as f64);
    make.gauge("epoch_start_timestamp_seconds", "When the node learned of this epoch.", began);
    make.gauge("epoch_limit_seconds", "The setting `epoch`.", settings.epoch.as_secs_f64());
    make.gauges(
        "tolerated_faults",
        "The settings `f` and `f_ms`.",
        "scope",
        [("group", settings.f.into()), ("committee", settings.f_ms.into())],
    );
    make.gauges(
        "members",
        "Nodes in the Config.",
        "state",
        members.map(|(state, count)| (state, count as f64)),
    );
    make.gauge("handovers", "Groups that have yet to settle.", body.handovers.len() as f64);
    make.gauge(
        "waiting_changes",
        "Accepted changes that have yet to take effect.",
        rota_node::waiting(config).len() as f64,
    );
}
