//! A storm of faults and changes under load, then a calm in which everything must come right while
//! the liars go on lying.
//!
//! Crashes and partitions are not held to any bound, since safety must not depend on one. Liars and
//! disks that lose data are: together they never outnumber the least `f` or `f_ms` of the run.

use std::ops::RangeInclusive;
use std::time::Duration;

use clap::ValueEnum;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rota_core::{ClusterVersion, Grant, Role, Setting, Settings, fixtures};
use rota_node::Call;

use super::Report;
use super::upgrade::{self, Upgrade};
use crate::adversary::{Downgrader, FalseProxy, Liar};
use crate::workload::Workload;
use crate::{Host, Snapshot, Verdict, Weather, World, checks};

const STRIKES: RangeInclusive<usize> = 2..=8;
const MAX_NODES: usize = 10;
/// Of each run of seeds that has every liar once, so many have none, and bad disks in their place.
const SEEDS_WITHOUT_LIARS: u64 = 6;
const DISK_EVENTS: [&str; 4] =
    ["failed syncs", "flipped bits found", "damage found by a scrub", "old snapshots found"];

fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

#[derive(Clone, Copy, PartialEq)]
pub enum Theme {
    Plain,
    /// Half of the seeds have a false proxy for their first liar, and all a faulty writer.
    Tables,
    /// From version 1 to the next. A fifth of the seeds have a downgrader for their first liar.
    Upgrade,
}

pub fn run(seed: u64, theme: Theme) -> Verdict<Report> {
    let (has_tables, is_upgrade) = (theme == Theme::Tables, theme == Theme::Upgrade);
    let mut rng = ChaCha8Rng::seed_from_u64(!seed);
    let founders = *[4, 4, 4, 4, 5, 5, 6, 7].choose(&mut rng).unwrap_or(&4);
    let tolerance = if founders == 7 && rng.random() { 2 } else { 1 };
    // Clusters that are never raised have to hold too.
    let version =
        if is_upgrade || seed % 5 == 4 { ClusterVersion::V1 } else { ClusterVersion::NEWEST };
    let mut world =
        World::at_version(version, seed, founders, settings(founders, tolerance, &mut rng));
    *world.weather() = weather(&mut rng);
    let (liars, mut faults) = (Liar::value_variants(), tolerance);
    let turn = if has_tables { seed / 2 } else { seed };
    let first = liars.get((turn % (liars.len() as u64 + SEEDS_WITHOUT_LIARS)) as usize);
    let mut cast: Vec<_> =
        first.into_iter().chain(liars.choose(&mut rng).filter(|_| tolerance > 1)).collect();
    let suspects = (0..founders).sample(&mut rng, 2);
    if has_tables && seed.is_multiple_of(2) {
        world.corrupt(suspects[1], FalseProxy::DEEDS, Box::<FalseProxy>::default());
        faults -= 1;
    }
    if is_upgrade && seed % 5 == 4 {
        world.corrupt(suspects[1], Downgrader::DEEDS, Box::<Downgrader>::default());
        faults -= 1;
    }
    cast.truncate(faults.into());
    for (liar, &host) in cast.into_iter().zip(&suspects) {
        tracing::info!(?liar, host, "a node is taken over");
        liar.take_over(host, &mut world);
        faults -= 1;
    }

    let admin = world.add_client(Role::Admin)?;
    let mut workload = Workload::new(&mut world, has_tables || rng.random_bool(0.4))?;
    if has_tables {
        workload.add_tables(&mut world, admin, &[suspects[1], suspects[0]])?;
    }
    let clients = admin + 1..world.hosts();
    let mut upgrade = is_upgrade.then(|| Upgrade::begin(&mut world, clients, &mut rng));
    let mut storm = Storm { rng, admin, serial: 0, tolerance, faults, snapshot: None };
    let (mut strikes_left, mut goes_on) = (storm.rng.random_range(STRIKES), true);
    while goes_on {
        workload.run_for(&mut world, ms(storm.rng.random_range(50..1100)))?;
        storm.strike(&mut world);
        strikes_left = strikes_left.saturating_sub(1);
        goes_on = upgrade.as_mut().map_or(strikes_left > 0, |it| it.step(&mut storm, &mut world));
    }

    *world.weather() = Weather::default();
    world.nodes().collect::<Vec<_>>().into_iter().for_each(|node| world.fail_syncs(node, 0));
    mend(&mut world);
    upgrade.map_or(Ok(()), |upgrade| upgrade.finish(&mut storm, &mut world))?;
    workload.run_for(&mut world, ms(700))?;
    workload.drain(&mut world)?;
    world.nodes().collect::<Vec<_>>().into_iter().for_each(|node| world.scrub(node));
    checks::calm_cluster(&mut world)?;
    workload.verify(&mut world)?;
    let events = liars.iter().map(|liar| liar.deeds()).chain(DISK_EVENTS).chain(["lies observed"]);
    let events = events
        .chain(has_tables.then_some(FalseProxy::DEEDS))
        .chain(upgrade::EVENTS.into_iter().chain([Downgrader::DEEDS]).filter(|_| is_upgrade))
        .map(|what| (what, world.counted(what)));
    Ok(Report::new(&world, events.chain(workload.counts()).collect()))
}

