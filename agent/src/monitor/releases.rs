//! Which release each member runs, for the page and the metrics.
//!
//! A node learns that from every peer that it talks to. It asks the others only while somebody is looking.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use rota_core::{Config, Peer, PublicKey, Recipient, Support};
use rota_node::{Envelope, Message, Transmit};

use super::Monitor;

/// How long a member must have been quiet to be probed, and the least time between two roll calls.
const ASK_AFTER: Duration = Duration::from_secs(5);
/// The most members that a roll call probes, since each probe takes a connection.
const MAX_ASKED: usize = 64;
const MAX_REMEMBERED: usize = 512;

#[derive(Clone, Default)]
pub(super) struct Releases {
    /// What each member last said, and when.
    heard: BTreeMap<PublicKey, (Support, Instant)>,
    last_roll_call: Option<Instant>,
    /// The outdated members and joiners that have been logged in this epoch.
    outdated: BTreeSet<PublicKey>,
}

impl Releases {
    /// The known releases of the nodes that `config` lists. `me` is added, since a node has no
    /// connection to itself.
    pub fn of(&self, config: &Config, me: PublicKey) -> BTreeMap<PublicKey, Support> {
        let others = self.heard.iter().map(|(&key, (support, _))| (key, support.clone()));
        let all = others.chain([(me, Support::of_this_binary())]);
        all.filter(|&(key, _)| config.lists(key)).collect()
    }

    pub fn begin_epoch(&mut self, config: &Config) {
        self.outdated.clear();
        self.heard.retain(|&key, _| config.lists(key));
    }
}

impl Monitor {
    /// Notes the release of a peer that has sent a frame, and warns once in an epoch if it is
    /// outdated.
    pub fn hear(&self, peer: &Peer) {
        let mut sight = self.sight();
        let Some(config) = sight.config.clone() else { return };
        if peer.is_outdated_node(config.version(), &config)
            && sight.releases.outdated.insert(peer.key)
        {
            let version = config.version();
            tracing::warn!(key = %peer.key, "a node takes no part, since its release does not support version {version}");
        }
        let is_listed = config.lists(peer.key);
        let heard = &mut sight.releases.heard;
        let has_room = heard.len() < MAX_REMEMBERED || heard.contains_key(&peer.key);
        if let Some(support) = peer.support.as_ref().filter(|_| is_listed && has_room) {
            heard.insert(peer.key, (support.clone(), Instant::now()));
        }
    }

    /// Asks for a roll call, since somebody is reading the page or the metrics.
    pub(super) fn refresh_releases(&self) {
        let last = &mut self.sight().releases.last_roll_call;
        if last.is_none_or(|last| last.elapsed() >= ASK_AFTER) {
            *last = Some(Instant::now());
            self.0.roll_call.notify_one();
        }
    }

    /// Waits until a roll call is wanted, and returns a probe for the members that have been quiet.
    pub async fn next_roll_call(&self) -> Transmit {
        self.0.roll_call.notified().await;
        let sight = self.sight();
        let (config, heard) = (sight.config.as_deref(), &sight.releases.heard);
        let is_quiet =
            |key: &PublicKey| heard.get(key).is_none_or(|(_, at)| at.elapsed() >= ASK_AFTER);
        let nodes = config.iter().flat_map(|config| config.body().contacts()).take(MAX_ASKED);
        let quiet = nodes.map(|node| node.id.key).filter(|key| *key != self.0.key && is_quiet(key));
        let epoch = config.map(Config::epoch).unwrap_or_default();
        let probe = Envelope { epoch, message: Message::Ms(rota_ms::Message::Probe) };
        Transmit::new(quiet.map(Recipient::Member).collect(), &probe, config)
    }
}
