//! What goes wrong in a storm, and what operators do meanwhile.

use std::ops::Range;
use std::time::Duration;

use clap::ValueEnum;
use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand_chacha::ChaCha8Rng;
use rota_core::{Grant, Setting, Time, fixtures};
use rota_node::Call;

use super::intruder::Intruder;
use super::{Theme, ms, paperwork};
use crate::scenarios::pardons::pardon_most;
use crate::workload::Workload;
use crate::{Host, Subject, Verdict, World};

/// No node is admitted while so many have been and are not revoked.
const MAX_NODES: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub(super) enum Strike {
    Join,
    Revoke,
    /// Of up to three members, each as soon as the handovers for the one before have settled.
    Replacements,
    RevokeClient,
    Crash,
    Mend,
    /// All nodes lose power at once.
    Blackout,
    Partition,
    /// Some links into one host, or out of it.
    Cut,
    /// Few items reach f of the nodes.
    Clog,
    Restart,
    Pause,
    Delay,
    FailSyncs,
    ChangeSettings,
    /// A liar is replaced.
    Expel,
    SpoilDisk,
    /// One kind of message to a few hosts is lost or late.
    Sieve,
    /// Votes reach one node alone, which nobody hears. It executes blocks tentatively that then lose.
    Funnel,
    /// Nodes are restarted just after they have sent one kind of message.
    Ambush,
    Counterfeit,
    /// Removed nodes ask to join again.
    Reapply,
    Amend,
    /// A round of proactive recovery.
    Recover,
}

pub(in crate::scenarios) struct Storm {
    pub rng: ChaCha8Rng,
    theme: Theme,
    pub(super) admin: Host,
    faulty_client: Option<Host>,
    intruder: Intruder,
    serial: u64,
    /// Neither `f` nor `f_ms` is ever less.
    tolerance: u8,
    /// Stretches all lengths of time, so that they bear on the tombstones' grace.
    slowness: u32,
    replacements_left: usize,
    /// The node whose replacement is under way.
    leaver: Option<Host>,
    /// The next strike, or the calm, waits until then.
    pub(super) held_until: Time,
}

impl Storm {
    pub(super) fn new(
        rng: ChaCha8Rng,
        theme: Theme,
        (admin, faulty_client): (Host, Option<Host>),
        intruder: Intruder,
        world: &World,
    ) -> Self {
        Self {
            rng,
            theme,
            admin,
            faulty_client,
            intruder,
            serial: 0,
            tolerance: world.genesis.settings.f_ms,
            slowness: if theme == Theme::Tombstones { 6 } else { 1 },
            replacements_left: 0,
            leaver: None,
            held_until: Time::ZERO,
        }
    }

    pub(super) fn some_time(&mut self, milliseconds: Range<u64>) -> Duration {
        ms(self.rng.random_range(milliseconds)) * self.slowness
    }

    /// As far as the guarantees allow. Rows are ordered by their writers' clocks, so those that several
    /// clients write are linearizable only if these agree.
    pub(super) fn skew_clocks(&mut self, world: &mut World) {
        let most = match self.theme {
            Theme::Tombstones => world.genesis.settings.tombstone_grace / 5,
            _ => Duration::from_secs(20),
        };
        let hosts: Vec<_> = match self.theme {
            _ if self.rng.random() => return,
            Theme::Tables => world.nodes().collect(),
            _ => (0..world.hosts()).collect(),
        };
        for host in hosts {
            world.set_clock_ahead(host, self.rng.random_range(Duration::ZERO..most));
        }
    }

    /// Under load, and going on with any replacements.
    pub(super) fn run_for(
        &mut self,
        duration: Duration,
        workload: &mut Workload,
        world: &mut World,
    ) -> Verdict {
        let end = world.now() + duration;
        while self.replacements_left > 0 && world.now() < end {
            workload.run_for(world, ms(50))?;
            self.replace_next(world);
        }
        workload.run_for(world, end.max(world.now()) - world.now())
    }

