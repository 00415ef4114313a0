//! Asks peers for nodes by digest, spreading the work and shunning those who do not deliver.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use rota_core::{Digest, Env, Layer, Misbehaviour, Observation, PublicKey, Time};

use super::{GroupIo, PIN};
use crate::message::{GroupMessage, MAX_FETCHED_NODES};
use crate::state::Node;

const TIMEOUT: Duration = Duration::from_secs(1);
const MIN_REST: Duration = Duration::from_millis(50);
const MAX_DOUBLINGS: u32 = 6;

struct Question {
    id: u64,
    nodes: Vec<Digest>,
    deadline: Time,
}

#[derive(Default)]
struct Source {
    /// One at a time paces a download, since the next leaves only once the answer is on disk.
    question: Option<Question>,
    /// In a row. Each lengthens its rest.
    failures: u32,
    /// A source that fails may be merely slow, so it gets longer to answer a question of half the size,
    /// until an answer comes with time to spare.
    halvings: u32,
    rests_until: Time,
}

impl Source {
    fn fail(&mut self, now: Time) {
        self.failures = MAX_DOUBLINGS.min(self.failures + 1);
        self.halvings = MAX_DOUBLINGS.min(self.halvings + 1);
        self.rests_until = now + MIN_REST * (1 << self.failures);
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
    /// A stack of the nodes that nobody has been asked for.
    pub wanted: Vec<Digest>,
    sources: BTreeMap<PublicKey, Source>,
    deliverers: BTreeSet<PublicKey>,
    next_pin: Time,
}

impl Fetcher {
    pub fn is_idle(&self) -> bool {
        self.wanted.is_empty() && self.sources.values().all(|source| source.question.is_none())
    }

    /// How many sources have delivered something since the last call.
    pub fn take_deliverers(&mut self) -> usize {
        std::mem::take(&mut self.deliverers).len()
    }

    /// `root` is the tree that the sources should keep meanwhile.
    pub fn advance(
        &mut self,
        sources: &BTreeSet<PublicKey>,
        root: Option<Digest>,
        io: &mut GroupIo,
    ) {
        if root.is_some() && io.every(PIN / 4, &mut self.next_pin) {
            io.broadcast(
                sources.iter().copied(),
                GroupMessage::Fetch { id: 0, root, nodes: Vec::new() },
            );
        }
        for source in self.sources.values_mut() {
            if let Some(late) = source.question.take_if(|question| io.is_due(question.deadline)) {
                self.wanted.extend(late.nodes);
                source.fail(io.now);
            }
        }
        let mut sources: Vec<_> = sources.iter().copied().collect();
        sources.sort_by_key(|key| self.sources.get(key).map_or(0, |source| source.failures));
        for key in sources {
            let source = self.sources.entry(key).or_default();
            if !self.wanted.is_empty() && source.question.is_none() && io.is_due(source.rests_until)
            {
                let most = MAX_FETCHED_NODES.div_ceil(1 << source.halvings);
                let mut nodes = self.wanted.split_off(self.wanted.len().saturating_sub(most));
                nodes.reverse();
                let (id, deadline) =
                    (u64::from_le_bytes(io.entropy.array()), io.now + source.timeout());
                source.question = Some(Question { id, nodes: nodes.clone(), deadline });
                io.wake_at(deadline);
                io.send(key, GroupMessage::Fetch { id, root, nodes });
            }
        }
    }

    /// \[S24\] Returns only the nodes that hash to what was asked for.
    pub fn receive(
        &mut self,
        from: PublicKey,
        id: u64,
        nodes: Vec<Bytes>,
        env: &mut Env,
    ) -> Vec<(Digest, Node)> {
        let Some(source) = self.sources.get_mut(&from) else { return Vec::new() };
        let Some(Question { nodes: mut asked, deadline, .. }) =
            source.question.take_if(|question| question.id == id)
        else {
            return Vec::new();
        };
        let mut received = Vec::new();
        for bytes in nodes {
            env.observe(Observation::Fetched(Layer::Dbft, bytes.len()));
            let digest = Node::digest_of(&bytes);
            let Some(place) = asked.iter().position(|&wanted| wanted == digest) else {
                env.observe(Observation::Misbehaviour(Misbehaviour::ForgedState, from));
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
