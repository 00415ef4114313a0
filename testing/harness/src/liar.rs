//! A node that does all its work on a stopped node's directory, and has one fault.

use std::collections::VecDeque;
use std::net::UdpSocket;
use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use bytes::Bytes;
use rota_core::{ClusterId, Hello, Incarnation, SecretKey, Store};
use rota_dbft::{Geometry, GroupMessage, Outcome};
use rota_dbqs::{Record, Reply, VersionTag};
use rota_net::{Network, OsEntropy, date, now};
use rota_node::{Envelope, Identity, Message, Node, RelayMessage, Transmit};
use rota_store::DiskStore;
use tokio::sync::oneshot;
use tokio::task::JoinSet;

pub struct Liar(oneshot::Sender<()>, JoinHandle<usize>);

#[derive(Clone, Copy)]
enum Fault {
    WrongAnswers,
    /// All that it sends for a group's sake leaves this much later.
    Slow(Duration),
    DoubleVotes,
}

impl Liar {
    /// It gives every client a wrong answer.
    pub fn start(node: &crate::Node, cluster: ClusterId) -> Self {
        Self::on(&node.path(""), &node.address, cluster)
    }

    /// As [`Liar::start`], for a node that the harness has not made.
    pub fn on(dir: &Path, address: &str, cluster: ClusterId) -> Self {
        Self::with(Fault::WrongAnswers, dir, address, cluster)
    }

    /// It holds back each message of its state machines for `delay`.
    pub fn slow(node: &crate::Node, cluster: ClusterId, delay: Duration) -> Self {
        Self::with(Fault::Slow(delay), &node.path(""), &node.address, cluster)
    }

    /// It votes for two blocks at each position of the groups that it leads.
    pub fn voting_twice(node: &crate::Node, cluster: ClusterId) -> Self {
        Self::with(Fault::DoubleVotes, &node.path(""), &node.address, cluster)
    }

    fn with(fault: Fault, dir: &Path, address: &str, cluster: ClusterId) -> Self {
        let file = std::fs::read_to_string(dir.join("node.key")).unwrap();
        let seed = file.lines().find_map(|line| line.strip_prefix("secret_key = ")).unwrap();
        let key: SecretKey = serde_json::from_str(seed).unwrap();
        let store =
            DiskStore::open("fjall".parse().unwrap(), &dir.join("data"), &dir.join("secrets"));
        let store: Arc<dyn Store> = Arc::new(store.unwrap());
        let incarnation = rota_node::incarnate(&store, Incarnation([0; 16])).unwrap();
        let me = Identity {
            cluster,
            key,
            incarnation,
            genesis: None,
            admission: None,
            seeds: Vec::new(),
            support: rota_core::Support::of_this_binary(),
        };
        let (socket, (stop, stopped)) = (UdpSocket::bind(address).unwrap(), oneshot::channel());
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        Self(
            stop,
            std::thread::spawn(move || runtime.block_on(run(fault, me, store, socket, stopped))),
        )
    }

    /// Returns how many replies it has spoiled, or messages it has held back or made up.
    pub fn stop(self) -> usize {
        drop(self.0);
        self.1.join().unwrap()
    }
}

/// It claims the highest version, so that a client has to check its signature. What goes through a
/// proxy gets a bad MAC.
fn spoil(frame: &Bytes, lies: &mut usize) -> Option<Bytes> {
    let mut envelope = Envelope::decode(frame).ok()?;
    match &mut envelope.message {
        Message::Dbft(rota_dbft::Message {
            body: GroupMessage::Replies(replies) | GroupMessage::BlockReplies { replies, .. },
            ..
        }) => {
            *lies += replies.len();
            replies.iter_mut().for_each(|reply| reply.outcome = Outcome::Done("a lie".into()));
        }
        Message::Dbft(rota_dbft::Message { body: GroupMessage::Digests(digests), .. }) => {
            *lies += digests.len();
            digests.iter_mut().for_each(|reply| reply.digest.0[0] ^= 1);
        }
        Message::Dbqs(rota_dbqs::Message::Replies(replies)) => {
            *lies += replies.len();
            for (_, reply) in replies {
                match reply {
                    Reply::Record(Record::Object(head, _)) | Reply::Head(head) => {
                        head.version.count.counter += 1
                    }
                    Reply::VersionTag(VersionTag::Object(version)) => version.count.counter += 1,
                    _ => *reply = Reply::Absent(Default::default()),
                }
            }
        }
        Message::Relay(RelayMessage::Return { tag, .. }) => {
            *lies += 1;
            tag.0.0[0] ^= 1;
        }
        _ => return None,
    }
    Some(envelope.encode())
}

fn is_for_a_group(frame: &Bytes) -> bool {
    Envelope::decode(frame).is_ok_and(|envelope| matches!(envelope.message, Message::Dbft(_)))
}

async fn run(
    fault: Fault,
    me: Identity,
    store: Arc<dyn Store>,
    socket: UdpSocket,
    mut stop: oneshot::Receiver<()>,
) -> usize {
    let hello = Hello { cluster: me.cluster, certificate: None };
    let (network, inbox) = Network::listen(socket, &me.key, &hello).unwrap();
    let key = me.key.clone();
    let mut node = Node::open(
        me,
        rota_node::bundled_services(),
        Geometry::STANDARD,
        store.clone(),
        Box::new(OsEntropy),
        now(),
    );
    let (mut syncs, mut held, mut lies) = (JoinSet::new(), VecDeque::new(), 0);
    loop {
        while let Some(job) = node.poll_job() {
            node.handle_done(job.run(), now());
        }
        let wake = node.advance(now());
        node.take_observations().for_each(drop);
        network.follow(node.config());
        let send = |it: Transmit| {
            network.send_if_supported(it.version, &it.to, it.is_urgent, &it.frame);
        };
        while let Some(transmit) = node.poll_transmit() {
            match fault {
                Fault::WrongAnswers => {
                    let frame = spoil(&transmit.frame, &mut lies).unwrap_or(transmit.frame);
                    send(Transmit { frame, ..transmit });
                }
                Fault::Slow(delay) if is_for_a_group(&transmit.frame) => {
                    lies += 1;
                    held.push_back((now() + delay, transmit));
                }
                Fault::Slow(_) => send(transmit),
                Fault::DoubleVotes => {
                    let extra = node
                        .config()
                        .and_then(|it| crate::double_votes::beside(&transmit, &key, it));
                    send(transmit);
                    lies += usize::from(extra.is_some());
                    extra.into_iter().flatten().for_each(send);
                }
            }
        }
        while let Some((_, transmit)) = held.pop_front_if(|(due, _)| *due <= now()) {
            send(transmit);
        }
        let wake = wake.into_iter().chain(held.front().map(|(due, _)| *due)).min();
        if let Some((batch, store)) = node.poll_batch().map(|batch| (batch, store.clone())) {
            syncs.spawn_blocking(move || store.commit(&batch).unwrap());
        }
        tokio::task::yield_now().await;
        tokio::select! {
            _ = &mut stop => return lies,
            Some(synced) = syncs.join_next() => synced.map(|()| node.handle_synced()).unwrap(),
            () = inbox.urgent.ready() => {}
            () = inbox.bulk.ready() => {}
            () = rota_net::sleep_until(wake) => {}
        }
        node.set_date(date());
        for (lane, is_urgent) in [(&inbox.urgent, true), (&inbox.bulk, false)] {
            for frame in std::iter::from_fn(|| lane.try_recv()).take(256) {
                node.handle_frame(&frame.peer, &frame.bytes, is_urgent, now());
            }
        }
    }
}
