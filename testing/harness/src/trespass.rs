//! Sends real nodes the simulator's table of every kind of message, as a scoped client. The client library
//! would not send what is outside its scopes, so only this shows that the nodes refuse it.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

use rota_core::files::ProfileFile;
use rota_core::{Author, Certificate, Config, PublicKey, Recipient, Stamp};
use rota_ms::{ConfigMessage, Content, Update};
use rota_node::{Envelope, Message};
pub use rota_sim::trespass::{NAMES, PROFILES};
use rota_sim::trespass::{Tally, Trespasser};
use tokio::time::{Instant, timeout};

use crate::Cluster;
use crate::flood::{Caller, frame, profile};

/// After so long with no frame, what has not been answered is sent again.
const QUIET: Duration = Duration::from_millis(700);
/// Only a failing test waits this long.
const TIMEOUT: Duration = Duration::from_secs(120);

fn author(ProfileFile { secret_key, cluster, credential }: ProfileFile) -> Author {
    Author { cluster: cluster.id, key: secret_key, credential }
}

/// The next frame on either lane, unless the nodes have gone quiet.
async fn receive(caller: &Caller) -> Option<(PublicKey, Envelope)> {
    let either = async {
        tokio::select! {
            frame = caller.inbox.urgent.recv() => frame,
            frame = caller.inbox.bulk.recv() => frame,
        }
    };
    let frame = timeout(QUIET, either).await.ok()?;
    Some((frame.peer.key, Envelope::decode(&frame.bytes).unwrap()))
}

/// The latest Config that the nodes show, once all of them have answered.
async fn config(caller: &Caller, end: Instant) -> Config {
    let fetch = frame(Message::Ms(ConfigMessage::Fetch { have: None, is_partial: false }.into()));
    let (mut heard, mut configs) = (BTreeSet::new(), Vec::new());
    caller.send(true, &fetch);
    while heard.len() < caller.nodes.len() {
        assert!(Instant::now() < end, "not every node gives a scoped client its Config");
        match receive(caller).await {
            Some((
                from,
                Envelope {
                    message: Message::Ms(rota_ms::Message::Config(ConfigMessage::Update(it))),
                    ..
                },
            )) => {
                if let Update { signed, content: Content::Excerpt(excerpt) } = *it {
                    heard.insert(from);
                    configs.push(Config::new(signed.header, excerpt.into()).unwrap());
                }
            }
            Some(_) => {}
            None => caller.send(true, &fetch),
        }
    }
    configs.into_iter().max_by_key(Config::epoch).unwrap()
}

/// Has the client `name` send every row, and panics unless each is answered as it says. Returns how many
/// were served, refused and ignored.
///
/// `wider` is a credential of the same key without scopes. The owner of the data is the admin.
pub async fn try_every_message(
    cluster: &Cluster,
    name: &str,
    wider: &Certificate,
    proxy: Option<usize>,
) -> [usize; 3] {
    let (caller, end) = (Caller::new(cluster, Some(name)), Instant::now() + TIMEOUT);
    let [author, owner] = [name, "admin"].map(|name| author(profile(cluster, name)));
    let proxy = proxy.map(|node| cluster.nodes[node].key.parse().unwrap());
    // The rows name an epoch and its committee, so a new one starts the pass again.
    'pass: loop {
        let config = config(&caller, end).await;
        let date = Stamp(SystemTime::UNIX_EPOCH.elapsed().unwrap().as_micros() as u64);
        let number = Cell::new(date.0 << 10);
        let trespasser =
            Trespasser { author: &author, wider, owner: &owner, config: &config, date, number };
        let mut tally = Tally::new(&trespasser, proxy, BTreeSet::new());
        while let Some(row) = tally.open_row() {
            assert!(Instant::now() < end, "nothing comes of {row}");
            for (to, envelope) in tally.frames() {
                let to = [Recipient::Node(to, config.address(to).unwrap().clone())];
                caller.network.send(&to, envelope.message.is_urgent(), &envelope.encode());
            }
            while let Some((from, Envelope { epoch, message })) = receive(&caller).await {
                tally.hear(from, &message).unwrap();
                if epoch > config.epoch() {
                    continue 'pass;
                }
            }
        }
        return tally.counts();
    }
}
