//! The scheduler. Everything that happens is an event in one queue, ordered by virtual time.
//!
//! `machine` drives one host. `network`, `disks`, `device`, `releases` and `liars` are what can go wrong around it,
//! at times to one `subject` alone.

mod device;
mod disks;
mod liars;
mod machine;
mod network;
mod releases;
mod subject;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rota_core::files::{ClusterFile, ProfileFile};
use rota_core::fixtures::{self, SeededEntropy};
use rota_core::{
    ClusterVersion, Config, Epoch, Genesis, Grant, Limits, MemberId, Role, Settings, Signers,
    Stamp, Store, Support, Time, VerifiedCertificate,
};
use rota_dbft::{Geometry, Services};
use rota_node::{Answer, Call, Client, Done, Failure, Health, Identity, Node};
use xxhash_rust::xxh3::Xxh3Default;

use self::device::OnDevice;
pub use self::disks::Snapshot;
use self::machine::{Machine, Process};
use self::network::Network;
pub use self::network::Weather;
pub use self::subject::Subject;
use crate::Verdict;
use crate::auditor::Auditor;
use crate::wiretap::Wiretap;

/// A node or a client. Host `n` has the key and the address of `rota_core::fixtures`' number `n`.
pub type Host = usize;

/// So small that a few dozen writes make deep trees, checkpoints and forgotten calls.
const GEOMETRY: Geometry = Geometry {
    node_bytes: 400,
    checkpoint_blocks: 12,
    checkpoint_bytes: 1 << 20,
    logged_bytes: 100,
    slice_keys: 8,
    remembered_calls: 24,
};

const MAX_SEEDS: usize = 32;
/// The first of January 2030. A date near zero would leave every horizon at zero, and no write would be old.
const FIRST_DATE: Stamp = Stamp(1_893_456_000_000_000);

enum Event {
    Frame {
        from: Host,
        /// Of the binary that sent it. Its connections end when another takes its place.
        max_version: ClusterVersion,
        frame: Bytes,
    },
    /// With the epoch of the node's Config when the sync began.
    Synced(Option<Epoch>),
    Worked(Done),
    Echo(rota_core::Token),
    Wake,
    Restart,
}

/// An event, for one run of one host's process.
struct Scheduled {
    host: Host,
    boot: u32,
    event: Event,
}

pub struct World {
    pub rng: ChaCha8Rng,
    pub genesis: Genesis,
    /// The authority that signs for joiners and clients from now on, if it is not the genesis's key.
    pub signers: Option<Signers>,
    /// For nodes that start from now on.
    pub geometry: Geometry,
    now: Time,
    /// When the latest Config appeared.
    epoch_began: Time,
    queue: BTreeMap<(Time, u64), Scheduled>,
    scheduled: u64,
    machines: Vec<Machine>,
    network: Network,
    /// Until when.
    paused: BTreeMap<Host, Time>,
    /// What each node is to be restarted after.
    ambushes: BTreeMap<Host, Subject>,
    auditor: Auditor,
    wiretap: Wiretap,
    counts: BTreeMap<&'static str, usize>,
    results: BTreeMap<(Host, u64), Result<Answer, Failure>>,
    ended_calls: u64,
    violation: Option<String>,
    trace: Xxh3Default,
}

impl World {
    /// Starts the founders, which are the hosts `0..founders`.
    pub fn new(seed: u64, founders: usize, settings: Settings) -> Self {
        Self::at_version(ClusterVersion::NEWEST, seed, founders, settings)
    }

    pub fn at_version(
        version: ClusterVersion,
        seed: u64,
        founders: usize,
        settings: Settings,
    ) -> Self {
        Self::of_genesis(seed, Genesis { version, ..fixtures::genesis(founders, settings, seed) })
    }

    /// Starts the founders with domains on. Host `n` is in the domain `fixtures::domain(domains[n])`.
    pub fn with_domains(seed: u64, domains: &[usize], settings: Settings) -> Self {
        let genesis = fixtures::labelled_genesis(domains, settings, seed).with_domains_on();
        Self::of_genesis(seed, genesis.expect("there are enough domains"))
    }

