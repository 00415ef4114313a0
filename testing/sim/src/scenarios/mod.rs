//! The stories that the simulator tells. A seed decides everything in them.

#[cfg(feature = "attested")]
mod attested;
mod crowd;
mod domains;
mod former_group;
mod pardons;
mod scopes;
mod storm;
mod upgrade;

use std::ops::Range;
use std::sync::Mutex;

use self::storm::Theme;
use crate::{Verdict, World};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Scenario {
    /// Liars, bad disks, crashes, partitions and changes of membership, under load
    Storm,
    /// The same with tables, false proxies and a writer that splits its writes
    Tables,
    /// A storm on nodes of two releases, with upgrades, rollbacks and a raise of the version
    Upgrade,
    /// A storm with a grace of seconds, long cuts, skewed clocks, liars that hoard and a writer that backdates
    Tombstones,
    /// A storm of a hundred epochs, in which liars are expelled and others taken over
    Century,
    /// A storm with short leases, links that lose one kind of message, and crashes just after a node has spoken
    Sieve,
    /// A storm of counterfeit and spent certificates, amendments and rounds of recovery
    Operators,
    /// A storm under volumes, transactions, leases, backups and restores
    Services,
    /// Attested storage with liars, through a switch and a handover
    #[cfg(feature = "attested")]
    Attested,
    /// Registers whose servers are visited by agents, in each model and at each timing
    #[cfg(feature = "registers")]
    Mobile,
    /// Scoped clients try every kind of message, with the help of f members
    Scopes,
    /// Every node of one domain lies, and cuts honest nodes off, through joins and revocations
    Domains,
    /// A whole former group and committee lie to a client that has been away
    FormerGroup,
    /// 2,000 nodes with churn; a seed takes minutes and gigabytes
    Crowd,
}

/// What happened in a run that held.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    pub trace: u128,
    /// How often each kind of thing happened.
    pub counts: Vec<(&'static str, usize)>,
}

impl Scenario {
    pub fn run(self, seed: u64) -> Verdict<Report> {
        rota_core::memo::scope(|| match self {
            Self::Storm => storm::run(seed, Theme::Plain),
            Self::Tables => storm::run(seed, Theme::Tables),
            Self::Upgrade => storm::run(seed, Theme::Upgrade),
            Self::Tombstones => storm::run(seed, Theme::Tombstones),
            Self::Century => storm::run(seed, Theme::Century),
            Self::Sieve => storm::run(seed, Theme::Sieve),
            Self::Operators => storm::run(seed, Theme::Operators),
            Self::Services => storm::run(seed, Theme::Services),
            Self::Scopes => scopes::run(seed),
            Self::Domains => domains::run(seed),
            Self::FormerGroup => former_group::run(seed),
            #[cfg(feature = "attested")]
            Self::Attested => attested::run(seed),
            #[cfg(feature = "registers")]
            Self::Mobile => crate::agents::run(seed),
            Self::Crowd => crowd::run(seed),
        })
    }

    /// Runs the seeds on every core, and gives `take` each verdict as it comes, until that returns `false`.
    pub fn run_each(
        self,
        seeds: Range<u64>,
        mut take: impl FnMut(u64, Verdict<Report>) -> bool + Send,
    ) {
        let shared = Mutex::new((seeds, &mut take));
        let lock = || shared.lock().expect("no worker panics");
        let work = || {
            while let Some(seed) = { lock().0.next() } {
                let verdict = std::panic::catch_unwind(|| self.run(seed));
                let (seeds, take) = &mut *lock();
                if !take(seed, verdict.unwrap_or_else(|_| Err("it panicked".into()))) {
                    *seeds = 0..0;
                }
            }
        };
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        std::thread::scope(|scope| (0..cores).for_each(|_| drop(scope.spawn(work))));
    }
}

impl Report {
    fn new(world: &World, calls: Vec<(&'static str, usize)>) -> Self {
        let configs: Vec<_> = world.configs().collect();
        let count = |holds: &dyn Fn(&rota_core::Config, &rota_core::Config) -> bool| {
            configs.windows(2).filter(|pair| holds(pair[0], pair[1])).count()
        };
        let has_new = |old: &rota_core::Config, new: &rota_core::Config| {
            new.members().any(|member| old.member(member.key()).is_none())
        };
        let counts = vec![
            ("splits", count(&|old, new| new.groups().count() > old.groups().count())),
            (
                "merges",
                count(&|_, new| new.body().handovers.iter().any(|h| h.predecessors.len() > 1)),
            ),
            ("epochs", configs.len() - 1),
            ("joins", count(&has_new)),
            ("removals", count(&|old, new| has_new(new, old))),
            (
                "inactive",
                count(&|old, new| {
                    new.members()
                        .any(|m| !m.active && old.member(m.key()).is_some_and(|m| m.active))
                }),
            ),
            (
                "new incarnations",
                count(&|old, new| {
                    new.members()
                        .any(|m| old.member(m.key()).is_some() && !old.has_member(m.contact.id))
                }),
            ),
            ("changes of f", count(&|old, new| old.settings().f != new.settings().f)),
            ("changes of f_ms", count(&|old, new| old.settings().f_ms != new.settings().f_ms)),
            ("returns held back", count(&|_, new| rota_node::held_back(new).next().is_some())),
            (
                "suspensions",
                count(&|_, new| {
                    new.header().suspensions().iter().any(|(_, it)| it.since == new.epoch())
                }),
            ),
            (
                "pardons",
                count(&|old, new| {
                    let is_back =
                        |key| new.member(key).is_some() && !new.header().is_suspended(key);
                    old.header().suspensions().iter().any(|(key, _)| is_back(key))
                }),
            ),
            ("redraws", count(&|_, new| new.header().sharing.attempt > 0)),
            (
                "reveals",
                count(&|_, new| new.header().sharing.dealers.iter().any(|d| !d.reveals.is_empty())),
            ),
        ];
        Self {
            trace: world.trace(),
            counts: [calls, counts, world.auditor().counts().into()].concat(),
        }
    }
}
