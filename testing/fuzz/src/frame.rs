//! All that comes off the wire. The first byte chooses the sender, and the rest is given to a node in
//! the middle of a handover, and to a client.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use rota_core::files::{ClusterFile, ProfileFile};
use rota_core::fixtures::{self, SeededEntropy};
use rota_core::{
    ClusterVersion, Genesis, Grant, Hello, LinkId, MemoryStore, MobileModel, Peer, Role, Settings,
    Support, Time,
};
use rota_dbft::{Command, Geometry};
use rota_node::{Call, Client, Envelope, Identity, Node};
use rota_sim::workload::{Workload, bytes, modes};
use rota_sim::{Verdict, World};

use crate::{decode, tagged};

const NODE: usize = 1;
/// After them come the clients, and then a joiner.
const FOUNDERS: usize = 7;
const SAMPLES_PER_KIND: usize = 2;

struct Scene {
    genesis: Genesis,
    store: MemoryStore,
    profile: ProfileFile,
    peers: Vec<Peer>,
    /// The latest of each kind.
    traffic: Vec<Vec<u8>>,
}

static SCENE: LazyLock<Scene> = LazyLock::new(|| record().expect("the story holds"));

fn record() -> Verdict<Scene> {
    let settings = Settings {
        min_epoch: Duration::from_millis(300),
        f_attested: 2,
        mobile_model: MobileModel::Cum,
        ..Settings::brisk()
    };
    // Recorded frames are signed for this very cluster, whose id covers its version.
    let mut world = World::at_version(ClusterVersion::V1, 0, FOUNDERS, settings);
    let by_kind = Rc::new(RefCell::new(BTreeMap::<String, VecDeque<Vec<u8>>>::new()));
    world.filter({
        let by_kind = by_kind.clone();
        move |from, _, envelope| {
            let mut by_kind = by_kind.borrow_mut();
            let latest = by_kind.entry(kind(envelope)).or_default();
            latest.push_front(tagged(from as u8, &envelope.encode()));
            latest.truncate(SAMPLES_PER_KIND);
            true
        }
    });
    let (admin, mut workload) = (world.add_client(Role::Admin)?, Workload::new(&mut world, false)?);
    workload.add_tables(&mut world, admin, &[2])?;
    workload.run_for(&mut world, Duration::from_secs(1))?;
    let joiner = world.admit();
    world.run_until("a handover", |world| {
        let config = world.node(NODE).and_then(Node::config);
        config.is_some_and(|config| !config.body().handovers.is_empty())
    })?;
    world.run_for(Duration::from_millis(4))?;
    let (store, genesis) = (world.snapshot(NODE).store, world.genesis.clone());

    let revocation = fixtures::certificate(&genesis, Grant::Revoke { key: world.member(3).key });
    world.begin(admin, Call::Submit(Box::new(revocation.into_signed())), Duration::from_secs(5));
    let put_chunk = Call::Dbqs(rota_dbqs::Call::PutChunk(rota_dbqs::Chunk::new(bytes(1))));
    for call in modes::tour(world.member(admin).key).into_iter().chain([put_chunk]) {
        world
            .call(admin, call, Duration::from_secs(9))?
            .map_err(|failure| format!("{failure:?}"))?;
    }
    world.crash(0);
    workload.run_for(&mut world, Duration::from_millis(1200))?;
    world.start(0);
    workload.run_for(&mut world, Duration::from_secs(1))?;

    let service_key =
        world.latest().and_then(|c| c.header().service_key()).ok_or("no service key")?;
    let cluster = ClusterFile::new(genesis.cluster(), genesis.authority, service_key, Vec::new());
    let credential = fixtures::credential(&genesis, admin, Role::Admin).into_signed();
    let profile = ProfileFile { secret_key: fixtures::key(admin), cluster, credential };
    let peers = (0..=joiner + 1)
        .map(|host| peer(&genesis, host, (FOUNDERS..joiner).contains(&host)))
        .collect();
    let traffic = by_kind.take().into_values().flatten().collect();
    Ok(Scene { genesis, store, profile, peers, traffic })
}