    /// Starts the founders of a genesis that is made of `rota_core::fixtures`' first nodes.
    pub fn of_genesis(seed: u64, genesis: Genesis) -> Self {
        let founders = genesis.founders.len();
        let mut world = Self {
            rng: ChaCha8Rng::seed_from_u64(seed),
            genesis,
            signers: None,
            geometry: GEOMETRY,
            now: Time::ZERO,
            epoch_began: Time::ZERO,
            queue: BTreeMap::new(),
            scheduled: 0,
            machines: Vec::new(),
            network: Network::default(),
            paused: BTreeMap::new(),
            ambushes: BTreeMap::new(),
            auditor: Auditor::default(),
            wiretap: Wiretap::default(),
            counts: BTreeMap::new(),
            results: BTreeMap::new(),
            ended_calls: 0,
            violation: None,
            trace: Xxh3Default::new(),
        };
        for _ in 0..founders {
            world.add_machine(None);
        }
        for founder in 0..founders {
            world.start(founder);
        }
        world
    }

    fn certify(&self, grant: Grant) -> VerifiedCertificate {
        let Some(signers) = &self.signers else {
            return fixtures::certificate(&self.genesis, grant);
        };
        let is_signer = |&n: &usize| signers.keys().contains(&fixtures::signer(n).public());
        let by: Vec<_> = (0..).filter(is_signer).take(signers.threshold()).collect();
        let certificate = fixtures::cosigned(&self.genesis, Some(signers), &by, grant);
        certificate.verify(self.genesis.cluster()).expect("enough signers have signed")
    }

    fn add_machine(&mut self, grant: Option<Grant>) -> Host {
        let host = self.machines.len();
        let certificate = grant.map(|grant| self.certify(grant));
        self.machines.push(Machine::new(host, self.genesis.cluster(), certificate));
        self.network.register(host);
        host
    }

    /// Starts a new node that holds an admission.
    pub fn admit(&mut self) -> Host {
        let admission = fixtures::admission(&self.genesis, self.machines.len());
        let host = self.add_machine(Some(Grant::Admit(admission)));
        self.start(host);
        host
    }

    /// As [`World::admit`], to the domain `fixtures::domain(domain)`.
    pub fn admit_to(&mut self, domain: usize) -> Host {
        let admission = fixtures::admission_to(&self.genesis, self.machines.len(), domain);
        let host = self.add_machine(Some(admission));
        self.start(host);
        host
    }

    /// Waits for the first epoch if need be. The client's seeds are the first nodes.
    pub fn add_client(&mut self, role: Role) -> Verdict<Host> {
        self.add_limited_client(role, Limits::default())
    }

    pub fn add_limited_client(&mut self, role: Role, limits: Limits) -> Verdict<Host> {
        self.add_client_via(role, limits, &[])
    }

    pub fn add_client_via(
        &mut self,
        role: Role,
        limits: Limits,
        proxies: &[Host],
    ) -> Verdict<Host> {
        self.add_client_with(|host| fixtures::client(host, role, limits), proxies)
    }

    pub fn add_scoped_client(&mut self, role: Role, scopes: &[&str]) -> Verdict<Host> {
        self.add_client_with(|host| fixtures::scoped_client(host, role, scopes), &[])
    }

    fn add_client_with(
        &mut self,
        grant: impl FnOnce(Host) -> Grant,
        proxies: &[Host],
    ) -> Verdict<Host> {
        let service_key = |world: &Self| world.latest()?.header().service_key();
        self.run_until("the first epoch", |world| service_key(world).is_some())?;
        let service_key = service_key(self).ok_or("there is no service key")?;
        let seeds = self.nodes().take(MAX_SEEDS).map(fixtures::address).collect();
        let cluster =
            ClusterFile::new(self.genesis.cluster(), self.genesis.authority, service_key, seeds);
        let grant = grant(self.machines.len());
        let credential = self.certify(grant.clone()).into_signed();
        let host = self.add_machine(Some(grant));
        self.wiretap.scopes.add(host, self.member(host).key, &credential);
        let profile = ProfileFile { secret_key: fixtures::key(host), cluster, credential };
        let proxies = proxies.iter().copied().map(fixtures::address).collect();
        let client =
            Client::new(profile, proxies, SeededEntropy::boxed(self.rng.random()), self.now);
        self.boot(host, Process::Client(Box::new(client)));
        Ok(host)
    }

