//! A storm of faults and changes under load, then a calm in which everything must come right while
//! the liars go on lying.
//!
//! Crashes, cuts and pauses are not held to any bound, since safety must not depend on one. Liars and
//! disks that lose data are: together they never outnumber the least `f` or `f_ms` of the run.
//!
//! - `theme`: what sets one kind of storm apart: its settings, its pace and its load.
//! - `strikes`: what goes wrong, and what operators do.
//! - `paperwork`: what admins send the committee, rightly and wrongly.
//! - `intruder`: who is taken over, and when.

mod intruder;
mod paperwork;
mod strikes;
mod theme;

use std::time::Duration;

use clap::ValueEnum;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rota_core::{ClusterVersion, Role};

use self::intruder::Intruder;
pub(super) use self::strikes::Storm;
pub use self::theme::Theme;
use super::Report;
use super::upgrade::{self, Upgrade};
use crate::adversary::{Downgrader, FalseProxy, Liar};
use crate::workload::services;
use crate::{Verdict, Weather, World, checks};

const EVENTS: [&str; 15] = [
    World::NEEDLESS_ADVANCES,
    World::FETCHES,
    "digest replies",
    "outlines",
    "commands that a follower lacked",
    "sieves",
    "ambushes",
    "failed syncs",
    "flipped bits found",
    "damage found by a scrub",
    "old snapshots found",
    "lies observed",
    "takeovers in mid-run",
    "one-way cuts",
    "tentative blocks",
];

fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

pub fn run(seed: u64, theme: Theme) -> Verdict<Report> {
    let mut rng = ChaCha8Rng::seed_from_u64(!seed);
    let (founders, settings) = theme.founding(&mut rng);
    // Clusters that are never raised have to hold too.
    let is_old = theme == Theme::Upgrade || seed % 5 == 4;
    let version = if is_old { ClusterVersion::V1 } else { ClusterVersion::NEWEST };
    let mut world = World::at_version(version, seed, founders, settings);
    *world.weather() = weather(&mut rng);
    for node in 0..founders {
        let turn = seed.wrapping_add(node as u64);
        world.set_cold(node, [0, 30, 100][(turn % 3) as usize], ms(turn % 4 * 4));
    }
    let intruder = Intruder::begin(seed, theme, settings.f_ms, &mut world, &mut rng);

    let admin = world.add_client(Role::Admin)?;
    let mut workload = theme.workload(&mut world, admin, &intruder.suspects, &mut rng)?;
    let clients = admin + 1..world.hosts();
    let mut upgrade =
        (theme == Theme::Upgrade).then(|| Upgrade::begin(&mut world, clients, &mut rng));
    let mut storm = Storm::new(rng, theme, (admin, workload.faulty_client()), intruder, &world);
    storm.skew_clocks(&mut world);
    if theme == Theme::Tombstones {
        // The first tombstones go as the strikes begin.
        storm.run_for(settings.tombstone_grace, &mut workload, &mut world)?;
    }
    let (mut strikes_left, mut goes_on) = (storm.rng.random_range(theme.strikes()), true);
    while goes_on {
        let lull = storm.some_time(50..1100);
        storm.run_for(lull, &mut workload, &mut world)?;
        storm.strike(&mut world);
        if world.now() < storm.held_until {
            storm.run_for(storm.held_until - world.now(), &mut workload, &mut world)?;
        }
        strikes_left = strikes_left.saturating_sub(1);
        let lacks_epochs = world.configs().count() <= theme.epochs();
        goes_on = (upgrade.as_mut())
            .map_or(strikes_left > 0 || lacks_epochs, |it| it.step(&mut storm, &mut world));
        checks::ensure(world.now().0 < Duration::from_mins(20), || {
            format!("the epochs have stopped: {}", world.describe())
        })?;
    }
    if theme == Theme::Tombstones {
        storm.run_for(settings.tombstone_grace, &mut workload, &mut world)?;
        // While a member is silent, the rest may be unable to tell an old value from a deleted one.
        world.nodes().collect::<Vec<_>>().into_iter().for_each(|node| world.release(node));
    }

    *world.weather() = Weather::default();
    world.nodes().collect::<Vec<_>>().into_iter().for_each(|node| world.fail_syncs(node, 0));
    strikes::mend(&mut world);
    upgrade.map_or(Ok(()), |upgrade| upgrade.finish(&mut storm, &mut world))?;
    workload.run_for(&mut world, ms(700))?;
    workload.drain(&mut world)?;
    world.nodes().collect::<Vec<_>>().into_iter().for_each(|node| world.scrub(node));
    checks::calm_cluster(&mut world)?;
    workload.verify(&mut world)?;
    checks::snapshots_ran_once(&world)?;
    paperwork::check(&world)?;
    if theme == Theme::Services {
        services::check_salvage(&world)?;
    }
    let shares = ("shares that liars know, too few for the key", checks::secrecy(&world)?);

    let events = Liar::value_variants().iter().map(|liar| liar.deeds()).chain(EVENTS);
    let of_upgrades = upgrade::EVENTS.into_iter().chain([Downgrader::DEEDS]);
    let events = events
        .chain((theme == Theme::Sieve).then_some("tentative blocks undone"))
        .chain((theme == Theme::Tables).then_some(FalseProxy::DEEDS))
        .chain(paperwork::EVENTS.into_iter().filter(|_| theme == Theme::Operators))
        .chain(of_upgrades.filter(|_| theme == Theme::Upgrade))
        .map(|what| (what, world.counted(what)));
    let events = events.chain(world.wiretap().callers.counts());
    Ok(Report::new(&world, events.chain([shares]).chain(workload.counts()).collect()))
}

fn weather(rng: &mut ChaCha8Rng) -> Weather {
    Weather {
        delay: ms(rng.random_range(1..=12)),
        stragglers: rng.random_range(0.0..0.01),
        loss: if rng.random_bool(0.5) { rng.random_range(0.0..0.04) } else { 0.0 },
        ping_loss: 0.0,
        duplicates: rng.random_range(0.0..0.02),
        sync: ms(rng.random_range(1..=20)),
    }
}
