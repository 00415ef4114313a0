//! A storm of faults and changes under load, then a calm in which everything must come right.
//!
//! Crashes and partitions are not held to any bound, since safety must not depend on one. Only a
//! lost disk counts as a fault, and a seed loses at most one.

use std::time::Duration;

use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rota_core::{Grant, Role, Setting, Settings, fixtures};
use rota_node::Call;

use super::Report;
use crate::workload::Workload;
use crate::{Host, Verdict, Weather, World, checks};

const STEPS: usize = 7;
const MAX_NODES: usize = 10;

fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

pub fn run(seed: u64) -> Verdict<Report> {
    let mut rng = ChaCha8Rng::seed_from_u64(!seed);
    let founders = rng.random_range(4..=7);
    let settings = Settings {
        f: if founders == 7 { rng.random_range(1..=2) } else { 1 },
        epoch: ms(rng.random_range(2000..4000)),
        min_epoch: ms(rng.random_range(300..800)),
        lease: ms(rng.random_range(4000..10_000)),
        probe_interval: ms(200),
        inactive_after: rng.random_range(2..=4),
        remove_after: ms(if rng.random_bool(0.3) { 1000 } else { 3_600_000 }),
        ..Settings::default()
    };
    let mut world = World::new(seed, founders, settings);
    *world.weather() = Weather {
        delay: ms(rng.random_range(1..=12)),
        stragglers: rng.random_range(0.0..0.01),
        loss: if rng.random_bool(0.5) { rng.random_range(0.0..0.04) } else { 0.0 },
        duplicates: rng.random_range(0.0..0.02),
        sync: ms(rng.random_range(1..=20)),
    };
    let mut storm = Storm { admin: world.add_client(Role::Admin)?, serial: 0, has_wiped: false };
    let mut workload = Workload::new(&mut world)?;
    for _ in 0..STEPS {
        workload.run_for(&mut world, ms(rng.random_range(100..1500)))?;
        storm.strike(&mut world, &mut rng);
    }

    world.heal();
    *world.weather() = Weather::default();
    start_all(&mut world);
    workload.run_for(&mut world, ms(1000))?;
    workload.drain(&mut world)?;
    checks::calm_cluster(&mut world)?;
    workload.verify(&mut world)?;
    Ok(Report::new(&world, workload.counts()))
}

struct Storm {
    admin: Host,
    serial: u64,
    has_wiped: bool,
}

impl Storm {
    fn strike(&mut self, world: &mut World, rng: &mut ChaCha8Rng) {
        let nodes: Vec<_> = world.nodes().collect();
        let victim = nodes.choose(rng).copied().unwrap_or_default();
        let strike = rng.random_range(0..20);
        tracing::info!(at = ?world.now().0, strike, victim, "the storm strikes");
        match strike {
            0..4 if nodes.len() < MAX_NODES => drop(world.admit()),
            0..7 => self.submit(world, Grant::Revoke { key: world.member(victim).key }),
            7..10 => world.crash(victim),
            10..13 => {
                world.heal();
                start_all(world);
            }
            13 => {
                nodes.iter().for_each(|&node| world.crash(node));
                start_all(world);
            }
            14..16 => {
                let size = rng.random_range(1..=3);
                world.partition(&(0..=self.admin + 2).chain(nodes).sample(rng, size));
            }
            16 if !self.has_wiped => {
                self.has_wiped = true;
                world.wipe(victim);
                world.start(victim);
            }
            16..18 => {
                world.crash(victim);
                world.start(victim);
            }
            _ => {
                self.serial += 1;
                let current = world.latest().map(|config| *config.settings()).unwrap_or_default();
                let other = if rng.random_bool(0.6) {
                    Setting::F(3 - current.f)
                } else {
                    Setting::FMs(3 - current.f_ms)
                };
                self.submit(world, Grant::Set { serial: self.serial, settings: vec![other] });
            }
        }
    }

    /// Nobody waits for the answer.
    fn submit(&self, world: &mut World, grant: Grant) {
        let certificate = fixtures::certificate(&world.genesis, grant).into_signed();
        world.begin(self.admin, Call::Submit(Box::new(certificate)), ms(2000));
    }
}

fn start_all(world: &mut World) {
    for node in world.nodes().collect::<Vec<_>>() {
        world.start(node);
    }
}
