//! Two releases in one cluster, and the raise from version 1.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use rota_core::fixtures::{self, SeededEntropy};
use rota_core::{
    ClusterVersion, Extension, Grant, Hello, LinkId, MemoryStore, Peer, Refusal, Setting, Settings,
    Support, Time,
};
use rota_dbft::{Geometry, GroupMessage};
use rota_hotstuff::{Message as Consensus, View};
use rota_ms::{ConfigMessage, EpochMessage};
use rota_node::{Call, Failure, Health, Identity, Message, Node};
use rota_sim::adversary::Downgrader;
use rota_sim::{Host, checks};

use crate::stage::{Stage, steady};

const V1: ClusterVersion = ClusterVersion::V1;
const V2: ClusterVersion = ClusterVersion::V2;

impl Stage {
    fn set(&mut self, setting: Setting) -> Result<(), Failure> {
        let serial = self.world.now().0.as_millis() as u64;
        let grant = Grant::Set { serial, settings: vec![setting] };
        let certificate = fixtures::certificate(&self.world.genesis, grant).into_signed();
        self.call(Call::Submit(Box::new(certificate))).map(drop)
    }

    /// Returns once every group has followed.
    #[track_caller]
    fn raise(&mut self) {
        self.set(Setting::Version(V2)).unwrap();
        self.until(|world| checks::is_at_version(world, V2));
    }

    fn unseated(&self) -> Host {
        self.world.nodes().find(|host| !self.committee().contains(host)).unwrap()
    }
}

fn refused(reason: Refusal) -> Result<(), Failure> {
    Err(Failure::BadCertificate(reason))
}

#[test]
fn a_raise_is_refused_while_an_active_member_is_old_or_silent() {
    let mut stage = Stage::at_version(V1, 5, steady());
    let laggard = stage.unseated();
    assert!(stage.world.roll_back(laggard));
    assert_eq!(stage.set(Setting::Version(V2)), refused(Refusal::Unsupported));
    stage.world.upgrade(laggard);
    stage.world.crash(laggard);
    assert_eq!(stage.set(Setting::Version(V2)), refused(Refusal::Unsupported));

    stage.world.start(laggard);
    stage.wait();
    assert_eq!(stage.config().version(), V1, "a refusal is final");
    stage.raise();
    assert_eq!(stage.set(Setting::Version(V1)), refused(Refusal::VersionFalls));
    assert!(stage.set(Setting::Version(ClusterVersion(3))).is_err());
    stage.wait();
    assert!((0..5).all(|host| !stage.world.roll_back(host)));
}

#[test]
fn a_refusal_is_final_though_the_leader_is_asked_late_and_the_last_member_returns_at_once() {
    for seat in 0..4 {
        let mut stage = Stage::at_version(V1, 5, steady());
        let (laggard, late, asks) = (stage.unseated(), stage.committee()[seat], AtomicU32::new(0));
        stage.world.crash(laggard);
        stage.lose(move |_, to, message| match message {
            Message::Ms(rota_ms::Message::InEpoch(_, EpochMessage::Ask { .. })) => {
                to == late && asks.fetch_add(1, Ordering::Relaxed) < 3
            }
            _ => false,
        });
        assert_eq!(stage.set(Setting::Version(V2)), refused(Refusal::Unsupported));
        stage.world.start(laggard);
        stage.wait();
        assert_eq!(stage.config().version(), V1, "with seat {seat} asked late");
    }
}

#[test]
fn a_seat_that_has_voted_for_a_raise_cannot_go_back_until_the_epoch_has_ended_without_it() {
    let mut stage = Stage::at_version(V1, 4, steady());
    let epoch = stage.config().epoch();
    stage.lose(move |_, _, message| match message {
        Message::Ms(rota_ms::Message::InEpoch(_, EpochMessage::Consensus(message))) => {
            matches!(**message, Consensus::Vote { .. } | Consensus::Timeout { .. })
        }
        _ => false,
    });
    assert!(matches!(stage.set(Setting::Version(V2)), Err(Failure::TimedOut { .. })));
    assert!((0..4).all(|host| !stage.world.roll_back(host)));

    stage.lose(move |_, _, message| match message {
        Message::Ms(rota_ms::Message::InEpoch(at, EpochMessage::Consensus(message))) => {
            matches!(**message, Consensus::Vote { position, .. } if (*at, position.view) == (epoch, View::FIRST))
        }
        _ => false,
    });
    stage.set(Setting::Lease(Duration::from_secs(9))).unwrap();
    stage.wait();
    assert!(stage.config().epoch() > epoch && stage.config().version() == V1);
    assert!((0..4).all(|host| stage.world.roll_back(host)));
}

