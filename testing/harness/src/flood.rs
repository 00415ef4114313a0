//! Callers that keep to no protocol, and send frames as fast as the nodes take them.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use rota_core::files::ProfileFile;
use rota_core::{
    Author, Config, Digest, Epoch, Hello, Recipient, SecretKey, Verified, codec, document,
};
use rota_dbft::{Bundle, Command, GroupMessage, RequestId};
use rota_kv::{self as kv, Operation, Put, Txn};
use rota_net::{Inbox, Network};
use rota_node::{Envelope, Message};
use tokio::task::JoinSet;

use crate::Cluster;

pub const KEYSPACE: &str = "flooded";
const MAX_ROUNDS: u64 = 200_000;

/// Connected to every node of a cluster.
pub struct Caller {
    pub(crate) network: Network,
    pub inbox: Inbox,
    pub nodes: Vec<Recipient>,
}

impl Caller {
    /// With the profile of that name, or else as a stranger.
    pub fn new(cluster: &Cluster, name: Option<&str>) -> Self {
        let profile = profile(cluster, name.unwrap_or("admin"));
        let stranger = || SecretKey::from_seed(rota_net::OsEntropy::array());
        let key = name.map_or_else(stranger, |_| profile.secret_key);
        let hello =
            Hello { cluster: profile.cluster.id, certificate: name.map(|_| profile.credential) };
        let (network, inbox) = Network::outbound(&key, &hello).unwrap();
        let nodes = cluster.nodes.iter().map(|node| Recipient::Seed(node.address.parse().unwrap()));
        Self { network, inbox, nodes: nodes.collect() }
    }

    pub fn send(&self, is_urgent: bool, frame: &Bytes) {
        self.network.send(&self.nodes, is_urgent, frame);
    }

    /// Returns once a node has handled all that was sent to it on the urgent lane.
    pub async fn wait_for_an_answer(&self) {
        let question = frame(Message::Ms(rota_ms::ConfigMessage::FetchOrigin.into()));
        for _ in 0..600 {
            self.send(true, &question);
            if tokio::time::timeout(Duration::from_millis(200), self.inbox.urgent.recv())
                .await
                .is_ok()
            {
                return;
            }
        }
        panic!("no node answers");
    }
}

pub(crate) fn profile(cluster: &Cluster, name: &str) -> ProfileFile {
    document::parse(&fs::read(cluster.path(&format!("{name}.toml"))).unwrap()).unwrap()
}

pub fn frame(message: Message) -> Bytes {
    Envelope { epoch: Epoch::FIRST, message }.encode()
}

/// One writer's flood of every kind of request. It stops when it is dropped.
pub struct Flood {
    replies: Arc<AtomicUsize>,
    _tasks: JoinSet<()>,
}

impl Flood {
    /// The cluster's groups must be those of its genesis. It needs a tokio runtime.
    pub fn start(cluster: &Cluster, name: &str, connections: usize) -> Self {
        let genesis: rota_core::files::GenesisFile =
            document::parse(&fs::read(cluster.path("genesis.toml")).unwrap()).unwrap();
        let ProfileFile { secret_key: key, cluster: file, credential } = profile(cluster, name);
        let (author, config) =
            (Author { cluster: file.id, key, credential }, Arc::new(genesis.genesis.config()));
        let (replies, mut tasks) = (Arc::<AtomicUsize>::default(), JoinSet::new());
        for session in 0..connections as u8 {
            let (caller, author, config, replies) =
                (Caller::new(cluster, Some(name)), author.clone(), config.clone(), replies.clone());
            tasks.spawn(async move {
                for round in 0..MAX_ROUNDS {
                    for message in requests(&author, &config, session, round) {
                        caller.send(message.is_urgent(), &frame(message));
                    }
                    let received = std::iter::from_fn(|| {
                        caller.inbox.bulk.try_recv().or_else(|| caller.inbox.urgent.try_recv())
                    });
                    replies.fetch_add(received.count(), Ordering::Relaxed);
                    tokio::time::sleep(Duration::from_millis(5)).await;
                }
            });
        }
        Self { replies, _tasks: tasks }
    }

    pub fn replies(&self) -> usize {
        self.replies.load(Ordering::Relaxed)
    }
}

/// Writes and reads of one keyspace, a chunk, reads of that, and requests for Configs and leases.
fn requests(author: &Author, config: &Config, session: u8, round: u64) -> Vec<Message> {
    let group = config.group_for(rota_dbft::item_key(kv::SERVICE, KEYSPACE)).unwrap().id;
    let hundred = |action: rota_dbft::Action| {
        let request = |n| rota_dbft::Request {
            id: RequestId { session: [session; 12], number: 100 * round + n },
            name: rota_dbft::ItemName::new(kv::SERVICE, KEYSPACE),
            action: action.clone(),
        };
        (0..100).map(request).collect()
    };
    let operation = codec::pack(&Operation::Txn(Txn::new().then(Put::new("flood", vec![0; 100]))));
    let requests = hundred(rota_dbft::Action::Execute { seen: 0, operation });
    let bundle = Bundle { group, credential: author.credential.clone(), serial: round, requests };
    let bundle = Verified::sign(&author.key, author.cluster, bundle).into_signed();
    let order = GroupMessage::Order(codec::pack(&Command::Bundle(Box::new(bundle))));
    let read =
        GroupMessage::Read(hundred(rota_dbft::Action::Query(codec::pack(&kv::Query::Revision))));

    let chunk = rota_dbqs::Chunk::new(vec![session; 100_000].into());
    let (key, chunk) = (chunk.key(), rota_dbqs::Record::chunk(author, chunk));
    let storage = |key: Digest, action| {
        let group = config.group_for(key).unwrap().id;
        Message::Dbqs(rota_dbqs::Message::Requests(vec![rota_dbqs::Request {
            id: round,
            group,
            action,
        }]))
    };
    let mut messages = vec![storage(key, rota_dbqs::Action::Read(key)); 10];
    messages.push(storage(key, rota_dbqs::Action::Write(chunk)));
    messages.extend([order, read].map(|body| Message::Dbft(rota_dbft::Message { group, body })));
    messages.extend(vec![
        Message::Ms(
            rota_ms::ConfigMessage::Fetch { have: None, is_partial: false }.into()
        );
        10
    ]);
    messages.push(Message::Ms(rota_ms::Message::AskLease(rota_ms::Nonce([round as u8; 16]))));
    messages
}