fn settings(founders: usize, tolerance: u8, rng: &mut ChaCha8Rng) -> Settings {
    Settings {
        f: rng.random_range(tolerance..=(founders as u8 - 1) / 3),
        f_ms: tolerance,
        epoch: ms(rng.random_range(2000..5000)),
        min_epoch: ms(rng.random_range(300..900)),
        lease: ms(rng.random_range(4000..24_000)),
        probe_interval: ms(rng.random_range(200..400)),
        inactive_after: rng.random_range(2..=4),
        remove_after: ms(if rng.random_bool(0.3) { 1000 } else { 3_600_000 }),
        probe_share: if rng.random_bool(0.25) { 4 } else { 1024 },
        ..Settings::default()
    }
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

pub(super) struct Storm {
    pub rng: ChaCha8Rng,
    admin: Host,
    serial: u64,
    /// Neither `f` nor `f_ms` is ever less.
    tolerance: u8,
    /// How many more disks may lose data.
    faults: u8,
    snapshot: Option<(Host, Snapshot)>,
}

impl Storm {
    fn strike(&mut self, world: &mut World) {
        let nodes: Vec<_> = world.nodes().collect();
        let victim = nodes.choose(&mut self.rng).copied().unwrap_or_default();
        let strike = self.rng.random_range(0..if self.faults > 0 { 32 } else { 24 });
        tracing::info!(at = ?world.now().0, strike, victim, "the storm strikes");
        match strike {
            0..4 if nodes.len() < MAX_NODES => drop(world.admit()),
            0..7 => self.submit(world, Grant::Revoke { key: world.member(victim).key }),
            7..10 => world.crash(victim),
            10..13 => mend(world),
            13 => {
                nodes.iter().for_each(|&node| world.crash(node));
                mend(world);
            }
            14..16 => {
                let size = self.rng.random_range(1..=3);
                world.partition(&(0..=self.admin + 2).chain(nodes).sample(&mut self.rng, size));
            }
            16..18 => {
                world.crash(victim);
                world.start(victim);
            }
            18 => world.pause(victim, ms(self.rng.random_range(200..3000))),
            19 => {
                let other = nodes.choose(&mut self.rng).copied().unwrap_or_default();
                world.delay(victim, other, ms(self.rng.random_range(100..2000)));
            }
            // One bad sync, or a full disk.
            20 => world.fail_syncs(victim, if self.rng.random() { 1 } else { usize::MAX }),
            21..24 => self.change_settings(world),
            _ => self.spoil_disk(victim, world),
        }
        if self.snapshot.is_none() && self.faults > 0 {
            self.snapshot = Some((victim, world.snapshot(victim)));
        }
    }

    fn spoil_disk(&mut self, mut victim: Host, world: &mut World) {
        self.faults -= 1;
        match (self.rng.random_range(0..3), self.snapshot.take()) {
            (0, Some((host, snapshot))) => {
                victim = host;
                world.restore(host, snapshot);
            }
            (1, _) => world.flip_bit(victim),
            _ => world.wipe(victim),
        }
        world.start(victim);
    }

    fn change_settings(&mut self, world: &mut World) {
        let current = world.latest().map(|config| *config.settings()).unwrap_or_default();
        let setting = match self.rng.random_range(0..5) {
            0..3 if self.tolerance == 1 => Setting::F(3 - current.f),
            3.. if self.tolerance == 1 => Setting::FMs(3 - current.f_ms),
            _ => Setting::Lease(ms(self.rng.random_range(4000..24_000))),
        };
        let serial = self.next_serial();
        self.submit(world, Grant::Set { serial, settings: vec![setting] });
    }

    pub fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    /// Nobody waits for the answer.
    pub fn submit(&self, world: &mut World, grant: Grant) {
        let certificate = fixtures::certificate(&world.genesis, grant).into_signed();
        world.begin(self.admin, Call::Submit(Box::new(certificate)), ms(2000));
    }
}

fn mend(world: &mut World) {
    world.heal();
    for node in world.nodes().collect::<Vec<_>>() {
        world.start(node);
    }
}