    /// Starts a node from its disk, unless it is running.
    pub fn start(&mut self, host: Host) {
        let machine = &self.machines[host];
        if machine.process.is_none() {
            let support = machine.support().clone();
            let store = Arc::new(OnDevice(machine.store.clone(), machine.device.clone()));
            let seed = self.rng.random();
            let node = self.open_node(host, support, store, seed);
            self.wiretap.restart(host, self.member(host));
            self.boot(host, Process::Node(Box::new(node)));
        }
    }

    fn open_node(&self, host: Host, support: Support, store: Arc<dyn Store>, seed: u64) -> Node {
        let machine = &self.machines[host];
        let others = self.nodes().filter(|&other| other != machine.name);
        let identity = Identity {
            cluster: self.genesis.cluster(),
            key: fixtures::key(machine.name),
            incarnation: machine.incarnation,
            genesis: machine.certificate.is_none().then(|| self.genesis.clone()),
            admission: machine.certificate.clone(),
            support,
            seeds: others.take(MAX_SEEDS).map(fixtures::address).collect(),
        };
        let (services, entropy) = (machine.services.clone(), SeededEntropy::boxed(seed));
        Node::open(identity, services, self.geometry, store, entropy, self.now)
    }

    /// Restarts a node with other services, which need not agree with its peers'.
    pub fn install(&mut self, host: Host, services: Services) {
        (self.machines[host].services, self.machines[host].is_faulty) = (services, true);
        self.crash(host);
        self.start(host);
    }

    fn boot(&mut self, host: Host, process: Process) {
        self.machines[host].process = Some(process);
        self.schedule(host, Duration::ZERO, Event::Wake);
    }

    /// Cuts the power: what has not been synced is lost, and a sync under way may have come any way.
    pub fn crash(&mut self, host: Host) {
        let steps = self.rng.random_range(0..=3);
        self.machines[host].crash(steps);
    }

    /// The node loses power just after it next sends such a message, and starts again at once.
    pub fn ambush(&mut self, host: Host, subject: Subject) {
        self.ambushes.insert(host, subject);
    }

    /// Stops a node's process for so long. Whatever happens to it meanwhile waits.
    pub fn pause(&mut self, host: Host, duration: Duration) {
        self.paused.insert(host, self.now + duration);
    }

    /// What such a node says about itself is out of date.
    pub fn is_paused(&self, host: Host) -> bool {
        self.paused.get(&host).is_some_and(|&until| self.now <= until)
    }

    pub fn count(&mut self, what: &'static str, times: usize) {
        if times > 0 {
            *self.counts.entry(what).or_default() += times;
        }
    }

    /// How often something has happened.
    pub fn counted(&self, what: &str) -> usize {
        self.counts.get(what).copied().unwrap_or(0)
    }

    pub(crate) fn auditor(&self) -> &Auditor {
        &self.auditor
    }

    pub(crate) fn wiretap(&self) -> &Wiretap {
        &self.wiretap
    }

    /// Makes the current step fail, unless `verdict` is good.
    fn violate(&mut self, verdict: Verdict) {
        self.violation = self.violation.take().or(verdict.err());
    }

    /// What a clock that is right shows.
    pub fn date(&self) -> Stamp {
        FIRST_DATE + self.now.0
    }

    /// What the host's own clock shows.
    pub fn date_on(&self, host: Host) -> Stamp {
        self.date() + self.machines[host].clock_ahead
    }

    pub fn set_clock_ahead(&mut self, host: Host, by: Duration) {
        self.machines[host].clock_ahead = by;
    }

    pub fn now(&self) -> Time {
        self.now
    }

    pub fn hosts(&self) -> usize {
        self.machines.len()
    }