/// The first few types and variants that a message is made of, under the names that format 1's fixtures have.
pub fn kind(envelope: &Envelope) -> String {
    let text = format!("{:?}", envelope.message).replace("\\\\", "").replace("\\\"", "");
    let words =
        text.split('"').step_by(2).flat_map(|part| part.split(|c: char| !c.is_alphanumeric()));
    let mut names = Vec::new();
    for word in words.filter(|word| word.starts_with(char::is_uppercase)) {
        let name = match word {
            "AdminRequest" => "Motion",
            "BatchSignature" => "Seal",
            "Certificate" | "CertificateBody" => "Decree",
            "ReadVersionTag" => "ReadEdition",
            "Record" => "Item",
            "Registers" => "Mobile",
            "SignedCell" => "Proved",
            "SignedCheckpoint" => "Attestation",
            "VersionTag" => "Edition",
            "Vote" if names.first() == Some(&"Attested") => "Word",
            unchanged => unchanged,
        };
        if names.len() < 10 && !names.contains(&name) {
            names.push(name);
        }
    }
    names.join("/")
}

fn peer(genesis: &Genesis, host: usize, is_client: bool) -> Peer {
    let credential = is_client.then(|| fixtures::credential(genesis, host, Role::Admin));
    let cluster = genesis.cluster();
    let hello = Hello { cluster, certificate: credential.map(|c| c.into_signed()) };
    Peer::new(LinkId(host as u64), fixtures::member(host).key, hello, cluster)
}

pub fn samples() -> Vec<Vec<u8>> {
    SCENE.traffic.clone()
}

pub fn feed(bytes: &[u8]) -> bool {
    let Some((&sender, frame)) = bytes.split_first() else { return false };
    let peer = &SCENE.peers[usize::from(sender) % SCENE.peers.len()];
    if let Some(hello) = decode::<Hello>(frame) {
        Peer::new(peer.link, peer.key, hello, SCENE.genesis.cluster())
            .standing(&SCENE.genesis.config());
    }

    Command::list(frame).into_iter().flatten().for_each(|command| _ = decode::<Command>(command));
    let is_understood = decode::<Envelope>(frame).is_some();
    if is_understood {
        to_node(peer, frame);
        to_client(peer, frame);
    }
    is_understood
}

fn to_node(peer: &Peer, frame: &[u8]) {
    let identity = Identity {
        cluster: SCENE.genesis.cluster(),
        key: fixtures::key(NODE),
        incarnation: fixtures::member(NODE).incarnation,
        genesis: None,
        admission: None,
        seeds: Vec::new(),
        support: Support::of_this_binary(),
    };
    let (store, entropy) = (Arc::new(SCENE.store.clone()), SeededEntropy::boxed(0));
    let mut node = Node::open(
        identity,
        rota_node::bundled_services(),
        Geometry::STANDARD,
        store,
        entropy,
        Time::ZERO,
    );
    node.handle_frame(peer, &frame.to_vec().into(), false, Time::ZERO);
    for now in [0, 1].map(|second| Time(Duration::from_secs(second))) {
        node.advance(now);
        while let Some(job) = node.poll_job() {
            node.handle_done(job.run(), now);
        }
        while let Some(transmit) = node.poll_transmit() {
            assert!(Envelope::decode(&transmit.frame).is_ok());
        }
    }
    assert_eq!(node.failure(), None, "a peer has talked a node out of its disk");
}

fn to_client(peer: &Peer, frame: &[u8]) {
    let mut client =
        Client::new(SCENE.profile.clone(), Vec::new(), SeededEntropy::boxed(0), Time::ZERO);
    client.handle_frame(peer, &frame.to_vec().into(), Time::ZERO);
    while let Some(job) = client.poll_job() {
        client.handle_done(job.run());
    }
    client.advance(Time::ZERO);
}
