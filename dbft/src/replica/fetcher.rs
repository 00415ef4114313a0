//! The downloading side of state transfer: asks peers for tree nodes by digest.
//!
//! Each source has one request in flight, so the work spreads over all sources by their speed. A
//! request that times out goes back to the others, and its source backs off exponentially. Every
//! node is checked against its digest, so a Byzantine source can only waste time.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use rota_core::{Digest, Env, Layer, Misbehaviour, Observation, PublicKey, Time};

use super::{GroupIo, PIN};
use crate::message::{GroupMessage, MAX_FETCHED_NODES};
use crate::state::Node;

const TIMEOUT: Duration = Duration::from_secs(1);
/// The base of a failed source's backoff.
const MIN_BACKOFF: Duration = Duration::from_millis(50);
const MAX_DOUBLINGS: u32 = 6;

/// A request for `nodes` that a source has yet to answer.
struct InFlight {
    id: u64,
    nodes: Vec<Digest>,
    deadline: Time,
}

/// What is known of one peer as a source.
#[derive(Default)]
struct Source {
    /// The request in flight. Having only one paces the download to the disk, since the next
    /// request leaves only once the last answer is durable.
    in_flight: Option<InFlight>,
    /// Failures in a row: the exponent of the backoff.
    failures: u32,
    /// How often the size of a request has been halved. A source that fails may merely have a slow
    /// link, so it gets longer to answer for fewer nodes, until an answer comes with time to spare.
    halvings: u32,
    backs_off_until: Time,
}

impl Source {
    fn fail(&mut self, now: Time) {
        self.failures = MAX_DOUBLINGS.min(self.failures + 1);
        self.halvings = MAX_DOUBLINGS.min(self.halvings + 1);
        self.backs_off_until = now + MIN_BACKOFF * (1 << self.failures);
    }

    fn timeout(&self) -> Duration {
        TIMEOUT * (1 + self.halvings)
    }

    fn deliver(&mut self, deadline: Time, now: Time) {
        let is_quick = now + self.timeout() * 3 / 4 < deadline;
        (self.failures, self.halvings) = (0, self.halvings.saturating_sub(is_quick.into()));
    }
}

#[derive(Default)]
pub(super) struct Fetcher {
    /// The nodes that nobody has been asked for. As a stack it makes the download depth-first, so
    /// that few nodes wait in memory for their children.
    pub wanted: Vec<Digest>,
    sources: BTreeMap<PublicKey, Source>,
    /// The sources that have delivered since the last [`Fetcher::take_deliverers`].
    deliverers: BTreeSet<PublicKey>,
    next_pin: Time,
}

impl Fetcher {
    /// Whether no node is wanted or on its way.
    pub fn is_idle(&self) -> bool {
        self.wanted.is_empty() && self.sources.values().all(|source| source.in_flight.is_none())
    }

    /// How many sources have delivered something since the last call.
    pub fn take_deliverers(&mut self) -> usize {
        std::mem::take(&mut self.deliverers).len()
    }

    /// Takes back the requests that have timed out, and gives each free source a new one. `root` is
    /// the tree that the sources should pin meanwhile.
    pub fn advance(
        &mut self,
        sources: &BTreeSet<PublicKey>,
        root: Option<Digest>,
        io: &mut GroupIo,
    ) {
        // Renew the pin at every source, also at those that are not being asked for nodes just now.
        if root.is_some() && io.every(PIN / 4, &mut self.next_pin) {
            io.broadcast(
                sources.iter().copied(),
                GroupMessage::Fetch { id: 0, root, nodes: Vec::new() },
            );
        }
        for source in self.sources.values_mut() {
            if let Some(late) = source.in_flight.take_if(|in_flight| io.is_due(in_flight.deadline))
            {
                self.wanted.extend(late.nodes);
                source.fail(io.now);
            }
        }
        // When few nodes are wanted, the most reliable sources get them.
        let mut sources: Vec<_> = sources.iter().copied().collect();
        sources.sort_by_key(|key| self.sources.get(key).map_or(0, |source| source.failures));
        for key in sources {
            let source = self.sources.entry(key).or_default();
            if !self.wanted.is_empty()
                && source.in_flight.is_none()
                && io.is_due(source.backs_off_until)
            {
                let most = MAX_FETCHED_NODES.div_ceil(1 << source.halvings);
                let mut nodes = self.wanted.split_off(self.wanted.len().saturating_sub(most));
                nodes.reverse();
                let (id, deadline) =
                    (u64::from_le_bytes(io.entropy.array()), io.now + source.timeout());
                source.in_flight = Some(InFlight { id, nodes: nodes.clone(), deadline });
                io.wake_at(deadline);
                io.send(key, GroupMessage::Fetch { id, root, nodes });
            }
        }
    }

    /// \[S24\] Takes a source's answer to request `id`, and returns only the nodes that hash to
    /// what was asked for. Those that it left out are wanted again.
    pub fn receive(
        &mut self,
        from: PublicKey,
        id: u64,
        nodes: Vec<Bytes>,
        env: &mut Env,
    ) -> Vec<(Digest, Node)> {
        let Some(source) = self.sources.get_mut(&from) else { return Vec::new() };
        let Some(InFlight { nodes: mut asked, deadline, .. }) =
            source.in_flight.take_if(|in_flight| in_flight.id == id)
        else {
            return Vec::new();
        };
        let mut received = Vec::new();
        for bytes in nodes {
            env.observe(Observation::Fetched(Layer::Dbft, bytes.len()));
            let digest = Node::digest_of(&bytes);
            let Some(place) = asked.iter().position(|&wanted| wanted == digest) else {
                env.catch(Misbehaviour::ForgedState, from);
                continue;
            };
            match Node::parse(bytes) {
                Some(node) => received.push((asked.remove(place), node)),
                // [S35] An honest member has signed a tree with this very node, whoever sends it.
                None => env.disk.report_undecodable("a node of a group's certified state"),
            }
        }
        self.wanted.extend(asked.into_iter().rev());
        if received.is_empty() {
            source.fail(env.now);
        } else {
            source.deliver(deadline, env.now);
            self.deliverers.insert(from);
        }
        received
    }
}
