//! One host: its disk, and the driver around its process.

use std::cell::OnceCell;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use rand::RngExt;
use rota_core::{
    Batch, ClusterId, Disk, Epoch, Hello, Incarnation, LinkId, MemoryStore, Misbehaviour,
    Observation, Peer, SecretKey, Support, Table, Time, VerifiedCertificate, fixtures,
};
use rota_dbft::Services;
use rota_node::{Client, Envelope, Node};

use super::device::Device;
use super::disks::HORIZONS;
use super::{Event, Host, World, disks};
use crate::adversary::{Adversary, Venue};
use crate::checks;
use crate::wiretap::Party;

pub(super) enum Process {
    Node(Box<Node>),
    Client(Box<Client>),
}

pub(super) struct Machine {
    /// The host that the others take it for, which is itself unless it is a copy.
    pub name: Host,
    pub copy: Option<Host>,
    /// How the others see it.
    pub peer: Peer,
    pub key: OnceCell<SecretKey>,
    pub certificate: Option<VerifiedCertificate>,
    pub incarnation: Incarnation,
    pub store: Arc<MemoryStore>,
    pub device: Arc<Device>,
    pub services: Services,
    pub process: Option<Process>,
    /// With what its lies are counted as.
    pub liar: Option<(&'static str, Box<dyn Adversary>)>,
    pub is_faulty: bool,
    /// Whether it has ever lied, or been heard in consensus while on an old copy of its disk. Its
    /// signatures outlast a new disk.
    pub may_have_lied: bool,
    pub is_old_copy: bool,
    pub failing_syncs: usize,
    pub clock_ahead: Duration,
    /// Since when it has run release 1.
    pub old_since: Option<Time>,
    /// Counts crashes, so that events for an earlier process are dropped.
    pub boot: u32,
    syncing: Option<Arc<Batch>>,
    /// Of the last Config that this process has made durable.
    synced_epoch: Option<Epoch>,
    wake: Option<Time>,
    /// What a client's last advance has asked for. `wake` may be earlier.
    asked_wake: Option<Time>,
}

impl Machine {
    pub fn new(name: Host, cluster: ClusterId, certificate: Option<VerifiedCertificate>) -> Self {
        let hello = Hello { cluster, certificate: certificate.as_deref().cloned() };
        let member = fixtures::member(name);
        let mut peer = Peer::new(LinkId(name as u64), member.key, hello, cluster);
        (peer.dialled, peer.support) = (true, Some(Support::of_this_binary()));
        Self::of(name, peer, certificate, member.incarnation, MemoryStore::default())
    }

    pub fn duplicate(&self) -> Self {
        let (peer, certificate) = (self.peer.clone(), self.certificate.clone());
        Self::of(self.name, peer, certificate, self.incarnation, (*self.store).clone())
    }

    fn of(
        name: Host,
        peer: Peer,
        certificate: Option<VerifiedCertificate>,
        incarnation: Incarnation,
        store: MemoryStore,
    ) -> Self {
        Self {
            name,
            copy: None,
            peer,
            key: OnceCell::new(),
            certificate,
            incarnation,
            store: Arc::new(store),
            device: Arc::default(),
            services: rota_node::bundled_services(),
            process: None,
            liar: None,
            is_faulty: false,
            may_have_lied: false,
            is_old_copy: false,
            failing_syncs: 0,
            clock_ahead: Duration::ZERO,
            old_since: None,
            boot: 0,
            syncing: None,
            synced_epoch: None,
            wake: None,
            asked_wake: None,
        }
    }

    pub fn support(&self) -> &Support {
        self.peer.support.as_ref().expect("every machine is given one")
    }

    pub fn is_client(&self) -> bool {
        self.certificate.as_ref().is_some_and(|c| c.body.grant.credential().is_some())
    }

    /// Of the three steps of [`rota_core::Store::commit`], a sync under way has taken the first
    /// `steps`.
    pub fn crash(&mut self, steps: u8) {
        let mut done = Batch::default();
        for (table, key, value) in self.syncing.take().iter().flat_map(|batch| batch.iter()) {
            let step = match (table, value) {
                (Table::Secrets, Some(_)) => 1,
                (Table::Secrets, None) => 3,
                _ => 2,
            };
            if step <= steps {
                done.write(table, key, value.cloned());
            }
        }
        disks::write(&self.store, &done);
        (self.process, self.wake, self.synced_epoch) = (None, None, None);
        self.boot += 1;
    }
}

impl World {
    /// The count of inputs after which a client has said that it needs no advance.
    pub const NEEDLESS_ADVANCES: &str = "advances that a client could skip";

