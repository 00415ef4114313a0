//! One executor without a cluster, for tests and the fuzzer.

use std::time::Duration;

use bytes::Bytes;
use rota_core::{
    ClusterVersion, Digest, Env, Genesis, Group, Limits, Role, Settings, Verified, codec, fixtures,
};

use crate::backup::{Piece, Sorter};
use crate::checkpoint::Checkpoint;
use crate::client::Call;
use crate::command_ids::CommandIds;
use crate::executor::{CheckpointContext, Effects, ExecContext, Executor, Meta, RestoreStep};
use crate::geometry::Geometry;
use crate::request::{
    ADMINISTRATION, Action, Bundle, Command, ItemName, Outcome, Reading, Readings, Reply, Request,
    RequestId, Ticks, item_key,
};
use crate::service::{Service, Services, State};
use crate::state::layout::{self, Part};
use crate::state::{Forest, Node};

const GEOMETRY: Geometry = Geometry {
    node_bytes: 512,
    checkpoint_blocks: 5,
    logged_bytes: 100,
    slice_keys: 8,
    remembered_calls: 16,
    ..Geometry::STANDARD
};

/// Runs blocks on one item of one service, with a tiny [`Geometry`].
pub struct Workbench {
    pub genesis: Genesis,
    pub group: Group,
    /// The item's sequence number as of the last reply.
    pub sequence: u64,
    /// The limits in every credential from now on.
    pub limits: Limits,
    /// The checkpoints that are complete.
    pub checkpoints: Vec<Checkpoint>,
    /// How often a block has waited for a checkpoint to be written.
    pub held_turns: usize,
    service: &'static str,
    services: Services,
    env: Env,
    forest: Forest,
    command_ids: CommandIds,
    pub(crate) executor: Executor,
    requests: u64,
}

impl Workbench {
    /// At version 1.
    pub fn new(service: &'static str, services: Services) -> Self {
        Self::at(ClusterVersion::V1, service, services)
    }

    /// With no other service than this one.
    pub fn of(version: ClusterVersion, name: &'static str, service: impl Service) -> Self {
        let mut services = Services::default();
        assert!(services.add(name, service));
        Self::at(version, name, services)
    }

    pub fn at(version: ClusterVersion, service: &'static str, services: Services) -> Self {
        let genesis = Genesis { version, ..fixtures::genesis(4, Settings::default(), 0) };
        let env = fixtures::env(0);
        let group = genesis.config().group_for(item_key(service, "item"));
        let group = group.expect("every position has a group");
        let start = Checkpoint {
            group: group.id,
            height: Default::default(),
            block: Digest([0; 32]),
            root: None,
            is_sealed: false,
            version: genesis.version,
        };
        let (forest, executor) = (Forest::open(&env.disk), Executor::at(start, group.clone()));
        Self {
            genesis,
            group,
            sequence: 0,
            limits: Limits::default(),
            checkpoints: Vec::new(),
            held_turns: 0,
            service,
            services,
            env,
            forest,
            command_ids: CommandIds::default(),
            executor,
            requests: 0,
        }
    }

    pub fn request(&mut self, action: Action) -> Request {
        self.requests += 1;
        let id = RequestId { session: [0; 12], number: self.requests };
        Request { id, name: ItemName::new(self.service, "item"), action }
    }

    pub fn operation(&mut self, operation: impl Into<Bytes>) -> Request {
        self.request(Action::Execute { seen: self.sequence, operation: operation.into() })
    }

    /// Signed by `client`, with the credential of `holder`.
    pub fn bundle(&self, client: usize, holder: usize, role: Role, request: &Request) -> Command {
        let credential =
            fixtures::certificate(&self.genesis, fixtures::client(holder, role, self.limits))
                .into_signed();
        let bundle =
            Bundle { group: self.group.id, credential, serial: 0, requests: vec![request.clone()] };
        Command::Bundle(Box::new(
            Verified::sign(&fixtures::key(client), self.genesis.cluster(), bundle).into_signed(),
        ))
    }

    /// Executes one block of `commands`.
    pub fn commit(&mut self, commands: &[Command]) {
        self.block(commands);
    }

    /// Replaces one of the item's values behind its service's back, as another program might have.
    pub fn overwrite(&mut self, key: &[u8], value: Bytes) {
        self.executor
            .overwrite(layout::key(item_key(self.service, "item"), Part::Data, key), value);
    }

