//! Decides which nodes lie and which lose data, and keeps their number within what Rota tolerates.

use std::collections::BTreeMap;

use clap::ValueEnum;
use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand_chacha::ChaCha8Rng;
use rota_core::{Epoch, Time};

use super::Theme;
use crate::adversary::{Downgrader, FalseProxy, Liar};
use crate::{Host, Snapshot, World};

/// Of each run of seeds that has every liar once, so many have none, and bad disks in their place.
const SEEDS_WITHOUT_LIARS: u64 = 6;
/// A liar counts until no Config has listed it for so many epochs, and for longer than any lease lasts.
/// By then no node that is up to date has a secret of a committee that the liar sat on.
const EPOCHS_TO_FORGET: u64 = 3;

pub(in crate::scenarios) struct Intruder {
    /// The first to be taken over.
    pub suspects: Vec<Host>,
    /// Those that have yet to be given a node.
    waiting: Vec<Liar>,
    /// Each with the epoch and the time since which no Config has listed it.
    liars: BTreeMap<Host, Option<(Epoch, Time)>>,
    /// How many more disks may lose data.
    spare_faults: u8,
    snapshot: Option<(Host, Snapshot)>,
}

impl Intruder {
    /// Takes the first nodes over. In a third of the seeds that waits until the storm is under way.
    pub(super) fn begin(
        seed: u64,
        theme: Theme,
        tolerance: u8,
        world: &mut World,
        rng: &mut ChaCha8Rng,
    ) -> Self {
        let (suspects, mut faults) = (world.nodes().sample(rng, 2), tolerance);
        if theme == Theme::Tables && seed.is_multiple_of(2) {
            world.corrupt(suspects[1], FalseProxy::DEEDS, Box::<FalseProxy>::default());
            faults -= 1;
        }
        if theme == Theme::Upgrade && seed % 5 == 4 {
            world.corrupt(suspects[1], Downgrader::DEEDS, Box::<Downgrader>::default());
            faults -= 1;
        }
        let mut waiting = cast(seed, theme, rng);
        waiting.truncate(faults.into());
        let spare_faults = faults - waiting.len() as u8;
        let (liars, snapshot) = Default::default();
        let mut intruder = Self { suspects, waiting, liars, spare_faults, snapshot };
        if rng.random_bool(0.67) {
            for (liar, host) in std::mem::take(&mut intruder.waiting).into_iter().zip(0..) {
                intruder.take_over(liar, intruder.suspects[host], world);
            }
        }
        intruder
    }

    fn take_over(&mut self, liar: Liar, host: Host, world: &mut World) {
        tracing::info!(?liar, host, "a node is taken over");
        liar.take_over(host, world);
        self.liars.insert(host, None);
    }

    pub(super) fn liars(&self) -> impl Iterator<Item = Host> + '_ {
        self.liars.keys().copied()
    }

    pub(super) fn may_spoil_a_disk(&self) -> bool {
        self.spare_faults > 0
    }

    /// Follows each strike, whose victim it is given.
    pub(super) fn step(&mut self, victim: Host, world: &mut World, rng: &mut ChaCha8Rng) {
        let Some(latest) = world.latest().cloned() else { return };
        if self.snapshot.is_none() && self.spare_faults > 0 {
            self.snapshot = Some((victim, world.snapshot(victim)));
        }
        let longest_lease = world.configs().map(|config| config.settings().lease).max();
        let is_forgotten = |&host: &Host, gone: &mut Option<(Epoch, Time)>| {
            let key = world.member(host).key;
            let is_gone = !latest.lists(key) && latest.body().revoked.contains_key(&key);
            *gone = gone.or(is_gone.then_some((latest.epoch(), world.now())));
            gone.is_some_and(|(epoch, since)| {
                epoch.0 + EPOCHS_TO_FORGET <= latest.epoch().0
                    && Some(world.now() - since) > longest_lease
            })
        };
        for _ in self.liars.extract_if(.., is_forgotten).collect::<Vec<_>>() {
            self.waiting.extend(Liar::value_variants().choose(rng));
        }
        let is_fit = |&host: &Host| {
            let config = world.node(host).and_then(|node| node.config());
            !world.is_faulty(host)
                && latest.has_member(world.member(host))
                && config.is_some_and(|config| config.epoch() == latest.epoch())
        };
        if let Some(host) = world.nodes().filter(is_fit).choose(rng)
            && let Some(liar) = self.waiting.pop_if(|_| rng.random_bool(0.7))
        {
            self.take_over(liar, host, world);
            world.count("takeovers in mid-run", 1);
        }
    }

    pub(super) fn spoil_disk(&mut self, mut victim: Host, world: &mut World, rng: &mut ChaCha8Rng) {
        self.spare_faults -= 1;
        match (rng.random_range(0..3), self.snapshot.take()) {
            (0, Some((host, snapshot))) => {
                victim = host;
                world.restore(host, snapshot);
            }
            (1, _) => {
                world.flip_bit(victim);
                // A read usually finds the damage before the scrub at the end of the run does.
                if victim.is_multiple_of(3) {
                    world.scrub(victim);
                }
            }
            _ => world.wipe(victim),
        }
        world.start(victim);
    }
}

/// The liars of a run, as far as it tolerates them.
fn cast(seed: u64, theme: Theme, rng: &mut ChaCha8Rng) -> Vec<Liar> {
    use Liar::{FalseReporter, Forger, Hoarder, Mute, PoisonedSource, Replayer, Stale};
    let all = Liar::value_variants();
    let turn = if theme == Theme::Tables { seed / 2 } else { seed };
    let first = match theme {
        Theme::Tombstones if seed % 8 < 6 => return vec![Hoarder; 2],
        Theme::Tombstones => {
            let of_storage = [PoisonedSource, Stale, Forger, FalseReporter, Replayer, Mute];
            let others = of_storage.sample(rng, 1).filter(|_| seed % 16 < 15).copied();
            return others.flat_map(|liar| [liar, Hoarder]).collect();
        }
        Theme::Services if seed % 4 == 1 => Some(&Liar::Timekeeper),
        Theme::Century => all.get(turn as usize % all.len()),
        Theme::Operators => all.get(turn as usize / 2 % all.len()).filter(|_| seed % 2 == 1),
        _ => all.get((turn % (all.len() as u64 + SEEDS_WITHOUT_LIARS)) as usize),
    };
    first.into_iter().flat_map(|first| [Some(first), all.choose(rng)]).flatten().copied().collect()
}