    /// All hosts that are not clients or copies, running or not.
    pub fn nodes(&self) -> impl Iterator<Item = Host> + '_ {
        let is_node =
            |&host: &Host| self.machines[host].name == host && !self.machines[host].is_client();
        (0..self.machines.len()).filter(is_node)
    }

    pub fn is_client(&self, host: Host) -> bool {
        self.machines[host].is_client()
    }

    pub fn node(&self, host: Host) -> Option<&Node> {
        match &self.machines[host].process {
            Some(Process::Node(node)) => Some(node),
            _ => None,
        }
    }

    pub fn health(&self, host: Host) -> Option<Health> {
        self.node(host).map(Node::health)
    }

    pub fn member(&self, host: Host) -> MemberId {
        MemberId { key: self.machines[host].peer.key, incarnation: self.machines[host].incarnation }
    }

    pub fn host_of(&self, key: rota_core::PublicKey) -> Option<Host> {
        self.network.host_of(key)
    }

    /// What is durable on a host.
    pub fn store(&self, host: Host) -> Arc<dyn Store> {
        self.machines[host].store.clone()
    }

    pub fn configs(&self) -> impl DoubleEndedIterator<Item = &Arc<Config>> {
        self.auditor.configs()
    }

    pub fn latest(&self) -> Option<&Arc<Config>> {
        self.configs().next_back()
    }

    /// A hash of every frame so far, with its time, sender and receiver.
    pub fn trace(&self) -> u128 {
        self.trace.digest128()
    }

    /// Starts a call, and returns the id under which [`World::take_result`] finds its result.
    pub fn begin(&mut self, client: Host, call: Call, timeout: Duration) -> u64 {
        let Some(Process::Client(process)) = &mut self.machines[client].process else {
            panic!("host {client} is not a running client");
        };
        let id = process.start(call.clone(), self.now + timeout, self.now);
        self.wiretap.callers.begin(client, id, &call, self.now);
        self.schedule(client, Duration::ZERO, Event::Wake);
        id
    }

    pub fn take_result(&mut self, client: Host, id: u64) -> Option<Result<Answer, Failure>> {
        self.results.remove(&(client, id))
    }

    /// How many calls have ended so far.
    pub(crate) fn ended_calls(&self) -> u64 {
        self.ended_calls
    }

    /// Runs until the call has ended.
    pub fn call(
        &mut self,
        client: Host,
        call: Call,
        timeout: Duration,
    ) -> Verdict<Result<Answer, Failure>> {
        let id = self.begin(client, call, timeout);
        self.run_until("a call to end", |world| world.results.contains_key(&(client, id)))?;
        self.take_result(client, id).ok_or_else(|| "a result has vanished".into())
    }

    pub fn run_for(&mut self, duration: Duration) -> Verdict {
        let end = self.now + duration;
        while self.step(end)? {}
        Ok(())
    }

    /// Fails if that takes more than two virtual minutes.
    pub fn run_until(&mut self, what: &str, mut holds: impl FnMut(&Self) -> bool) -> Verdict {
        let end = self.now + Duration::from_mins(2);
        while !holds(self) {
            if !self.step(end)? {
                return Err(format!("gave up waiting for {what}: {}", self.describe()));
            }
        }
        Ok(())
    }

    pub fn describe(&self) -> String {
        let state = |host| {
            let epoch = self.node(host).and_then(Node::config).map(|config| config.epoch().0);
            let liar = self.machines[host]
                .liar
                .as_ref()
                .map_or(String::new(), |(deeds, _)| format!(" ({deeds})"));
            format!("{host}{liar}: {:?} in {epoch:?}", self.health(host))
        };
        format!("at {:?}, {}", self.now.0, self.nodes().map(state).collect::<Vec<_>>().join("; "))
    }

    /// Runs one event. If there is none before `end`, moves the clock there and returns `false`.
    pub fn step(&mut self, end: Time) -> Verdict<bool> {
        let Some(next) = self.queue.first_entry().filter(|next| next.key().0 <= end) else {
            self.now = self.now.max(end);
            return Ok(false);
        };
        let ((time, _), Scheduled { host, boot, event }) = next.remove_entry();
        self.now = time;
        if self.machines[host].boot != boot {
            return Ok(true);
        }
        if let Some(&until) = self.paused.get(&host).filter(|&&until| time < until) {
            self.schedule(host, until - time, event);
        } else {
            let _span = tracing::error_span!("sim", at = ?time.0, host).entered();
            self.deliver(host, event);
        }
        self.violation.take().map_or(Ok(true), Err)
    }

    fn schedule(&mut self, host: Host, delay: Duration, event: Event) {
        self.scheduled += 1;
        let scheduled = Scheduled { host, boot: self.machines[host].boot, event };
        self.queue.insert((self.now + delay, self.scheduled), scheduled);
    }
}
