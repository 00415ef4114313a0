//! What an operator does to a cluster's releases and version while a storm rages.
//!
//! Nodes are upgraded and rolled back at random, and the raise is submitted too early. Then all are upgraded,
//! but for one that may sleep, and the raise is submitted until it is in force. Rollbacks are tried throughout.

use std::time::Duration;

use rand::RngExt;
use rand::seq::IteratorRandom;
use rand_chacha::ChaCha8Rng;
use rota_core::{ClusterVersion, Grant, Setting};

use super::storm::Storm;
use crate::{Host, Verdict, World, checks};

pub(super) const EVENTS: [&str; 4] =
    ["rollbacks", "rollbacks refused", "raises in mid-storm", "nodes that slept through a raise"];
/// The storm goes on until the raise is in force, for so many strikes at most, and then for so many more.
const MAX_STRIKES_FOR_RAISE: usize = 14;
const STRIKES_AFTER_RAISE: usize = 3;

pub(super) struct Upgrade {
    /// Until all nodes are upgraded.
    mixed_strikes: usize,
    strikes_for_raise: usize,
    strikes_after_raise: usize,
    sleeper: Option<Host>,
}

fn is_old(world: &World, host: Host) -> bool {
    world.max_version(host) == ClusterVersion::V1
}

fn is_raised(world: &World) -> bool {
    world.latest().is_some_and(|config| config.version() == ClusterVersion::V2)
}

fn upgrade_all_but(sleeper: Option<Host>, world: &mut World) {
    let old = world.nodes().filter(|&host| is_old(world, host) && Some(host) != sleeper);
    old.collect::<Vec<_>>().into_iter().for_each(|host| world.upgrade(host));
}

fn submit_raise(storm: &mut Storm, world: &mut World) {
    let (serial, settings) = (storm.next_serial(), vec![Setting::Version(ClusterVersion::V2)]);
    storm.submit(world, Grant::Set { serial, settings });
}

impl Upgrade {
    /// Most founders start on release 1, and half of the clients stay on it.
    pub fn begin(
        world: &mut World,
        clients: impl Iterator<Item = Host>,
        rng: &mut ChaCha8Rng,
    ) -> Self {
        for host in world.nodes().filter(|_| rng.random_bool(0.7)).collect::<Vec<_>>() {
            world.roll_back(host);
        }
        clients.step_by(2).for_each(|client| world.make_old_client(client));
        Self {
            mixed_strikes: rng.random_range(1..=4),
            strikes_for_raise: 0,
            strikes_after_raise: 0,
            sleeper: world.nodes().choose(rng).filter(|_| rng.random_bool(0.3)),
        }
    }

    /// Follows each strike. Returns whether the storm has to go on.
    pub fn step(&mut self, storm: &mut Storm, world: &mut World) -> bool {
        let victim = world.nodes().choose(&mut storm.rng).unwrap_or_default();
        if self.mixed_strikes > 0 {
            self.mixed_strikes -= 1;
            if is_old(world, victim) {
                world.upgrade(victim)
            } else {
                _ = world.roll_back(victim)
            }
            if storm.rng.random() {
                submit_raise(storm, world);
            }
        } else if is_raised(world) {
            if self.strikes_after_raise == 0 {
                world.count("raises in mid-storm", 1);
                let sleepers: Vec<_> = world.nodes().filter(|&host| is_old(world, host)).collect();
                world.count("nodes that slept through a raise", sleepers.len());
                sleepers.into_iter().for_each(|host| world.start(host));
            }
            self.strikes_after_raise += 1;
            world.roll_back(victim);
        } else {
            self.strikes_for_raise += 1;
            upgrade_all_but(self.sleeper, world);
            if let Some(sleeper) =
                self.sleeper.filter(|&host| is_old(world, host) || world.roll_back(host))
            {
                world.crash(sleeper);
            }
            // A raise needs a committee, which a storm that is left alone may lack for long.
            if self.strikes_for_raise.is_multiple_of(2) {
                world.heal();
                let others = world.nodes().filter(|&host| Some(host) != self.sleeper);
                others.collect::<Vec<_>>().into_iter().for_each(|host| world.start(host));
            }
            if storm.rng.random_bool(0.15) {
                world.roll_back(victim);
            }
            submit_raise(storm, world);
        }
        self.strikes_after_raise < STRIKES_AFTER_RAISE
            && self.strikes_for_raise < MAX_STRIKES_FOR_RAISE
    }

    /// In the calm. Every seed ends with the cluster and all its groups at the new version.
    pub fn finish(self, storm: &mut Storm, world: &mut World) -> Verdict {
        upgrade_all_but(None, world);
        for _ in 0..60 {
            if is_raised(world) {
                break;
            }
            submit_raise(storm, world);
            world.run_for(Duration::from_secs(2))?;
        }
        world.run_until("the raise", |world| checks::is_at_version(world, ClusterVersion::V2))
    }
}
