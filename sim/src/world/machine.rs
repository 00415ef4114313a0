//! One host: its disk, and the driver around its process.

use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use rota_core::{
    Batch, ClusterId, Config, Decree, Grant, Hello, Incarnation, LinkId, MemoryStore, Peer, Store,
    Table, Time, Verified, fixtures,
};
use rota_dbft::Services;
use rota_node::{Client, Node};

use super::{Event, Host, World};
use crate::adversary::Adversary;
use crate::checks;

pub(super) enum Process {
    Node(Box<Node>),
    Client(Box<Client>),
    Adversary(Box<dyn Adversary>),
}

pub(super) struct Machine {
    /// How the others see it.
    pub peer: Peer,
    pub certificate: Option<Verified<Decree>>,
    pub incarnation: Incarnation,
    pub store: Arc<MemoryStore>,
    pub services: Services,
    pub process: Option<Process>,
    /// Counts crashes, so that events for an earlier process are dropped.
    pub boot: u32,
    syncing: Option<Arc<Batch>>,
    wake: Option<Time>,
}

impl Machine {
    pub fn new(host: Host, cluster: ClusterId, certificate: Option<Verified<Decree>>) -> Self {
        let (member, hello) = (
            fixtures::member(host),
            Hello { cluster, certificate: certificate.as_deref().cloned() },
        );
        Self {
            peer: Peer::new(LinkId(host as u64), member.key, hello, cluster),
            certificate,
            incarnation: member.incarnation,
            store: Arc::default(),
            services: Services::default(),
            process: None,
            boot: 0,
            syncing: None,
            wake: None,
        }
    }

    pub fn is_client(&self) -> bool {
        self.certificate.as_ref().is_some_and(|c| matches!(c.body.grant, Grant::Client { .. }))
    }

    /// Of the three steps of [`Store::commit`], a sync under way has taken the first `steps`.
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
        self.commit(&done);
        (self.process, self.wake) = (None, None);
        self.boot += 1;
    }

    fn commit(&self, batch: &Batch) {
        self.store.commit(batch).expect("memory does not fail");
    }
}

impl World {
    pub(super) fn deliver(&mut self, host: Host, event: Event) {
        let now = self.now;
        let Some(mut process) = self.machines[host].process.take() else { return };
        self.machines[host].wake.take_if(|wake| *wake <= now);
        match (event, &mut process) {
            (Event::Frame { from, frame }, process) => {
                self.trace.update(&rota_core::codec::encode(&(now.0, from, host))).update(&frame);
                tracing::trace!(
                    from,
                    "{:.300}",
                    format!("{:?}", rota_node::Envelope::decode(&frame))
                );
                let mut peer = self.machines[from].peer.clone();
                peer.dialled = true;
                match process {
                    Process::Node(node) => node.handle_frame(&peer, &frame, now),
                    Process::Client(client) => client.handle_frame(&peer, &frame, now),
                    Process::Adversary(adversary) => {
                        for transmit in adversary.handle_frame(&peer, &frame) {
                            self.transmit(host, transmit);
                        }
                    }
                }
            }
            (Event::Synced(batch), Process::Node(node)) => {
                self.machines[host].syncing = None;
                self.machines[host].commit(&batch);
                node.handle_synced();
            }
            (Event::Worked(job), Process::Node(node)) => node.handle_done(job.run(), now),
            (Event::Worked(job), Process::Client(client)) => client.handle_done(job.run()),
            _ => {}
        }
        let wake = match &mut process {
            Process::Node(node) => self.drive_node(host, node),
            Process::Client(client) => self.drive_client(host, client),
            Process::Adversary(_) => None,
        };
        self.machines[host].process = Some(process);
        if let Some(wake) =
            wake.filter(|&wake| self.machines[host].wake.is_none_or(|set| wake < set))
        {
            self.machines[host].wake = Some(wake);
            self.schedule(host, wake - now, Event::Wake);
        }
    }

    fn drive_node(&mut self, host: Host, node: &mut Node) -> Option<Time> {
        let wake = node.advance(self.now);
        if let Some(failure) = node.failure() {
            self.violation = Some(format!("node {host} stopped: {failure}"));
        }
        if let Some(config) = node.config() {
            self.record(config);
        }
        while let Some(transmit) = node.poll_transmit() {
            self.transmit(host, transmit);
        }
        while let Some(job) = node.poll_job() {
            self.work(host, job);
        }
        if let Some(batch) = node.poll_batch() {
            self.machines[host].syncing = Some(batch.clone());
            let delay = self.rng.random_range(Duration::ZERO..=self.network.weather.sync);
            self.schedule(host, delay, Event::Synced(batch));
        }
        wake
    }

    fn drive_client(&mut self, host: Host, client: &mut Client) -> Option<Time> {
        let wake = client.advance(self.now);
        while let Some(transmit) = client.poll_transmit() {
            self.transmit(host, transmit);
        }
        while let Some(job) = client.poll_job() {
            self.work(host, job);
        }
        while let Some((id, result)) = client.poll_result() {
            self.results.insert((host, id), result);
        }
        wake
    }

    fn work(&mut self, host: Host, job: rota_node::Job) {
        let delay = Duration::from_micros(self.rng.random_range(500..4000));
        self.schedule(host, delay, Event::Worked(job));
    }

    fn record(&mut self, config: &Arc<Config>) {
        let verdict = match self.configs.get(&config.epoch()) {
            Some(known) if known.digest() == config.digest() => return,
            Some(_) => Err(format!("epoch {} has two Configs", config.epoch())),
            None => self.latest().map_or(Ok(()), |previous| checks::succession(previous, config)),
        };
        self.violation = self.violation.take().or(verdict.err());
        self.configs.insert(config.epoch(), config.clone());
    }
}
