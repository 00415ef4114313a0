//! Puts an adversary between a node and the network.

use std::sync::Arc;
use std::time::Duration;

use rota_core::{Config, Disk, fixtures};
use rota_node::{Envelope, Message};

use super::{Host, World};
use crate::Verdict;
use crate::adversary::{Act, Adversary};
use crate::checks::ensure;

impl World {
    /// Hands a node, with its key and its disk, to an adversary. Its lies are counted as `deeds`.
    pub fn corrupt(&mut self, host: Host, deeds: &'static str, adversary: Box<dyn Adversary>) {
        self.machines[host].liar = Some((deeds, adversary));
        self.impersonate(host);
        self.wiretap.secrecy.steal(self.member(host).key, &Disk::new(self.store(host)));
    }

    /// Leaves a liar's node to its own code again. It still counts as faulty.
    pub fn release(&mut self, host: Host) {
        self.machines[host].liar = None;
    }

    /// For a node in whose name a test is going to lie.
    pub fn impersonate(&mut self, host: Host) {
        self.machines[host].is_faulty = true;
        self.machines[host].may_have_lied = true;
    }

    /// \[S68\] Checked of every Config. Crashes, lost disks, flipped bits and a diverged state are no excuse.
    pub(super) fn check_suspensions(&self, config: &Config) -> Verdict {
        config.header().suspensions().iter().try_for_each(|(key, suspension)| {
            ensure(self.host_of(key).is_some_and(|host| self.machines[host].may_have_lied), || {
                format!("epoch {} suspends an honest node: {suspension:?}", config.epoch())
            })
        })
    }

    /// Whether the node is a liar, or has a disk that lies.
    pub fn is_faulty(&self, host: Host) -> bool {
        self.machines[host].is_faulty
    }

    pub fn is_liar(&self, host: Host) -> bool {
        self.machines[host].liar.is_some()
    }

    /// Starts a second copy of a node, which gets all that is sent to the first.
    pub fn duplicate(&mut self, host: Host) -> Host {
        let copy = self.machines.len();
        self.machines.push(self.machines[host].duplicate());
        self.machines[host].copy = Some(copy);
        self.start(copy);
        copy
    }

    /// Shows a message to the host's adversary, and returns what that lets through.
    pub(super) fn tamper(
        &mut self,
        host: Host,
        config: Option<&Arc<Config>>,
        envelope: Envelope,
        step: impl FnOnce(&mut dyn Adversary, Message, &mut Act) -> Option<Message>,
    ) -> Option<Envelope> {
        let (me, network) = (self.member(host), &self.network);
        let machine = &mut self.machines[host];
        let (Some((deeds, adversary)), Some(config)) = (&mut machine.liar, config) else {
            return Some(envelope);
        };
        let mut act = Act {
            rng: &mut self.rng,
            now: self.now,
            me,
            key: machine.key.get_or_init(|| fixtures::key(machine.name)).clone(),
            disk: machine.store.clone(),
            config: config.clone(),
            epoch: config.epoch(),
            host_of: &|key| network.host_of(key),
            sent: Vec::new(),
            lies: 0,
        };
        let message = step(&mut **adversary, envelope.message, &mut act);
        let (deeds, Act { epoch, sent, lies, .. }) = (*deeds, act);
        self.count(deeds, lies);
        for (to, delay, message) in sent {
            self.carry(host, to, &Envelope { epoch, message }.encode(), delay);
        }
        message.map(|message| Envelope { epoch: envelope.epoch, message })
    }

    /// Sends a message that `from`'s own code never made.
    pub fn forge(&mut self, from: Host, to: Host, message: Message) {
        let epoch = self.latest().map(|config| config.epoch()).unwrap_or_default();
        self.carry(from, to, &Envelope { epoch, message }.encode(), Duration::ZERO);
    }
}