#[test]
fn a_node_that_slept_through_the_raise_is_given_nothing_keeps_all_and_returns_when_upgraded() {
    // Among four it goes on filling a place in each group, and a seat.
    for founders in [4, 5] {
        let settings = Settings { remove_after: Duration::from_secs(10), ..Settings::brisk() };
        let mut stage = Stage::at_version(V1, founders, settings);
        stage.put_chunks(0..20);
        stage.wait();
        let (sleeper, items) = (stage.committee()[0], stage.items(stage.committee()[0]));
        let key = stage.world.member(sleeper).key;
        assert!(stage.world.roll_back(sleeper) && !items.is_empty());
        stage.world.crash(sleeper);
        stage.until(|world| !world.latest().unwrap().member(key).unwrap().active);
        stage.raise();

        stage.world.start(sleeper);
        if founders == 5 {
            // It knows none of the seats that probe it from then on.
            for founder in (0..founders).filter(|&founder| founder != sleeper) {
                stage.replace(founder);
            }
        }
        for _ in 0..5 {
            stage.increment().unwrap();
            stage.wait();
            assert_eq!(stage.config().member(key).map(|member| member.active), Some(false));
        }
        assert_eq!(stage.world.health(sleeper), Some(Health::Unleased));
        assert_eq!(stage.items(sleeper), items);
        stage.world.upgrade(sleeper);
        stage.calm_down();
        assert!(stage.config().member(key).unwrap().active);
    }
}

#[test]
fn a_vote_that_is_signed_as_release_1_signs_counts_only_at_version_1() {
    for (founded, is_raised) in [(V1, false), (V1, true), (V2, false)] {
        let settings = Settings { lease: Duration::from_hours(1), ..steady() };
        let mut stage = Stage::at_version(founded, 4, settings);
        if is_raised {
            stage.set(Setting::Version(V2)).unwrap();
            stage.wait();
        }
        stage.increment().unwrap();
        stage.let_commit();
        let replicas = stage.replicas();
        stage.world.corrupt(replicas[1], Downgrader::DEEDS, Box::<Downgrader>::default());
        stage.world.crash(replicas[2]);
        // As a leader, or with the others' votes, it would count its own before any tampering.
        stage.lose(move |_, to, message| {
            matches!(message, Message::Dbft(rota_dbft::Message { body: GroupMessage::Consensus { message, .. }, .. })
                if matches!(**message, Consensus::Timeout { .. })
                    || to == replicas[1] && matches!(**message, Consensus::Vote { .. }))
        });
        assert_eq!(stage.increment().is_ok(), founded == V1 && !is_raised);
    }
}

#[test]
fn no_liar_can_take_a_group_to_a_version_that_the_cluster_is_not_at() {
    let mut stage = Stage::at_version(V1, 4, Settings::brisk());
    stage.world.corrupt(0, Downgrader::DEEDS, Box::<Downgrader>::default());
    stage.fill(0..30);
    stage.wait();
    assert!(stage.world.counted(Downgrader::DEEDS) > 0 && checks::is_at_version(&stage.world, V1));
}

#[test]
fn a_node_whose_config_lags_stores_nothing_that_release_1_could_not_open() {
    let mut stage = Stage::at_version(V1, 5, steady());
    let laggard = stage.unseated();
    stage.lose(move |_, to, message| {
        let is_config = matches!(
            message,
            Message::Ms(
                rota_ms::Message::Announce { .. }
                    | rota_ms::Message::Config(ConfigMessage::Update(_))
            )
        );
        to == laggard && is_config
    });
    stage.raise();
    stage.fill(0..5);
    stage.wait();
    assert!(stage.world.roll_back(laggard));
    stage.wait();
    stage.world.upgrade(laggard);
    stage.calm_down();
}