    pub(super) fn deliver(&mut self, host: Host, event: Event) {
        let now = self.now;
        if matches!(event, Event::Synced(_)) && self.machines[host].failing_syncs > 0 {
            self.machines[host].failing_syncs -= 1;
            self.count("failed syncs", 1);
            return self.crash(host);
        }
        if matches!(event, Event::Restart) {
            self.count("ambushes", 1);
            self.crash(host);
            return self.start(host);
        }
        let Some(mut process) = self.machines[host].process.take() else { return };
        self.machines[host].wake.take_if(|wake| *wake <= now);
        let date = self.date_on(host);
        match &mut process {
            Process::Node(node) => node.set_date(date),
            Process::Client(client) => client.set_date(date),
        }
        match (event, &mut process) {
            (Event::Frame { from, max_version, frame }, process)
                if max_version == self.max_version(from) =>
            {
                self.hand_over(from, host, frame, process)
            }
            (Event::Synced(epoch), Process::Node(node)) => {
                self.finish_sync(host, epoch);
                node.handle_synced();
            }
            (Event::Echo(token), Process::Node(node)) => node.handle_echo(token),
            (Event::Worked(done), Process::Node(node)) => node.handle_done(done, now),
            (Event::Worked(done), Process::Client(client)) => client.handle_done(done),
            _ => {}
        }
        let wake = match &mut process {
            Process::Node(node) => {
                let wake = self.drive_node(host, node);
                if let Some(failure) = node.failure() {
                    return self.give_up_store(host, failure);
                }
                if node.is_due_for_recovery() {
                    self.count("proactive recoveries", 1);
                    self.wipe(host);
                    return self.start(host);
                }
                wake
            }
            Process::Client(client) => self.drive_client(host, client),
        };
        self.machines[host].process = Some(process);
        if let Some(wake) =
            wake.filter(|&wake| self.machines[host].wake.is_none_or(|set| wake < set))
        {
            self.machines[host].wake = Some(wake);
            self.schedule(host, wake - now, Event::Wake);
        }
    }

    fn hand_over(&mut self, from: Host, host: Host, mut frame: Bytes, process: &mut Process) {
        let stamp = [self.now.0.as_nanos() as u64, from as u64, host as u64].map(u64::to_le_bytes);
        self.trace.update(stamp.as_flattened());
        self.trace.update(&frame);
        let (key, mut envelope) = (self.member(from).key, Envelope::decode(&frame));
        tracing::trace!(from, "{:.300}", format!("{envelope:?}"));
        match process {
            Process::Node(node) => {
                if self.is_liar(host) {
                    let heard = envelope.expect("all frames here are well-formed");
                    self.wiretap.secrecy.overhear(key, &heard.message);
                    let seen =
                        self.tamper(host, node.config(), heard, |adversary, message, act| {
                            adversary.receive(from, message, act)
                        });
                    let Some(seen) = seen else { return };
                    (frame, envelope) = (seen.encode(), Ok(seen));
                }
                if let Ok(Envelope { message, .. }) = &envelope {
                    self.wiretap.delivered(&self.party(host, node), (from, key), message);
                    self.wiretap.surveys.delivered(host, key, message, self.date_on(host));
                }
                node.handle_frame(&self.machines[from].peer, &frame, false, self.now);
            }
            Process::Client(client) => {
                if let Ok(Envelope { message, .. }) = &envelope {
                    self.wiretap.callers.delivered((host, key), message, &self.auditor, self.now);
                }
                client.handle_frame(&self.machines[from].peer, &frame, self.now)
            }
        }
    }

