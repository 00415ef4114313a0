//! The routing table: every link, connected or being dialled, and which of them leads to a key.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use quinn::Connection;
use rota_core::{Address, LinkId, PublicKey, Time};
use serde::{Deserialize, Serialize};

use crate::allowance::Allowance;
use crate::greeting::Protocol;
use crate::host::OsEntropy;
use crate::link::{self, Queues, Sender};
use crate::rate_limit::PerSecond;

pub(crate) const MAX_CONNECTIONS: usize = 16_384;
/// A link is silent if no packet, not even an acknowledgement, has come this long after a frame.
const SILENT_AFTER: Duration = Duration::from_millis(350);

#[derive(Default)]
pub(crate) struct Routes {
    next_link: u64,
    links: HashMap<LinkId, Route>,
    /// Each key's links, in the order in which they connected. Frames take the last, since a peer that
    /// connects again has usually restarted. If that ends, the one before may be the only way to the peer.
    by_key: HashMap<PublicKey, Vec<LinkId>>,
    /// The links that were dialled by address alone.
    by_seed: HashMap<Address, LinkId>,
    /// The links to nodes that can be asked for address records.
    informants: BTreeSet<LinkId>,
    /// How many links speak release 1's protocol.
    old_links: usize,
    is_closed: bool,
}

pub(crate) struct Route {
    pub sender: Sender,
    /// `None` while a seed is being dialled.
    key: Option<PublicKey>,
    seed: Option<Address>,
    /// `None` while the link is being dialled.
    pub connected: Option<Connected>,
}

/// What is known of a link once its handshake is over.
pub(crate) struct Connected {
    pub connection: Connection,
    pub protocol: Protocol,
    /// Where the peer was when it connected.
    pub remote: SocketAddr,
    /// The peer's address in the Config, if that is a name and frames have been sent to it.
    pub name: Option<Address>,
    /// Whether the link has been found silent, and its peer is being looked for elsewhere.
    pub is_in_doubt: bool,
    /// The keys whose records the peer has been asked for and has yet to send, oldest first.
    pub asked: VecDeque<PublicKey>,
    pub questions: PerSecond,
    /// Set once the peer has taken this node's record.
    pub noted: Option<Noted>,
    /// The count of received packets at the last check for silence.
    packets: u64,
    next_check: Time,
}

/// A peer's receipt for this node's address record.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Noted {
    /// Whether the peer has links with release 1, whose nodes and clients know only DNS.
    pub has_old_links: bool,
}

impl Connected {
    /// Call it for each frame that is sent to the member at `address`. Returns whether that member may have
    /// moved without a goodbye, as after a crash. QUIC itself would take ten seconds to give the link up.
    pub fn falls_into_doubt(&mut self, address: &Address, now: Time) -> bool {
        if now < self.next_check {
            return false;
        }
        self.next_check = now + SILENT_AFTER;
        self.name = address.is_name().then(|| address.clone());
        let packets = self.connection.stats().udp_rx.datagrams;
        let is_silent = std::mem::replace(&mut self.packets, packets) == packets;
        is_silent && self.name.is_some() && !std::mem::replace(&mut self.is_in_doubt, true)
    }
}

impl Routes {
    /// Makes a link. `None` if there are too many, or the network has been closed.
    pub fn add(
        &mut self,
        key: Option<PublicKey>,
        seed: Option<Address>,
        allowance: Arc<Allowance>,
    ) -> Option<(LinkId, Queues)> {
        if self.is_closed || self.links.len() >= MAX_CONNECTIONS {
            return None;
        }
        self.next_link += 1;
        let (link, (sender, queues)) = (LinkId(self.next_link), link::queues(allowance));
        key.inspect(|&key| self.by_key.entry(key).or_default().push(link));
        self.by_seed.extend(seed.clone().map(|seed| (seed, link)));
        self.links.insert(link, Route { sender, key, seed, connected: None });
        Some((link, queues))
    }

    /// Notes that the link's peer has proved `key`, and makes the link the one that leads to it.
    pub fn connect(
        &mut self,
        link: LinkId,
        key: PublicKey,
        connection: Connection,
        protocol: Protocol,
        is_a_node: bool,
    ) {
        let Some(route) = self.links.get_mut(&link) else { return };
        route.key = Some(key);
        route.connected = Some(Connected {
            remote: connection.remote_address(),
            connection,
            protocol,
            name: None,
            is_in_doubt: false,
            asked: VecDeque::new(),
            questions: PerSecond::default(),
            noted: None,
            packets: 0,
            next_check: Time::ZERO,
        });
        let links = self.by_key.entry(key).or_default();
        links.retain(|&other| other != link);
        links.push(link);
        if protocol == Protocol::V1 {
            self.old_links += 1;
        } else if is_a_node {
            self.informants.insert(link);
        }
    }

    /// Returns what was known of the link, if it had connected.
    pub fn remove(&mut self, link: LinkId) -> Option<Connected> {
        let route = self.links.remove(&link)?;
        if let Some(key) = route.key
            && let Some(links) = self.by_key.get_mut(&key)
        {
            links.retain(|&other| other != link);
            if links.is_empty() {
                self.by_key.remove(&key);
            }
        }
        route.seed.and_then(|seed| self.by_seed.remove(&seed));
        self.informants.remove(&link);
        route.connected.inspect(|it| self.old_links -= usize::from(it.protocol == Protocol::V1))
    }

    /// Drops every link's sender, which ends the link once its frames have arrived, and takes no new link.
    pub fn close(&mut self) {
        *self = Self { is_closed: true, ..Self::default() };
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed
    }

    pub fn has_old_links(&self) -> bool {
        self.old_links > 0
    }

    pub fn to_key(&self, key: PublicKey) -> Option<LinkId> {
        self.by_key.get(&key)?.last().copied()
    }

    pub fn to_seed(&self, address: &Address) -> Option<LinkId> {
        self.by_seed.get(address).copied()
    }

    pub fn get(&mut self, link: LinkId) -> Option<&mut Route> {
        self.links.get_mut(&link)
    }

    pub fn connected(&mut self, link: LinkId) -> Option<&mut Connected> {
        self.get(link)?.connected.as_mut()
    }

    /// The link that leads to `key`, if it has connected.
    pub fn connected_to(&mut self, key: PublicKey) -> Option<&mut Connected> {
        self.connected(self.to_key(key)?)
    }

    /// Up to `count` informants, going round from the one after `last`, or else from any.
    pub fn informants_after(&self, last: Option<LinkId>, count: usize) -> Vec<LinkId> {
        let any = || u64::from_le_bytes(OsEntropy::array()) % (self.next_link + 1);
        let first = LinkId(last.map_or_else(any, |last| last.0 + 1));
        let round = self.informants.range(first..).chain(self.informants.range(..first));
        round.take(count).copied().collect()
    }
}