#[test]
fn a_successor_starts_at_the_highest_version_among_its_predecessors_seals() {
    let mut stage = Stage::at_version(V1, 5, steady());
    stage.fill(0..5);
    let held_back = stage.group().id;
    stage.lose(move |_, _, message| {
        matches!(message, Message::Dbft(rota_dbft::Message { group, body: GroupMessage::Consensus { has_ended: false, .. } })
            if *group == held_back)
    });
    stage.set(Setting::Version(V2)).unwrap();
    stage.wait();
    assert!(!checks::is_at_version(&stage.world, V2));

    // Its arc merges with the next, which is at version 2. The auditor checks where each group starts.
    stage.submit(Grant::Revoke { key: held_back.leader });
    stage.until(|world| world.latest().unwrap().group(held_back).is_none());
    assert_eq!(stage.config().predecessors(stage.group().id).len(), 2);
    stage.until(|world| checks::is_at_version(world, V2));
    assert_eq!(stage.count_keys(), Ok(5));
}

#[test]
fn a_later_releases_setting_is_kept_whole_if_it_may_be_ignored_and_refused_if_not() {
    let mut stage = Stage::at_version(V1, 4, Settings::brisk());
    let known = Extension { tag: 999, is_required: false, data: "anything".into() };
    let with = |extension: &Extension| Setting::Extension(extension.clone());
    assert_eq!(stage.set(with(&known)), refused(Refusal::NeedsRaise));
    stage.raise();
    stage.set(with(&known)).unwrap();
    for (other, reason) in [
        (Extension { is_required: true, ..known.clone() }, Refusal::NeedsNewerRota),
        (Extension { tag: Extension::RAISES, ..known.clone() }, Refusal::NeedsNewerRota),
        (Extension { data: vec![0; 16 << 10].into(), ..known.clone() }, Refusal::PastLimit),
    ] {
        assert_eq!(stage.set(with(&other)), refused(reason));
    }
    let certificate = fixtures::certificate(&stage.world.genesis, Grant::Extension(known.clone()));
    let submitted = stage.call(Call::Submit(Box::new(certificate.into_signed())));
    assert_eq!(submitted.map(drop), refused(Refusal::NeedsNewerRota));

    stage.restart(0..4);
    let later = stage.config().epoch().0 + 3;
    stage.until(|world| world.latest().unwrap().epoch().0 >= later);
    assert_eq!(stage.config().header().extensions.get(999), Some(&known));
    stage.increment().unwrap();
}

#[test]
fn a_frame_that_does_not_decode_is_held_against_no_newer_binary() {
    let genesis = fixtures::genesis(4, Settings::default(), 0);
    let identity = Identity {
        cluster: genesis.cluster(),
        key: fixtures::key(0),
        incarnation: fixtures::member(0).incarnation,
        genesis: Some(genesis.clone()),
        admission: None,
        seeds: Vec::new(),
        support: Support::of_this_binary(),
    };
    let (store, entropy) = (Arc::new(MemoryStore::default()), SeededEntropy::boxed(0));
    let mut node = Node::open(
        identity,
        rota_node::bundled_services(),
        Geometry::STANDARD,
        store,
        entropy,
        Time::ZERO,
    );
    let accusations = [1, 2, 3].map(|max_version| {
        let hello = Hello { cluster: genesis.cluster(), certificate: None };
        let mut peer = Peer::new(LinkId(1), fixtures::member(1).key, hello, genesis.cluster());
        peer.support.insert(Support::of_this_binary()).max_version = ClusterVersion(max_version);
        node.handle_frame(&peer, &vec![1, 0, 99].into(), false, Time::ZERO);
        node.take_observations().count()
    });
    assert_eq!((accusations, node.failure()), ([1, 1, 0], None));
}