    pub(super) fn party<'a>(&self, host: Host, node: &'a Node) -> Party<'a> {
        let (is_liar, is_faulty) = (self.is_liar(host), self.is_faulty(host));
        Party { host, id: self.member(host), node, is_liar, is_faulty }
    }

    /// `epoch` is that of the node's Config when the sync began.
    fn finish_sync(&mut self, host: Host, epoch: Option<Epoch>) {
        let machine = &mut self.machines[host];
        let Some(batch) = machine.syncing.take() else { return };
        let (before, store) =
            (std::mem::replace(&mut machine.synced_epoch, epoch), machine.store.clone());
        if machine.is_faulty {
            return disks::write(&store, &batch);
        }
        let [old, config] = [before, epoch].map(|epoch| self.auditor.config(epoch?).cloned());
        if let (Some(old), Some(config)) = (&old, &config) {
            self.violate(checks::keeps_its_chunks(&batch, [old, config], self, host));
        }
        disks::write(&store, &batch);
        self.violate(self.wiretap.scopes.check_stored(&batch, || Disk::new(store.clone())));
        let verdict = self.auditor.check_writes(&batch, store);
        self.violate(verdict);
        if batch.iter().any(|(table, key, _)| table == Table::Meta && key == HORIZONS) {
            self.violate(self.wiretap.surveys.check(host, &self.horizons(host), &self.auditor));
        }
        if let Some(epoch) = epoch.filter(|_| before != epoch) {
            self.violate(checks::no_secret_before(epoch, self, host));
            self.violate(
                config.as_ref().map_or(Ok(()), |it| checks::has_share_if_seated(it, self, host)),
            );
        }
        self.violate(config.map_or(Ok(()), |it| self.check_store(host, &it, before != epoch)));
    }

    fn drive_node(&mut self, host: Host, node: &mut Node) -> Option<Time> {
        let wake = node.advance(self.now);
        let verdict = self.wiretap.standings.watch(host, node, self.machines[host].synced_epoch);
        self.violate(verdict);
        if let Some(config) = node.config() {
            if self.latest().is_none_or(|latest| latest.epoch() < config.epoch()) {
                self.violate(self.check_raise(config));
                self.violate(self.check_suspensions(config));
                let requests = &self.wiretap.requests;
                self.violate(self.latest().map_or(Ok(()), |old| requests.check(old, config)));
                self.epoch_began = self.now;
            }
            let verdict = self.auditor.check_config(config);
            self.violate(verdict);
        }
        for observation in node.take_observations() {
            match observation {
                Observation::ExecutedTentatively => self.count("tentative blocks", 1),
                Observation::RolledBack => self.count("tentative blocks undone", 1),
                _ => {}
            }
            if let Observation::Misbehaviour(what, key) = observation {
                self.count("lies observed", 1);
                let is_guilty = |it: Host| {
                    self.machines[it].may_have_lied
                        || what == Misbehaviour::DivergedState && self.is_faulty(it)
                };
                if !self.host_of(key).is_some_and(is_guilty) {
                    self.violate(Err(format!("node {host} accuses an honest node of {what:?}")));
                }
            }
        }
        while let Some(transmit) = node.poll_transmit() {
            let is_consensus = |it: Envelope| Venue::read(&it.message).is_some();
            let machine = &mut self.machines[host];
            machine.may_have_lied |=
                machine.is_old_copy && Envelope::decode(&transmit.frame).is_ok_and(is_consensus);
            self.transmit(host, Some(node), transmit);
        }
        while let Some(ping) = node.poll_ping() {
            self.ping(host, ping);
        }
        while let Some(job) = node.poll_job() {
            self.work(host, job);
        }
        if let Some(batch) = node.poll_batch() {
            self.machines[host].syncing = Some(batch);
            let delay = self.rng.random_range(Duration::ZERO..=self.network.weather.sync);
            self.schedule(host, delay, Event::Synced(node.config().map(|config| config.epoch())));
        }
        wake
    }

    fn drive_client(&mut self, host: Host, client: &mut Client) -> Option<Time> {
        let mut transmits: Vec<_> = std::iter::from_fn(|| client.poll_transmit()).collect();
        let (asked, ready) = (self.machines[host].asked_wake, transmits.len());
        let is_needed = client.needs_advance() || asked.is_some_and(|asked| asked <= self.now);
        let wake = client.advance(self.now);
        self.machines[host].asked_wake = wake;
        transmits.extend(std::iter::from_fn(|| client.poll_transmit()));
        // A real driver skips this advance, so it must have had nothing to send.
        if !is_needed {
            self.count(Self::NEEDLESS_ADVANCES, 1);
            self.violate(checks::ensure(transmits.len() == ready, || {
                let message =
                    rota_node::Envelope::decode(&transmits[ready].frame).map(|it| it.message);
                format!("client {host} needs no advance, and has this to send: {message:?}")
            }));
        }
        transmits.into_iter().for_each(|transmit| self.transmit(host, None, transmit));
        while let Some(job) = client.poll_job() {
            self.work(host, job);
        }
        while let Some((id, result)) = client.poll_result() {
            let (callers, answer) = (&mut self.wiretap.callers, result.as_ref().ok());
            let verdict = callers.end((host, id), answer, &self.auditor, self.now);
            self.violate(verdict);
            self.results.insert((host, id), result);
            self.ended_calls += 1;
        }
        wake
    }

    /// A job runs at once and its result comes late, so what it has read is as stale as it can be.
    fn work(&mut self, host: Host, job: rota_node::Job) {
        let (done, wait) = self.machines[host].device.time(|| job.run());
        self.count(Self::FETCHES, usize::from(wait.is_some()));
        let delay = Duration::from_micros(self.rng.random_range(500..4000));
        self.schedule(host, delay + wait.unwrap_or_default(), Event::Worked(done));
    }
}
