//! Twelve real processes of four organisations, through joins, revocations and the loss of one whole
//! organisation. Every Config is checked against the caps, and no call may fail.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rota_client::Client;
use rota_core::{Config, Epoch, Focus, PublicKey, Width};
use rota_harness::flood::{Caller, frame};
use rota_harness::measure::{at_least, at_most};
use rota_harness::{Cluster, Node, wait_until};
use rota_ms::{ConfigMessage, Message as Ms, Update};
use rota_node::{Envelope, Message};

const DOMAINS: usize = 4;
const FOUNDERS: usize = 12;
const EPOCHS: u64 = 200;
const KEYSPACES: usize = 24;
const SETTINGS: &str =
    "f_ms=1 epoch=400ms min_epoch=400ms lease=10s probe_interval=500ms inactive_after=10";

#[derive(Default)]
struct Tally {
    /// Each node's, by its number.
    keys: Mutex<Vec<String>>,
    is_over: AtomicBool,
    /// How many epochs have been checked, with none left out.
    epochs: AtomicU64,
    most_places: AtomicU64,
    most_seats: AtomicU64,
    calls: AtomicU64,
    slowest_ms: AtomicU64,
}

/// Node `n` is in the domain `n % DOMAINS`.
fn init(rota: &rota_harness::Rota, n: usize, flags: &str) -> Node {
    Node::init_in(rota, n, &format!("org{}", n % DOMAINS), flags)
}

impl Tally {
    /// By the harness's own record, and not by the Config's labels, which a leaver has lost.
    fn most_of_one_domain(&self, keys: impl Iterator<Item = PublicKey>) -> u64 {
        let (nodes, mut counts) = (self.keys.lock().unwrap(), [0; DOMAINS]);
        for key in keys.map(|key| key.to_string()) {
            counts[nodes.iter().position(|it| *it == key).unwrap() % DOMAINS] += 1;
        }
        counts.into_iter().max().unwrap()
    }

    fn learn_keys(&self, cluster: &Cluster) {
        *self.keys.lock().unwrap() = cluster.nodes.iter().map(|node| node.key.clone()).collect();
    }
}

/// Fetches each epoch's Config in turn, from the nodes in turn, which keep the last 16.
async fn audit(mut caller: Caller, mut epoch: Epoch, tally: Arc<Tally>) {
    let nodes = caller.nodes.clone();
    for node in nodes.iter().cycle().take_while(|_| !tally.is_over.load(Relaxed)) {
        caller.nodes = vec![node.clone()];
        let question = ConfigMessage::FetchPart { epoch, focus: Focus::new(0, Width::Wide) };
        caller.send(true, &frame(Message::Ms(question.into())));
        let pause = Duration::from_millis(40);
        while let Ok(answer) = tokio::time::timeout(pause, caller.inbox.urgent.recv()).await {
            let message = Envelope::decode(&answer.bytes).unwrap().message;
            let Message::Ms(Ms::Config(ConfigMessage::Update(update))) = message else { continue };
            let Update { signed, content } = *update;
            if signed.header.epoch == epoch {
                let config = Config::new(signed.header, content.into_body(None).unwrap()).unwrap();
                assert!(
                    config.is_whole() && config.groups().count() == config.body().ring.active()
                );
                for group in config.groups() {
                    tally.most_places.fetch_max(tally.most_of_one_domain(group.keys()), Relaxed);
                }
                let seats = tally.most_of_one_domain(config.header().committee_keys());
                tally.most_seats.fetch_max(seats, Relaxed);
                tally.epochs.fetch_add(1, Relaxed);
                epoch = epoch.next();
            }
        }
    }
}

/// Counts in keyspaces and overwrites objects all over the ring, and reads the objects back.
async fn call(client: Client, tally: Arc<Tally>) {
    for round in (1..).take_while(|_| !tally.is_over.load(Relaxed)) {
        for name in (0..KEYSPACES).map(|n| format!("name {n}")) {
            let began = Instant::now();
            assert_eq!(client.keyspace(&name).increment("n", 1).await.unwrap(), round);
            let before = client.objects().get(name.as_str()).await.unwrap();
            assert_eq!(before, (round > 1).then(|| (round - 1).to_string().into()));
            client.objects().put(name.as_str(), round.to_string()).await.unwrap();
            tally.calls.fetch_add(3, Relaxed);
            tally.slowest_ms.fetch_max(began.elapsed().as_millis() as u64, Relaxed);
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }
}

/// Admits the next node, and revokes the founder of its domain that is `FOUNDERS` older.
fn replace_one(cluster: &mut Cluster, tally: &Tally) {
    let joiner = cluster.prepare_joiner_by(init);
    tally.learn_keys(cluster);
    let revoked = joiner - FOUNDERS;
    cluster.submit("revoke", &format!("--key {}", cluster.nodes[revoked].key));
    cluster.nodes[joiner].start();
    cluster.wait_for_member(joiner, Some(true));
    cluster.nodes[revoked].wait_until_it_says("switched off");
    cluster.nodes[revoked].stop();
}

pub fn run() -> bool {
    let mut cluster = Cluster::found_by(FOUNDERS, SETTINGS, init);
    cluster.wait_until_ready();
    let (runtime, tally) = (tokio::runtime::Runtime::new().unwrap(), Arc::new(Tally::default()));
    let (_entered, began) = (runtime.enter(), Instant::now());
    tally.learn_keys(&cluster);
    let first = Epoch(cluster.status()["epoch"].as_u64().unwrap());
    let tasks = [
        tokio::spawn(audit(Caller::new(&cluster, Some("admin")), first, tally.clone())),
        tokio::spawn(call(cluster.client(), tally.clone())),
    ];
    let pass_epochs = |count: u64| {
        let now = tally.epochs.load(Relaxed);
        for goal in now + 1..=now + count {
            wait_until("the next epoch", || {
                assert!(
                    tasks.iter().all(|task| !task.is_finished()),
                    "a call or a check has failed"
                );
                tally.epochs.load(Relaxed) >= goal
            });
        }
    };
    for _ in 0..DOMAINS {
        pass_epochs(10);
        replace_one(&mut cluster, &tally);
    }

    let lost = [7, 11, 15];
    lost.iter().for_each(|&node| cluster.nodes[node].kill());
    let lost_at = tally.epochs.load(Relaxed);
    lost.iter().for_each(|&node| cluster.wait_for_member(node, Some(false)));
    pass_epochs(20);
    replace_one(&mut cluster, &tally);
    pass_epochs(20);
    let lost_for = tally.epochs.load(Relaxed) - lost_at;
    lost.iter().for_each(|&node| cluster.nodes[node].start());
    lost.iter().for_each(|&node| cluster.wait_for_member(node, Some(true)));
    pass_epochs(EPOCHS.saturating_sub(tally.epochs.load(Relaxed)).max(10));

    tally.is_over.store(true, Relaxed);
    tasks.into_iter().for_each(|task| runtime.block_on(task).unwrap());
    println!(
        "{} calls in {:.0?}, none failed, and the slowest three in a row took {} ms; \
         a whole domain was down for {lost_for} epochs",
        tally.calls.load(Relaxed),
        began.elapsed(),
        tally.slowest_ms.load(Relaxed),
    );
    at_least("epochs checked", tally.epochs.load(Relaxed) as f64, EPOCHS as f64)
        & at_most("one domain's places in a group", tally.most_places.load(Relaxed) as f64, 1.0)
        & at_most("one domain's seats", tally.most_seats.load(Relaxed) as f64, 1.0)
}