    pub(super) fn strike(&mut self, world: &mut World) {
        let nodes = present_nodes(world);
        let [victim, other] = [(); 2].map(|()| nodes.choose(&mut self.rng).copied().unwrap_or(0));
        let weight = |&strike: &Strike| match strike {
            Strike::SpoilDisk | Strike::Recover if !self.intruder.may_spoil_a_disk() => 0,
            _ => self.theme.weight(strike),
        };
        let strike = Strike::value_variants().choose_weighted(&mut self.rng, weight);
        let strike = *strike.expect("some strikes have a weight");
        tracing::info!(at = ?world.now().0, ?strike, victim, "the storm strikes");
        match strike {
            Strike::Join if nodes.len() < MAX_NODES => drop(world.admit()),
            Strike::Join | Strike::Revoke => self.revoke(victim, world),
            Strike::Replacements => self.replacements_left = self.rng.random_range(1..=3),
            Strike::RevokeClient => {
                self.faulty_client.iter().for_each(|&it| self.revoke(it, world))
            }
            Strike::Crash => world.crash(victim),
            Strike::Mend => mend(world),
            Strike::Blackout => {
                nodes.iter().for_each(|&node| world.crash(node));
                mend(world);
            }
            Strike::Partition => {
                let size = self.rng.random_range(1..=3);
                world.partition(
                    &(self.admin..=self.admin + 3).chain(nodes).sample(&mut self.rng, size),
                );
            }
            Strike::Cut => self.cut(victim, world),
            Strike::Clog => {
                let starved = nodes.sample(&mut self.rng, self.tolerance.into());
                starved.for_each(|&node| self.clog(node, world));
            }
            Strike::Restart => {
                world.crash(victim);
                world.start(victim);
            }
            Strike::Pause => world.pause(victim, self.some_time(200..3000)),
            Strike::Delay => world.delay(victim, other, ms(self.rng.random_range(100..2000))),
            // One bad sync, or a full disk.
            Strike::FailSyncs => {
                world.fail_syncs(victim, if self.rng.random() { 1 } else { usize::MAX })
            }
            Strike::ChangeSettings => self.change_settings(world),
            Strike::Expel => {
                let liar = self.intruder.liars().find(|liar| nodes.contains(liar));
                liar.inspect(|&liar| self.replace(liar, world));
            }
            Strike::SpoilDisk => self.intruder.spoil_disk(victim, world, &mut self.rng),
            Strike::Sieve => self.sieve(&nodes, world),
            Strike::Funnel => self.funnel(victim, &nodes, world),
            Strike::Ambush => {
                let subject = self.some_subject();
                let victims = nodes.iter().filter(|_| self.rng.random_bool(0.7));
                victims.for_each(|&node| world.ambush(node, subject));
            }
            Strike::Counterfeit => self.submit_counterfeit(world),
            Strike::Reapply => paperwork::reapply(world),
            Strike::Amend => self.amend(world),
            // A member without a spare gives up its store as a bad disk would, but only one at a time.
            Strike::Recover => self.begin_recovery(world),
        }
        pardon_most(world, self.admin, &mut self.rng);
        self.intruder.step(victim, world, &mut self.rng);
    }

    /// Mostly into the node. Each link is cut or not by itself.
    fn cut(&mut self, node: Host, world: &mut World) {
        let (duration, is_inward) = (self.some_time(500..4000), self.rng.random_bool(0.75));
        let odds = self.rng.random_range(0.3..0.7);
        for other in (0..world.hosts()).filter(|_| self.rng.random_bool(odds)) {
            let (from, to) = if is_inward { (other, node) } else { (node, other) };
            world.cut(from, to, duration);
        }
        world.count("one-way cuts", 1);
    }

    /// The links from all clients, and most of those from nodes. Each clears at its own time.
    fn clog(&mut self, node: Host, world: &mut World) {
        let nodes: Vec<_> = world.nodes().collect();
        let longest = self.some_time(1500..4500);
        for other in 0..world.hosts() {
            match self.rng.random_range(0..3) {
                0 if nodes.contains(&other) => {}
                1 if nodes.contains(&other) => {
                    world.clog(other, node, longest.mul_f64(self.rng.random_range(0.5..1.0)))
                }
                _ => world.clog(other, node, longest),
            }
        }
    }