    /// Restores the item, which one step must suffice to clear, to `entries`. Returns the last step's outcome.
    pub fn restore(&mut self, entries: &[(&'static str, Bytes)]) -> Outcome {
        let entries = entries.iter().map(|(key, value)| (Bytes::from(*key), value.clone()));
        self.restore_entries(entries.collect())
    }

    /// As [`Workbench::restore`], for keys that are not text.
    pub fn restore_entries(&mut self, entries: Vec<(Bytes, Bytes)>) -> Outcome {
        let name = ItemName::new(ADMINISTRATION, &item_key(self.service, "item").to_string());
        let [.., last] = [
            RestoreStep::Clear { service: self.service.into() },
            RestoreStep::Append(entries),
            RestoreStep::Finish { sequence: 0, now: Duration::ZERO, wake: None },
        ]
        .map(|step| {
            let request =
                Request { name: name.clone(), ..self.operation(codec::pack(&(7u64, step))) };
            self.order(9, &request)
        });
        last
    }

    /// Orders an admin's call, such as a step of an import.
    pub fn administer(&mut self, call: Call) -> Outcome {
        let request = Request { name: call.name, ..self.operation(call.body) };
        self.order(9, &request)
    }

    pub(crate) fn block(&mut self, commands: &[Command]) -> Effects {
        self.execute_payload(&codec::pack(&commands.iter().map(codec::pack).collect::<Vec<_>>()))
    }

    pub(crate) fn execute_payload(&mut self, payload: &[u8]) -> Effects {
        let context = ExecContext {
            services: &self.services,
            geometry: GEOMETRY,
            forest: &self.forest,
            disk: &self.env.disk,
            command_ids: &self.command_ids,
        };
        let effects = self.executor.execute(Digest([0; 32]), &payload.to_vec().into(), context);
        let checkpointing = &mut CheckpointContext {
            geometry: GEOMETRY,
            forest: &mut self.forest,
            disk: &mut self.env.disk,
        };
        self.checkpoints.extend(self.executor.tend_checkpoints(checkpointing));
        while self.executor.is_held() {
            self.checkpoints.extend(self.executor.hurry_checkpoints(checkpointing));
            self.held_turns += 1;
        }
        effects
    }

    pub fn order(&mut self, client: usize, request: &Request) -> Outcome {
        self.order_as(client, Role::Writer, request)
    }

    pub fn order_as(&mut self, client: usize, role: Role, request: &Request) -> Outcome {
        let reply =
            self.block(&[self.bundle(client, client, role, request)]).replies.remove(0).1.remove(0);
        self.sequence = reply.sequence;
        reply.outcome
    }

    pub fn execute(&mut self, operation: impl Into<Bytes>) -> Outcome {
        let request = self.operation(operation);
        self.order(9, &request)
    }

    pub(crate) fn context(&self) -> ExecContext<'_> {
        ExecContext {
            services: &self.services,
            geometry: GEOMETRY,
            forest: &self.forest,
            disk: &self.env.disk,
            command_ids: &self.command_ids,
        }
    }

    pub fn query(&mut self, query: impl Into<Bytes>) -> Outcome {
        let request = self.request(Action::Query(query.into()));
        self.read(&request).outcome
    }

    pub fn read(&self, request: &Request) -> Reply {
        self.executor.read(fixtures::member(9).key, request, self.context()).reply
    }

    /// Has `query` wait, and runs `operations` until one would wake it. Returns how many came before that one.
    pub fn sleep_through(
        &mut self,
        query: Bytes,
        operations: impl Iterator<Item = Bytes>,
    ) -> usize {
        let request = self.request(Action::Query(query));
        let mut answer = self.executor.read(fixtures::member(9).key, &request, self.context());
        assert_eq!(answer.reply.outcome, Outcome::NotYet);
        let sleeps_through = |operation: &Bytes| {
            let request = self.operation(operation.clone());
            let mut effects = self.block(&[self.bundle(9, 9, Role::Writer, &request)]);
            self.sequence = effects.replies[0].1[0].sequence;
            let mut written = effects.written.remove(&request.key()).unwrap_or_default();
            written.sort();
            answer.interest.as_mut().is_some_and(|interest| !interest.note(&written))
        };
        operations.take_while(sleeps_through).count()
    }

    /// Starts a new executor from the checkpoint that the last block has begun.
    pub fn restart(&mut self) {
        let Self { executor, forest, env, checkpoints, .. } = self;
        checkpoints.extend(executor.write_frozen(
            usize::MAX,
            &mut CheckpointContext { geometry: GEOMETRY, forest, disk: &mut env.disk },
        ));
        let latest = checkpoints.last().filter(|latest| latest.height == executor.height());
        *executor = Executor::at(*latest.expect("it has begun one"), self.group.clone());
    }

    /// Each of `witnesses` says that a tick has passed, and then all slices run. Returns whether a clock was
    /// running.
    pub fn tick(&mut self, witnesses: &[usize]) -> bool {
        let is_running = !self.executor.timed_items(self.context()).is_empty();
        let words: Vec<_> = witnesses.iter().map(|&n| self.witness(n, State::TICK)).collect();
        self.block(&words);
        self.run_slices();
        is_running
    }

    /// A member's word that so much time has passed on every clock. At version 1 that is always a tick.
    pub fn witness(&self, member: usize, passed: Duration) -> Command {
        let (key, cluster, group) = (fixtures::key(member), self.genesis.cluster(), self.group.id);
        if self.executor.version() == ClusterVersion::V1 {
            let ticks = Ticks { group, items: self.executor.ticking_items(self.context()) };
            return Command::Ticks(Verified::sign(&key, cluster, ticks).into_signed());
        }
        let readings = self.executor.timed_items(self.context()).into_iter().filter_map(|item| {
            let time = Meta::read(item, self.executor.view(self.context())).now + passed;
            Some(Reading { item, round: self.executor.clock(item, self.context())?.round, time })
        });
        let readings = Readings { group, readings: readings.collect() };
        Command::Readings(Verified::sign(&key, cluster, readings).into_signed())
    }

    /// Runs the next slice of each item that waits for one. Returns whether there was any.
    pub fn run_slice(&mut self) -> bool {
        let items = self.executor.timed_items(self.context()).into_iter();
        let slices = items.filter_map(|item| self.executor.next_slice(item, self.context()));
        let slices: Vec<_> = slices.map(Command::Chore).collect();
        !slices.is_empty() && self.block(&slices).replies.is_empty()
    }

    pub fn run_slices(&mut self) {
        while self.run_slice() {}
    }

    /// How many entries and deletions all scans have come to.
    pub fn walked(&self) -> usize {
        self.executor.walked()
    }

    /// Why a node would have stopped.
    pub fn failure(&self) -> Option<&rota_core::StoreError> {
        self.env.disk.failure()
    }

    /// What a backup would hold.
    pub fn backup(&self) -> Vec<Piece> {
        let mut sorter = Sorter::new(&self.services);
        self.executor.view(self.context()).range(&[], None).for_each(|entry| sorter.push(entry));
        sorter.take_all()
    }

    /// The item's values whose keys start with `prefix`, behind its service's back.
    pub fn stored(&self, prefix: &[u8]) -> Vec<Bytes> {
        let start = layout::key(item_key(self.service, "item"), Part::Data, prefix);
        let entries = self.executor.view(self.context()).range(&start, None);
        entries.take_while(|(key, _)| key.starts_with(&start)).map(|(_, value)| value).collect()
    }

    /// How many entries the whole tree has.
    pub fn entries(&self) -> usize {
        self.executor.view(self.context()).range(&[], None).count()
    }
}

/// Reads a state node in every way that a replica does. `None` if it is malformed.
pub fn reread_state_node(bytes: Bytes) -> Option<Bytes> {
    let node = Node::parse(bytes)?;
    let entries: Vec<_> = node.entries().collect();
    assert!(entries.iter().all(|(key, _)| node.child_for(key) < entries.len()));
    assert!(node.children().count() <= entries.len());
    Some(Node::new(node.level(), &entries).bytes().clone())
}

/// A state node with these keys, whose values would do for digests.
pub fn state_node(level: u8, keys: &[&'static str]) -> Bytes {
    let entries: Vec<_> = keys.iter().map(|&key| (key.into(), vec![7; 32].into())).collect();
    Node::new(level, &entries).bytes().clone()
}
