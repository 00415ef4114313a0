//! A cluster with an admin, and a tap on its network.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use rota_core::{
    ClusterVersion, Config, Consistency, Digest, Disk, Grant, Group, Role, Settings, Stamp, Table,
    fixtures,
};
use rota_dbft::{GroupMessage, item_key};
use rota_dbqs::table::{self, Cell, Columns, Row, RowName};
use rota_dbqs::{Action, Call as Storage, Found, ObjectName};
use rota_kv::{Keys, Operation, Put, Query, Range, Reply, Txn};
use rota_node::{Answer, Call, Failure, Message};
use rota_sim::workload::{bytes, keys, rows};
use rota_sim::{Host, World, checks};

pub const A_WHILE: Duration = Duration::from_secs(8);

/// Every message sent while the tap was on, with its sender and receiver.
#[derive(Clone, Default)]
pub struct Tap(Rc<RefCell<Vec<(Host, Host, Message)>>>);

impl Tap {
    pub fn collect<T>(&self, pick: impl Fn(Host, Host, &Message) -> Option<T>) -> Vec<T> {
        self.0.borrow().iter().filter_map(|(from, to, message)| pick(*from, *to, message)).collect()
    }

    pub fn count(&self, is_wanted: impl Fn(Host, Host, &Message) -> bool) -> usize {
        self.collect(|from, to, message| is_wanted(from, to, message).then_some(())).len()
    }
}

pub struct Stage {
    pub world: World,
    pub admin: Host,
}

impl Stage {
    pub fn new(founders: usize) -> Self {
        Self::with(founders, Settings { epoch: Duration::from_secs(3), ..Settings::brisk() })
    }

    pub fn with(founders: usize, settings: Settings) -> Self {
        Self::at_version(ClusterVersion::NEWEST, founders, settings)
    }

    pub fn at_version(version: ClusterVersion, founders: usize, settings: Settings) -> Self {
        rota_core::memo::begin();
        let mut world = World::at_version(version, 0, founders, settings);
        let admin = world.add_client(Role::Admin).unwrap();
        let mut stage = Self { world, admin };
        stage.call(Call::Status).unwrap();
        stage.calm_down();
        stage
    }

    /// Loses the messages for which `is_lost` holds, and records all.
    pub fn lose(&mut self, is_lost: impl Fn(Host, Host, &Message) -> bool + 'static) -> Tap {
        let tap = Tap::default();
        let log = tap.0.clone();
        self.world.filter(move |from, to, envelope| {
            log.borrow_mut().push((from, to, envelope.message.clone()));
            !is_lost(from, to, &envelope.message)
        });
        tap
    }

    pub fn wait(&mut self) {
        self.world.run_for(A_WHILE).unwrap();
    }

    #[track_caller]
    pub fn until(&mut self, holds: impl FnMut(&World) -> bool) {
        self.world.run_until("the next step of the story", holds).unwrap();
    }

    #[track_caller]
    pub fn calm_down(&mut self) {
        self.world.heal();
        checks::calm_cluster(&mut self.world).unwrap();
    }

    pub fn config(&self) -> std::sync::Arc<Config> {
        self.world.latest().unwrap().clone()
    }

    pub fn committee(&self) -> Vec<Host> {
        self.config()
            .header()
            .committee_keys()
            .map(|key| self.world.host_of(key).unwrap())
            .collect()
    }

    pub fn call(&mut self, call: Call) -> Result<Answer, Failure> {
        self.world.call(self.admin, call, A_WHILE).unwrap()
    }

    #[track_caller]
    pub fn submit(&mut self, grant: Grant) {
        let certificate = fixtures::certificate(&self.world.genesis, grant).into_signed();
        self.call(Call::Submit(Box::new(certificate))).unwrap();
    }

    /// Returns once a Config has the new node as a member.
    pub fn join(&mut self) -> Host {
        let joiner = self.world.admit();
        self.until(|world| world.latest().unwrap().has_member(world.member(joiner)));
        joiner
    }

    pub fn object(&self) -> ObjectName {
        ObjectName::new("object".into(), [self.world.member(self.admin).key].into()).unwrap()
    }

    pub fn put(&mut self, value: u64) -> Result<(), Failure> {
        self.call(Call::Dbqs(Storage::PutObject(self.object(), Some(bytes(value))))).map(drop)
    }

    pub fn get(&mut self) -> Result<Option<Bytes>, Failure> {
        self.call(Call::Dbqs(Storage::GetObject(self.object()))).map(|answer| match answer {
            Answer::Value(value) => value,
            other => panic!("{other:?}"),
        })
    }

    pub fn put_chunks(&mut self, values: std::ops::Range<u64>) {
        for value in values {
            self.call(Call::Dbqs(Storage::PutChunk(rota_dbqs::Chunk::new(bytes(value))))).unwrap();
        }
    }

    /// The keys of the items that are durable on a node.
    pub fn items(&self, host: Host) -> Vec<Digest> {
        let keys = Disk::new(self.world.store(host)).keys(Table::Index, b"");
        keys.into_iter().map(|key| Digest(key.try_into().unwrap())).collect()
    }
}

