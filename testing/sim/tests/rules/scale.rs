//! What a large cluster does differently: pings, helpers, and clients with a part of the ring.

use std::collections::BTreeSet;
use std::time::Duration;

use rota_core::{Body, Grant, Role, Settings, fixtures};
use rota_dbqs::Call as Storage;
use rota_ms::{ConfigMessage, Content, EpochMessage, Message as Ms};
use rota_node::{Answer, Call, Message};
use rota_sim::workload::bytes;
use rota_sim::{Host, World};

use crate::stage::{A_WHILE, Stage, steady};

fn is_active(world: &World, node: Host) -> bool {
    world.latest().unwrap().member(world.member(node).key).unwrap().active
}

fn has_ever_had_an_inactive_member(world: &World) -> bool {
    world.configs().any(|config| config.members().any(|member| !member.active))
}

fn unseated(stage: &Stage) -> Host {
    stage.world.nodes().find(|node| !stage.committee().contains(node)).unwrap()
}

fn long_epochs() -> Settings {
    Settings { epoch: Duration::from_hours(1), ..Settings::brisk() }
}

#[test]
fn most_probes_are_pings_and_losing_them_all_makes_nobody_inactive() {
    let mut stage = Stage::with(50, Settings { inactive_after: 1, ..long_epochs() });
    let (before, tap) = (stage.world.counted("echoes"), stage.lose(|_, _, _| false));
    stage.wait();
    let probes = tap.count(|_, _, message| matches!(message, Message::Ms(Ms::Probe)));
    assert!(probes > 0 && stage.world.counted("echoes") - before > 2 * probes);
    stage.world.weather().ping_loss = 1.0;
    stage.wait();
    assert!(!has_ever_had_an_inactive_member(&stage.world));
}

#[test]
fn echoes_neither_keep_a_silent_member_active_nor_bring_it_back() {
    let mut stage = Stage::with(20, long_epochs());
    let mute = unseated(&stage);
    stage.lose(move |from, _, _| from == mute);
    stage.until(|world| !is_active(world, mute));
    stage.wait();
    assert!(!is_active(&stage.world, mute));
    stage.calm_down();
}

#[test]
fn helpers_agree_on_a_member_that_only_echoes_though_epochs_are_short() {
    let epoch = Duration::from_millis(300);
    let settings = Settings {
        probe_share: 40,
        epoch,
        min_epoch: epoch,
        inactive_after: 1,
        ..Settings::brisk()
    };
    let mut stage = Stage::with(70, settings);
    let mute = unseated(&stage);
    stage.lose(move |from, _, _| from == mute);
    let first = stage.config().epoch().0;
    stage.until(|world| !is_active(world, mute));
    assert!(stage.config().epoch().0 < first + 12);
}

#[test]
fn helpers_find_who_has_gone_and_the_committee_probes_nobody_else() {
    let mut stage = Stage::with(
        12,
        Settings { probe_share: 4, remove_after: 3 * A_WHILE, ..Settings::brisk() },
    );
    let (gone, tap) = (unseated(&stage), stage.lose(|_, _, _| false));
    stage.world.run_for(Duration::from_secs(1)).unwrap();
    let probes = tap.collect(|from, to, message| {
        matches!(message, Message::Ms(Ms::Probe)).then_some((from, to))
    });
    let probes: BTreeSet<_> = probes.into_iter().collect();
    assert!(stage.world.nodes().any(|node| probes.iter().all(|&(from, _)| from != node)));
    assert!(
        stage
            .committee()
            .iter()
            .any(|seat| probes.iter().filter(|(from, _)| from == seat).count() < 11)
    );

    stage.world.crash(gone);
    stage.until(|world| !is_active(world, gone));
    stage.world.start(gone);
    stage.calm_down();
    stage.world.crash(gone);
    stage.until(|world| !world.latest().unwrap().lists(world.member(gone).key));
}

#[test]
fn helpers_that_all_lie_make_nobody_inactive() {
    let mut stage =
        Stage::with(12, Settings { probe_share: 4, inactive_after: 1, ..long_epochs() });
    let (config, tap) = (stage.config(), stage.lose(|_, _, _| false));
    for (seat, liar) in
        stage.committee().into_iter().flat_map(|seat| (0..12).map(move |liar| (seat, liar)))
    {
        for share in [0, 1, 2, u32::MAX] {
            let members = config.members().map(|member| member.position).collect();
            let report = Ms::InEpoch(config.epoch(), EpochMessage::Suspects { share, members });
            stage.world.inject(liar, seat, Message::Ms(report));
        }
    }
    stage.wait();
    for seat in stage.committee() {
        let probed = tap.collect(|from, to, m| {
            (from == seat && matches!(m, Message::Ms(Ms::Probe))).then_some(to)
        });
        assert_eq!(probed.into_iter().collect::<BTreeSet<_>>().len(), 11);
    }
    assert!(!has_ever_had_an_inactive_member(&stage.world));
}

/// How many members each of the excerpts that `client` is sent has.
fn excerpts(stage: &mut Stage, client: Host, story: impl FnOnce(&mut Stage)) -> Vec<usize> {
    let tap = stage.lose(|_, _, _| false);
    story(stage);
    tap.collect(|_, to, message| {
        let Message::Ms(Ms::Config(ConfigMessage::Update(update))) = message else { return None };
        let Content::Excerpt(excerpt) = &update.content else { return None };
        (to == client).then(|| Body::from(excerpt.clone()).ring.members().count())
    })
}

#[test]
fn a_client_fetches_only_the_parts_of_a_config_that_its_calls_need() {
    let mut stage = Stage::with(80, steady());
    stage.put(1).unwrap();
    stage.increment().unwrap();
    // More than fit an excerpt.
    for stranger in 1000..1200 {
        let grant = Grant::Revoke { key: fixtures::member(stranger).key };
        let certificate = fixtures::certificate(&stage.world.genesis, grant).into_signed();
        stage.world.begin(stage.admin, Call::Submit(Box::new(certificate)), A_WHILE);
        stage.world.run_for(Duration::from_millis(2)).unwrap();
    }
    stage.until(|world| world.latest().unwrap().body().revoked.len() == 200);

    let (read, client) = (
        Call::Dbqs(Storage::GetObject(stage.object())),
        stage.world.add_client(Role::Writer).unwrap(),
    );
    let sizes = excerpts(&mut stage, client, |stage| {
        let admin = std::mem::replace(&mut stage.admin, client);
        for round in 2..4 {
            assert!(
                matches!(stage.call(read.clone()), Ok(Answer::Value(Some(value))) if value == bytes(1))
            );
            assert_eq!(stage.increment(), Ok(rota_kv::Reply::Number(round)));
            let grant = Grant::Revoke { key: stage.group().id.leader };
            let certificate = fixtures::certificate(&stage.world.genesis, grant).into_signed();
            stage.world.call(admin, Call::Submit(Box::new(certificate)), A_WHILE).unwrap().unwrap();
            stage.wait();
        }
    });
    assert!(
        sizes.iter().any(|&size| size > 16) && sizes.iter().all(|&size| size <= 64),
        "{sizes:?}"
    );
    let Ok(Answer::Status { config, .. }) = stage.call(Call::Status) else { panic!() };
    assert_eq!((config.members().count(), config.body().revoked.iter().count()), (78, 202));
}
