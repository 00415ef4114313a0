//! A whole domain is hostile. All of its nodes tell the same kind of lie, pool what they learn, and
//! cut honest nodes off for long enough to have them made inactive or evicted. Meanwhile nodes of every
//! domain join and are revoked.
//!
//! The hostile domain is the largest, and has more nodes than any group or committee tolerates. Only
//! the caps stand between it and the service key.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use clap::ValueEnum;
use rand::seq::{IteratorRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rota_core::{Config, Grant, PublicKey, Role, Settings, fixtures};
use rota_node::{Call, Tolerance};

use super::Report;
use super::pardons::pardon_most;
use crate::adversary::{Adversary, Liar};
use crate::checks::{self, ensure};
use crate::workload::Workload;
use crate::{Host, Verdict, Weather, World};

/// The number of the hostile domain.
const HOSTILE: usize = 0;
const LIES: &str = "lies of the hostile domain";
const CUTS: &str = "honest nodes cut off";

fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

struct Siege {
    rng: ChaCha8Rng,
    admin: Host,
    liar: Liar,
    /// What the liars have agreed on, such as whom to be mute to.
    salt: u64,
    /// Each node's domain, as the story has given it and not as a Config says.
    domains: BTreeMap<Host, usize>,
    /// The nodes that are dead or revoked.
    lost: BTreeSet<Host>,
    /// A revocation could take a domain's last member away once the others have been evicted, and
    /// then no cap is promised. So a seed has one or the other.
    has_evictions: bool,
}

/// The size of each domain, and the settings. One seed in eight is large enough for `f_ms=2`.
fn founding(seed: u64, has_evictions: bool, rng: &mut ChaCha8Rng) -> (Vec<usize>, Settings) {
    let (sizes, f) = match seed % 8 {
        0 => (vec![3, 2, 2, 2], if seed.is_multiple_of(32) { 2 } else { 1 }),
        1 | 2 => (vec![2, 2, 1, 1], 1),
        3 => (vec![2, 1, 1, 1, 1], 1),
        _ => (vec![3, 1, 1, 1], 1),
    };
    let settings = Settings {
        f,
        epoch: ms(rng.random_range(700..1400)),
        min_epoch: ms(rng.random_range(200..400)),
        lease: ms(rng.random_range(6000..20_000)),
        probe_interval: ms(rng.random_range(150..250)),
        inactive_after: 2,
        remove_after: ms(if has_evictions { 200 } else { 3_600_000 }),
        probe_share: if rng.random_bool(0.2) { 4 } else { 1024 },
        ..Settings::default()
    };
    (sizes, settings)
}

pub fn run(seed: u64) -> Verdict<Report> {
    let mut rng = ChaCha8Rng::seed_from_u64(!seed);
    let has_evictions = rng.random_bool(0.25);
    let (sizes, settings) = founding(seed, has_evictions, &mut rng);
    let mut domains: Vec<_> =
        sizes.into_iter().enumerate().flat_map(|(n, size)| vec![n; size]).collect();
    domains.shuffle(&mut rng);
    let mut genesis = fixtures::labelled_genesis(&domains, settings, seed);
    genesis.size_committee(&[]).map_err(|error| error.to_string())?;
    let mut world =
        World::of_genesis(seed, genesis.with_domains_on().map_err(|it| it.to_string())?);
    let loss = if rng.random_bool(0.3) { 0.01 } else { 0.0 };
    *world.weather() = Weather { delay: ms(rng.random_range(1..=8)), loss, ..Weather::default() };

    // Eviction could leave a domain with only its dead member, and then progress is not promised.
    let one_of_two = domains.iter().position(|&domain| domain == 1);
    let dead = one_of_two.filter(|_| seed % 8 == 2 && !has_evictions);
    dead.map(|host| bury(host, &mut world)).transpose()?;

    // In most seeds the liars are there for the key's generation too.
    let liars = Liar::value_variants();
    let (liar, salt) = (liars[rng.random_range(0..liars.len())], rng.random());
    for host in (0..domains.len()).filter(|&host| domains[host] == HOSTILE) {
        liar.join_plot(host, salt, &mut world);
    }
    let admin = world.add_client(Role::Admin)?;
    let mut workload = Workload::light(&mut world, admin)?;
    let (domains, lost) = (domains.into_iter().enumerate().collect(), BTreeSet::from_iter(dead));
    let mut siege = Siege { rng, admin, liar, salt, domains, lost, has_evictions };
    for _ in 0..siege.rng.random_range(3..=4) {
        let lull = siege.strike(&mut world);
        pardon_most(&mut world, admin, &mut siege.rng);
        workload.run_for(&mut world, lull)?;
        siege.check(&world)?;
    }

    *world.weather() = Weather::default();
    world.heal();
    workload.drain(&mut world)?;
    checks::calm_cluster(&mut world)?;
    workload.verify(&mut world)?;
    let shares = ("shares that liars know, too few for the key", siege.check(&world)?);

    let has_filler = |config: &Config| {
        config.header().committee_keys().any(|key| config.member(key).is_some_and(|it| !it.active))
    };
    let counts = [
        (LIES, world.counted(liar.deeds())),
        (CUTS, world.counted(CUTS)),
        ("committees with an inactive seat", world.configs().filter(|it| has_filler(it)).count()),
        shares,
    ];
    Ok(Report::new(&world, counts.into_iter().chain(workload.counts()).collect()))
}

/// Stops a node for good, and waits until its data is elsewhere. No group may come to need it again
/// just because its domain's other member is cut off for a while.
fn bury(host: Host, world: &mut World) -> Verdict {
    struct Dead;
    impl Adversary for Dead {}

    world.crash(host);
    // The checks of a calm cluster leave liars out.
    world.corrupt(host, "deeds of the dead", Box::new(Dead));
    let key = world.member(host).key;
    let is_replaced = |it: &Config| it.is_at_rest() && it.member(key).is_some_and(|it| !it.active);
    world.run_until("a dead node to be replaced", |world| {
        world.latest().is_some_and(|it| is_replaced(it))
    })
}

impl Siege {
    /// Returns how long to wait for the next.
    fn strike(&mut self, world: &mut World) -> Duration {
        let domain = self.domains.values().copied().choose(&mut self.rng).unwrap_or(HOSTILE);
        match self.rng.random_range(0..7) {
            0..2 => self.admit(domain, world),
            2..4 if !self.has_evictions => self.revoke(world),
            _ => return self.cut_off(world),
        }
        ms(self.rng.random_range(100..600))
    }

    fn admit(&mut self, domain: usize, world: &mut World) {
        let host = world.admit_to(domain);
        self.domains.insert(host, domain);
        if domain == HOSTILE {
            self.liar.join_plot(host, self.salt, world);
        }
    }

    /// Any member whose domain keeps enough others to fill its places in a group.
    fn revoke(&mut self, world: &mut World) {
        let Some(config) = world.latest().cloned() else { return };
        let is_staying = |host: &Host| {
            config.member(world.member(*host).key).is_some() && !self.lost.contains(host)
        };
        let staying: Vec<Host> = self.domains.keys().copied().filter(is_staying).collect();
        let is_spare = |host: &&Host| {
            let peers = staying.iter().filter(|other| self.domains[*other] == self.domains[*host]);
            peers.count() > config.settings().f.into()
        };
        let Some(&host) = staying.iter().filter(is_spare).choose(&mut self.rng) else { return };
        self.lost.insert(host);
        let grant = Grant::Revoke { key: world.member(host).key };
        let certificate = fixtures::certificate(&world.genesis, grant).into_signed();
        world.begin(self.admin, Call::Submit(Box::new(certificate)), ms(4000));
    }

    /// Cuts a whole honest domain off, and at times one more node. Returns for how long.
    fn cut_off(&mut self, world: &mut World) -> Duration {
        let honest = self.domains.iter().filter(|&(_, &domain)| domain != HOSTILE);
        let domain = honest.clone().map(|(_, &domain)| domain).choose(&mut self.rng);
        let other = honest.clone().choose(&mut self.rng).filter(|_| self.rng.random_bool(0.2));
        let victims = honest.filter(|&node| Some(*node.1) == domain || Some(node) == other);
        let duration = ms(self.rng.random_range(700..1600));
        for (&victim, _) in victims {
            for host in 0..world.hosts() {
                world.cut(victim, host, duration);
                world.cut(host, victim, duration);
            }
            world.count(CUTS, 1);
        }
        duration
    }

    /// Fails if the liars can compute the key, or any Config so far has passed a cap or says that it
    /// tolerates no domain. Returns how many shares the liars know.
    fn check(&self, world: &World) -> Verdict<usize> {
        let shares = checks::secrecy(world)?;
        let most = |keys: &mut dyn Iterator<Item = PublicKey>| {
            let mut counts = BTreeMap::new();
            for host in keys.filter_map(|key| world.host_of(key)) {
                *counts.entry(self.domains[&host]).or_insert(0) += 1;
            }
            counts.into_values().max().unwrap_or(0)
        };
        for config in world.configs() {
            let (epoch, Settings { f, f_ms, .. }) = (config.epoch(), *config.settings());
            let seats: u8 = most(&mut config.header().committee_keys());
            ensure(seats <= f_ms, || format!("a domain has {seats} seats in epoch {epoch}"))?;
            let places = config.groups().map(|group| most(&mut group.keys())).max().unwrap_or(0);
            ensure(places <= f, || {
                format!("a domain has {places} places of a group in epoch {epoch}")
            })?;
            ensure(Tolerance::of(config).domains > 0, || {
                format!("epoch {epoch} says that it tolerates no domain")
            })?;
        }
        Ok(shares)
    }
}