/// Nobody turns inactive, and epochs end only for changes.
pub fn steady() -> Settings {
    Settings {
        inactive_after: 100_000,
        epoch: Duration::from_hours(1),
        min_epoch: Duration::from_millis(100),
        ..Settings::brisk()
    }
}

/// One keyspace.
impl Stage {
    pub fn kv(&mut self, call: Call) -> Result<Reply, Failure> {
        self.call(call).map(|answer| keys::reply(answer).unwrap().0.unwrap())
    }

    pub fn increment(&mut self) -> Result<Reply, Failure> {
        self.kv(keys::execute(0, &Operation::Increment { key: "n".into(), by: 1 }))
    }

    pub fn fill(&mut self, keys: std::ops::Range<u32>) {
        for key in keys {
            self.kv(keys::execute(
                0,
                &Operation::Txn(Txn::new().then(Put::new(key.to_be_bytes(), "value"))),
            ))
            .unwrap();
        }
    }

    /// A write is answered before it commits. This waits for the block that commits it.
    pub fn let_commit(&mut self) {
        self.world.run_for(Duration::from_millis(40)).unwrap();
    }

    pub fn count_keys(&mut self) -> Result<usize, Failure> {
        match self.kv(keys::query(0, &Query::Range(Range::new(Keys::prefix("")))))? {
            Reply::Page(page) => Ok(page.entries.len()),
            other => panic!("{other:?}"),
        }
    }

    pub fn group(&self) -> Group {
        self.config().group_for(item_key("kv", "keyspace 0")).unwrap()
    }

    pub fn replicas(&self) -> Vec<Host> {
        self.group().keys().map(|key| self.world.host_of(key).unwrap()).collect()
    }

    pub fn replace(&mut self, node: Host) -> Host {
        self.submit(Grant::Revoke { key: self.world.member(node).key });
        self.join()
    }

    /// Crashes them all at once, and starts them again.
    pub fn restart(&mut self, nodes: impl IntoIterator<Item = Host> + Clone) {
        nodes.clone().into_iter().for_each(|node| self.world.crash(node));
        nodes.into_iter().for_each(|node| self.world.start(node));
    }
}

/// One row in each of two tables, which the admin may write.
impl Stage {
    pub fn policy(&mut self, others: &[Host]) {
        let writers =
            others.iter().chain([&self.admin]).map(|&host| self.world.member(host).key).collect();
        rows::policy(&mut self.world, self.admin, &writers).unwrap();
        self.calm_down();
    }

    pub fn on_row(&mut self, client: Host, call: table::Call) -> Result<Answer, Failure> {
        self.world.call(client, Call::Dbqs(Storage::Row(call)), A_WHILE).unwrap()
    }

    pub fn put_column(
        &mut self,
        client: Host,
        table: Consistency,
        column: &str,
        value: u64,
    ) -> Result<(), Failure> {
        let changes = [(column.into(), Some(bytes(value)))].into();
        self.on_row(client, table::Call::put(row(table), changes).unwrap()).map(drop)
    }

    pub fn get_row(
        &mut self,
        client: Host,
        table: Consistency,
    ) -> Result<Vec<(String, Bytes)>, Failure> {
        self.on_row(client, table::Call::get(row(table))).map(|answer| match answer {
            Answer::Found(Found::Columns(columns)) => columns.values().collect(),
            other => panic!("{other:?}"),
        })
    }

    /// How many nodes have the strong table's row on their disks.
    pub fn copies(&self) -> usize {
        self.world
            .nodes()
            .filter_map(|host| rows::stored(&self.world, host, &row(Consistency::Strong)))
            .count()
    }

    /// A write to the strong table's column `a`, which nobody has been sent.
    pub fn signed_by(&self, writer: Host, stamp: Stamp, value: u64) -> Box<Row> {
        let author = fixtures::author(&self.world.genesis, writer, Role::Writer);
        let columns = Columns(vec![("a".into(), Cell { stamp, value: Some(bytes(value)) })]);
        Box::new(Row::signed(&author, self.config().epoch(), row(Consistency::Strong), columns))
    }

    /// Sends it to every member that holds `key`, and lets that take effect.
    pub fn tell_group(&mut self, from: Host, key: Digest, action: Action) {
        let group = self.config().group_for(key).unwrap();
        let requests = vec![rota_dbqs::Request { id: 0, group: group.id, action }];
        for member in group.keys() {
            let to = self.world.host_of(member).unwrap();
            self.world.forge(
                from,
                to,
                Message::Dbqs(rota_dbqs::Message::Requests(requests.clone())),
            );
        }
        self.world.run_for(Duration::from_millis(200)).unwrap();
    }
}

pub fn row(table: Consistency) -> RowName {
    rows::name(table, "row")
}

pub fn columns(values: &[(&str, u64)]) -> Vec<(String, Bytes)> {
    values.iter().map(|&(column, value)| (column.into(), bytes(value))).collect()
}

pub fn is_anti_entropy(message: &Message) -> bool {
    matches!(message, Message::Dbqs(rota_dbqs::Message::Pull { .. }))
}

pub fn is_replies(message: &Message) -> bool {
    matches!(
        message,
        Message::Dbft(rota_dbft::Message {
            body: GroupMessage::Replies(_) | GroupMessage::BlockReplies { .. },
            ..
        })
    )
}