    /// The others lack votes until their view has ended, and then have time to commit a rival before they hear from `node`.
    fn funnel(&mut self, node: Host, nodes: &[Host], world: &mut World) {
        let unvoted = self.some_time(700..1300);
        let unheard = unvoted + self.some_time(800..1600);
        self.held_until = world.now() + unvoted;
        for &to in nodes.iter().filter(|&&to| to != node) {
            world.cut(node, to, unheard);
            nodes.iter().for_each(|&from| world.sieve((from, to), Subject::Votes, unvoted, None));
        }
    }

    fn some_subject(&mut self) -> Subject {
        *Subject::value_variants().choose(&mut self.rng).expect("there are some")
    }

    /// A host loses it on all of its links in, or on some.
    fn sieve(&mut self, nodes: &[Host], world: &mut World) {
        let (subject, duration) = (self.some_subject(), self.some_time(500..4000));
        if subject == Subject::Deals && self.theme == Theme::Plain {
            return self.lose_all_deals(nodes, world);
        }
        let delay = self.rng.random_bool(0.4).then(|| self.some_time(50..800));
        let odds = if self.rng.random() { 1.0 } else { 0.5 };
        let clients = (0..world.hosts()).filter(|&host| world.is_client(host));
        let hosts = clients.chain(nodes.iter().copied());
        for to in hosts.sample(&mut self.rng, 3) {
            for from in (0..world.hosts()).filter(|_| self.rng.random_bool(odds)) {
                world.sieve((from, to), subject, duration, delay);
            }
        }
        world.count("sieves", 1);
    }

    /// Until the epoch has stopped and its committee has given up on the one that it drew. That takes longer
    /// than a whole storm usually does.
    fn lose_all_deals(&mut self, nodes: &[Host], world: &mut World) {
        let duration = world.genesis.settings.epoch + ms(4000);
        for &from in nodes {
            nodes.iter().for_each(|&to| world.sieve((from, to), Subject::Deals, duration, None));
        }
        self.held_until = world.now() + duration;
        world.count("sieves", 1);
    }

    fn replace_next(&mut self, world: &mut World) {
        let Some(latest) = world.latest() else { return };
        let has_left = |&host: &Host| latest.member(world.member(host).key).is_none();
        if self.leaver.iter().all(has_left) && latest.body().handovers.is_empty() {
            let honest = present_nodes(world).into_iter().filter(|&node| !world.is_liar(node));
            self.leaver = honest.choose(&mut self.rng);
            self.leaver.inspect(|&leaver| self.replace(leaver, world));
            self.replacements_left -= 1;
        }
    }

    /// The node is often dead by then, and the newcomer often has trouble with its links.
    fn replace(&mut self, node: Host, world: &mut World) {
        self.revoke(node, world);
        if present_nodes(world).len() <= MAX_NODES {
            let newcomer = world.admit();
            match self.rng.random_range(0..6) {
                0 => self.cut(newcomer, world),
                1..5 => self.clog(newcomer, world),
                _ => {}
            }
            if self.rng.random_bool(0.3) {
                world.crash(node);
            }
        }
    }

    fn revoke(&self, host: Host, world: &mut World) {
        self.submit(world, Grant::Revoke { key: world.member(host).key });
    }

    fn change_settings(&mut self, world: &mut World) {
        let current = world.latest().map(|config| *config.settings()).unwrap_or_default();
        let setting = match self.rng.random_range(0..5) {
            0..3 if self.tolerance == 1 => Setting::F(3 - current.f),
            3.. if self.tolerance == 1 => Setting::FMs(3 - current.f_ms),
            _ => Setting::Lease(self.some_time(4000..24_000)),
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
        world.begin(self.admin, Call::Submit(Box::new(certificate)), ms(2000) * self.slowness);
    }
}

/// All but those that have been revoked and have left.
fn present_nodes(world: &World) -> Vec<Host> {
    let has_left = |node| {
        let key = world.member(node).key;
        world.latest().is_some_and(|it| it.body().revoked.contains_key(&key) && !it.lists(key))
    };
    world.nodes().filter(|&node| !has_left(node)).collect()
}

pub(super) fn mend(world: &mut World) {
    world.heal();
    for node in world.nodes().collect::<Vec<_>>() {
        world.start(node);
    }
}
